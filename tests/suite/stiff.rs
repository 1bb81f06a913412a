//! Stiff operators whose field of values proves nothing, and the traps for a method that checks its own result.

use crate::hard_inputs::{closed, mode, promised};
use crate::rivals::{Diagonals, Entry, Problem};
use crate::support::applications::{self, Application};
use crate::support::{assert_at_most, assert_fails, distance, factorial, size, toeplitz, wavy};
use ndarray::{Array1, array, s};
use num_complex::Complex64;
use phiband::action::{Method, Plan, Report, Settings, Workspace};
use phiband::{Banded, Error, Norm, Result, Scalar, WithMass, phi_derivative_action, phi_scalar};

const TOLERANCE: f64 = 1e-10;

fn automatic() -> Settings {
    Settings::default().tolerance(TOLERANCE)
}

fn single_pole() -> Settings {
    automatic().method(Method::SinglePole)
}

fn act<T: Scalar>(k: usize, a: &Banded<T>, b: &Array1<T>, settings: &Settings) -> Result<(Array1<T>, Report)> {
    let mut x = Array1::zeros(b.len());
    Workspace::new().apply(k, 1.0, a, b, &mut x, settings).map(|report| (x, report))
}

/// The results of a call that sees b and of a plan that does not.
fn both_ways<T: Scalar>(
    k: usize,
    a: &Banded<T>,
    b: &Array1<T>,
    settings: &Settings,
) -> [Result<(Array1<T>, Report)>; 2] {
    let planned = Plan::new(k..=k, 1.0, a, settings).and_then(|plan| {
        let mut x = Array1::zeros(b.len());
        plan.apply(k, b, &mut x, &mut Workspace::new()).map(|()| (x, plan.report()))
    });
    [act(k, a, b, settings), planned]
}

fn problem<T: Entry>(application: &Application) -> Problem<T> {
    let n = application.b.len();
    let b = application.b.iter().map(|&entry| T::of(entry)).collect();
    Problem { n, a: Diagonals::new(n, &application.a), mass: Diagonals::new(n, &application.mass), b }
}

fn agrees_with_pade_steps<T: Entry>(name: &str, k: usize, application: &Application) {
    let problem = problem::<T>(application);
    let a = problem.a.banded(problem.n);
    let b = Array1::from(problem.b.clone());
    let mut x = Array1::zeros(problem.n);
    let mut workspace = Workspace::new();
    let report = match application.mass.is_empty() {
        true => workspace.apply(k, 1.0, &a, &b, &mut x, &automatic()),
        false => WithMass::new(problem.mass.banded(problem.n), a.clone())
            .and_then(|pair| pair.apply(k, 1.0, &b, &mut x, &automatic(), &mut workspace)),
    };
    let report = report.unwrap();
    let steps = if a.bandwidths().lower <= 4 { 256 } else { 32 };
    let allowed = 10.0 * (TOLERANCE + f64::EPSILON * a.norm(Norm::Infinity));
    assert_at_most!(problem.distance(&x.to_vec(), &problem.pade(k, steps)), allowed, "{name}: {report:?}");
    assert!(report.products <= 8000, "{name}: {report:?}");
}

#[test]
fn operators_from_many_fields_are_right_in_few_steps() {
    let groups: [&[applications::Named]; 6] = [
        &applications::FAR_FROM_NORMAL,
        &applications::SMOOTH,
        &applications::NEGATIVE_WEIGHTS,
        &applications::WIDE,
        &applications::ORDINARY,
        &applications::sciences::ALL,
    ];
    for (index, (name, build)) in groups.concat().into_iter().enumerate() {
        let application = build();
        let check =
            if application.is_real() { agrees_with_pade_steps::<f64> } else { agrees_with_pade_steps::<Complex64> };
        check(name, index % 2, &application);
    }
}

#[test]
fn a_finer_grid_takes_no_more_steps_on_a_damped_problem() {
    let products = |application: Application| {
        let problem = problem::<f64>(&application);
        Plan::new(1..=1, 1.0, &problem.a.banded(problem.n), &automatic()).unwrap().report().products
    };
    assert!(products(applications::string(8000, 0.0, 0.01)) <= products(applications::string(500, 0.0, 0.01)));
    assert!(products(applications::beam(500)) <= products(applications::beam(100)));
}

