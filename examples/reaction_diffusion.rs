//! A stiff reaction-diffusion equation, solved as a user's own program would.
//!
//! The Nagumo equation u′ = u″ + u(1 − u)(u − α) has a front that travels at (1 − 2α)/√2.

use clap::Parser;
use ndarray::Array1;
use phiband::etd::{Integrator, Scheme};
use phiband::{Banded, action};

const ALPHA: f64 = 0.25;

/// Solves the Nagumo equation at three step sizes, and prints the errors
#[derive(Parser)]
#[command(name = "reaction_diffusion")]
struct Flags {}

fn front(x: f64, t: f64) -> f64 {
    1.0 / (1.0 + (x / 2f64.sqrt() - (0.5 - ALPHA) * t).exp())
}

fn main() -> phiband::Result<()> {
    Flags::parse();
    let (n, length, end) = (8000, 80.0, 20.0);
    let dx = length / n as f64;
    let x = Array1::from_shape_fn(n, |i| (i as f64 + 0.5) * dx - length / 2.0);

    // Second differences with closed ends. An explicit step would have to stay below dx²/2 = 5e-5.
    let mut a = Banded::from_fn(n, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
    a[(0, 0)] = -1.0;
    a[(n - 1, n - 1)] = -1.0;
    a *= 1.0 / (dx * dx);

    for steps in [5, 10, 20] {
        let dt = end / f64::from(steps);
        let mut integrator = Integrator::banded(Scheme::Krogstad, dt, &a, &action::Settings::default())?;
        let mut u = x.mapv(|x| front(x, 0.0));
        for step in 0..steps {
            integrator.step(f64::from(step) * dt, &mut u, |_, u, reaction| {
                reaction.zip_mut_with(u, |reaction, &u| *reaction = u * (1.0 - u) * (u - ALPHA));
            })?;
        }
        let error = u.iter().zip(&x).map(|(u, &x)| (u - front(x, end)).abs()).fold(0.0, f64::max);
        println!("{steps:>2} steps of {dt}: largest error {error:.1e}");
    }
    Ok(())
}
