//! Krylov on stiff operators, and with what an operator knows or declares of itself.

use crate::support::operators::{rough_step, schroedinger, square, staggered_wave};
use crate::support::{
    Tested, assert_at_most, assert_fails, column, distance, exact, factorial, for_all_scalars, random, series, size,
    toeplitz, wavy,
};
use ndarray::{Array1, Array2, ArrayRef1};
use num_complex::Complex64;
use phiband::krylov::{Operator, Report, Settings, Symmetry, Workspace, declare, from_fn, try_from_fn};
use phiband::{Banded, Error, Result, action};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use std::cell::Cell;
use std::f64::consts::PI;

fn apply<T: Tested>(
    k: usize,
    t: f64,
    a: &impl Operator<T>,
    b: &Array1<T>,
    settings: &Settings,
) -> Result<(Array1<T>, Report)> {
    let mut x = Array1::from_elem(b.len(), T::of(f64::NAN.into()));
    Workspace::new().apply(k, t, a, b, &mut x, settings).map(|report| (x, report))
}

/// The matrix with nothing known of it.
fn opaque<T: Tested>(a: &Banded<T>) -> impl Operator<T> {
    try_from_fn(a.size(), |x, y| a.mul_vector_into(x, y))
}

/// Closed diffusion on the unit interval: a vector of cosine modes, and φ_k(tA) times it.
fn neumann_modes(n: usize, k: usize, t: f64) -> [Array1<f64>; 2] {
    let sum = |weight: &dyn Fn(f64) -> f64| {
        let term = |i: usize, mode: f64| {
            let rate = -(2.0 * n as f64 * (PI * mode / (2 * n) as f64).sin()).powi(2);
            weight(rate * t) * (PI * mode * (i as f64 + 0.5) / n as f64).cos()
        };
        Array1::from_shape_fn(n, |i| [0.0, 1.0, 3.0, 40.0, n as f64 - 1.0].map(|mode| term(i, mode)).iter().sum())
    };
    [sum(&|_| 1.0), sum(&|z| phiband::phi_scalar(k, z).unwrap())]
}

#[test]
fn neumann_heat_is_answered_and_keeps_its_sum() {
    let (a, defaults) = (column(1000, 0.0, 1e6), Settings::default());
    for k in 0..3 {
        let [b, expected] = neumann_modes(1000, k, 0.2);
        for (x, report) in
            [apply(k, 0.2, &a, &b, &defaults).unwrap(), apply(k, 0.2, &opaque(&a), &b, &defaults).unwrap()]
        {
            assert_at_most!(distance(&x, &expected) / size(&b), 1e-11, "{report:?}");
            assert_at_most!((x.sum() * factorial(k) / b.sum() - 1.0).abs(), 1e-12, "k = {k}, {report:?}");
        }
    }
}

#[test]
fn a_hundred_times_the_norm_costs_ten_times_the_products() {
    let (a, b, settings) = (toeplitz(3000, 1.0, -2.0, 1.0), rough_step(3000), Settings::default().tolerance(1e-10));
    let products = |t: f64| apply(0, t, &declare(opaque(&a)).hermitian(), &b, &settings).unwrap().1.products;
    let counts = [10.0, 100.0, 1e3, 1e4, 1e5].map(products);
    assert!(counts.iter().zip([40, 115, 330, 1020, 3250]).all(|(&count, most)| count <= most), "{counts:?}");
    assert!(counts.windows(3).all(|counts| counts[2] <= 15 * counts[0]), "{counts:?}");
}

#[test]
fn a_shifted_solve_takes_forty_solves_at_any_norm() {
    let a = column(400, 0.0, 160_000.0);
    for (k, t) in [(0, 0.1), (1, 3.0), (3, 500.0)] {
        let [b, expected] = neumann_modes(400, k, t);
        let declared = declare(opaque(&a))
            .hermitian()
            .growth_rate(0.0)
            .shifted_solve(|shift, x| a.shifted(-shift).lu()?.solve_in_place(x));
        let settings = Settings::default().tolerance(1e-10);
        for result in [apply(k, t, &declared, &b, &settings), apply(k, t, &a, &b, &settings)] {
            let (x, report) = result.unwrap();
            assert!(report.products <= 64 && report.is_bound, "{report:?}");
            assert_at_most!(
                distance(&x, &expected) * factorial(k) / size(&b),
                report.error_estimate + report.rounding_estimate
            );
        }
    }
}

