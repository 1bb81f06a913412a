//! The adaptive solver, against closed forms, published values and another solver's states.

use crate::cases::equations::{EQUATIONS, Equation};
use crate::support::fixtures::final_state;
use crate::support::{Tested, assert_at_most, assert_fails, distance, for_all_scalars, size, toeplitz, wavy};
use ndarray::{Array1, Array2, ArrayRef1, array, s};
use num_complex::Complex64;
use phiband::etd::{self, Solver, SolverReport, SolverSettings};
use phiband::{Error, Reordered, Result};
use std::f64::consts::PI;

const TOLERANCES: [f64; 5] = [1e-3, 1e-4, 1e-6, 1e-8, 1e-10];

pub fn scalar(slope: impl Fn(f64, f64) -> f64) -> impl Fn(f64, &ArrayRef1<f64>, &mut ArrayRef1<f64>) -> Result<()> {
    move |t, y, f| {
        f[0] = slope(t, y[0]);
        Ok(())
    }
}

fn robertson(_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>) -> Result<()> {
    f[0] = -0.04 * y[0] + 1e4 * y[1] * y[2];
    f[2] = 3e7 * y[1] * y[1];
    f[1] = -f[0] - f[2];
    Ok(())
}

fn run(equation: Equation, tolerance: f64, times: &[f64]) -> (Array2<f64>, SolverReport) {
    let mut solver = equation.solver(&SolverSettings::default().tolerance(tolerance)).unwrap();
    (solver.solve(equation.rhs(), &equation.start(), times).unwrap().to_owned(), solver.report())
}

#[test]
fn the_error_follows_the_tolerance() {
    for equation in EQUATIONS {
        for tolerance in TOLERANCES.into_iter().filter(|&tolerance| equation.name != "kuramoto" || tolerance > 1e-9) {
            let (y, _) = run(equation, tolerance, &[0.0, equation.end]);
            let error = distance(&y.column(1), &final_state(equation.name));
            assert_at_most!(error, 10.0 * tolerance + 1e-10, "{} at {tolerance}", equation.name);
        }
    }
}

#[test]
fn the_work_is_pinned() {
    for (equation, [steps, factorisations]) in EQUATIONS.into_iter().zip([[210, 26], [52, 12], [100, 16], [160, 18]]) {
        let (_, report) = run(equation, 1e-7, &[0.0, equation.end]);
        assert!(report.steps + report.rejections <= steps && report.factorisations <= factorisations, "{report:?}");
        assert!(report.jacobians <= report.factorisations && report.evaluations > 2 * report.steps, "{report:?}");
    }
}

#[test]
fn output_times_do_not_change_the_steps() {
    let equation = Equation { n: 100, ..EQUATIONS[0] };
    let times: Vec<f64> = (0..=300).map(|i| f64::from(i) / 30.0).collect();
    let (y, report) = run(equation, 1e-7, &times);
    assert_eq!(report, run(equation, 1e-7, &[0.0, 10.0]).1);
    for index in [1, 2, 77, 150, 299] {
        assert_at_most!(distance(&y.column(index), &run(equation, 1e-11, &[0.0, times[index]]).0.column(1)), 1e-6);
    }
}

/// The values at 40 and at 10¹¹ are those of Hairer and Wanner.
#[test]
fn robertsons_kinetics_are_right_and_stay_positive() {
    let start = array![1.0, 0.0, 0.0];
    for tolerance in TOLERANCES {
        let y = etd::solve(robertson, [2, 2], &start, &[0.0, 40.0, 4e10, 1e11], tolerance).unwrap();
        assert_at_most!(
            distance(&y.column(1), &array![0.7158270687194, 9.185534764557e-6, 0.2841637457458]),
            tolerance
        );
        assert_at_most!((y[[0, 3]] - 2.083340149701e-8).abs(), tolerance);
        assert_at_most!((y.column(2).sum() - 1.0).abs(), 1e-2 * tolerance + 1e-10);
    }
    let settings = SolverSettings::default().relative_tolerance(1e-7).absolute_tolerances([1e-15, 1e-20, 1e-7]);
    let mut solver = Solver::new([2, 2], &settings);
    let y = solver.solve(robertson, &start, &[0.0, 1e11]).unwrap();
    assert_at_most!(
        size(&(&y.column(1) / &array![2.083340149701e-8, 8.333360770334e-14, 0.9999999791665] - 1.0)),
        1e-6
    );
}

