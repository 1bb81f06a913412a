//! Cold and warm water, side by side at first, slide under and over each other.

mod cases;
#[path = "support/section_run.rs"]
mod section_run;
mod support;

use cases::section::{LOCK_HOURS, Section};
use clap::Parser;
use support::{Outcome, exit_code, non_negative, positive};

/// The lock exchange of Calandrini, Pieper and Gunzburger, section 5.2.1
#[derive(Parser)]
#[command(name = "lock_exchange", allow_negative_numbers = true)]
struct Flags {
    /// The horizontal viscosity in m²/s
    #[arg(long, default_value_t = 100.0, value_parser = non_negative)]
    viscosity: f64,
    /// The length of the run
    #[arg(long, default_value_t = LOCK_HOURS, value_parser = positive)]
    hours: f64,
    #[command(flatten)]
    shared: section_run::Flags,
}

fn run(flags: Flags) -> Outcome {
    let mut section = Section::lock_exchange(flags.viscosity, &flags.shared.settings())?;
    flags.shared.run(
        &mut section,
        3600.0 * flags.hours,
        format!("Lock exchange after {} h, ν = {} m²/s", flags.hours, flags.viscosity),
    )?;
    match section.front() {
        Some(front) => println!("front             {front:.2} km (theory gives 62.3 km at 17 h)"),
        None => println!("front             has reached the wall"),
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    exit_code(run(Flags::parse()))
}
