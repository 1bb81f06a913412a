//! The paper's rotating box against the reference fields.

use crate::cases::baselines::{Baseline, Scheme};
use crate::cases::{range, rotating_box};
use crate::support::{assert_at_most, assert_fails, distance, fixtures};
use ndarray::{Array2, Axis};
use phiband::Error;
use phiband::tracer::{Advection, Corrector, Method, Settings};
use std::ops::RangeInclusive;

fn field(settings: &Settings, dt: f64) -> Array2<f64> {
    rotating_box::new(1).unwrap().advanced(settings, dt, (24.0 / dt) as usize).unwrap().tracers.remove_axis(Axis(1))
}

#[test]
fn every_method_matches_the_reference() {
    let forced = [Method::Taylor, Method::Squaring, Method::Krylov].map(|method| Settings::default().method(method));
    for settings in forced.into_iter().chain([Settings::default(), Settings::default().frozen_steps(5)]) {
        assert_at_most!(distance(&field(&settings, 1.5), &fixtures::box_after_16_steps()), 1e-10, "{settings:?}");
    }
}

#[test]
fn halving_the_step_shows_second_order() {
    for (dt, expected) in [(1.5, 0.254), (0.75, 0.0557), (0.375, 0.0131), (0.1875, 0.00317)] {
        assert_at_most!(
            (distance(&field(&Settings::default(), dt), &fixtures::box_exact()) / expected - 1.0).abs(),
            0.01
        );
    }
    let error = |dt| distance(&field(&Settings::default().corrector(Corrector::Phi2), dt), &fixtures::box_exact());
    assert_at_most!(((error(0.375) / error(0.1875)).log2() - 2.0).abs(), 0.1);
}

#[test]
fn a_loose_tolerance_does_not_add_up_over_short_steps() {
    let [loose, tight] = [1e-5, 1e-12].map(|tolerance| field(&Settings::default().tolerance(tolerance), 1.0 / 32.0));
    assert_at_most!(distance(&loose, &tight), 25.0 * 1e-5);
}

#[test]
fn many_tracers_match_the_reference_through_formed_matrices() {
    let mut ocean = rotating_box::new(48).unwrap();
    let mut stepper = ocean.stepper(&Settings::default()).unwrap();
    for _ in 0..16 {
        assert!(ocean.step(&mut stepper, 1.5).unwrap().columns_using(Method::Squaring) > 0);
    }
    // Each step may be off by the tolerance times the 77 °C of the last tracer.
    let last = &ocean.tracers.index_axis(Axis(1), 47) - 47.0;
    assert_at_most!(distance(&last, &fixtures::box_after_16_steps()), 16.0 * 1e-12 * 77.0);
}

#[test]
fn the_report_has_the_papers_cfl_numbers() {
    let mut ocean = rotating_box::new(2).unwrap();
    let report = ocean.step(&mut ocean.stepper(&Settings::default().method(Method::Squaring)).unwrap(), 3.0).unwrap();
    assert_at_most!((report.horizontal_cfl - 1.43).abs().max((report.vertical_cfl - 18.64).abs()), 0.01, "{report:?}");
    assert_eq!((report.columns_using(Method::Squaring), report.columns_using(Method::Taylor)), (12, 0));
}

#[test]
fn the_limiter_keeps_the_range_and_second_order() {
    let (mut ocean, settings) = (rotating_box::new(1).unwrap(), Settings::default().limiter(true));
    let mut stepper = ocean.stepper(&settings).unwrap();
    for _ in 0..2000 {
        ocean.step(&mut stepper, 2.0).unwrap();
        let [low, high] = range(&ocean.tracers);
        assert_at_most!((5.0 - low).max(high - 30.0), 1e-12);
    }
    let error = |settings: &Settings, dt| distance(&field(settings, dt), &fixtures::box_exact());
    assert_at_most!(((error(&settings, 0.375) / error(&settings, 0.1875)).log2() - 2.0).abs(), 0.15);
    assert_at_most!(error(&settings, 0.375), 2.5 * error(&Settings::default(), 0.375));
}

#[test]
fn the_baselines_converge_to_the_same_field() {
    for scheme in [Scheme::Rk4Implicit, Scheme::AdaptiveImplicit] {
        let error = |steps: u32| {
            let ocean = rotating_box::new(9).unwrap();
            let mut baseline = Baseline::new(scheme, &ocean);
            (0..steps).for_each(|_| baseline.step(&ocean, 24.0 / f64::from(steps)).unwrap());
            distance(&(&baseline.tracers().index_axis(Axis(1), 8) - 8.0), &fixtures::box_exact())
        };
        assert_at_most!(((error(800) / error(1600)).log2() - 1.0).abs(), 0.1, "{scheme:?}");
        assert_at_most!(error(96), 1.0, "{scheme:?}");
    }
}

#[test]
fn an_allowed_range_is_kept_and_limits_less() {
    let run = |limiter: bool, allowed: &[RangeInclusive<f64>]| {
        let mut ocean = rotating_box::new(1).unwrap();
        let mut stepper = ocean.stepper(&Settings::default().advection(Advection::Centred).limiter(limiter))?;
        for _ in 0..16 {
            ocean.with_flow(1.5, |tracers, h, flow| stepper.step(tracers, h, &flow.allowed_ranges(allowed)))?;
        }
        Ok::<_, Error>(ocean.tracers)
    };
    let unlimited = run(false, &[5.0..=30.0]).unwrap();
    assert_at_most!(distance(&run(true, &[f64::NEG_INFINITY..=f64::INFINITY]).unwrap(), &unlimited), 1e-12);
    let ([low, high], [floor, _]) = (range(&run(true, &[5.0..=f64::INFINITY]).unwrap()), range(&unlimited));
    assert!(floor < 5.0 - 1e-4 && low >= 5.0 - 1e-12 && high > 30.0 + 1e-4, "{floor}, {low}, {high}");
    assert_fails!(run(true, &[5.0..=f64::NAN]), Error::InvalidArgument { .. });
    assert_fails!(run(true, &[]), Error::Shape { .. });
}