#[test]
fn relaxation_oscillators_are_right() {
    let van_der_pol = |_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        f.assign(&array![y[1], 1000.0 * (1.0 - y[0] * y[0]) * y[1] - y[0]]);
        Ok(())
    };
    let oregonator = |_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        f[0] = 77.27 * (y[1] + y[0] * (1.0 - 8.375e-6 * y[0] - y[1]));
        f[1] = (y[2] - (1.0 + y[0]) * y[1]) / 77.27;
        f[2] = 0.161 * (y[0] - y[2]);
        Ok(())
    };
    for tolerance in TOLERANCES {
        let y = etd::solve(van_der_pol, [1, 1], &array![2.0, 0.0], &[0.0, 2000.0], tolerance).unwrap();
        assert_at_most!((y[[0, 1]] - 1.706167732170).abs(), 20.0 * tolerance);
        let y = etd::solve(oregonator, [2, 2], &array![1.0, 2.0, 3.0], &[0.0, 360.0], tolerance).unwrap();
        assert_at_most!((y[[1, 1]] / 1228.178521549917 - 1.0).abs(), 20.0 * tolerance);
    }
}

#[test]
fn forcings_that_swing_switch_and_pulse_are_right() {
    type Case = (fn(f64, f64) -> f64, fn(f64) -> f64);
    let cases: [Case; 5] = [
        (|t, y| -1e6 * (y - t.sin()) + t.cos(), f64::sin),
        (|t, y| f64::from(t >= 3.3) - y, |t| 1.0 - (3.3 - t).min(0.0).exp()),
        (|t, y| 1e9 * (f64::from(t >= 3.3) - y), |t| f64::from(t > 3.3)),
        (|t, y| 1e9 * (f64::from(t > 0.0) - y), |t| f64::from(t > 0.0)),
        (|t, _| f64::from((3.3..3.6).contains(&t)), |t| (t - 3.3).clamp(0.0, 0.3)),
    ];
    let times: Vec<f64> = (0..=40).map(|i| f64::from(i) / 4.0).collect();
    for (index, (slope, solution)) in cases.into_iter().enumerate() {
        for tolerance in TOLERANCES {
            let y = etd::solve(scalar(slope), [0, 0], &array![0.0], &times, tolerance).unwrap();
            let expected: Array1<f64> = times.iter().map(|&t| solution(t)).collect();
            assert_at_most!(distance(&y.row(0), &expected), 10.0 * tolerance, "case {index} at {tolerance}");
        }
    }
}

fn heat_takes_a_handful_of_steps<T: Tested>() {
    let (n, tolerance) = (199, 1e-8f64.max(100.0 * T::EPSILON));
    let a = toeplitz(n, 400.0, -800.0, 400.0).map(|entry| T::of(entry.into()));
    let solution = |t: f64| {
        let mode =
            |i: usize, angle: f64| (angle * (i + 1) as f64).sin() * (-1600.0 * t * (angle / 2.0).sin().powi(2)).exp();
        Array1::from_shape_fn(n, |i| T::of((mode(i, PI / 200.0) + mode(i, 0.3 * PI)).into()))
    };
    let times = [0.0, 1e-4, 0.003, 0.01, 0.5, 0.5, 7.0, 20.0];
    let mut solver = Solver::new([1, 1], &SolverSettings::default().tolerance(tolerance));
    let y = solver.solve(|_, y, f| a.mul_vector_into(y, f), &solution(0.0), &times).unwrap();
    for (y, t) in y.columns().into_iter().zip(times) {
        assert_at_most!(distance(&y, &solution(t)), 10.0 * tolerance, "t = {t}");
    }
    assert!(solver.report().steps <= if T::EPSILON > 1e-10 { 40 } else { 8 }, "{:?}", solver.report());
}

