//! Warm calls allocate nothing, and memory grows as promised.

use crate::cases::basin::{Basin, DT};
use crate::cases::equations::{EQUATIONS, Equation};
use crate::support::{assert_at_most, column, on_threads, toeplitz, wavy};
use allocation_counter::measure;
use ndarray::{Array1, Array2};
use num_complex::Complex64;
use phiband::{action, etd, krylov, squaring, tracer};

fn assert_warm_is_free(mut call: impl FnMut()) {
    call();
    assert_eq!(measure(call).count_total, 0);
}

#[test]
fn warm_workspaces_allocate_nothing() {
    let (a, b, mut x) = (column(100, 0.3, 200.0), wavy::<f64>(100, 0.0), Array1::zeros(100));
    let mut workspace = squaring::Workspace::new();
    assert_warm_is_free(|| assert!(workspace.compute(0..=3, 1.0, &a, &Default::default()).is_ok()));
    let mut workspace = krylov::Workspace::new();
    assert_warm_is_free(|| assert!(workspace.combine(1.0, &a, &[&b, &b], &mut x, &Default::default()).is_ok()));
    let (block, mut results) = (Array2::ones((100, 9)), Array2::zeros((100, 9)));
    for method in [
        action::Method::Taylor,
        action::Method::Chebyshev,
        action::Method::Rational,
        action::Method::SinglePole,
        action::Method::Squaring,
    ] {
        let (mut plan, mut workspace) = (action::Plan::default(), action::Workspace::new());
        assert_warm_is_free(|| {
            plan.prepare(0..=2, 1.0, &a, &action::Settings::default().method(method), &mut workspace).unwrap();
            plan.apply_block(1, &block, &mut results, &mut workspace).unwrap();
            plan.combine(&[&b, &b, &b], &mut x, &mut workspace).unwrap();
        });
    }
    let mut integrator = etd::Integrator::banded(etd::Scheme::Krogstad, 0.1, &a, &Default::default()).unwrap();
    assert_warm_is_free(|| assert!(integrator.step(0.0, &mut x, |t, _, r| r.fill(t)).is_ok()));
}

#[test]
fn a_warm_action_that_checks_its_result_allocates_nothing() {
    let settings = action::Settings::default().tolerance(1e-9);
    let waves = toeplitz(400, 1e5, -2e5, 1e5).map(|entry| Complex64::I * entry);
    let detuned = toeplitz(400, 1e5, -2e5, 1e5).map(Complex64::from).shifted(Complex64::I * 1e6);
    let b = Array1::from_shape_fn(400, |row| Complex64::from((std::f64::consts::PI * (row + 1) as f64 / 401.0).sin()));
    let mut x = Array1::zeros(400);
    for a in [waves, detuned] {
        let mut workspace = action::Workspace::new();
        assert_warm_is_free(|| assert!(workspace.apply(2, 1.0, &a, &b, &mut x, &settings).unwrap().products < 500));
    }
}

#[test]
fn a_warm_solver_allocates_nothing_and_takes_memory_in_proportion_to_n() {
    for equation in EQUATIONS {
        let (mut solver, start) = (equation.solver(&Default::default()).unwrap(), equation.start());
        assert_warm_is_free(|| assert!(solver.solve(equation.rhs(), &start, &[0.0, 1e-3, 0.3, equation.end]).is_ok()));
    }
    for n in [1000, 30_000] {
        let equation = Equation { n, ..EQUATIONS[1] };
        let used =
            measure(|| assert!(etd::solve(equation.rhs(), [1, 1], &equation.start(), &[0.0, 3.0], 1e-5).is_ok()));
        assert_at_most!(used.bytes_max as f64 / n as f64, 1600.0);
    }
}

#[test]
fn a_warm_tracer_step_allocates_nothing() {
    let default = tracer::Settings::default;
    for settings in [default().limiter(true), default().method(tracer::Method::Squaring), default().frozen_steps(2)] {
        on_threads(1, || {
            let mut ocean = Basin::new([24, 20], 40, 3).whole().unwrap();
            let mut stepper = ocean.stepper(&settings).unwrap();
            ocean.step(&mut stepper, DT).unwrap();
            assert_eq!(
                measure(|| (0..3).for_each(|_| assert!(ocean.step(&mut stepper, DT).is_ok()))).count_total,
                0,
                "{settings:?}"
            );
        });
    }
}

#[test]
fn the_steppers_memory_is_within_six_states() {
    on_threads(1, || {
        let mut ocean = Basin::new([80, 60], 60, 10).whole().unwrap();
        let used = measure(|| {
            assert!(ocean.step(&mut ocean.stepper(&tracer::Settings::default().limiter(true)).unwrap(), DT).is_ok())
        });
        assert_at_most!(used.bytes_max as f64, 6.0 * 8.0 * ocean.tracers.len() as f64);
    });
}

#[test]
fn phi_takes_memory_in_proportion_to_n() {
    let per_row = |n: usize| {
        let a = toeplitz(n, 1.0, -4.0, 3.0);
        on_threads(1, || measure(|| assert!(phiband::phi(1, &a).is_ok()))).bytes_max as f64 / n as f64
    };
    assert_at_most!((per_row(100_000) / per_row(1000)).ln().abs(), 0.3);
}

#[test]
fn krylovs_memory_does_not_grow_with_the_cycles() {
    let (a, b, mut x) = (toeplitz(20_000, 1.0, -2.0, 1.0), wavy::<f64>(20_000, 0.0), Array1::zeros(20_000));
    let settings = krylov::Settings::default().restart(10).method(krylov::Method::Arnoldi);
    let used =
        measure(|| assert!(krylov::Workspace::new().apply(1, 100.0, &a, &b, &mut x, &settings).unwrap().restarts > 10));
    // The documented vectors, and the small matrices.
    assert_at_most!(used.bytes_max as f64, 8.0 * 20_000.0 * (10.0 + 1.0 + 9.0));
}
