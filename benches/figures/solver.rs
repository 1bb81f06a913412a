//! Work against precision for `etd::solve` and diffsol. `benches/cvode` has the race against CVODE.

use crate::cases::equations::{EQUATIONS, Equation};
use crate::programs::Outcome;
use crate::shared::plot::{Plot, draw};
use crate::shared::timing::{contender, pretty, print_table, race};
use crate::support::{distance, fixtures::final_state};
use ndarray::{Array1, aview1};
use phiband::etd::{SolverReport, SolverSettings};

const ERRORS: [f64; 3] = [1e-4, 1e-7, 1e-10];

/// The error and the time at each tolerance.
type Curve = Vec<(f64, f64)>;

fn tolerances() -> impl Iterator<Item = f64> {
    (5..=26).map(|half_decades| 10f64.powf(-0.5 * f64::from(half_decades)))
}

fn solve(equation: Equation, tolerance: f64) -> phiband::Result<(Array1<f64>, SolverReport)> {
    let mut solver = equation.solver(&SolverSettings::default().tolerance(tolerance))?;
    let state = solver.solve(equation.rhs(), &equation.start(), &[0.0, equation.end])?.column(1).to_owned();
    Ok((state, solver.report()))
}

/// Nothing unless `PHIBAND_DIFFSOL` names the program of `benches/diffsol`.
fn diffsol(equation: Equation) -> Outcome<Curve> {
    let Some(program) = std::env::var_os("PHIBAND_DIFFSOL").filter(|_| equation.name != "kuramoto") else {
        return Ok(Vec::new());
    };
    let output = std::process::Command::new(program)
        .arg(equation.name)
        .args(tolerances().map(|value| value.to_string()))
        .output()?;
    let point = |line: &str| {
        let (time, state): (f64, Vec<f64>) = serde_json::from_str(line)?;
        Ok((distance(&aview1(&state), &final_state(equation.name)), time))
    };
    String::from_utf8(output.stdout)?.lines().map(point).collect()
}

fn time_to(error: f64, curve: &Curve) -> Option<f64> {
    curve.iter().filter(|point| point.0 <= error).map(|point| point.1).reduce(f64::min)
}

fn work_and_precision() -> Outcome {
    let mut rows = Vec::new();
    let mut plots = Vec::new();
    for equation in EQUATIONS {
        let tolerances: Vec<f64> = tolerances().take_while(|&tolerance| tolerance > 5e-12).collect();
        let mut contenders: Vec<_> =
            tolerances.iter().map(|&tolerance| contender(move || solve(equation, tolerance))).collect();
        let times = race(4.0, &mut contenders);
        let mut ours = Curve::new();
        for (&tolerance, &time) in tolerances.iter().zip(&times) {
            ours.push((distance(&solve(equation, tolerance)?.0, &final_state(equation.name)), time));
        }
        let curves = [("phiband", ours), ("diffsol", diffsol(equation)?)];
        let mut row = equation.name.to_string();
        for error in ERRORS {
            let [ours, diffsol] = curves.each_ref().map(|(_, curve)| time_to(error, curve));
            let ratio = |rival: Option<f64>| {
                rival.zip(ours).map_or("–".into(), |(rival, ours)| format!("{:.1}×", rival / ours))
            };
            row += &format!(" | {} | {}", ours.map_or("–".into(), pretty), ratio(diffsol));
        }
        rows.push(row);
        let in_range = |curve: Curve| {
            curve
                .into_iter()
                .filter(|point| point.0 > 3e-11)
                .map(|(error, time)| (-error.log10(), 1e3 * time))
                .collect()
        };
        let series = curves.into_iter().map(|(name, curve)| (name.into(), in_range(curve))).collect();
        plots.push(Plot { title: equation.name, labels: ["correct digits", "time, ms"], series });
    }
    let header = format!("equation{}", ERRORS.map(|error| format!(" | to {error:.0e} | diffsol")).concat());
    print_table("Our time to a largest error, and diffsol's over ours", &header, &rows);
    draw("solver.png", &plots[..3])
}

pub fn run() -> Outcome {
    work_and_precision()?;
    let mut rows = Vec::new();
    for n in [1000, 10_000, 100_000] {
        let equation = Equation { n, ..EQUATIONS[1] };
        let time = race(1.0, &mut [contender(|| solve(equation, 1e-6))])[0];
        let mut steps = 0;
        let used = allocation_counter::measure(|| steps = solve(equation, 1e-6).map_or(0, |(_, report)| report.steps));
        rows.push(format!("{n} | {steps} | {:.0} | {}", 1e9 * time / (steps * n) as f64, used.bytes_max / n as u64));
    }
    print_table("`allen_cahn` at a tolerance of 1e-6, for each unknown", "n | steps | ns a step | bytes", &rows);
    Ok(())
}
