//! Vanished layers, and the limit that the explicit part puts on the step.

use super::invariants::seeded;
use super::{ADVECTIONS, all_settings, channel, conserving};
use crate::support::{assert_at_most, distance, random, size};
use ndarray::{Array1, Array2, array, s};
use phiband::tracer::{Advection, Coordinate, FiniteVolume, Flow, Settings};
use proptest::prelude::*;

#[test]
fn vanished_layers_take_the_mean_of_their_neighbours() {
    for (settings, thin) in all_settings().flat_map(|settings| [1e-10, 1e-30].map(|thin| (settings.clone(), thin))) {
        let mut ocean = channel(1, false, &[50.0, thin, thin, 50.0], 1);
        ocean.vertical_diffusivity.fill(1e-5);
        ocean.tracers.slice_mut(s![0, 0, ..]).assign(&array![20.0, 15.0, 10.0, 5.0]);
        let half = 7.5 * (-2.0 * 0.036 / 2500.0f64).exp();
        let expected = array![12.5 + half, 12.5, 12.5, 12.5 - half];
        assert_at_most!(
            distance(&ocean.advanced(&settings, 3600.0, 1).unwrap().wet_values(0), &expected),
            1e-10,
            "{settings:?}"
        );
    }
}

/// The largest value after 400 steps of noise on a ring, and the reported stability.
fn ring_run(advection: Advection, upwinding: f64, [cfl, diffusion]: [f64; 2], thick: f64) -> [f64; 2] {
    let mut ocean = channel(24, true, &[1.0], 1);
    ocean.transport.fill(cfl);
    ocean.thickness.slice_mut(s![..;2, ..]).fill(thick);
    ocean.tracers.slice_mut(s![.., 0, 0]).assign(&Array1::from_shape_fn(24, |i| ((i * i) as f64).sin()));
    let horizontal =
        FiniteVolume::new(&ocean.mesh, &ocean.transport, advection).upwinding(upwinding).diffusivity(diffusion);
    let mut stepper = ocean.stepper(&Settings::default()).unwrap();
    let reports = (0..400)
        .map_while(|_| stepper.step(&mut ocean.tracers, &mut ocean.thickness, &Flow::new(1.0, &horizontal)).ok());
    let stability = reports.last().unwrap().stability;
    [size(&ocean.tracers), stability]
}

#[test]
fn the_report_sees_the_steps_that_blow_up() {
    for (advection, upwinding, numbers, thick) in [
        (Advection::ThirdOrder, 0.25, [0.8, 0.0], 1.0),
        (Advection::Centred, 0.0, [0.6, 0.0], 1.0),
        (Advection::Upwind, 0.0, [0.9, 0.52], 10.0),
    ] {
        let [largest, stability] = ring_run(advection, upwinding, numbers, thick);
        assert!(largest > 10.0 && stability > 1.0, "{advection:?}: {largest}, {stability}");
    }
    // It is sharp, too.
    for (upwinding, cfl) in [(1.0, 0.8), (0.25, 0.52)] {
        assert!((0.9..1.0).contains(&ring_run(Advection::ThirdOrder, upwinding, [cfl, 0.0], 1.0)[1]));
    }
}

#[test]
fn a_thin_cell_beside_a_thick_one_counts_with_its_own_diffusion() {
    let mut ocean = channel(2, false, &[1.0], 1);
    ocean.thickness[[1, 0]] = 10.0;
    ocean.transport.fill(0.9);
    ocean.horizontal_diffusivity = 0.09;
    let report = ocean.step(&mut ocean.stepper(&Settings::default()).unwrap(), 1.0).unwrap();
    assert!(report.horizontal_cfl + report.horizontal_diffusion_number < 1.0 && report.stability > 1.0);
}

proptest! {
    #![proptest_config(random::config(100))]

    #[test]
    fn a_step_within_the_limit_amplifies_no_wave(scheme in 0..3usize, upwinding in 0.01..1.0f64, cfl in 0.01..1.0f64, root in 0.01..0.7f64, thick: bool) {
        let (numbers, thick) = ([cfl, root * root], if thick && scheme == 0 { 10.0 } else { 1.0 });
        let stability = ring_run(ADVECTIONS[scheme], upwinding, numbers, thick)[1];
        let [largest, at_limit] = ring_run(ADVECTIONS[scheme], upwinding, numbers.map(|number| number / stability), thick);
        assert_at_most!((at_limit - 1.0).abs(), 1e-9);
        assert_at_most!(largest, 2.0);
    }

    /// Water flows and mixes through the vanished layers, so the others must not notice them.
    #[test]
    fn vanished_layers_change_nothing_around_them(mut rng in seeded(), limiter: bool, scheme in 0..3usize) {
        let layers: Vec<f64> = (0..rng.random_range(3..40)).map(|k| if k > 0 && rng.random_bool(0.4) { 10f64.powf(rng.random_range(-14.0..-9.0)) } else { rng.random_range(1.0..3.0) }).collect();
        let kept: Vec<usize> = (0..layers.len()).filter(|&k| layers[k] > 0.5).collect();
        let (diffusivity, speed) = ([0.0, 1e-3, 30.0][rng.random_range(0..3)], [0.0, 0.3, -0.3][rng.random_range(0..3)]);
        prop_assume!(diffusivity == 0.0 || speed == 0.0);
        let settings = Settings::default().advection(ADVECTIONS[if speed == 0.0 { scheme } else { 0 }]).limiter(limiter);
        let run = |levels: &[usize], settings: &Settings| {
            let mut ocean = channel(1, false, &levels.iter().map(|&k| layers[k]).collect::<Vec<_>>(), 2);
            ocean.vertical_diffusivity.fill(diffusivity);
            ocean.tracers.indexed_iter_mut().for_each(|((_, tracer, k), value)| *value = [((levels[k] * levels[k]) as f64).sin(), 35.0][tracer]);
            let w = Array2::from_shape_fn((1, levels.len()), |(_, k)| if levels[k] <= kept[kept.len() - 1] { speed } else { 0.0 });
            conserving(&mut ocean.clone(), &mut ocean.stepper(settings).unwrap(), |ocean, stepper| {
                ocean.with_flow(1.0, |tracers, h, flow| stepper.step(tracers, h, &flow.coordinate(Coordinate::Given(&w)))).unwrap();
                assert_at_most!(size(&(ocean.wet_values(1) - 35.0)), 1e-12);
                ocean.wet_values(0)
            })
        };
        let all: Vec<usize> = (0..layers.len()).collect();
        assert_at_most!(distance(&run(&all, &settings).select(ndarray::Axis(0), &kept), &run(&kept, &settings)), 1e-7, "{layers:?}, {diffusivity}, {speed}");
        assert_at_most!(size(&run(&all, &settings.advection(ADVECTIONS[scheme]))), 1.5);
    }
}
