//! Settings, limits and errors of scaling and squaring, and the scalar functions.

use crate::support::{assert_at_most, assert_fails, column, exact, factorial, toeplitz};
use ndarray::array;
use num_complex::Complex64;
use phiband::squaring::{Report, Settings, Workspace, batch};
use phiband::{Banded, Bandwidths, Error, MAX_ORDER, Norm, phi, phi_scalar};

fn compute(k: usize, a: &Banded<f64>, settings: &Settings) -> phiband::Result<(Banded<f64>, Report)> {
    Workspace::new().compute(k..=k, 1.0, a, settings).map(|phis| (phis[k].clone(), phis.report()))
}

#[test]
fn every_degree_meets_its_tolerance() {
    let a = column(24, 5.0, 0.7);
    for k in 0..3 {
        let expected = exact::matrix(k, 1.0, &a);
        for degree in k.max(1)..=64 {
            let tolerance = 0.01f64.powi(degree as i32).max(1e-13);
            let (p, report) = compute(k, &a, &Settings::default().degree(degree).tolerance(tolerance)).unwrap();
            assert_eq!(report.degree, degree);
            assert_at_most!(report.error_bound, tolerance);
            assert_at_most!(
                exact::relative_error(&p, &expected),
                report.error_bound + report.rounding_estimate,
                "k = {k}, {report:?}"
            );
        }
    }
}

#[test]
fn a_fixed_level_gets_the_degree_it_needs() {
    let a = column(24, 5.0, 0.7);
    for scaling in 1..12 {
        let (p, report) = compute(1, &a, &Settings::default().scaling(scaling)).unwrap();
        assert_eq!(report.scaling, scaling);
        assert_at_most!(exact::relative_error(&p, &exact::matrix(1, 1.0, &a)), 2e-14);
    }
}

#[test]
fn a_callers_polynomial_is_evaluated_as_given() {
    // The second-order polynomial with the longest real stability interval for degree 3.
    let (polynomial, z) = ([1.0, 1.0, 0.5, 0.0625], -20.0);
    let settings = Settings::default().polynomial(&polynomial).scaling(2);
    let exp = polynomial.iter().rev().fold(0.0f64, |sum, c| sum * z / 4.0 + c).powi(4);
    for (k, expected) in [exp, (exp - 1.0) / z, (exp - 1.0 - z) / (z * z)].into_iter().enumerate() {
        let (p, report) = compute(k, &toeplitz(1, 0.0, z, 0.0), &settings).unwrap();
        assert_at_most!((p[(0, 0)] / expected - 1.0).abs(), 1e-13);
        assert_at_most!((phi_scalar(k, z).unwrap() / expected - 1.0).abs(), report.error_bound);
    }
}

#[test]
fn trimming_keeps_the_bandwidths_apart() {
    let a = column(100, 18.6, 0.0075);
    let Bandwidths { lower, upper } = phi(1, &a).unwrap().bandwidths();
    assert!((5..=7).contains(&lower) && (55..=60).contains(&upper), "{lower}, {upper}");
    let (_, untrimmed) = compute(1, &a, &Settings::default().degree(4).scaling(4).trim(false)).unwrap();
    assert_eq!(untrimmed.bandwidths, Bandwidths { lower: 63, upper: 63 });
}

#[test]
fn a_decayed_exponential_keeps_its_relative_accuracy() {
    let a = toeplitz(20, 1.0, -150.0, 2.0);
    assert_at_most!(exact::relative_error(&phi(0, &a).unwrap(), &exact::matrix(0, 1.0, &a)), 1e-12);
}

#[test]
fn a_long_matrix_repeats_its_middle_rows() {
    let (long, short) =
        (phi(2, &toeplitz(100_000, 1.0, -4.0, 3.0)).unwrap(), exact::matrix(2, 1.0, &toeplitz(81, 1.0, -4.0, 3.0)));
    assert!(long.bandwidths().upper < 32);
    for column in 0..81 {
        assert_at_most!((long[(77_040, 77_000 + column)] - short[[40, column]].re).abs(), 1e-15);
    }
}

