//! Races `etd::Solver` against CVODE in one process, on the public stiff problems and the four equations of the examples.
//!
//! ```sh
//! CFLAGS="-O3 -march=native" cargo run --release --manifest-path benches/cvode/Cargo.toml [NAME]...
//! ```

mod cvode;
#[allow(dead_code, reason = "the solvers are set up here, from the slope alone")]
#[path = "../../examples/cases/equations.rs"]
mod equations;
#[path = "../../tests/suite/support/problems/mod.rs"]
mod problems;
#[path = "../shared/timing.rs"]
mod timing;

use equations::{EQUATIONS, Equation, Kind};
use ndarray::{Array1, Axis};
use phiband::etd::Solver;
use problems::Problem;
use timing::{contender, pretty, print_table, race};

/// The seconds that one race may take.
const BUDGET: f64 = 1.5;

/// A problem, and its final state.
struct Entry {
    problem: Problem,
    expected: Array1<f64>,
}

impl Entry {
    fn new(problem: Problem) -> Self {
        let path = format!("{}/../../tests/fixtures/solutions/{}.txt", env!("CARGO_MANIFEST_DIR"), problem.name);
        let text = std::fs::read_to_string(path).expect("every problem has its final state");
        Self { expected: text.split_whitespace().map(|value| value.parse().expect("a number")).collect(), problem }
    }

    /// The points of the periodic equation stand in the order 0, n − 1, 1, n − 2, …, which gives it a plain band.
    fn of_equation(equation: Equation) -> Self {
        let Equation { name, n, end, .. } = equation;
        let slope = Box::new(move |_, y: &[f64], f: &mut [f64]| equation.slope(y, f));
        let mut entry =
            Self::new(Problem { name, slope, reach: equation.reach(), start: equation.start(), end, scale: 1.0 });
        if equation.kind == Kind::Kuramoto {
            let points: Vec<usize> =
                (0..n).map(|place| if place % 2 == 0 { place / 2 } else { n - 1 - place / 2 }).collect();
            entry.expected = entry.expected.select(Axis(0), &points);
            entry.problem.start = entry.problem.start.select(Axis(0), &points);
            entry.problem.reach *= 2;
            entry.problem.slope = Box::new(move |_, y, f| {
                let mut ring = vec![0.0; n];
                let mut slopes = vec![0.0; n];
                points.iter().zip(y).for_each(|(&point, &y)| ring[point] = y);
                equation.slope(&ring, &mut slopes);
                points.iter().zip(f).for_each(|(&point, f)| *f = slopes[point]);
            });
        }
        entry
    }

    /// The loosest tolerance, in half decades, at which `solve` reaches the `goal`.
    fn tolerance_for(&self, goal: f64, solve: fn(&Problem, f64) -> Option<Array1<f64>>) -> Option<f64> {
        let mut tolerances = (4..=28).map(|half_decades| 10f64.powf(-0.5 * f64::from(half_decades)));
        tolerances.find(|&tolerance| {
            solve(&self.problem, tolerance).is_some_and(|y| self.problem.error(&y, &self.expected) <= goal)
        })
    }

    /// Our time to the `goal`, and CVODE's over ours.
    fn race_to(&self, goal: f64) -> String {
        let Some(our_tolerance) = self.tolerance_for(goal, solve) else { return "not reached | –".into() };
        let their_tolerance = self.tolerance_for(goal, cvode::solve);
        let ours = contender(|| solve(&self.problem, our_tolerance));
        let theirs = contender(|| their_tolerance.map(|tolerance| cvode::solve(&self.problem, tolerance)));
        let times = race(BUDGET, &mut [ours, theirs]);
        let ratio = their_tolerance.map_or("not reached".into(), |_| format!("{:.2}", times[1] / times[0]));
        format!("{} | {ratio}", pretty(times[0]))
    }
}

fn solve_at(problem: &Problem, tolerance: f64, outputs: u32) -> Option<Array1<f64>> {
    let times: Vec<f64> = (0..=outputs).map(|output| problem.end * (f64::from(output) / f64::from(outputs))).collect();
    let mut solver = Solver::new([problem.reach; 2], &problem.settings(tolerance));
    Some(solver.solve(problem.rhs(), &problem.start, &times).ok()?.column(outputs as usize).to_owned())
}

fn solve(problem: &Problem, tolerance: f64) -> Option<Array1<f64>> {
    solve_at(problem, tolerance, 1)
}

fn race_to_errors(entries: &[Entry]) {
    let row = |entry: &Entry| {
        let problem = &entry.problem;
        // For these two, CVODE does not reach 1e-7 in reasonable time.
        let fine = if ["e5", "ring"].contains(&problem.name) { "– | –".into() } else { entry.race_to(1e-7) };
        let times = race(BUDGET, &mut [1, 500].map(|outputs| contender(move || solve_at(problem, 1e-6, outputs))));
        format!(
            "`{}` | {} | {} | {fine} | {:.2}",
            problem.name,
            problem.start.len(),
            entry.race_to(1e-4),
            times[1] / times[0]
        )
    };
    print_table(
        "Our time to an error, CVODE's over ours, and the time of 500 outputs over that of one",
        "problem | n | to 1e-4 | CVODE | to 1e-7 | CVODE | 500 outputs",
        &entries.iter().map(row).collect::<Vec<_>>(),
    );
}

fn race_in_cells() {
    let row = |(name, cells): (&str, usize)| {
        let problem = problems::named(name).in_cells(cells, 1.0);
        let expected = cvode::solve(&problem, 1e-10).expect("CVODE solves it");
        let solvers = [solve, cvode::solve];
        let errors = solvers.map(|solve| solve(&problem, 1e-3).map_or(f64::INFINITY, |y| problem.error(&y, &expected)));
        let problem = &problem;
        let times = race(BUDGET, &mut solvers.map(|solve| contender(move || solve(problem, 1e-3))));
        format!(
            "`{name}` | {cells} | {} | {:.0e} | {} | {:.0e}",
            pretty(times[0]),
            errors[0],
            pretty(times[1]),
            errors[1]
        )
    };
    print_table(
        "Kinetics with diffusion, at a tolerance of 1e-3",
        "problem | cells | ours | error | CVODE | error",
        &[("pollution", 10), ("robertson", 50)].map(row),
    );
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let public = problems::fields().into_iter().chain(problems::kinetics()).map(Entry::new);
    let mut entries: Vec<Entry> = public.chain(EQUATIONS.map(Entry::of_equation)).collect();
    entries.retain(|entry| wanted.is_empty() || wanted.iter().any(|name| name == entry.problem.name));
    println!("SIMD registers of {} bits; one thread", phiband::simd_bits());
    race_to_errors(&entries);
    race_in_cells();
}
