//! The limiter leaves alone what needs no limiting, and keeps the sources' own laws.

use super::invariants::{random_ocean, random_settings, seeded};
use super::{ADVECTIONS, channel, conserving};
use crate::cases::{Ocean, range};
use crate::support::{assert_at_most, distance, random, size};
use ndarray::{Array2, ArrayViewMut2, Axis, array, s};
use phiband::tracer::{Coordinate, Face, Fields, FiniteVolume, Flow, Grid, Horizontal, Settings, Stage};
use proptest::prelude::*;
use std::sync::atomic::{AtomicUsize, Ordering};

fn force(ocean: &mut Ocean, settings: &Settings, dt: f64, sources: impl Fn(&Stage<'_>, ArrayViewMut2<'_, f64>) + Sync) {
    conserving(ocean, &mut ocean.stepper(settings).unwrap(), |ocean, stepper| {
        ocean
            .with_flow(dt, |tracers, thickness, flow| stepper.step(tracers, thickness, &flow.sources(&sources)))
            .unwrap()
    });
}

fn on() -> Settings {
    Settings::default().limiter(true)
}

#[test]
fn a_thermocline_diffuses_as_its_cosine_series_says() {
    let mut ocean = channel(1, false, &[1.0; 100], 1);
    ocean.vertical_diffusivity.fill(0.01);
    ocean.tracers.fill(4.0);
    ocean.tracers.slice_mut(s![0, 0, ..30]).fill(20.0);
    let angle = |mode: i32| std::f64::consts::PI * f64::from(mode) / 100.0;
    let term = |a: f64| {
        0.16 * (30.0 * a).sin() / (a / 2.0).sin() * (88.5 * a).cos() * (-3456.0 * (a / 2.0).sin().powi(2)).exp()
    };
    let expected = 8.8 + (1..100).map(angle).map(term).sum::<f64>();
    assert_at_most!((expected - 5.634).abs(), 1e-3);
    assert_at_most!((ocean.advanced(&on(), 86_400.0, 1).unwrap().tracers[[0, 0, 88]] - expected).abs(), 1e-10);
}

#[test]
fn a_uniform_source_stays_uniform_in_an_overturning() {
    for settings in ADVECTIONS.map(|advection| on().advection(advection)) {
        let mut ocean = channel(2, false, &[1.0; 4], 1);
        ocean.transport = array![[0.5, 0.5, -0.5, -0.5]];
        force(&mut ocean, &settings, 1.0, |_, mut rates| rates.fill(1.0));
        assert_at_most!(size(&(ocean.tracers - 1.0)), 1e-14, "{settings:?}");
    }
}

#[test]
fn cooling_passes_through_zero() {
    let mut ocean = channel(1, false, &[1.0], 2);
    ocean.tracers.fill(0.01);
    let cooling = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| {
        rates[[0, 0]] = -1e-7 * stage.elapsed;
        rates[[1, 0]] = 8e-6 * (-1.9 - stage.tracers[[1, 0]]);
    };
    let mut unlimited = ocean.clone();
    force(&mut unlimited, &Settings::default(), 1000.0, cooling);
    force(&mut ocean, &on(), 1000.0, cooling);
    assert_at_most!((ocean.tracers[[0, 0, 0]] + 0.04).abs().max(distance(&ocean.tracers, &unlimited.tracers)), 1e-16);
}

/// Counts the calls of the terms that it wraps.
struct Counted<'a>(FiniteVolume<'a>, AtomicUsize);

impl Horizontal for Counted<'_> {
    fn check(&self, grid: &Grid) -> phiband::Result<()> {
        self.0.check(grid)
    }
    fn halo_width(&self) -> usize {
        self.0.halo_width()
    }
    fn neighbours(&self, column: usize) -> &[usize] {
        self.0.neighbours(column)
    }
    fn volume_inflow(&self, face: &Face, inflow: &mut [f64]) -> phiband::Result<()> {
        self.0.volume_inflow(face, inflow)
    }
    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) -> phiband::Result<()> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.add_tracer_inflow(face, fields, inflow)
    }
}

