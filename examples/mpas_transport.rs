//! Tracers in a made-up overturning flow on an MPAS mesh.

mod cases;
mod support;

use cases::{plumes, range};
use clap::Parser;
use phiband::tracer::Advection;
use phiband::tracer::mpas::{MeshFile, Surface};
use std::path::PathBuf;
use std::time::Instant;
use support::picture::{self, Cell, Panel};
use support::{MethodFlag, Outcome, close_budget, exit_code, print_report, with_progress};

/// The levels of a mesh that gives none.
const LEVELS: usize = 80;

/// Carries tracers through plumes with a vertical CFL number above 10, on any MPAS mesh
#[derive(Parser)]
#[command(name = "mpas_transport")]
struct Flags {
    /// An MPAS mesh, in classic or NetCDF-4 format
    #[arg(long, value_name = "FILE")]
    mesh: PathBuf,
    /// The number of steps
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u32).range(1..))]
    steps: u32,
    /// How the columns apply φ
    #[arg(long, value_enum, default_value = "auto")]
    method: MethodFlag,
    /// Where to draw the depth that the surface water came from
    #[arg(long, value_name = "FILE", default_value = "mpas_transport.png", value_parser = picture::png_path)]
    picture: PathBuf,
}

fn run(flags: Flags) -> Outcome {
    let file = MeshFile::open(&flags.mesh)?;
    let levels = file.wet.iter().flatten().map(|wet| wet.end).max().unwrap_or(LEVELS);
    let (mut ocean, dt) = plumes::new(file.mesh.clone(), file.grid(levels)?)?;
    let mut stepper = ocean.stepper(&flags.method.settings().advection(Advection::ThirdOrder).limiter(true))?;
    let (before, started, mut report) = (ocean.content()?, Instant::now(), Default::default());
    for _ in with_progress(flags.steps) {
        report = ocean.step(&mut stepper, dt)?;
    }
    println!(
        "MPAS transport: {} steps on {} columns of {levels} levels in {:.1} s",
        flags.steps,
        file.areas.len(),
        started.elapsed().as_secs_f64()
    );
    print_report(&report);
    let after = ocean.content()?;
    for (tracer, name) in plumes::NAMES.into_iter().enumerate() {
        let [low, high] = range(&ocean.wet_values(tracer));
        println!("{name:<17} {low:.6} to {high:.6}");
        close_budget(
            name,
            after[tracer] - before[tracer],
            stepper.added_content().column(tracer).sum(),
            after[tracer],
            flags.steps,
        )?;
    }

    let Some(positions) = &file.positions else {
        println!("picture           none, because the file has no cell positions");
        return Ok(());
    };
    let on_sphere = matches!(file.surface, Surface::Sphere { .. });
    let mean_area = file.areas.iter().sum::<f64>() / file.areas.len() as f64;
    let half = 0.6 * if on_sphere { (41_253.0 / positions.len() as f64).sqrt() * 0.9 } else { mean_area.sqrt() };
    let cells = positions.iter().zip(ocean.grid.wet()).enumerate().filter(|(_, (_, wet))| !wet.is_empty()).map(
        |(column, (&[x, y], wet))| {
            let (x, y, stretch) =
                if on_sphere { (x.to_degrees(), y.to_degrees(), 1.0 / y.cos().max(0.25)) } else { (x, y, 1.0) };
            Cell {
                x: x - half * stretch..x + half * stretch,
                y: y - half..y + half,
                value: ocean.tracers[[column, 0, wet.start + wet.len() / 8]],
            }
        },
    );
    let panel = Panel { title: format!("Water near the surface after {} steps", flags.steps), cells: cells.collect() };
    let [x, y] = if on_sphere { ["longitude (°E)", "latitude (°N)"] } else { ["x", "y"] };
    picture::draw(&flags.picture, [x, y, "depth of origin / full depth"], &[panel])
}

fn main() -> std::process::ExitCode {
    exit_code(run(Flags::parse()))
}
