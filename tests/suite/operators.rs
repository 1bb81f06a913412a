//! The operators that users bring: right on every method that takes them, and at a cost that is pinned.

use crate::support::operators::{STIFF, heat, rough_step, schroedinger, square, staggered_wave, string};
use crate::support::{Tested, assert_at_most, column, distance, exact, factorial, for_all_scalars, size, toeplitz};
use ndarray::{Array1, ArrayRef1};
use num_complex::Complex64;
use phiband::action::{Method, Plan, Report, Settings, Workspace};
use phiband::{Banded, Norm, squaring};
use std::f64::consts::PI;

fn act<T: Tested>(k: usize, a: &Banded<T>, b: &Array1<T>, settings: &Settings) -> (Array1<T>, Report) {
    let plan = Plan::new(k..=k, 1.0, a, settings).unwrap();
    let mut x = Array1::from_elem(b.len(), T::of(f64::NAN.into()));
    plan.apply(k, b, &mut x, &mut Workspace::new()).unwrap();
    (x, plan.report())
}

fn method_is_within_its_report<T: Tested>(
    name: &str,
    a: &Banded<Complex64>,
    method: Method,
    references: &[Array1<Complex64>],
) {
    let (a, b) = (a.map(T::of), rough_step(a.size()).mapv(|entry| T::of(single(entry).into())));
    for (k, expected) in references.iter().enumerate() {
        let tolerance = [1e-10, 1e-5, 1e-11][k];
        let (x, report) = act(k, &a, &b, &Settings::default().method(method).tolerance(tolerance));
        let error = distance(&x, expected) / size(expected).max(size(&b) / factorial(k));
        assert_at_most!(report.error, tolerance.max(T::EPSILON), "{name}, {report:?}");
        assert_at_most!(error, report.error + 2.0 * report.rounding_estimate, "{name}, k = {k}, {report:?}");
    }
}

/// A value that all four types hold exactly.
fn single(value: f64) -> f64 {
    (value as f32).into()
}

#[test]
fn stiff_operators_are_right_in_every_type() {
    for (name, family) in STIFF {
        let a = family(60, 1.0);
        let a = (&a * (600.0 / a.norm(Norm::Infinity)).min(1.0)).map(single);
        let references: Vec<_> =
            (0..3).map(|k| exact::action(k, 1.0, &a, &rough_step(a.size()).mapv(single))).collect();
        for method in [Method::Rational, Method::Chebyshev] {
            for_all_scalars!(method_is_within_its_report(name, &a.map(f64::wide), method, &references));
        }
    }
}

#[test]
fn complex_sectors_walls_and_growth_are_right() {
    let turned = |a: Banded<f64>, factor: Complex64| a.map(|entry| factor * entry);
    let cases = [
        ("Ginzburg–Landau", turned(heat(50, 2.0), Complex64::new(1.0, 3.0))),
        (
            "flow into a wall",
            turned(
                toeplitz(80, 150.0, 0.0, 50.0)
                    - Banded::from_fn(80, 0, 0, |i, _| [150.0, 200.0, 50.0][i.min(1) + i / 79]),
                Complex64::ONE,
            ),
        ),
        ("closed column", turned(column(70, 200.0, 10.0), Complex64::ONE)),
        ("strong growth", turned(heat(60, 2.0).shifted(60.0), Complex64::ONE)),
        ("wide", turned(square(7, 40.0, 1.0), Complex64::ONE)),
    ];
    for (name, a) in cases {
        let b = rough_step(a.size()).mapv(|entry| Complex64::from(single(entry)));
        let references: Vec<_> = (0..3).map(|k| exact::action(k, 1.0, &a, &b)).collect();
        for method in [Method::Rational, Method::Chebyshev] {
            method_is_within_its_report::<Complex64>(name, &a, method, &references);
        }
    }
}

#[test]
fn the_solves_do_not_grow_with_the_norm() {
    let most = [8, 16, 16, 16, 16, 16, 48, 48, 208, 16, 16, 48, 16, 336];
    for ((name, family), most) in STIFF.into_iter().zip(most) {
        // The other operators get stiffer with n. This one gets more of its states.
        for n in if name == "birth–death" { [4000; 2] } else { [4000, 12_000] } {
            let report =
                Plan::new(1..=1, 1.0, &family(n, 1.0), &Settings::default().tolerance(1e-10)).unwrap().report();
            assert!(report.method == Method::Rational && report.products <= most, "{name}, {report:?}");
            assert!(report.is_bound && report.error <= 1e-10, "{name}, {report:?}");
        }
    }
}