fn stiff_operators_are_right<T: Tested>(a: &Banded<Complex64>, t: f64) {
    let (a, tolerance) = (a.map(T::of), 1e-9f64.max(8.0 * T::EPSILON));
    let vectors: [Array1<T>; 3] = std::array::from_fn(|k| wavy(a.size(), k as f64));
    let terms: [_; 3] = std::array::from_fn(|k| exact::action(k, t, &a, &vectors[k]));
    let settings = Settings::default().tolerance(tolerance);
    for operator in [&a as &dyn Operator<T>, &opaque(&a), &a.to_dense()] {
        let check = |x: &Array1<T>, expected: &Array1<Complex64>, report: Report| {
            assert_at_most!(report.error_estimate, tolerance, "{report:?}");
            assert_at_most!(
                distance(x, expected) / size(expected).max(2.0),
                tolerance + 4.0 * report.rounding_estimate,
                "{report:?}"
            );
        };
        for k in 0..3 {
            let (x, report) = apply(k, t, &operator, &vectors[k], &settings).unwrap();
            check(&x, &terms[k], report);
        }
        let mut x = Array1::zeros(a.size());
        let report = Workspace::new()
            .combine(t, operator, &vectors.each_ref().map(|b| &**b as &ArrayRef1<T>), &mut x, &settings)
            .unwrap();
        check(&x, &(&terms[0] + &terms[1] * t + &terms[2] * (t * t)), report);
    }
}

#[test]
fn stiff_operators_are_right_with_and_without_knowledge() {
    for (a, t) in [
        (square(8, 70.0, 0.0), 1.0),
        (square(8, -70.0, 0.0).shifted(-9.0), -1.0),
        (square(8, 70.0, 0.4), 1.0),
        (square(8, 60.0, 2.0), 1.0),
        (staggered_wave(70, 100.0), -1.0),
    ] {
        stiff_operators_are_right::<f64>(&a.map(f64::wide), t);
    }
    for_all_scalars!(stiff_operators_are_right(&square(7, 30.0, 0.1).map(f64::wide), 1.0));
    stiff_operators_are_right::<Complex64>(&schroedinger(60, 60.0), 1.0);
}

#[test]
fn matrices_know_their_symmetry_and_growth() {
    for (a, symmetry, bounds) in [
        (toeplitz(9, 1.0, -2.0, 1.0), Symmetry::Hermitian, [0.0, 8.0]),
        (toeplitz(9, -7.0, 0.0, 7.0), Symmetry::SkewHermitian, [0.0, 0.0]),
        (toeplitz(9, 9.0, -9.0, 0.0), Symmetry::General, [0.0, 36.0]),
    ] {
        for operator in [&a as &dyn Operator<f64>, &a.to_dense()] {
            assert_eq!(
                (operator.symmetry(), [2.0, -2.0].map(|t| operator.growth_bound(t))),
                (symmetry, bounds.map(Some))
            );
        }
        assert_eq!((opaque(&a).symmetry(), opaque(&a).growth_bound(1.0)), (Symmetry::General, None));
    }
}

#[test]
fn only_a_bound_on_growth_gives_a_bound_on_the_error() {
    let (a, b) = (toeplitz(200, 1.0, -2.0, 1.0), rough_step(200));
    for (t, tolerance) in [(1.0, 1e-4), (20.0, 1e-8), (300.0, 1e-3), (300.0, 1e-9)] {
        let settings = Settings::default().tolerance(tolerance);
        assert!(!apply(1, t, &declare(opaque(&a)).hermitian(), &b, &settings).unwrap().1.is_bound);
        let (x, report) = apply(1, t, &declare(opaque(&a)).hermitian().growth_rate(0.0), &b, &settings).unwrap();
        assert!(report.is_bound);
        assert_at_most!(
            distance(&x, &exact::action(1, t, &a, &b)) / size(&b),
            report.error_estimate + report.rounding_estimate
        );
    }
}

