//! The adaptive solver on the public stiff problems, and on the equations that are known to fool such solvers.

use crate::solver::scalar;
use crate::support::fixtures::final_state;
use crate::support::problems::{self, Problem};
use crate::support::{assert_at_most, assert_fails, distance, size, toeplitz};
use ndarray::{Array1, Array2, ArrayRef1, array};
use num_complex::Complex64;
use phiband::etd::{self, Solver, SolverReport, SolverSettings};
use phiband::{Error, Result};
use std::f64::consts::{PI, TAU};

const TOLERANCES: [f64; 4] = [1e-3, 1e-6, 1e-9, 1e-12];
const UNIX_TIME: f64 = 1.7e9;

fn solve_at(problem: &Problem, tolerance: f64, times: &[f64]) -> (Array2<f64>, SolverReport) {
    let mut solver = Solver::new([problem.reach; 2], &problem.settings(tolerance));
    (solver.solve(problem.rhs(), &problem.start, times).unwrap().to_owned(), solver.report())
}

fn last_state(problem: &Problem, tolerance: f64) -> Array1<f64> {
    solve_at(problem, tolerance, &[0.0, problem.end]).0.column(1).to_owned()
}

/// The last value of a scalar equation, and the steps that were tried.
fn solve_scalar(
    slope: impl Fn(f64, f64) -> f64,
    start: f64,
    times: [f64; 2],
    settings: &SolverSettings,
) -> Result<(f64, usize)> {
    let mut solver = Solver::new([0, 0], settings);
    let last = solver.solve(scalar(slope), &array![start], &times)?[[0, 1]];
    Ok((last, solver.report().steps + solver.report().rejections))
}

fn within(tolerance: f64) -> SolverSettings {
    SolverSettings::default().tolerance(tolerance)
}

fn check_against_reference(problem: &Problem) {
    // The first figure is how much the problem amplifies the tolerance. The second is the error of the reference, or of rounding.
    let (amplification, floor) = match problem.name {
        "e5" => (200.0, 2e-5),
        "ring" => (100.0, 5e-10),
        "kdv" => (5.0, 5e-11),
        "medakzo" | "advdiff" | "diurnal" | "porous" | "flame" | "cahn" => (1.0, 1e-9),
        _ => (1.0, 1e-12),
    };
    let mut least_error = f64::INFINITY;
    for tolerance in TOLERANCES {
        let error = problem.error(&last_state(problem, tolerance), &final_state(problem.name));
        assert_at_most!(
            error,
            (amplification * tolerance).min(10.0 * least_error) + floor,
            "{} at {tolerance}",
            problem.name
        );
        least_error = least_error.min(error);
    }
}

#[test]
fn the_error_of_kinetics_follows_the_tolerance() {
    problems::kinetics().iter().filter(|problem| problem.name != "ring").for_each(check_against_reference);
}

#[test]
fn the_error_of_fields_follows_the_tolerance() {
    problems::fields().iter().for_each(check_against_reference);
}

#[test]
#[ignore = "takes half a minute"]
fn the_error_of_the_ring_modulator_follows_the_tolerance() {
    check_against_reference(&problems::named("ring"));
}

#[test]
fn a_linear_invariant_outlasts_twelve_decades_of_decay() {
    for tolerance in [1e-8, 1e-9, 1e-10] {
        let y = last_state(&problems::named("e5"), tolerance);
        assert_at_most!((y[1] / 8.8612e-23 - 1.0).abs().max((y[2] / 8.8612e-23 - 1.0).abs()), 1e-3);
    }
}

#[test]
fn chemistry_with_diffusion_takes_the_steps_of_one_cell() {
    for (name, cells) in [("pollution", 10), ("robertson", 50)] {
        let alone = problems::named(name);
        let steps_alone = solve_at(&alone, 1e-3, &[0.0, alone.end]).1.steps;
        for rate in [1e-2, 100.0] {
            let problem = problems::named(name).in_cells(cells, rate);
            let (y, report) = solve_at(&problem, 1e-3, &[0.0, problem.end]);
            assert!(report.steps + report.rejections <= 2 * steps_alone, "{name}: {report:?}");
            assert_at_most!(problem.error(&y.column(1), &last_state(&problem, 1e-8)), 1e-3);
        }
    }
}

