//! A cold bump in a stratified channel sends internal waves back and forth.

mod cases;
#[path = "support/section_run.rs"]
mod section_run;
mod support;

use cases::section::{DAY, Section, WAVE_DAYS};
use clap::Parser;
use support::{Outcome, exit_code, non_negative, positive};

/// The internal waves of Calandrini, Pieper and Gunzburger, section 5.2.2
#[derive(Parser)]
#[command(name = "internal_waves", allow_negative_numbers = true)]
struct Flags {
    /// The horizontal viscosity in m²/s
    #[arg(long, default_value_t = 0.01, value_parser = non_negative)]
    viscosity: f64,
    /// The length of the run
    #[arg(long, default_value_t = WAVE_DAYS, value_parser = positive)]
    days: f64,
    #[command(flatten)]
    shared: section_run::Flags,
}

fn run(flags: Flags) -> Outcome {
    let mut section = Section::internal_waves(flags.viscosity, &flags.shared.settings())?;
    let before = section.stratification();
    flags.shared.run(
        &mut section,
        DAY * flags.days,
        format!("Internal waves after {} days, ν = {} m²/s", flags.days, flags.viscosity),
    )?;
    println!("top minus bottom  {:.3} °C, from {before:.3}", section.stratification());
    if let Some(speed) = section.wave_speed() {
        println!("wave speed        {speed:.3} m/s (NH/π is {:.3})", section.theoretical_wave_speed());
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    exit_code(run(Flags::parse()))
}
