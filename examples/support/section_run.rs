//! The flags and the run that the lock exchange and the internal waves share.

use crate::cases::section::Section;
use crate::support::picture::{self, Panel};
use crate::support::{AdvectionFlag, MethodFlag, Outcome, step_count, with_progress, write_csv};
use phiband::tracer::Settings;
use std::path::{Path, PathBuf};
use std::time::Instant;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The vertical advection of temperature
    #[arg(long, value_enum, default_value = "third-order")]
    vertical: AdvectionFlag,
    /// Let the temperature overshoot
    #[arg(long)]
    no_limiter: bool,
    /// Limit each cell to the range of its neighbours, not to the initial range of the whole section
    #[arg(long, conflicts_with = "no_limiter")]
    local_ranges: bool,
    /// How the tracer stepper applies φ
    #[arg(long, value_enum, default_value = "auto")]
    method: MethodFlag,
    /// Write the final temperature as CSV, with a row for each layer from the top
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Where to draw the final temperature [default: the example's name with .png]
    #[arg(long, value_name = "FILE", value_parser = picture::png_path)]
    picture: Option<PathBuf>,
}

impl Flags {
    pub fn settings(&self) -> Settings {
        self.method.settings().advection(self.vertical.into()).limiter(!self.no_limiter)
    }

    /// Runs for `duration` seconds, and prints, writes and draws what both cases have.
    pub fn run(&self, section: &mut Section, duration: f64, title: String) -> Outcome {
        section.allowed.take_if(|_| self.local_ranges);
        let (steps, started, mut cfl) = (step_count(duration, section.dt)?, Instant::now(), [0.0f64; 2]);
        for step in with_progress(steps) {
            let report = section.step().map_err(|error| format!("step {}: {error}", step + 1))?;
            cfl = [cfl[0].max(report.horizontal_cfl), cfl[1].max(report.vertical_cfl)];
        }
        println!("{title}: {steps} steps of {} s in {:.1} s", section.dt, started.elapsed().as_secs_f64());
        println!("CFL numbers       {:.2} horizontal, {:.2} vertical, at most", cfl[0], cfl[1]);
        println!("Krylov products   {:.1} a step", section.products as f64 / f64::from(steps));
        println!("temperature       {:.9} to {:.9} °C over the run", section.extremes[0], section.extremes[1]);
        println!("heat drift        {:.1e}", section.heat_drift()?);
        println!("ΔRPE              {:.2e}", section.mixing());
        self.output.iter().try_for_each(|path| write_csv(path, &section.temperature()))?;
        let panel = Panel::section(title, &section.temperature(), [section.channel.dx / 1e3, section.channel.dz]);
        let path = self.picture.as_deref().unwrap_or(Path::new(concat!(env!("CARGO_CRATE_NAME"), ".png")));
        picture::draw(path, ["x (km)", "z (m)", "temperature (°C)"], &[panel])
    }
}