#[test]
fn a_batch_has_the_bits_of_single_calls() {
    let mut matrices: Vec<_> = (0..24).map(|i| column(10 + 3 * i, 0.1 * (i * i) as f64, 0.01 * i as f64)).collect();
    let results = batch(1..=2, 0.5, &matrices, &Settings::default()).unwrap();
    assert!(results[23].report().scaling > results[1].report().scaling);
    for (a, result) in matrices.iter().zip(results) {
        let single = Workspace::new().compute(1..=2, 0.5, a, &Settings::default()).unwrap().clone();
        assert_eq!(result.report(), single.report());
        assert_eq!(result.into_matrices(), single.into_matrices());
    }
    matrices[7][(1, 2)] = f64::NAN;
    matrices[20][(0, 0)] = f64::NAN;
    assert_fails!(batch(1..=2, 0.5, &matrices, &Settings::default()), Error::InItem { index: 7, .. });
}

/// The diagonal of a triangular φ₀ is reset at every level, so the error does not commute with the matrix.
#[test]
fn the_bound_holds_for_a_fast_decay_into_a_stable_product() {
    for (rate, tolerance) in
        [1e2, 1e3, 1e6].into_iter().flat_map(|rate| [1e-3, 1e-6, 1e-9].map(|tolerance| (rate, tolerance)))
    {
        let a = Banded::from_dense(&array![[-rate, 0.0], [rate, 0.0]]).unwrap();
        for k in 0..=MAX_ORDER {
            let (computed, report) = compute(k, &a, &Settings::default().tolerance(tolerance)).unwrap();
            let product = 1.0 / factorial(k) - phi_scalar(k, -rate).unwrap();
            let error = (computed[(1, 0)] - product).abs() / computed.norm(Norm::Infinity);
            assert_at_most!(error, report.error_bound + report.rounding_estimate, "φ_{k} at a rate of {rate}");
        }
    }
}

#[test]
fn the_smallest_matrices_work() {
    assert_eq!(phi(2, &Banded::<f64>::identity(0)).unwrap().size(), 0);
    assert_eq!(compute(2, &Banded::identity(0), &Settings::default().degree(4)).unwrap().0.size(), 0);
    assert_eq!(phi(0, &toeplitz(1, 0.0, -3.0, 0.0)).unwrap()[(0, 0)], (-3.0f64).exp());
    assert_eq!(phi(3, &toeplitz(5, 0.0, 0.0, 0.0)).unwrap(), Banded::identity(5) * (1.0 / 6.0));
}

#[test]
fn bad_input_gets_a_typed_error() {
    let mut a = toeplitz(30, 1.0, -2.0, 1.0);
    assert_fails!(phi(MAX_ORDER + 1, &a), Error::OrderTooHigh { .. });
    assert_fails!(phi(usize::MAX, &a), Error::OrderTooHigh { .. });
    assert_fails!(phi(1, &toeplitz(30, 1.0, 800.0, 1.0)), Error::Overflow { .. });
    assert_fails!(phi(1, &toeplitz(30, 1e308, 1e308, 1e308)), Error::Overflow { .. });
    assert_fails!(phi(0, &toeplitz(30, 1.0, 100.0, 1.0).map(|entry| entry as f32)), Error::Overflow { .. });
    assert_fails!(phi(0, &toeplitz(2, -1e20, 0.0, 1e20)), Error::PrecisionLost { .. });
    assert_fails!(phi(1, &column(9, 0.0, 1e20)), Error::PrecisionLost { .. });
    let (single, unscaled) = (a.map(|entry| 5.0 * entry as f32), Settings::default().degree(64).scaling(0));
    assert_fails!(Workspace::new().compute(0..=0, 1.0, &single, &unscaled), Error::PrecisionLost { .. });
    assert_fails!(
        Workspace::new().compute(0..=1, f64::NAN, &a, &Settings::default()),
        Error::InvalidArgument { name: "t", .. }
    );
    let empty = std::ops::RangeInclusive::new(2, 1);
    assert_fails!(
        Workspace::new().compute(empty, 1.0, &a, &Settings::default()),
        Error::InvalidArgument { name: "orders", .. }
    );
    let default = Settings::default;
    let tolerances = [0.0, -1.0, 1.0, f64::NAN].map(|tolerance| default().tolerance(tolerance));
    let polynomials = [&[][..], &[1.0], &[1.0, 0.9, 0.5]].map(|polynomial| default().polynomial(polynomial));
    let others =
        [default().degree(0), default().degree(1), default().degree(65), default().scaling(5000), default().scaling(0)];
    for settings in tolerances.iter().chain(&polynomials).chain(&others) {
        assert_fails!(compute(2, &(&a * 100.0), settings), Error::InvalidArgument { .. });
    }
    for poison in [f64::NAN, f64::INFINITY] {
        a[(28, 29)] = poison;
        assert_fails!(phi(1, &a), Error::NonFinite { index, .. } if index == [28, 29]);
    }
}