#[test]
fn false_declarations_are_caught() {
    let (lopsided, heat, b, defaults) =
        (toeplitz(200, 1.5, -2.0, 0.5), toeplitz(200, 1.0, -2.0, 1.0), rough_step(200), Settings::default());
    for (k, t) in [(0, 1.0), (1, 1.0), (2, 500.0)] {
        assert_fails!(
            apply(k, t, &declare(opaque(&lopsided)).hermitian(), &b, &defaults),
            Error::FalseDeclaration { .. }
        );
        assert_fails!(
            apply(k, t, &declare(opaque(&heat)).skew_hermitian(), &b, &defaults),
            Error::FalseDeclaration { .. }
        );
    }
    assert_fails!(
        apply(0, 1.0, &declare(opaque(&heat.shifted(30.0))).growth_rate(0.0), &b, &defaults),
        Error::FalseDeclaration { .. }
    );
    let wrong_sign =
        declare(opaque(&heat)).hermitian().shifted_solve(|shift, x| heat.shifted(shift).lu()?.solve_in_place(x));
    assert_fails!(apply(0, 1e4, &wrong_sign, &b, &defaults), Error::FalseDeclaration { .. });
    assert_fails!(apply(0, 1.0, &declare(&heat).growth_rate(f64::NAN), &b, &defaults), Error::InvalidArgument { .. });
}

#[test]
fn a_closures_error_comes_back_from_any_stage() {
    let (a, b, left) = (toeplitz(300, 1.0, -2.0, 1.0), rough_step(300), Cell::new(0));
    let failing = try_from_fn(300, |x, y| match left.replace(left.get() - 1) {
        0 => Err(Error::external(std::fmt::Error)),
        _ => a.mul_vector_into(x, y),
    });
    for calls in [0, 3, 10, 100] {
        left.set(calls);
        assert_fails!(apply(1, 1e3, &failing, &b, &Settings::default()), Error::External(cause) if cause.is::<std::fmt::Error>());
        assert_eq!(left.get(), -1);
    }
    left.set(50);
    let poisoned = from_fn(300, |x, y| {
        a.mul_vector_into(x, y).unwrap();
        y[7] = if left.replace(left.get() - 1) > 0 { y[7] } else { f64::NAN };
    });
    assert_fails!(apply(1, 1e3, &poisoned, &b, &Settings::default()), Error::NonFinite { index, .. } if index == [7]);
}

#[test]
fn a_wide_band_costs_by_its_diagonals() {
    let (a, b) = (square(100, 1000.0, 0.0), rough_step(10_000));
    let plan = action::Plan::new(0..=0, 1.0, &a, &action::Settings::default().tolerance(1e-10)).unwrap();
    assert!(plan.report().method == action::Method::Chebyshev && plan.report().products <= 480, "{:?}", plan.report());
    let mut x = Array1::zeros(10_000);
    let used = allocation_counter::measure(|| x = phiband::phi_action(0, &a, &b).unwrap());
    assert_at_most!(used.bytes_max as f64, 8.0 * 10_000.0 * 14.0);
    // exp of a Kronecker sum is the Kronecker product.
    let line: Array2<f64> = phiband::phi(0, &toeplitz(100, 1000.0, -2000.0, 1000.0)).unwrap().to_dense();
    let expected = line.dot(&b.to_shape((100, 100)).unwrap()).dot(&line).into_shape_with_order(10_000).unwrap();
    assert_at_most!(distance(&x, &expected), 1e-12);
    assert_at_most!(distance(&apply(0, 1.0, &opaque(&a), &b, &Settings::default()).unwrap().0, &expected), 2e-12);
}

