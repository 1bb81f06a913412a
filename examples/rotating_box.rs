//! A steady cell of flow stirs cold and warm water, far past the vertical CFL limit of explicit schemes.

mod cases;
mod support;

use cases::baselines::{Baseline, Scheme};
use cases::{range, rotating_box};
use clap::{Parser, ValueEnum};
use ndarray::Axis;
use std::path::PathBuf;
use std::time::Instant;
use support::picture::{self, Panel};
use support::{MethodFlag, Outcome, exit_code, positive, print_report, with_progress, write_csv};

/// The picture's first panel shows the flow after about one turn.
const EARLY_TIME: f64 = 24.0;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum SchemeFlag {
    /// Exponential in the vertical
    Etd,
    /// RK4, with implicit Euler for vertical diffusion
    Rk4Implicit,
    /// Forward Euler, with adaptive-implicit vertical advection
    AdaptiveImplicit,
}

/// The rotating box of Calandrini, Pieper and Gunzburger, section 5.1
#[derive(Parser)]
#[command(name = "rotating_box", allow_negative_numbers = true)]
struct Flags {
    /// The step in seconds [default: 1, or 0.25 for rk4-implicit]
    #[arg(long, value_parser = positive)]
    dt: Option<f64>,
    /// The number of steps
    #[arg(long, default_value_t = 2000)]
    steps: u32,
    /// The number of tracers
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    tracers: u16,
    /// The time-stepping scheme
    #[arg(long, value_enum, default_value = "etd")]
    scheme: SchemeFlag,
    /// How ETD applies φ
    #[arg(long, value_enum, default_value = "auto")]
    method: MethodFlag,
    /// Make no new extrema (ETD only)
    #[arg(long)]
    limiter: bool,
    /// Write the first tracer's final field as CSV, with a row for each layer from the top
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Where to draw the first tracer
    #[arg(long, value_name = "FILE", default_value = "rotating_box.png", value_parser = picture::png_path)]
    picture: PathBuf,
}

fn run(flags: Flags) -> Outcome {
    if flags.scheme != SchemeFlag::Etd && (flags.limiter || flags.method != MethodFlag::Auto) {
        return Err("--method and --limiter belong to --scheme etd".into());
    }
    let dt = flags.dt.unwrap_or(if flags.scheme == SchemeFlag::Rk4Implicit { 0.25 } else { 1.0 });
    let mut ocean = rotating_box::new(flags.tracers.into())?;
    let mut stepper = ocean.stepper(&flags.method.settings().limiter(flags.limiter))?;
    let mut baseline = match flags.scheme {
        SchemeFlag::Etd => None,
        SchemeFlag::Rk4Implicit => Some(Baseline::new(Scheme::Rk4Implicit, &ocean)),
        SchemeFlag::AdaptiveImplicit => Some(Baseline::new(Scheme::AdaptiveImplicit, &ocean)),
    };
    // The flow is steady, so one trial step tells the CFL numbers of all.
    let report = ocean.clone().step(&mut stepper, dt)?;
    if report.horizontal_cfl > 1.0 {
        eprintln!("warning: the horizontal CFL number is above 1, so expect overshoots or instability");
    }

    let (before, mut extremes, mut panels) = (ocean.content()?, [5.0f64, 30.0], Vec::new());
    let panel = |time: f64, ocean: &cases::Ocean| {
        Panel::section(format!("t = {time} s"), &ocean.tracers.index_axis(Axis(1), 0), rotating_box::SPACING)
    };
    let started = Instant::now();
    for step in with_progress(flags.steps) {
        if panels.is_empty() && f64::from(step) * dt >= EARLY_TIME {
            panels.push(panel(f64::from(step) * dt, &ocean));
        }
        match &mut baseline {
            Some(baseline) => baseline.step(&ocean, dt).map(|()| ocean.tracers.assign(&baseline.tracers())),
            None => ocean.step(&mut stepper, dt).map(drop),
        }
        .map_err(|error| format!("step {}: {error}", step + 1))?;
        let [low, high] = range(&ocean.tracers.index_axis(Axis(1), 0));
        if !(low > -1e12 && high < 1e12) {
            return Err(format!("the run has blown up by step {}; try a shorter --dt", step + 1).into());
        }
        extremes = [extremes[0].min(low), extremes[1].max(high)];
    }
    println!(
        "Rotating box: {} steps of {dt} s with {} tracer(s) in {:.3} s",
        flags.steps,
        flags.tracers,
        started.elapsed().as_secs_f64()
    );
    match baseline {
        None => print_report(&report),
        Some(_) => support::print_cfl(&report),
    }
    let [low, high] = range(&ocean.tracers.index_axis(Axis(1), 0));
    println!(
        "temperature       {low:.4} to {high:.4} °C at the end, {:.4} to {:.4} over the run",
        extremes[0], extremes[1]
    );
    println!("content drift     {:.1e}", range(&(ocean.content()? / before - 1.0).abs())[1]);
    flags.output.iter().try_for_each(|path| write_csv(path, &ocean.tracers.index_axis(Axis(1), 0)))?;
    panels.push(panel(f64::from(flags.steps) * dt, &ocean));
    picture::draw(&flags.picture, ["x (m)", "z (m)", "temperature (°C)"], &panels)
}

fn main() -> std::process::ExitCode {
    exit_code(run(Flags::parse()))
}