#[test]
fn many_outputs_take_no_more_work_and_keep_the_tolerance() {
    for name in ["diurnal", "pollution", "cahn", "advdiff"] {
        let problem = problems::named(name);
        let times: Vec<f64> = (0..=500).map(|i| problem.end * (f64::from(i) / 500.0)).collect();
        let (y, report) = solve_at(&problem, 1e-6, &times);
        // A linear equation gives up its few long steps, because each output within one would take a plan.
        let alone = solve_at(&problem, 1e-6, &[0.0, problem.end]).1;
        assert!(report.steps + report.rejections <= alone.steps + alone.rejections + 40, "{name}: {report:?}");
        for index in [1, 7, 130, 251, 499] {
            let expected = solve_at(&problem, 1e-10, &[0.0, times[index]]).0;
            assert_at_most!(problem.error(&y.column(index), &expected.column(1)), 2e-5, "{name} at output {index}");
        }
    }
}

#[test]
fn a_period_that_divides_the_span_is_followed() {
    let swing = -TAU / (1.0 + TAU * TAU);
    type Case = (fn(f64, f64) -> f64, f64);
    let cases: [Case; 6] = [
        (|t, y| (TAU * t).sin() - y, swing),
        (|t, y| if t > 20.0 { (TAU * t).sin() - y } else { -y }, swing),
        (|t, _| (TAU * t).sin().max(0.0), 50.0 / PI),
        (|t, _| (-(TAU * t).sin()).max(0.0), 50.0 / PI),
        (|t, _| f64::from(t.fract() > 0.75), 12.5),
        (|t, _| (PI * t).sin().powi(80), 50.0 * 0.088_927_878_773_907_23),
    ];
    for (index, (slope, expected)) in cases.into_iter().enumerate() {
        for tolerance in [1e-6, 1e-9] {
            let (y, _) = solve_scalar(slope, 0.0, [0.0, 50.0], &within(tolerance)).unwrap();
            // An undamped sum keeps the errors of all hundred kinks.
            assert_at_most!(
                (y - expected).abs(),
                tolerance * (1.0 + 30.0 * expected.max(0.0)),
                "case {index} at {tolerance}"
            );
        }
    }
}

#[test]
fn a_soil_column_follows_its_daily_wave() {
    let a = toeplitz(30, 200.0, -400.0, 200.0);
    let heat = |t: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        a.mul_vector_into(y, f)?;
        f[0] += 200.0 * (TAU * t).sin();
        Ok(())
    };
    // After the transient, the column is the imaginary part of e^(2πit)·(2πi − A)⁻¹ times the forcing.
    let mut shifted = a.map(|entry| Complex64::from(-entry));
    (0..30).for_each(|i| shifted[(i, i)] += TAU * Complex64::I);
    let amplitude =
        shifted.lu().unwrap().solve(&Array1::from_shape_fn(30, |i| (200.0 * f64::from(i == 0)).into())).unwrap();
    for outputs in [1, 1200] {
        let times: Vec<f64> = (0..=outputs).map(|i| 50.0 * f64::from(i) / f64::from(outputs)).collect();
        let y = etd::solve(heat, [1, 1], &Array1::zeros(30), &times, 1e-8).unwrap();
        assert_at_most!(distance(&y.column(times.len() - 1), &amplitude.mapv(|z| z.im)), 1e-7);
    }
}

#[test]
fn rates_with_an_infinite_slope_do_not_stall() {
    let rates: [fn(f64, f64) -> f64; 3] = [
        |_, y| 1e-6 - y.max(0.0).sqrt(),
        |_, y| 1e-4 - y.max(0.0).cbrt(),
        |_, y| 0.5 - y.max(0.0) / (1e-12 + y.max(0.0)),
    ];
    for (index, rate) in rates.into_iter().enumerate() {
        for tolerance in TOLERANCES {
            let (y, steps) = solve_scalar(rate, 0.0, [0.0, 10.0], &within(tolerance)).unwrap();
            assert_at_most!((y - 1e-12).abs(), 0.01 * tolerance, "rate {index} at {tolerance}");
            assert!(steps < if index == 0 { 50 } else { 10_000 }, "rate {index} at {tolerance} took {steps}");
        }
    }
}