#[test]
fn a_small_undamped_wave_in_a_smooth_vector_is_kept() {
    let n = 400;
    let rate = Complex64::I * 2e3;
    let a = closed::<Complex64>(n, rate);
    for (index, k) in [(30, 0), (150, 1), (399, 0)] {
        let parts = [(1.0, mode(n, 2)), (1e-6, mode(n, index))];
        let sum = |weight: &dyn Fn(Complex64) -> Complex64| {
            let term = |(amplitude, (shape, value)): &(f64, (Array1<f64>, f64))| {
                shape.mapv(|entry| entry * amplitude * weight(rate * value))
            };
            term(&parts[0]) + term(&parts[1])
        };
        for settings in [automatic(), single_pole()] {
            let (x, report) = act(k, &a, &sum(&|_| Complex64::ONE), &settings).unwrap();
            assert_at_most!(distance(&x, &sum(&|z| phi_scalar(k, z).unwrap())), TOLERANCE, "{index}: {report:?}");
        }
    }
}

/// A viscous string, in which two rows are cut loose and hold the modes `rate` and its conjugate.
fn string_with_planted_mode(row: usize, rate: Complex64) -> Banded<f64> {
    let problem = problem::<f64>(&applications::string(150, 0.0, 0.01));
    let string = problem.a.banded(problem.n);
    let block = array![[rate.re, -rate.im], [rate.im, rate.re]];
    Banded::from_fn(problem.n, 3, 2, |i, j| match [i, j].map(|index| index.wrapping_sub(row)) {
        [i @ 0..2, j @ 0..2] => block[(i, j)],
        [2..=usize::MAX, 2..=usize::MAX] => string[(i, j)],
        _ => 0.0,
    })
}

#[test]
fn one_lasting_or_growing_mode_in_a_damped_matrix_is_right_or_refused() {
    let rates = [[-3.0, 1e5], [-3.0, 900.0], [12.0, 3e3], [200.0, 0.0], [5.0, 40.0]];
    for (index, rate) in rates.map(|[re, im]| Complex64::new(re, im)).into_iter().enumerate() {
        let row = 40 * index + 20;
        let a = string_with_planted_mode(row, rate);
        let mut b = wavy::<f64>(300, 0.0);
        b.slice_mut(s![row..row + 2]).assign(&array![1e-3, 0.0]);
        for (k, settings) in [(0, automatic()), (0, single_pole()), (1, single_pole())] {
            let growth = phi_scalar(k, rate).unwrap();
            for result in both_ways(k, &a, &b, &settings.clone().work_limit(2e10)) {
                let (x, report) = match result {
                    Err(Error::WorkLimit { .. } | Error::UnsuitableMethod { .. }) if settings == single_pole() => {
                        continue;
                    }
                    result => result.unwrap(),
                };
                let error = (Complex64::new(x[row], x[row + 1]) - 1e-3 * growth).norm();
                assert_at_most!(error, promised(report).min(1e-8) * growth.norm().max(1.0), "{rate}: {report:?}");
            }
        }
    }
}

#[test]
fn a_spectrum_shifted_along_the_imaginary_axis_takes_no_more_steps() {
    let n = 600;
    let rate = Complex64::new(262_144.0, 262_144.0);
    let shift = Complex64::new(0.0, 524_288.0);
    let unshifted = closed::<Complex64>(n, rate);
    let a = unshifted.shifted(shift);
    let (shape, eigenvalue) = mode(n, 1);
    let z = rate * eigenvalue + shift;
    let b = shape.mapv(Complex64::from);
    let phi = |k: usize| phi_scalar(k, z).unwrap();
    for k in [0, 3] {
        let products = Plan::new(k..=k, 1.0, &unshifted, &automatic()).unwrap().report().products;
        for (x, report) in both_ways(k, &a, &b, &automatic()).map(Result::unwrap) {
            assert_at_most!(distance(&x, &(&b * phi(k))) * factorial(k), 1e-9, "{report:?}");
            assert!(report.products <= 2 * products, "{report:?} against {products}");
        }
    }
    // In the direction I, the derivative of φ₃ is φ₃ − 3·φ₄.
    let identity = Banded::from_fn(n, 0, 0, |_, _| Complex64::ONE);
    let expected = &b * (phi(3) - 3.0 * phi(4));
    assert_at_most!(distance(&phi_derivative_action(3, &a, &identity, &b).unwrap(), &expected), 1e-14);
}

