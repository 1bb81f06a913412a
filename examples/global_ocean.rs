//! Temperature, salinity, ideal age and a sinking, decaying fallout in a steady state of the global ocean.

mod cases;
mod support;

use cases::global::{self, AGE, DAY, DT, NAMES, SIZE};
use cases::range;
use clap::Parser;
use ndarray::{Array1, Axis};
use phiband::tracer::Advection;
use std::path::PathBuf;
use std::time::Instant;
use support::picture::{self, Cell, Panel};
use support::{MethodFlag, Outcome, close_budget, exit_code, positive, print_report, step_count, with_progress};

/// The level that the picture shows, at 220 to 360 m.
const SHOWN_LEVEL: usize = 3;

/// Carries tracers on MITgcm's 2.8125° global ocean, in steps of 12 hours
#[derive(Parser)]
#[command(name = "global_ocean", allow_negative_numbers = true)]
struct Flags {
    /// A folder with depth_g77.bin and the *.0004248060.data files of MITgcm's tutorial_cfc_offline
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The length of the run
    #[arg(long, default_value_t = 365.0, value_parser = positive)]
    days: f64,
    /// How the columns apply φ
    #[arg(long, value_enum, default_value = "auto")]
    method: MethodFlag,
    /// Where to draw the age
    #[arg(long, value_name = "FILE", default_value = "global_ocean.png", value_parser = picture::png_path)]
    picture: PathBuf,
}

fn run(flags: Flags) -> Outcome {
    let mut ocean = global::load(&flags.data)?;
    let mut stepper = ocean.stepper(&flags.method.settings().advection(Advection::ThirdOrder).limiter(true))?;
    let (steps, before, started) = (step_count(flags.days * DAY, DT)?, ocean.content()?, Instant::now());
    let (mut inputs, mut report) = (Array1::<f64>::zeros(NAMES.len()), Default::default());
    for _ in with_progress(steps) {
        report =
            global::step(&mut ocean, &mut stepper, DT).map_err(|error| format!("{}: {error}", flags.data.display()))?;
        inputs += &stepper.added_content().sum_axis(Axis(0));
    }
    let days = f64::from(steps) * DT / DAY;
    println!(
        "Global ocean: {days} days on {} wet cells in {:.1} s",
        ocean.wet_values(0).len(),
        started.elapsed().as_secs_f64()
    );
    print_report(&report);
    let after = ocean.content()?;
    for (tracer, name) in NAMES.into_iter().enumerate() {
        let [low, high] = range(&ocean.wet_values(tracer));
        println!("{name:<17} {low:.3} to {high:.3}");
        close_budget(name, after[tracer] - before[tracer], inputs[tracer], after[tracer], steps)?;
    }

    let degrees = 360.0 / SIZE[0] as f64;
    let cells = ocean.grid.wet().iter().enumerate().filter(|(_, wet)| wet.contains(&SHOWN_LEVEL)).map(|(column, _)| {
        let (x, y) = ((column % SIZE[0]) as f64 * degrees, (column / SIZE[0]) as f64 * degrees - 90.0);
        Cell { x: x..x + degrees, y: y..y + degrees, value: ocean.tracers[[column, AGE, SHOWN_LEVEL]] }
    });
    let panel = Panel { title: format!("Ideal age at 290 m after {days} days"), cells: cells.collect() };
    picture::draw(&flags.picture, ["longitude (°E)", "latitude (°N)", "age (days)"], &[panel])
}

fn main() -> std::process::ExitCode {
    exit_code(run(Flags::parse()))
}
