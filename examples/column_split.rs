//! The column-split stepper of Calandrini, Pieper and Gunzburger, written from scratch on `Banded` and `phi`.
//!
//! The vertical terms L of each column go into φ₁(Δt·L), and the horizontal terms R are explicit. The flow is steady and the layers
//! are fixed, so each φ₁ is formed once. The result is checked against `tracer::Stepper` on the paper's rotating box.

mod cases;
mod support;

use cases::Ocean;
use cases::rotating_box::{self, COLUMNS, LEVELS, SPACING};
use clap::Parser;
use ndarray::{Array2, Axis};
use phiband::{Banded, phi, tracer};
use support::Outcome;

const DT: f64 = 1.5;
const STEPS: usize = 16;
const DX: f64 = SPACING[0];
const DZ: f64 = SPACING[1];

/// Steps the rotating box with a stepper of a few lines, and compares it with the library's
#[derive(Parser)]
#[command(name = "column_split")]
struct Flags {}

/// L, from upwind advection and diffusion through each interface. Level 0 is at the top.
fn vertical_terms(ocean: &Ocean, column: usize) -> phiband::Result<Banded<f64>> {
    let transport = |edge: usize, level: usize| ocean.transport.get([edge, level]).copied().unwrap_or(0.0);
    let mut l = Banded::zeros(LEVELS, 1, 1)?;
    let mut upward = 0.0;
    for below in (1..LEVELS).rev() {
        // What converges on the layers below an interface must rise through it.
        upward += (transport(column.wrapping_sub(1), below) - transport(column, below)) / DX;
        let mixing = ocean.vertical_diffusivity[[column, below]] / DZ;
        for (from, to, speed) in [(below, below - 1, upward.max(0.0)), (below - 1, below, (-upward).max(0.0))] {
            l[(to, from)] += (speed + mixing) / DZ;
            l[(from, from)] -= (speed + mixing) / DZ;
        }
    }
    Ok(l)
}

/// R(T), from upwind advection and diffusion through each edge. T has a row for each column.
fn horizontal_terms(ocean: &Ocean, tracer: &Array2<f64>) -> Array2<f64> {
    let mut r = Array2::zeros(tracer.dim());
    for ((edge, level), &transport) in ocean.transport.indexed_iter() {
        let left = tracer[[edge, level]];
        let right = tracer[[edge + 1, level]];
        let advected = transport * if transport > 0.0 { left } else { right };
        let flux = advected + ocean.horizontal_diffusivity * DZ * (left - right) / DX;
        r[[edge, level]] -= flux / (DX * DZ);
        r[[edge + 1, level]] += flux / (DX * DZ);
    }
    r
}

/// Each column's matrix times its row of `vectors`.
fn by_column(matrices: &[Banded<f64>], vectors: &Array2<f64>) -> Array2<f64> {
    let mut products = vectors.clone();
    for (column, matrix) in matrices.iter().enumerate() {
        products.row_mut(column).assign(&(matrix * &*vectors.row(column)));
    }
    products
}

fn run() -> Outcome {
    let ocean = rotating_box::new(1)?;
    let l = (0..COLUMNS).map(|column| vertical_terms(&ocean, column)).collect::<Result<Vec<_>, _>>()?;
    let phi1 = l.iter().map(|l| phi(1, &(l * DT))).collect::<Result<Vec<_>, _>>()?;

    let mut tracer = ocean.tracers.index_axis(Axis(1), 0).to_owned();
    for _ in 0..STEPS {
        let r = horizontal_terms(&ocean, &tracer);
        let predicted = &tracer + DT * by_column(&phi1, &(by_column(&l, &tracer) + &r));
        tracer = &predicted + 0.5 * DT * by_column(&phi1, &(horizontal_terms(&ocean, &predicted) - &r));
    }

    let expected = ocean.advanced(&tracer::Settings::default(), DT, STEPS)?.tracers;
    let [lowest, highest] = cases::range(&(tracer - expected.index_axis(Axis(1), 0)));
    println!("After {STEPS} steps, this stepper differs from the library's by {lowest:.1e} to {highest:.1e} °C.");
    if -1e-9 < lowest && highest < 1e-9 { Ok(()) } else { Err("the two steppers disagree".into()) }
}

fn main() -> std::process::ExitCode {
    Flags::parse();
    support::exit_code(run())
}