#[test]
fn a_linear_equation_takes_a_handful_of_steps() {
    for_all_scalars!(heat_takes_a_handful_of_steps());
}

#[test]
fn a_wave_sampled_at_its_crests_is_not_taken_for_a_constant() {
    let mut solver = Solver::new([0, 0], &SolverSettings::default().first_step(1.0).max_step(1.0));
    let turn = |_: f64, y: &ArrayRef1<Complex64>, f: &mut ArrayRef1<Complex64>| {
        f[0] = 2.0 * PI * Complex64::I * y[0];
        Ok(())
    };
    let y = solver.solve(turn, &array![Complex64::ONE], &[0.0, 15.5, 20.0]).unwrap();
    assert_at_most!((y[[0, 1]] + 1.0).norm(), 1e-6);
}

#[test]
fn a_complex_plane_wave_on_a_ring_runs_forward_and_back() {
    let (n, angle) = (64, 6.0 * PI / 64.0);
    let ring = Reordered::from_entries(n, (0..n).flat_map(|i| [(i, (i + 1) % n, 1.0), ((i + 1) % n, i, 1.0)])).unwrap();
    let schroedinger = |_: f64, y: &ArrayRef1<Complex64>, f: &mut ArrayRef1<Complex64>| {
        for i in 0..n {
            f[i] = Complex64::I * (50.0 * (y[(i + 1) % n] - 2.0 * y[i] + y[(i + n - 1) % n]) - y[i].norm_sqr() * y[i]);
        }
        Ok(())
    };
    let frequency = 200.0 * (angle / 2.0).sin().powi(2) + 1.0;
    let wave = |t: f64| Array1::from_shape_fn(n, |i| Complex64::cis(angle * i as f64 - frequency * t));
    let mut solver = Solver::reordered(&ring, &SolverSettings::default().tolerance(1e-9));
    for times in [[0.0, 0.7, 2.0], [2.0, 0.7, -1.0]] {
        let y = solver.solve(schroedinger, &wave(times[0]), &times).unwrap();
        assert_at_most!(distance(&y.column(1), &wave(times[1])).max(distance(&y.column(2), &wave(times[2]))), 1e-7);
    }
}

#[test]
fn the_callers_jacobian_replaces_the_differences_in_any_numbering() {
    let (n, start) = (30, wavy::<f64>(30, 0.0));
    let next = |i: usize| (i + 7) % n;
    let rhs = |_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        f.assign(&Array1::from_shape_fn(n, |i| 1e3 * (y[next(i)] - y[i]) - y[i].powi(3)));
        Ok(())
    };
    let settings = SolverSettings::default().tolerance(1e-8);
    let mut dense = Solver::new([usize::MAX; 2], &settings);
    dense.solve(rhs, &start, &[0.0, 1.0]).unwrap();
    let mut solver =
        Solver::reordered(&Reordered::from_entries(n, (0..n).map(|i| (i, next(i), 1.0))).unwrap(), &settings);
    let jacobian = |_: f64, y: &ArrayRef1<f64>, j: &mut etd::Jacobian<f64>| {
        for i in 0..n {
            j[(i, next(i))] = 1e3;
            j[(i, i)] = -1e3 - 3.0 * y[i] * y[i];
        }
        Ok(())
    };
    assert_at_most!(
        distance(&solver.solve_with_jacobian(rhs, jacobian, &start, &[0.0, 1.0]).unwrap(), &dense.solved()),
        1e-7
    );
    let report = solver.report();
    assert!(
        report.steps <= dense.report().steps + 20 && report.evaluations <= 2 * (report.steps + report.rejections) + 100
    );

    // With no band at all it is slow, but right.
    let y = etd::solve(rhs, [0, 0], &start, &[0.0, 1.0], 1e-8).unwrap();
    assert_at_most!(distance(&y, &dense.solved()), 1e-6);
    let broken = |_: f64, _: &ArrayRef1<f64>, j: &mut etd::Jacobian<f64>| {
        j[(3, 10)] = f64::NAN;
        Ok(())
    };
    let error = solver.solve_with_jacobian(rhs, broken, &start, &[0.0, 1.0]).unwrap_err();
    assert_eq!(error.to_string(), "the solver stopped at t = 0.0: the Jacobian is NaN or infinite at [3, 10]");
}