#[test]
fn a_diagonal_that_was_blank_counts_once_it_is_written() {
    let ones = Array1::<f64>::ones(36);
    let writers: [fn(&mut Banded<f64>); 4] = [
        |a| a[(0, 3)] = 1.0,
        |a| a.diagonal_mut(-4).unwrap()[5] = 1.0,
        |a| *a += &Banded::from_diagonals(36, [(2, &[0.5; 34])]).unwrap(),
        |a| *a = &*a * &*a,
    ];
    for write in writers {
        let mut a = square(6, 1.0, 0.5) * 0.25;
        write(&mut a);
        assert_eq!(a.mul_vector(&ones).unwrap(), a.to_dense().dot(&ones));
        assert_at_most!(
            distance(&phiband::phi_action(1, &a, &ones).unwrap(), &exact::action(1, 1.0, &a, &ones)),
            1e-14
        );
    }
}

/// A dissipative band with one site that grows fast, and a vector that holds little of that site's mode.
fn hidden_growth() -> impl Strategy<Value = (Banded<Complex64>, Array1<Complex64>)> {
    let growth = (15.0..80.0, prop_oneof![Just(0.0), -150.0..150.0]).prop_map(|(re, im)| Complex64::new(re, im));
    (random::complex(4..70, 60.0), growth, -25.0..0.0f64, -30.0..-8.0f64).prop_map(|(a, growth, coupling, share)| {
        let (mut a, last) = (a.shifted((-a.log_norm(phiband::Norm::Infinity)).into()), a.size() - 1);
        for column in last.saturating_sub(a.bandwidths().lower)..last {
            a[(last, column)] *= 10f64.powf(coupling);
        }
        a[(last, last)] = growth;
        let mut b = wavy::<Complex64>(a.size(), 0.0);
        b.iter_mut().skip(a.size() / 2).for_each(|entry| *entry *= 10f64.powf(share));
        (a, b)
    })
}

/// Run with `--nocapture` to see the counts.
#[test]
fn a_growing_mode_that_b_barely_holds_is_not_missed() {
    fn tally<T: Tested>(a: &Banded<Complex64>, b: &Array1<Complex64>, k: usize, counts: &[Cell<usize>; 2]) {
        let (a, b) = (a.map(T::of), b.mapv(T::of));
        let result = apply(k, 1.0, &a, &b, &Settings::default());
        counts[usize::from(result.is_err())].update(|count| count + 1);
        if let Ok((x, report)) = result {
            let expected = series::action(k, &a.map(T::wide), &b.mapv(T::wide));
            let error = distance(&x, &expected) / size(&expected).max(size(&b) / factorial(k));
            assert_at_most!(error, 10.0 * (report.error_estimate + report.rounding_estimate), "{report:?}");
        }
    }
    let counts = Default::default();
    let outcome = TestRunner::new(random::config(14)).run(&(hidden_growth(), 0..3usize), |((a, b), k)| {
        for_all_scalars!(tally(&a, &b, k, &counts));
        Ok(())
    });
    outcome.unwrap();
    let [right, refused] = counts.map(Cell::into_inner);
    println!("{right} right and {refused} refused");
    assert!(right > 4 * refused);
}

#[test]
fn solves_also_serve_growth_and_norms_beyond_the_reach_of_products() {
    for (norm, top, k) in [(1e7, 5.0, 0), (1e7, 20.0, 2), (1e7, 50.0, 1), (1e10, 0.0, 0), (1e12, 3.0, 1)] {
        let rates = Array1::from_shape_fn(300, |i| top - norm * (i as f64 / 300.0).powi(3));
        let a = Banded::from_fn(300, 0, 0, |row, _| rates[row]);
        let declared = declare(opaque(&a)).hermitian().growth_rate(top).shifted_solve(|shift, x| {
            x.zip_mut_with(&rates, |x, rate| *x /= rate - shift);
            Ok(())
        });
        let (x, report) = apply(k, 1.0, &declared, &Array1::ones(300), &Settings::default()).unwrap();
        let expected = rates.mapv(|rate| phiband::phi_scalar(k, rate).unwrap());
        assert!(report.products <= 100 && report.is_bound, "{norm}, {top}: {report:?}");
        assert_at_most!(distance(&x, &expected) / size(&expected), 1e-11, "{norm}, {top}");
    }
}