#[test]
fn a_negative_weight_does_not_stop_chebyshevs_series() {
    let n = 500;
    let second = closed::<f64>(n, Complex64::ONE);
    let dense = second.to_dense();
    let a = Banded::from_dense(&((&dense - dense.dot(&dense) / 12.0) * 1e4)).unwrap();
    let (b, eigenvalue) = mode(n, 3);
    let (x, report) = act(0, &a, &b, &automatic().method(Method::Chebyshev)).unwrap();
    let expected = &b * (1e4 * (eigenvalue - eigenvalue * eigenvalue / 12.0)).exp();
    assert_at_most!(distance(&x, &expected), TOLERANCE);
    assert_at_most!(report.products as f64, 6.0 * a.norm(Norm::Infinity).sqrt());
}

/// Each pair of rows holds a Jordan block at −1, in a basis where one diagonal entry meets the pole of some scheme.
#[test]
fn a_zero_on_the_diagonal_of_a_shifted_system_is_pivoted_away() {
    let leading = |pair: usize| 0.25 * pair as f64;
    let a = Banded::from_fn(1600, 1, 1, |i, j| match (i / 2 == j / 2, i % 2, j % 2) {
        (false, ..) => 0.0,
        (_, 0, 0) => leading(i / 2) - 1.0,
        (_, 0, _) => -leading(i / 2),
        (_, _, 0) => leading(i / 2),
        _ => -leading(i / 2) - 1.0,
    });
    let b = wavy::<f64>(1600, 0.0);
    let expected = (&b + a.shifted(1.0).to_dense().dot(&b)) * (-1f64).exp();
    for (x, report) in both_ways(0, &a, &b, &single_pole()).map(Result::unwrap) {
        assert_at_most!(distance(&x, &expected), 1e-9 * size(&expected), "{report:?}");
    }
}

#[test]
fn a_checked_result_is_reported_as_an_estimate() {
    let problem = problem::<f64>(&applications::beam(100));
    let (_, report) = act(1, &problem.a.banded(problem.n), &problem.b.into(), &automatic()).unwrap();
    assert_eq!((report.method, report.is_bound), (Method::SinglePole, false));
}

#[test]
fn one_action_leaves_its_result_alone_on_bad_input() {
    let a = toeplitz(3, 1.0, -2.0, 1.0);
    let mut x = array![7.0, 8.0, 9.0];
    let mut workspace = Workspace::new();
    let mut apply = |k, t, b: Array1<f64>| workspace.apply(k, t, &a, &b, &mut x, &automatic());
    assert_fails!(apply(0, 1.0, array![1.0, 2.0]), Error::Shape { .. });
    assert_fails!(apply(0, 1.0, array![1.0, f64::NAN, 0.0]), Error::NonFinite { .. });
    assert_fails!(apply(99, 1.0, Array1::ones(3)), Error::OrderTooHigh { .. });
    assert_fails!(apply(0, -1e3, Array1::ones(3)), Error::Overflow { .. });
    assert_eq!(x, array![7.0, 8.0, 9.0]);
}

fn with_mass_agrees_with_pade_steps(k: usize, application: &Application) -> Report {
    let problem = problem::<f64>(application);
    let pair = WithMass::new(problem.mass.banded(problem.n), problem.a.banded(problem.n)).unwrap();
    let mut x = Array1::zeros(problem.n);
    let report =
        pair.apply(k, 1.0, &Array1::from(problem.b.clone()), &mut x, &automatic(), &mut Workspace::new()).unwrap();
    assert_at_most!(problem.distance(&x.to_vec(), &problem.pade(k, 128)), 1e-8, "{report:?}");
    assert!(matches!(report.method, Method::Rational | Method::SinglePole), "{report:?}");
    report
}

/// The entries of a tridiagonal matrix that is assembled from the 2 × 2 matrix of each element.
fn assembled(n: usize, element: impl Fn(usize) -> [[f64; 2]; 2]) -> applications::Entries {
    let corners = (0..=n).flat_map(|index| [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(i, j)| (index, i, j)));
    let entries = corners
        .map(|(index, i, j)| ((index + i).wrapping_sub(1), (index + j).wrapping_sub(1), element(index)[i][j].into()));
    entries.filter(|&(row, column, _)| row < n && column < n).collect()
}