#[test]
fn units_and_the_origin_of_time_do_not_matter() {
    for (unit, size, origin) in [(1.0, 1.0, 0.0), (1e-150, 1e100, 0.0), (-1e150, 1e-100, 0.0), (1.0, 1.0, 1e9)] {
        let settings = SolverSettings::default().relative_tolerance(1e-9).absolute_tolerance(1e-9 * size);
        let mut solver = Solver::new([0, 0], &settings);
        let logistic = scalar(|_, y| y / unit * (1.0 - y / size));
        let y = solver.solve(logistic, &array![0.1 * size], &[origin, origin + unit, origin + 4.0 * unit]).unwrap();
        assert_at_most!(
            distance(&(&y.row(0) / size), &array![0.0f64, 1.0, 4.0].mapv(|t| 1.0 / (1.0 + 9.0 * (-t).exp()))),
            1e-8
        );
    }
    let mut solver =
        Solver::new([0, 0], &SolverSettings::default().relative_tolerance(1e-8).absolute_tolerance(1e-300));
    let y = solver.solve(scalar(|_, y| -y), &array![1.0], &[0.0, 200.0]).unwrap();
    assert_at_most!((y[[0, 1]] * 200f64.exp() - 1.0).abs(), 1e-7);
}

#[test]
fn a_blow_up_is_refused_with_what_came_before() {
    for tolerance in TOLERANCES {
        let mut solver = Solver::new([0, 0], &SolverSettings::default().tolerance(tolerance));
        let result = solver.solve(scalar(|_, y| y * y), &array![1.0], &[0.0, 0.5, 0.75, 2.0]);
        assert_fails!(result, Error::Stopped { time, cause, .. } if (time - 1.0).abs() < tolerance && matches!(*cause, Error::StepTooSmall { .. }));
        assert_at_most!(distance(&solver.solved().row(0), &array![1.0, 2.0, 4.0]), 20.0 * tolerance);
        assert_fails!(solver.solve(scalar(|t, _| 1.0 / (1.01 - t)), &array![1.0], &[0.0, 2.0]), Error::Stopped { .. });
        assert_fails!(solver.solve(scalar(|_, y| y), &array![1.0], &[0.0, 1e3]), Error::Stopped { time, .. } if (700.0..710.0).contains(&time));
    }
}

#[test]
fn failures_shrink_the_step_and_then_come_back() {
    // A long step would leave the domain of the root, and so would a difference at the start.
    let mut solver = Solver::new([0, 0], &SolverSettings::default().tolerance(1e-8).first_step(1.9));
    let y = solver.solve(scalar(|_, y| -y.sqrt() * (1.0 + 0.0 * (1.0 - y).sqrt())), &array![1.0], &[0.0, 1.9]).unwrap();
    assert_at_most!((y[[0, 1]] - 0.0025).abs(), 1e-7);
    assert!(solver.report().rejections > 0);

    let until_one = |t: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        if t > 1.0 { Err(Error::external(std::fmt::Error)) } else { scalar(|_, y| -y)(t, y, f) }
    };
    assert!(solver.solve(until_one, &array![1.0], &[0.0, 1.0]).is_ok());
    let result = solver.solve(until_one, &array![1.0], &[0.0, 3.0]);
    assert_fails!(result, Error::Stopped { time, cause, .. } if (time - 1.0).abs() < 1e-14 && matches!(*cause, Error::External(_)));
    assert_at_most!((solver.state()[0] - (-1.0f64).exp()).abs(), 1e-8);

    let mut solver = Solver::new([2, 2], &SolverSettings::default().step_limit(10));
    let result = solver.solve(robertson, &array![1.0, 0.0, 0.0], &[0.0, 1e9]);
    assert_fails!(result, Error::Stopped { time, cause, .. } if time > 0.0 && matches!(*cause, Error::StepLimit { limit: 10, .. }));
}