#[test]
fn a_unix_time_is_as_good_a_start_as_zero() {
    for name in ["robertson", "vanderpol", "pollution"] {
        let problem = problems::named(name);
        let (y, _) = solve_at(&problem, 1e-9, &[UNIX_TIME, UNIX_TIME + problem.end]);
        assert_at_most!(problem.error(&y.column(1), &final_state(name)), 1e-9, "{name}");
    }
    let times = [UNIX_TIME, UNIX_TIME + 10.0];
    for tolerance in TOLERANCES {
        let follower = |t: f64, y: f64| -1e12 * (y - (t - UNIX_TIME).sin()) + (t - UNIX_TIME).cos();
        assert_at_most!(
            (solve_scalar(follower, 1.0, times, &within(tolerance)).unwrap().0 - 10f64.sin()).abs(),
            tolerance
        );
        let switch = |t: f64, y: f64| 1e9 * (f64::from(t > UNIX_TIME + 3.3) - y);
        assert_at_most!((solve_scalar(switch, 1.0, times, &within(tolerance)).unwrap().0 - 1.0).abs(), tolerance);
    }
}

#[test]
fn a_pole_between_two_floating_point_times_is_not_crossed() {
    for (origin, tolerance) in [(0.0, 1e-3), (0.0, 1e-8), (UNIX_TIME, 1e-3), (UNIX_TIME, 1e-8)] {
        let result = solve_scalar(|t, _| (t - origin).tan(), 1.0, [origin, origin + 10.0], &within(tolerance));
        assert_fails!(result, Error::Stopped { time, .. } if (time - origin - PI / 2.0).abs() < 1e-4);
    }
}

#[test]
fn a_seed_far_below_the_tolerance_still_grows() {
    let (y, _) = solve_scalar(|_, y| y * (1.0 - y), 1e-14, [0.0, 32.0], &within(1e-6)).unwrap();
    assert_at_most!((y - 1.0 / (1.0 + 1e14 * f64::exp(-32.0))).abs(), 1e-3);
}

#[test]
fn a_fast_wave_under_a_slow_forcing_takes_the_steps_of_the_forcing() {
    for frequency in [1e4f64, 1e6] {
        let spring = |t: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
            f.assign(&array![frequency * y[1], -frequency * y[0] + t.sin()]);
            Ok(())
        };
        let forced = |t: f64| (frequency * t.sin() - (frequency * t).sin()) / (frequency * frequency - 1.0);
        let mut solver = Solver::new([1, 1], &within(1e-7));
        let times = [0.0, 3.3, 10.0];
        let y = solver.solve(spring, &array![1.0, 0.0], &times).unwrap();
        assert_at_most!(
            distance(&y.row(0), &Array1::from_iter(times.map(|t| (frequency * t).cos() + forced(t)))),
            1e-6
        );
        assert!(solver.report().steps < 150, "{:?}", solver.report());
    }
}

#[test]
fn a_component_that_must_not_be_negative_waits_at_zero() {
    for tolerance in TOLERANCES {
        let settings = within(tolerance).non_negative(true);
        // Without the setting, long steps follow the knee's unstable branch to y = −1.
        let knee = |t: f64, y: f64| 1e6 * y * (1.0 - t - y);
        assert_at_most!(solve_scalar(knee, 1.0, [0.0, 2.0], &settings).unwrap().0.abs(), tolerance);
        let drained_and_refilled = |t: f64, y: f64| {
            assert!(y >= 0.0);
            if t < 5.0 { -1.0 } else { 1.0 }
        };
        let (y, _) = solve_scalar(drained_and_refilled, 1.0, [0.0, 10.0], &settings).unwrap();
        assert_at_most!((y - 5.0).abs(), 5.0 * tolerance);
    }
}

/// A reactant diffuses in from the left, and a reaction of order ½ uses it up within a finite depth.
#[test]
fn a_dead_core_stays_non_negative_at_every_output() {
    let rhs = |_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
        for i in 0..100 {
            let left = if i > 0 { y[i - 1] } else { 1.0 };
            f[i] = 1e4 * (left - 2.0 * y[i] + y[(i + 1).min(99)]) - 48.0 * y[i].sqrt();
        }
        Ok(())
    };
    let times: Vec<f64> = (0..=200).map(|i| f64::from(i) / 200.0).collect();
    let mut solver = Solver::new([1, 1], &within(1e-6).non_negative(true));
    let y = solver.solve(rhs, &Array1::zeros(100), &times).unwrap();
    assert!(y.iter().all(|&value| value >= 0.0));
    // Without the grid, the steady profile is (1 − 2x)⁴ up to x = ½.
    let steady = Array1::from_shape_fn(100, |i| (1.0 - (i + 1) as f64 / 50.0).max(0.0).powi(4));
    assert_at_most!(distance(&y.column(200), &steady), 2e-4);
}

