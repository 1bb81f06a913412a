//! A stiff reaction–diffusion equation, solved as a user's own program would.
//!
//! In the Gray–Scott model, u′ = u″ − uv² + f·(1 − u) and v′ = v″/2 + uv² − (f + k)·v. One pulse of v splits again and again.

mod support;

use clap::Parser;
use ndarray::{Array1, ArrayRef1, s};
use phiband::etd;
use std::path::PathBuf;
use support::{Outcome, picture};

const FEED: f64 = 0.025;
const KILL: f64 = 0.054;
const LENGTH: f64 = 500.0;
const POINTS: usize = 2000;
const END: f64 = 3000.0;

/// Solves the Gray–Scott equations, and draws v against space and time
#[derive(Parser)]
#[command(name = "reaction_diffusion")]
struct Flags {
    /// Where to draw it
    #[arg(long, value_name = "FILE", default_value = "reaction_diffusion.png", value_parser = picture::png_path)]
    picture: PathBuf,
}

/// u and v are interleaved, so the Jacobian has two diagonals on each side. Nothing crosses the ends.
fn gray_scott(_: f64, y: &ArrayRef1<f64>, f: &mut ArrayRef1<f64>) -> phiband::Result<()> {
    let diffusion = (POINTS as f64 / LENGTH).powi(2);
    for point in 0..POINTS {
        let [left, here, right] = [point.saturating_sub(1), point, (point + 1).min(POINTS - 1)].map(|point| 2 * point);
        let (u, v) = (y[here], y[here + 1]);
        f[here] = diffusion * (y[left] - 2.0 * u + y[right]) - u * v * v + FEED * (1.0 - u);
        f[here + 1] = diffusion / 2.0 * (y[left + 1] - 2.0 * v + y[right + 1]) + u * v * v - (FEED + KILL) * v;
    }
    Ok(())
}

fn run(flags: Flags) -> Outcome {
    let start = Array1::from_shape_fn(2 * POINTS, |i| {
        let x = LENGTH * (((i / 2) as f64 + 0.5) / POINTS as f64 - 0.5);
        let pulse = (-(x / 8.0).powi(2)).exp();
        if i % 2 == 0 { 1.0 - 0.5 * pulse } else { 0.25 * pulse }
    });
    let times = Array1::linspace(0.0, END, 301).to_vec();
    let y = etd::solve(gray_scott, [2, 2], &start, &times, 1e-7)?;

    // A solver of our own reports its work. With a tighter tolerance it also shows the error.
    let mut solver = etd::Solver::new([2, 2], &etd::SolverSettings::default().tolerance(1e-9));
    let difference = &solver.solve(gray_scott, &start, &times)? - &y;
    println!(
        "largest error     {:.1e} at a tolerance of 1e-7",
        difference.fold(0.0, |peak, error| error.abs().max(peak))
    );
    println!("work for 1e-9     {:?}", solver.report());

    let (v, [dx, dt]) = (y.slice(s![1..;8, ..]), [4.0 * LENGTH / POINTS as f64, times[1]]);
    let cell = |((point, time), &value): ((usize, usize), &f64)| {
        let (x, t) = (point as f64 * dx, times[time]);
        picture::Cell { x: x..x + dx, y: t..t + dt, value }
    };
    let panel = picture::Panel { title: "Gray–Scott pulses".into(), cells: v.indexed_iter().map(cell).collect() };
    picture::draw(&flags.picture, ["x", "t", "v"], &[panel])
}

fn main() -> std::process::ExitCode {
    support::exit_code(run(Flags::parse()))
}