/// Closed diffusion, and beside it one cell that grows at `rate`.
fn beside_a_growing_cell(n: usize, diffusion: f64, rate: f64) -> Banded<f64> {
    let line = column(n, 0.0, diffusion);
    Banded::from_fn(n + 1, 1, 1, |row, column| line.get(row, column).unwrap_or(if row == column { rate } else { 0.0 }))
}

#[test]
fn a_growing_cell_beside_stiff_diffusion_is_followed_however_little_it_holds() {
    let n = 300;
    let cases = [(15.0, 0.0), (60.0, 0.0), (1e4, 0.0), (15.0, 1e-9), (40.0, 1e-17)];
    for ((rate, amount), k, t) in cases.into_iter().flat_map(|case| [(case, 0, 0.02), (case, 1, 3.0), (case, 4, 0.2)]) {
        let a = beside_a_growing_cell(n, (n * n) as f64, rate / t);
        let [mut b, mut expected] = neumann_modes(n, k, t).map(|vector| vector.to_vec());
        b.push(amount);
        expected.push(if amount == 0.0 { 0.0 } else { amount * phiband::phi_scalar(k, rate).unwrap() });
        let [b, expected] = [b, expected].map(Array1::from);
        let declared = declare(opaque(&a)).growth_rate(rate / t);
        for operator in [&a as &dyn Operator<f64>, &declared] {
            let (x, report) = apply(k, t, &operator, &b, &Settings::default())
                .unwrap_or_else(|error| panic!("{rate}, {amount}, {k}: {error}"));
            let error = distance(&x, &expected) / size(&expected).max(size(&b) / factorial(k));
            assert_at_most!(error, (10.0 * (report.error_estimate + report.rounding_estimate)).min(1e-9), "{report:?}");
        }
    }
}

#[test]
fn solves_serve_every_order_whether_or_not_the_declared_growth_comes() {
    for (top, declared_rate, k) in [(10.0, 10.0), (20.0, 20.0), (0.0, 20.0), (90.0, 90.0)]
        .into_iter()
        .flat_map(|(top, rate)| (0..=8).map(move |k| (top, rate, k)))
    {
        let rates = Array1::from_shape_fn(300, |i| top - 1e10 * (i as f64 / 300.0).powi(4));
        let a = Banded::from_fn(300, 0, 0, |row, _| rates[row]);
        let declared = declare(opaque(&a)).hermitian().growth_rate(declared_rate).shifted_solve(|shift, x| {
            x.zip_mut_with(&rates, |x, rate| *x /= rate - shift);
            Ok(())
        });
        let (x, report) = apply(k, 1.0, &declared, &Array1::ones(300), &Settings::default())
            .unwrap_or_else(|error| panic!("{top}, {k}: {error}"));
        let expected = rates.mapv(|rate| phiband::phi_scalar(k, rate).unwrap());
        assert_eq!(report.method, phiband::krylov::Method::ShiftInvert);
        assert!(top != declared_rate || top > 60.0 || report.products <= 100, "{top}, {k}: {report:?}");
        assert_at_most!(distance(&x, &expected) / size(&expected), 1e-10, "{top}, {k}: {report:?}");
    }
}

/// The series runs on a segment of the imaginary axis, and the decay puts every mode beside that segment. The polynomials
/// then grow a million times, and so does the rounding of their smallest coefficients.
#[test]
fn modes_beside_the_segment_do_not_hide_the_rounding_of_small_coefficients() {
    let weights = [-1.0, 16.0, -30.0, 16.0, -1.0];
    for (decay, k) in [(4.467, 3), (3.0, 2), (4.0, 4), (5.0, 3), (6.0, 6)] {
        let mut a = Banded::<Complex64>::zeros(87, 2, 2).unwrap();
        for (row, column) in
            (0..87usize).flat_map(|row| (row.saturating_sub(2)..87.min(row + 3)).map(move |j| (row, j)))
        {
            a[(row, column)] = Complex64::new(0.0, -4.618) * weights[column + 2 - row];
        }
        (0..87).for_each(|row| a[(row, row)] -= decay);
        let b = rough_step(87).mapv(Complex64::from);
        let (x, report) = apply(k, 1.0, &a, &b, &Settings::default()).unwrap();
        let error = distance(&x, &exact::action(k, 1.0, &a, &b)) * factorial(k) / size(&b);
        assert!(error <= report.error_estimate + report.rounding_estimate, "{error:e} for φ_{k} with {report:?}");
    }
}

