//! Stiff vertical terms in a flow, with the limiter and without.

use super::invariants::seeded;
use super::{ADVECTIONS, channel};
use crate::cases::Ocean;
use crate::support::{assert_at_most, random, size};
use ndarray::{Array1, Array2, array, s};
use phiband::tracer::{Coordinate, Settings, VerticalTerms};
use proptest::prelude::*;

/// Layers of 10 m, whose upper half flows right and whose lower half flows back.
fn overturning(columns: usize, levels: usize, cfl: f64) -> Ocean {
    let mut ocean = channel(columns, false, &vec![10.0; levels], 1);
    ocean.transport.slice_mut(s![.., ..levels / 2]).fill(10.0 * cfl);
    ocean.transport.slice_mut(s![.., levels / 2..]).fill(-10.0 * cfl);
    ocean
}

fn step_with(ocean: &mut Ocean, settings: &Settings, terms: VerticalTerms<'_>) {
    let mut stepper = ocean.stepper(settings).unwrap();
    let terms = [terms];
    ocean
        .with_flow(1.0, |tracers, thickness, flow| stepper.step(tracers, thickness, &flow.vertical_terms(&terms)))
        .unwrap();
}

#[test]
fn a_stiff_relaxation_reaches_its_target() {
    let settings = Settings::default().limiter(true);
    let mut relaxed = overturning(2, 2, 0.2);
    relaxed.tracers.fill(10.0);
    let mut exchanged = relaxed.clone();
    let [rate, target] = [1e4, 20.0].map(|value| Array2::from_elem((2, 2), value));
    step_with(&mut relaxed, &settings, VerticalTerms::new(0).relaxation(&rate, &target));
    assert_at_most!(size(&(&relaxed.tracers - 20.0)), 1e-3);
    let [velocity, target] = [1e5, 20.0].map(|value| Array1::from_elem(2, value));
    step_with(&mut exchanged, &settings, VerticalTerms::new(0).surface_exchange(&velocity, &target));
    assert_at_most!(size(&(&exchanged.tracers.slice(s![.., 0, 0]) - 20.0)), 1e-3);
}

#[test]
fn water_that_inflates_a_vanished_layer_keeps_its_salinity() {
    let mut ocean = channel(2, false, &[10.0, 10.0], 1);
    ocean.coordinate = Coordinate::Isopycnal;
    ocean.thickness[[1, 0]] = 1e-10;
    ocean.transport.assign(&array![[1.0, 0.0]]);
    ocean.vertical_diffusivity.fill(1e-2);
    ocean.tracers.fill(35.0);
    ocean.tracers[[1, 0, 0]] = 0.0;
    assert_at_most!(size(&(ocean.advanced(&Settings::default(), 1.0, 1).unwrap().tracers - 35.0)), 1e-6);
}

proptest! {
    #![proptest_config(random::config(100))]

    #[test]
    fn stiff_terms_win_over_any_flow(mut rng in seeded(), columns in 2..6usize, pairs in 1..6usize, cfl in 0.01..0.9f64) {
        let mut mixed = overturning(columns, 2 * pairs, cfl);
        mixed.horizontal_advection = ADVECTIONS[rng.random_range(0..3)];
        mixed.tracers.mapv_inplace(|_| rng.random());
        let mut relaxed = mixed.clone();
        let settings = Settings::default().advection(ADVECTIONS[rng.random_range(0..3)]).limiter(true);

        let [rate, target] = [1e5, 2.0].map(|value| Array2::from_elem(mixed.thickness.dim(), value));
        step_with(&mut relaxed, &settings, VerticalTerms::new(0).relaxation(&rate, &target));
        assert_at_most!(size(&(&relaxed.tracers - 2.0)), 1e-3);

        mixed.vertical_diffusivity.fill(1e8);
        for column in mixed.advanced(&settings, 1.0, 1).unwrap().tracers.outer_iter() {
            assert_at_most!(size(&(&column - column[[0, 0]])), 1e-3);
        }
    }
}