/// Eddy currents in a conductor that is surrounded by air. The norm is above 1e15, but all of that decays at once.
#[test]
fn rows_that_are_huge_only_by_their_damping_cost_no_accuracy() {
    let n = 500;
    let conductivity = |index: usize| if (150..350).contains(&index) { 1.0 } else { 1e-12 };
    let mass = assembled(n, |index| [[2.0, 1.0], [1.0, 2.0]].map(|row| row.map(|entry| entry * conductivity(index))));
    let a = assembled(n, |_| [[-2e4, 2e4], [2e4, -2e4]]);
    let report = with_mass_agrees_with_pade_steps(1, &Application { a, mass, ..Application::rough(n) });
    assert_at_most!(report.rounding_estimate, 1e-7);
}

/// Rossby waves, whose mass matrix is a Laplacian.
#[test]
fn a_negative_and_ill_conditioned_mass_is_not_divided_out() {
    let n = 4000;
    let mass = assembled(n, |_| [[-1.6e7 - 5.0, 1.6e7], [1.6e7, -1.6e7 - 5.0]]);
    let a = assembled(n, |_| [[0.0, 4e5], [-4e5, 0.0]]);
    with_mass_agrees_with_pade_steps(0, &Application { a, mass, ..Application::rough(n) });
}

/// The mass matrix mixes the one large entry of K into its neighbours, so M⁻¹K has twice the frequency of K.
#[test]
fn a_frequency_that_only_the_mass_matrix_creates_is_not_missed() {
    let mass = toeplitz(6, 0.066, 1.0, 0.066).map(Complex64::from);
    let stiffness = Banded::from_fn(6, 1, 1, |row, column| match (row, column) {
        (1, 0) => Complex64::I * -243_000.0,
        _ if row == column => (-0.036 * (row as f64).powi(6)).into(),
        _ => Complex64::I * -556.0 * (row.max(column) as f64).sqrt(),
    });
    let pair = WithMass::new(mass, stiffness).unwrap();
    for settings in [Settings::default(), single_pole()] {
        let mut x = Array1::zeros(6);
        pair.apply(0, 1.0, &Array1::ones(6), &mut x, &settings, &mut Workspace::new()).unwrap();
        // This value is from 50-digit arithmetic.
        assert_at_most!((x[1] - Complex64::new(4.74770234, 12.20482658)).norm(), 1e-7);
    }
}

/// Landau damping in Hermite moments. A packet travels to the high moments, and only there do collisions absorb it.
fn landau_damping(moments: usize, t: f64, power: i32) -> Banded<Complex64> {
    Banded::from_fn(moments, 1, 1, |i, j| match i == j {
        true => (-7.1 * t * (i as f64 / moments as f64).powi(power)).into(),
        false => -Complex64::I * t * (i.max(j) as f64).sqrt() * if (i, j) == (1, 0) { 1.41 } else { 1.0 },
    })
}

#[test]
fn truncation_that_stays_level_is_not_taken_for_rounding() {
    let a = landau_damping(2000, 207.0, 1);
    let b = Array1::from_shape_fn(2000, |i| Complex64::from(((i * i) as f64).cos()));
    let (expected, _) = act(0, &a, &b, &Settings::default().method(Method::Taylor)).unwrap();
    for settings in [automatic(), single_pole()] {
        let (x, report) = act(0, &a, &b, &settings).unwrap();
        assert_at_most!(distance(&x, &expected), TOLERANCE);
        assert_at_most!(report.rounding_estimate, 1e-9);
    }
}

#[test]
fn a_series_that_ends_when_the_solution_has_settled_still_keeps_a_faint_wave() {
    let mut a = landau_damping(300, 300.0, 4);
    // The last unknown is cut off from the rest, and turns without damping.
    a[(298, 299)] = Complex64::ZERO;
    a[(299, 298)] = Complex64::ZERO;
    a[(299, 299)] = Complex64::new(0.0, 3.0);
    for (k, wave) in [(0, 0.0), (1, 0.0), (0, 1e-9), (1, 1e-9)] {
        let mut b = wavy::<Complex64>(300, 0.0);
        b[299] = wave.into();
        let (x, _) = act(k, &a, &b, &automatic().method(Method::Chebyshev)).unwrap();
        let (expected, _) = act(k, &a, &b, &Settings::default().method(Method::Taylor)).unwrap();
        assert_at_most!(distance(&x, &expected), TOLERANCE, "φ_{k} with a wave of {wave}");
    }
}