#[test]
fn matrices_solve_with_a_shift() {
    let a = column(30, 2.0, 5.0);
    for operator in [&a as &dyn Operator<f64>, &a.to_dense()] {
        let mut x = wavy::<f64>(30, 0.0);
        assert!(operator.solve_shifted(3.0, &mut x).unwrap());
        assert_at_most!(distance(&a.shifted(-3.0).mul_vector(&x).unwrap(), &wavy::<f64>(30, 0.0)), 1e-14);
    }
}

/// Scattering with a slight loss, run backwards from a flat intensity. The growing modes stay small in the solution, but the
/// rounding errors grow with them.
#[test]
fn growth_that_hardly_shows_in_the_solution_shows_in_the_report() {
    for (n, rate, loss) in [(4, 30.0, 1e-10), (16, 25.0, 1e-10), (8, 20.0, 1e-8), (16, 25.0, 1e-8), (60, 20.0, 1e-9)] {
        let entry = |i: usize, j: usize| -rate * ((1.0 - loss) / n as f64 - f64::from(i == j)) / (2 * i + 1) as f64;
        let a = Banded::from_fn(n, n - 1, n - 1, entry);
        let b = Array1::ones(n);
        for k in [0, 1, 3] {
            let expected = exact::action(k, 1.0, &a, &b);
            let settings = Settings::default();
            for (x, report) in
                [apply(k, 1.0, &a, &b, &settings), apply(k, 1.0, &opaque(&a), &b, &settings)].map(Result::unwrap)
            {
                let error = distance(&x, &expected) / size(&expected).max(1.0 / factorial(k));
                assert_at_most!(error, 10.0 * (report.error_estimate + report.rounding_estimate), "φ_{k} on {n} rows");
            }
        }
    }
}

/// An epidemic in eight stages. A random vector grows far more than a high order does, since that divides by a power of the rate.
#[test]
fn a_high_order_of_a_growing_mode_takes_no_more_than_a_few_runs() {
    let rates = [1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 0.5, 0.5];
    let infection = |i: usize, j: usize| 0.75 * f64::from(i == 0 && (3..6).contains(&j));
    let a = Banded::from_fn(8, 1, 7, |i, j| rates[j] * (f64::from(i == j + 1) - f64::from(i == j)) + infection(i, j));
    let b = Array1::ones(8);
    for (k, t) in [(7, 500.0), (8, 500.0), (8, 2400.0)] {
        let (x, report) = apply(k, t, &a, &b, &Settings::default()).unwrap();
        let expected = exact::action(k, t, &a, &b);
        assert_at_most!(distance(&x, &expected) / size(&expected), report.error_estimate + report.rounding_estimate);
        assert!(report.products < 5000, "{report:?}");
    }
}

#[test]
fn arnoldis_rounding_across_a_hump_is_not_taken_for_an_overflow() {
    // These are Carleman matrices of a logistic equation. The largest entry of the answer comes from 400-bit ball arithmetic.
    let carleman =
        |growth: f64| Banded::from_fn(150, 1, 1, |i, j| 100.0 * (i + 1) as f64 * [0.1, growth, 2.0][j + 1 - i]);
    let ones = Array1::ones(150);
    let mut x = ones.clone();
    let settings = Settings::default().max_products(10_000_000);
    Workspace::new().apply(0, 1.0, &carleman(-1.0), &ones, &mut x, &settings).unwrap();
    approx::assert_relative_eq!(
        x.fold(0.0, |largest: f64, entry| largest.max(*entry)),
        9.892_689_101_74e45,
        max_relative = 1e-9
    );
    let result = Workspace::new().apply(0, 1.0, &carleman(0.0), &ones, &mut x, &settings);
    assert!(matches!(result, Err(Error::Overflow { .. })), "{result:?}");
}