#[test]
fn stop_times_catch_a_short_dose_and_save_rejections() {
    let doses: [fn(f64) -> bool; 2] = [|t| (5.0..5.001).contains(&t), |t| t > 5.0 && t <= 5.001];
    for is_dosed in doses {
        let settings = within(1e-9).stop_times([5.001, -3.0, 5.0, 5.0, 1e9]);
        let (y, steps) =
            solve_scalar(|t, y| 1e3 * f64::from(is_dosed(t)) - 0.01 * y, 0.0, [0.0, 100.0], &settings).unwrap();
        let expected = 1e5 * -f64::exp_m1(-0.01 * (5.001 - 5.0)) * f64::exp(-0.01 * (100.0 - 5.001));
        assert_at_most!((y - expected).abs(), 1e-9);
        assert!(steps < 20, "{steps}");
        let (y, _) = solve_scalar(|t, _| 1e3 * f64::from(is_dosed(t)), 0.0, [100.0, 0.0], &settings).unwrap();
        assert_at_most!((y + 1.0).abs(), 1e-9);
    }
    let problem = problems::named("medakzo");
    let mut solver = Solver::new([2, 2], &problem.settings(1e-6).stop_times([5.0]));
    let y = solver.solve(problem.rhs(), &problem.start, &[0.0, 5.0, 20.0]).unwrap();
    assert_at_most!(size(&(&y.column(2) - &final_state("medakzo"))), 1e-6);
    assert!(solver.report().rejections < solve_at(&problem, 1e-6, &[0.0, 20.0]).1.rejections);
}

#[test]
fn bad_stop_times_and_negative_starts_are_named() {
    let start = |settings: SolverSettings| Solver::new([0, 0], &settings).start(0.0, &array![1.0, -1e-30], 1.0);
    assert_fails!(start(within(1e-6).stop_times([0.5, f64::NAN])), Error::InvalidArgument { name: "stop_times", .. });
    assert_fails!(start(within(1e-6).non_negative(true)), Error::InItem { index: 1, .. });
    let complex = Solver::new([0, 0], &within(1e-6).non_negative(true)).start(0.0, &array![Complex64::ONE], 1.0);
    assert_fails!(complex, Error::InvalidArgument { name: "non_negative", .. });
}

#[test]
fn a_long_step_does_not_leap_over_a_freezing_point() {
    // The latent heat makes a narrow peak in the heat capacity.
    let capacity = |celsius: f64| 1.0 + 80.0 / (0.1 * PI.sqrt()) * (-(celsius / 0.1).powi(2)).exp();
    // The time to cool from 5 °C to a given temperature is an integral, which the midpoint rule gives here.
    let last = -0.02;
    let width = (5.0 - last) / 2e5;
    let midpoints = (0..200_000).map(|i| last + (f64::from(i) + 0.5) * width);
    let end: f64 = midpoints.map(|celsius| width * capacity(celsius) / (celsius + 10.0)).sum();
    for (offset, tolerance) in [(0.0, 1e-4), (0.0, 1e-8), (273.15, 1e-7), (273.15, 1e-10)] {
        let slope = |_, y: f64| -(y - offset + 10.0) / capacity(y - offset);
        let (y, _) = solve_scalar(slope, offset + 5.0, [0.0, end], &within(tolerance)).unwrap();
        assert_at_most!((y - offset - last).abs(), 10.0 * tolerance * (1.0 + offset), "the temperature");
    }
}

#[test]
fn a_component_moves_again_once_its_stiffness_ends() {
    for stiffness in [1e9, 1e14] {
        for tolerance in [1e-3, 1e-9] {
            let switch = |t: f64, y: f64| if t < 1.0 { stiffness * (1.0 - y) - y } else { -y };
            let (y, _) = solve_scalar(switch, 1.0, [0.0, 3.0], &within(tolerance)).unwrap();
            assert_at_most!((y - (-2.0f64).exp()).abs(), tolerance + 1.0 / stiffness, "after the switch");
            let barrier = |t: f64, y: f64| stiffness.sqrt() * (1.0 - y).max(0.0) + t - 1.0;
            let (y, _) = solve_scalar(barrier, 1.0, [0.0, 3.0], &within(tolerance)).unwrap();
            assert_at_most!((y - 3.0).abs(), 10.0 * tolerance + 1.0 / stiffness, "off the barrier");
        }
    }
}