proptest! {
    #![proptest_config(random::config(200))]

    #[test]
    fn pure_diffusion_is_left_alone(mut rng in seeded()) {
        let layers: Vec<f64> = (0..rng.random_range(1..90)).map(|_| 10f64.powf(rng.random_range(-1.0..1.0))).collect();
        let (mut ocean, scale, mut value) = (channel(1, false, &layers, 2), 10f64.powf(rng.random_range(-3.0..4.0)), 0.0);
        ocean.vertical_diffusivity.mapv_inplace(|_| scale * rng.random_range(0.0..1.0f64).powi(4));
        ocean.tracers.mapv_inplace(|_| {
            value = if rng.random_bool(0.15) { rng.random_range(-1.0..1.0f64).powi(3) } else { value };
            value
        });
        let [limited, unlimited] = [on(), Settings::default()].map(|settings| ocean.clone().advanced(&settings, 1.0, 1).unwrap().tracers);
        assert_at_most!(distance(&limited, &unlimited), 1e-10);
    }

    #[test]
    fn an_age_never_passes_the_elapsed_time(mut rng in seeded(), rate in 1e-3..1e3f64) {
        let (mut ocean, settings) = (random_ocean(&mut rng), random_settings(&mut rng).limiter(true));
        ocean.tracers.fill(0.0);
        for elapsed in [1.0, 2.0] {
            force(&mut ocean, &settings, 1.0, |stage, mut rates| {
                rates.fill(rate);
                rates[[1, stage.wet.start]] = -0.5 * stage.tracers[[1, stage.wet.start]];
            });
            assert_at_most!(size(&(ocean.wet_values(0) / rate - elapsed)), 1e-12);
            prop_assert!(ocean.wet_values(1).iter().all(|&age| (0.0..=elapsed * rate * (1.0 + 1e-12)).contains(&age)));
        }
    }

    #[test]
    fn a_reaction_keeps_its_sum_and_both_signs(mut rng in seeded(), columns in 3..9usize, cfl in 0.5..1.0f64, rate in 0.1..0.95f64) {
        let mut ocean = channel(columns, true, &[1.0; 3], 2);
        ocean.transport.fill(cfl);
        ocean.horizontal_advection = ADVECTIONS[rng.random_range(0..3)];
        ocean.vertical_diffusivity.fill([0.0, 0.5][rng.random_range(0..2)]);
        ocean.tracers.mapv_inplace(|_| rng.random_range(-2.0..1.0f64).max(0.0));
        let (before, back) = (ocean.content().unwrap().sum(), [0.0, 0.2][rng.random_range(0..2)]);
        for _ in 0..5 {
            force(&mut ocean, &on(), 1.0, |stage, mut rates| {
                let turned = &stage.tracers.row(0) * rate - &stage.tracers.row(1) * back;
                rates.row_mut(0).assign(&-&turned);
                rates.row_mut(1).assign(&turned);
            });
            assert_at_most!(0.0, range(&ocean.tracers)[0]);
        }
        assert_at_most!((ocean.content().unwrap().sum() - before).abs(), 1e-13 * before);
    }

    #[test]
    fn without_bounds_it_changes_nothing_on_any_flow_or_terms(mut rng in seeded()) {
        let (ocean, settings) = (random_ocean(&mut rng), random_settings(&mut rng).tolerance(1e-14));
        let counted = Counted(FiniteVolume::new(&ocean.mesh, &ocean.transport, ocean.horizontal_advection).diffusivity(0.01), 0.into());
        let (ranges, fluxes) = (vec![f64::NEG_INFINITY..=f64::INFINITY; 3], Array2::from_elem((ocean.grid.columns(), 3), -0.3));
        let sources = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| rates.assign(&(stage.tracers.cos() * 0.1 + 0.2));
        let [(unlimited, plain_calls), (limited, calls)] = [false, true].map(|limiter| {
            let mut result = ocean.clone();
            let flow = Flow::new(1.0, &counted).coordinate(Coordinate::ZStar).vertical_diffusivity(&ocean.vertical_diffusivity);
            let flow = flow.allowed_ranges(&ranges).surface_fluxes(&fluxes).sources(&sources);
            ocean.stepper(&settings.clone().limiter(limiter)).unwrap().step(&mut result.tracers, &mut result.thickness, &flow).unwrap();
            (ndarray::concatenate![Axis(0), result.wet_values(1), result.wet_values(2)], counted.1.swap(0, Ordering::Relaxed))
        });
        assert_at_most!(distance(&limited, &unlimited), 1e-11);
        prop_assert!(2 * calls <= 5 * plain_calls);
    }
}