#[test]
fn the_memory_limit_is_adjustable_and_gives_advice() {
    let a = toeplitz(4000, 100.0, -200.0, 100.0);
    let error = compute(1, &a, &Settings::default().memory_limit(4 << 20)).unwrap_err();
    assert!(matches!(error, Error::MemoryLimit { .. }) && error.to_string().contains("phi_action"));
    assert!(compute(1, &a, &Settings::default().memory_limit(40 << 20)).is_ok());
}

#[test]
fn huge_norms_are_fine_where_everything_decays() {
    let a = toeplitz(20, 1e299, -1e300, 2e299);
    assert_eq!(phi(0, &a).unwrap().norm(Norm::One), 0.0);
    assert_at_most!(a.mul_banded(&phi(1, &a).unwrap()).unwrap().shifted(1.0).norm(Norm::One), 1e-14);
}

#[test]
fn scalars_are_accurate_everywhere() {
    let radii = [1e-300, 1e-9, 0.01, 0.7, 1.4, 1.6, 2.6, 3.4, 4.9, 6.3, 8.4, 8.6, 13.0, 40.0];
    for (k, radius, eighth) in
        (0..=MAX_ORDER).flat_map(|k| radii.into_iter().flat_map(move |r| (0..8).map(move |e| (k, r, e))))
    {
        let z = Complex64::from_polar(radius, f64::from(eighth) * std::f64::consts::FRAC_PI_4);
        let expected = exact::action(k, 1.0, &(Banded::identity(1) * z), &array![Complex64::ONE])[0];
        assert_at_most!(
            (phi_scalar(k, z).unwrap() - expected).norm(),
            16.0 * f64::EPSILON * expected.norm(),
            "k = {k}, z = {z}"
        );
        if eighth % 4 == 0 {
            assert_at_most!((phi_scalar(k, z.re).unwrap() - expected.re).abs(), 16.0 * f64::EPSILON * expected.re);
        }
    }
    assert_at_most!((phi_scalar(3, -1e300).unwrap() * 1e300 * factorial(2) - 1.0).abs(), 1e-15);
    assert_at_most!((phi_scalar(2, 715.0f64).unwrap().ln() - (715.0 - 2.0 * 715f64.ln())).abs(), 1e-12);
    assert_fails!(phi_scalar(1, 100f32), Error::Overflow { .. });
    assert_fails!(phi_scalar(1, f64::NAN), Error::InvalidArgument { .. });
}

#[test]
fn hopeless_work_is_refused_early() {
    assert_fails!(phi(0, &toeplitz(20_000, -1e15, 0.0, 1e15)), Error::PrecisionLost { .. });
    let (a, limited) = (toeplitz(20_000, 1e9, -2e9, 1e9), Settings::default().work_limit(1e9));
    assert_fails!(Workspace::new().compute(1..=1, 1.0, &a, &limited), Error::WorkLimit { needed, .. } if needed < 2e10);
}

/// The norm alone foretells a band far too wide, and the strong coupling calls for balancing.
#[test]
fn a_long_matrix_that_decays_is_not_taken_for_hopeless() {
    let a = Banded::<f64>::from_fn(70_000, 0, 1, |row, column| if row == column { -1e6 } else { [1e12, 0.0][row % 2] });
    let mut workspace = Workspace::new();
    let phis = workspace.compute(1..=1, 1.0, &a, &Settings::default().memory_limit(100 << 20)).unwrap();
    assert_at_most!((phis[1][(69_998, 69_999)] - 1.0).abs(), 1e-13);
}

#[test]
fn the_report_names_the_method_and_the_results_know_their_orders() {
    use phiband::squaring::Method;
    for (a, method) in [
        (column(100, 3.0, 1.0), Method::Squaring),
        (column(400, 0.0, 1e5), Method::Columns),
        (toeplitz(2, -1e13, 0.0, 1e13), Method::ExtendedSquaring),
        (toeplitz(9, 0.0, -3.0, 0.0), Method::Diagonal),
    ] {
        let mut workspace = Workspace::new();
        let phis = workspace.compute(1..=2, 1.0, &a, &Settings::default().tolerance(1e-10)).unwrap();
        assert_eq!(phis.report().method, method);
        assert_eq!([0, 1, 2, 3, 99].map(|k| phis.get(k)), [None, Some(&phis[1]), Some(&phis[2]), None, None]);
        assert!(std::panic::catch_unwind(|| phis[0].size()).is_err());
    }
}