#[test]
fn a_jacobian_that_is_far_too_stiff_does_not_freeze_the_state() {
    let mut solver = Solver::new([0, 0], &within(1e-4).step_limit(20_000));
    let jacobian = |_, _: &ArrayRef1<f64>, jacobian: &mut etd::Jacobian<f64>| {
        jacobian[(0, 0)] = -1e15;
        Ok(())
    };
    let error = solver.solve_with_jacobian(scalar(|_, y| -y), jacobian, &array![1.0], &[0.0, 1.0]).unwrap_err();
    assert!(matches!(&error, Error::Stopped { cause, .. } if matches!(**cause, Error::StepLimit { .. })), "{error}");
}

#[test]
fn differences_resolve_a_diode_between_two_large_voltages() {
    // This is a half-wave rectifier. Raising every voltage by the same amount changes nothing else.
    let output = |ground: f64| {
        let rhs = |t: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>| {
            let current = 1e-12 * ((y[0] - y[1]) / 0.026).exp_m1();
            f[0] = ((ground + 10.0 * (50.0 * TAU * t).sin() - y[0]) / 10.0 - current) / 1e-9;
            f[1] = (current - (y[1] - ground) / 1e3) / 1e-4;
            Ok(())
        };
        let mut solver = Solver::new([1, 1], &within(1e-10).step_limit(5000));
        solver.solve(rhs, &array![ground, ground], &[0.0, 0.1]).unwrap()[[1, 1]] - ground
    };
    for ground in [1e4, 1e6] {
        assert_at_most!((output(ground) - output(0.0)).abs(), 1e-10 * ground, "the output voltage");
    }
}

#[test]
fn differences_do_not_pass_over_a_pole_beside_the_state() {
    // This is Peebles' equation for the ionised fraction of hydrogen, against the redshift. It has a pole 1e-7 above the start.
    let recombination = |z: f64, x: f64| {
        let temperature = 2.725 * (1.0 + z);
        let density = 0.19 * (1.0 + z).powi(3);
        let hubble = 2.2e-18 * (0.31 * (1.0 + z).powi(3) + 9e-5 * (1.0 + z).powi(4) + 0.69).sqrt();
        let capture = 4.309e-19 * (temperature / 1e4).powf(-0.6166) / (1.0 + 0.6703 * (temperature / 1e4).powf(0.53));
        let release = capture * 2.4147e21 * temperature.powf(1.5) * (-39_450.0 / temperature).exp();
        let trapping = 7.15e-23 / hubble * density * (1.0 - x);
        let net_rate = capture * density * x * x - release * (-118_350.0 / temperature).exp() * (1.0 - x);
        (1.0 + 8.22 * trapping) / (1.0 + (8.22 + release) * trapping) * net_rate / (hubble * (1.0 + z))
    };
    for start in [2300.0, 2500.0, 3000.0] {
        for tolerance in [1e-6, 1e-8] {
            let (x, steps) = solve_scalar(recombination, 1.0, [start, 1200.0], &within(tolerance)).unwrap();
            // The expected value is from SciPy's Radau at a tolerance of 1e-11.
            assert_at_most!((x - 0.325_872_988).abs(), 10.0 * tolerance, "from {start}");
            assert!(steps < 2000, "{steps} steps from {start}");
        }
    }
}

#[test]
fn a_penalty_holds_the_state_on_a_floor_without_chatter() {
    for tolerance in [1e-3, 1e-4, 1e-6] {
        let penalised = |t: f64, y: f64| 5.0 * (t - 1.0) + 1e8 * (100.0 - y).max(0.0);
        let (y, steps) = solve_scalar(penalised, 100.0, [0.0, 2.0], &within(tolerance)).unwrap();
        assert_at_most!((y - 102.5).abs(), 100.0 * tolerance);
        assert!(steps < 1000, "{steps} steps at {tolerance}");
    }
}