#[test]
fn stepping_by_hand_gives_the_same_bits() {
    let equation = Equation { n: 50, ..EQUATIONS[1] };
    let (mut solver, mut middle) = (equation.solver(&SolverSettings::default()).unwrap(), Array1::zeros(50));
    assert!(solver.is_finished());
    solver.start(0.0, &equation.start(), 3.0).unwrap();
    while !solver.is_finished() {
        let before = solver.time();
        solver.step(equation.rhs()).unwrap();
        assert_eq!(solver.interpolate(1.0, &mut middle).is_ok(), (before..=solver.time()).contains(&1.0));
    }
    let (y, _) = run(equation, 1e-6, &[0.0, 1.0, 3.0]);
    assert!(middle == y.column(1) && *solver.state() == *y.column(2) && solver.time() == 3.0);
}

#[test]
fn bad_input_is_named_and_trivial_input_is_answered() {
    let decay = |_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        f.scaled_add(-1.0, y);
        Ok(())
    };
    let start = array![1.0, 9.0, 2.0];
    let solve = |times: &[f64], tolerance: f64| etd::solve(decay, [1, 1], &start.slice(s![..;2]), times, tolerance);
    assert_eq!(solve(&[], 1e-6).unwrap().dim(), (2, 0));
    assert_eq!(solve(&[5.0, 5.0], 1e-6).unwrap(), array![[1.0, 1.0], [2.0, 2.0]]);
    assert_eq!(etd::solve(decay, [1, 1], &array![], &[0.0, 1.0], 1e-6).unwrap().dim(), (0, 2));
    assert_fails!(solve(&[0.0, 2.0, 1.0, 3.0], 1e-6), Error::InItem { index: 2, .. });
    assert_fails!(solve(&[0.0, f64::NAN], 1e-6), Error::NonFinite { index, .. } if index == [1]);
    for tolerance in [0.0, 1e-17, 1.0, f64::NAN] {
        assert_fails!(solve(&[0.0, 1.0], tolerance), Error::InvalidArgument { name: "tolerance", .. });
    }
    assert_fails!(etd::solve(decay, [1, 1], &array![0.0, f64::INFINITY], &[0.0, 1.0], 1e-6), Error::NonFinite { index, .. } if index == [1]);
    let with = |settings: SolverSettings| Solver::new([0, 0], &settings).start(0.0, &start, 1.0);
    assert_fails!(with(SolverSettings::default().absolute_tolerances([1e-6])), Error::Shape { .. });
    assert_fails!(
        with(SolverSettings::default().absolute_tolerances([1e-6, 0.0, 1.0])),
        Error::InItem { index: 1, .. }
    );
    assert_fails!(with(SolverSettings::default().max_step(-1.0)), Error::InvalidArgument { name: "max_step", .. });
}

#[test]
fn single_steps_use_the_callers_jacobian() {
    let mut solver = Solver::new([0, 0], &SolverSettings::default());
    solver.start(0.0, &array![1.0f64], 2.0).unwrap();
    let mut calls = 0;
    while !solver.is_finished() {
        let jacobian = |_, y: &ArrayRef1<f64>, jacobian: &mut etd::Jacobian<f64>| {
            calls += 1;
            jacobian[(0, 0)] = -200.0 * y[0];
            Ok(())
        };
        let slope = |_, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
            f.assign(&(y * y * -100.0));
            Ok(())
        };
        solver.step_with_jacobian(slope, jacobian).unwrap();
    }
    assert_eq!(calls, solver.report().jacobians);
    assert!(calls > 0);
    assert_at_most!((solver.state()[0] - 1.0 / 201.0).abs(), 1e-6);
}
