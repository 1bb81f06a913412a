//! Solves one equation by diffsol's BDF method with faer's sparse LU, for the benchmark section `solver`.
//!
//! It takes the equation's name and tolerances. For each it prints a line with the best time and the final state.

#[allow(dead_code, reason = "phiband's own solver is not used here")]
#[path = "../../examples/cases/equations.rs"]
mod equations;

use diffsol::{FaerSparseLU, FaerSparseMat, OdeBuilder, OdeSolverMethod, OdeSolverStopReason, Vector};
use equations::{EQUATIONS, Equation};
use std::time::Instant;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

/// The time without finding the Jacobian's pattern, and the final state.
fn solve(equation: Equation, tolerance: f64) -> Outcome<(f64, Vec<f64>)> {
    let start = equation.start().to_vec();
    let problem = OdeBuilder::<FaerSparseMat<f64>>::new()
        .rtol(tolerance)
        .atol([tolerance])
        .use_coloring(true)
        .rhs_implicit(|y, _, _, f| equation.slope(y, f), |y, _, _, v, image| equation.derivative(y, v, image))
        .init(|_, _, y| y.copy_from_slice(&start), equation.n)
        .build()?;
    let started = Instant::now();
    let mut solver = problem.bdf::<FaerSparseLU<f64>>()?;
    solver.set_stop_time(equation.end)?;
    while !matches!(solver.step()?, OdeSolverStopReason::TstopReached) {}
    Ok((started.elapsed().as_secs_f64(), solver.state().y.clone_as_vec()))
}

fn main() -> Outcome<()> {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().ok_or("name an equation")?;
    let equation = EQUATIONS.into_iter().find(|equation| equation.name == name).ok_or("there is no such equation")?;
    for tolerance in arguments {
        let (mut best, state) = solve(equation, tolerance.parse()?)?;
        for _ in 0..6 {
            best = best.min(solve(equation, tolerance.parse()?)?.0);
        }
        println!("[{best:?}, {state:?}]");
    }
    Ok(())
}