#[test]
fn factors_that_are_found_again_give_the_bits_of_stored_ones() {
    for (_, family) in [STIFF[7], STIFF[9]] {
        let (a, settings) = (family(9001 * 2, 1.0), Settings::default().method(Method::Rational).tolerance(1e-9));
        let b = rough_step(a.size());
        let stored = act(1, &a, &b, &settings.clone().expected_vectors(100)).0;
        assert_eq!(act(1, &a, &b, &settings.clone().memory_limit(2 << 20)).0, stored);
        // A·φ₁(A)·b = exp(A)·b − b, where the product amplifies the rounding in φ₁.
        let residual = a.mul_vector(&stored).unwrap() + &b - act(0, &a, &b, &settings).0;
        assert_at_most!(size(&residual), 1e-9 + 100.0 * f64::EPSILON * a.norm(Norm::Infinity));
    }
}

#[test]
fn combinations_take_several_steps() {
    let a = STIFF[8].1(300, 0.3);
    let vectors: [Array1<f64>; 4] = std::array::from_fn(|k| crate::support::wavy(300, k as f64));
    let expected = (0..4).fold(Array1::<Complex64>::zeros(300), |sum, k| sum + exact::action(k, 1.0, &a, &vectors[k]));
    for method in [Method::Rational, Method::Chebyshev] {
        let (plan, mut x) =
            (Plan::new(0..=3, 1.0, &a, &Settings::default().method(method)).unwrap(), Array1::zeros(300));
        plan.combine(&vectors.each_ref().map(|vector| &**vector as &ArrayRef1<f64>), &mut x, &mut Workspace::new())
            .unwrap();
        assert!(plan.report().products > plan.report().degree);
        assert_at_most!(distance(&x, &expected), 1e-12, "{method:?}");
    }
}

#[test]
fn waves_take_about_as_many_products_as_their_frequency() {
    let settings = Settings::default().tolerance(1e-10);
    let b = rough_step(1000);
    let (x, report) = act(0, &schroedinger(1000, 500.0), &b.mapv(Complex64::from), &settings);
    assert!(report.method == Method::Chebyshev && report.is_bound && report.products <= 1150, "{report:?}");
    assert_at_most!((x.iter().map(Complex64::norm_sqr).sum::<f64>() / b.dot(&b) - 1.0).abs(), 1e-10);
    let (x, report) = act(0, &staggered_wave(1000, 500.0), &b, &settings);
    assert!(report.is_bound && report.products <= 1180, "{report:?}");
    assert_at_most!((x.dot(&x) / b.dot(&b) - 1.0).abs(), 1e-10);
}

#[test]
fn a_string_is_seen_through_its_scaling() {
    let (points, speed) = (500, 300.0);
    let shape = |mode: f64, point: usize| (mode * PI * (point + 1) as f64 / (points + 1) as f64).sin();
    let state = |time: f64| {
        Array1::from_shape_fn(2 * points, |row| {
            let term = |mode: f64| {
                let frequency = 2.0 * speed * (mode * PI / (2 * points + 2) as f64).sin();
                shape(mode, row / 2) * [(frequency * time).cos(), -frequency * (frequency * time).sin()][row % 2]
            };
            term(1.0) + term(77.0) + term(499.0)
        })
    };
    let (x, report) = act(0, &string(2 * points, speed), &state(0.0), &Settings::default().tolerance(1e-10));
    assert!(report.method == Method::Chebyshev && !report.is_bound && report.products <= 760, "{report:?}");
    assert_at_most!(distance(&x, &state(1.0)), 1e-10 * size(&state(1.0)));
}

fn dense_phi_is_right<T: Tested>() {
    let a = column(48, 0.5, 700.0).map(|entry| T::of(entry.into()));
    let mut workspace = squaring::Workspace::new();
    let phis = workspace.compute(0..=1, 1.0, &a, &Default::default()).unwrap();
    let report = phis.report();
    assert_at_most!(report.error_bound, T::EPSILON);
    for k in 0..2 {
        let b = crate::support::wavy::<T>(48, 0.0);
        assert_at_most!(
            distance(&phis[k].mul_vector(&b).unwrap(), &exact::action(k, 1.0, &a, &b)),
            4.0 * report.rounding_estimate
        );
    }
}

#[test]
fn a_dense_phi_comes_column_by_column() {
    for_all_scalars!(dense_phi_is_right());
    let mut workspace = squaring::Workspace::new();
    assert_eq!(
        workspace.compute(1..=1, 1.0, &column(100, 0.0, 900.0), &Default::default()).unwrap().report().scaling,
        0
    );
}
