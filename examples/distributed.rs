//! The tracer stepper across MPI ranks, each of which builds and holds one band of rows.
//!
//! ```sh
//! cargo build --release --features mpi --example distributed
//! mpirun -n 2 target/release/examples/distributed --output result.csv
//! ```

mod cases;
mod support;

use cases::basin::{Basin, DT, HALO, Link};
use clap::{Parser, value_parser};
use mpi::Threading;
use mpi::collective::SystemOperation;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Source};
use ndarray::{Array1, Array3, ArrayRef2};
use phiband::tracer::{Advection, HostError, Settings};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Instant;
use support::{Outcome, close_budget, positive};

/// Tracers and other fields on one rank. Each value takes about 32 bytes in all.
const MOST_VALUES: f64 = 5e8;

/// Carries tracers through a basin with seamounts and convection, with third-order advection and the limiter
#[derive(Parser)]
#[command(name = "distributed", allow_negative_numbers = true)]
struct Flags {
    /// Columns from west to east
    #[arg(long, default_value_t = 48, value_parser = value_parser!(u16).range(1..))]
    nx: u16,
    /// Rows from south to north, at least two for each rank
    #[arg(long, default_value_t = 48, value_parser = value_parser!(u16).range(1..))]
    ny: u16,
    /// The number of levels
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u16).range(1..=4096))]
    levels: u16,
    /// The number of tracers
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..=1000))]
    tracers: u16,
    /// The number of steps
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    steps: u32,
    /// The step in seconds
    #[arg(long, default_value_t = DT, value_parser = positive)]
    dt: f64,
    /// Threads on each rank
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// Write the result as CSV: the levels of one tracer of one column in each row, with the columns in global order
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Put a NaN in this rank's state after the first step, to see how a failure ends the run
    #[arg(long, value_name = "RANK")]
    poison_rank: Option<usize>,
    /// Make this rank panic after the first step, likewise
    #[arg(long, value_name = "RANK")]
    panic_rank: Option<usize>,
}

/// Sends all tracers of the border columns to each neighbour in one message.
fn exchange(world: &SimpleCommunicator, links: &[Link], rows: &mut ArrayRef2<f64>) -> Result<(), HostError> {
    let len = rows.ncols();
    let values = rows.as_slice_mut().ok_or("the rows are not contiguous")?;
    // Even ranks start with the next rank and odd ones with the previous, so all pairs talk at once.
    for index in 0..links.len() {
        let link = &links[if world.rank() % 2 == 0 { links.len() - 1 - index } else { index }];
        let (owned, halo) = values.split_at_mut(link.receive.start * len);
        let other = world.process_at_rank(link.rank.try_into()?);
        mpi::point_to_point::send_receive_into(
            &owned[link.send.start * len..link.send.end * len],
            &other,
            &mut halo[..link.receive.len() * len],
            &other,
        );
    }
    Ok(())
}

fn total(world: &SimpleCommunicator, local: &Array1<f64>) -> Vec<f64> {
    let mut sum = vec![0.0; local.len()];
    world.all_reduce_into(&local.to_vec()[..], &mut sum[..], SystemOperation::sum());
    sum
}

/// Rank 0 writes one rank's part at a time, so that it never holds the whole.
fn write_gathered(world: &SimpleCommunicator, path: &Path, tracers: &Array3<f64>) -> Outcome {
    let own = tracers.as_slice().ok_or("the tracers are not contiguous")?;
    if world.rank() > 0 {
        world.process_at_rank(0).send(own);
        return Ok(());
    }
    let write = || {
        let mut file = BufWriter::new(File::create(path)?);
        for rank in 0..world.size() {
            let part = if rank == 0 { own.to_vec() } else { world.process_at_rank(rank).receive_vec().0 };
            part.chunks(tracers.dim().2).try_for_each(|row| file.write_all(support::csv_row(row).as_bytes()))?;
        }
        file.flush()
    };
    write().map_err(|error| format!("cannot write {}: {error}", path.display()).into())
}

fn run(flags: &Flags, world: &SimpleCommunicator, granted: Threading) -> Outcome {
    let (rank, ranks) = (usize::try_from(world.rank())?, usize::try_from(world.size())?);
    if ranks > 1 && usize::from(flags.ny) < HALO * ranks {
        return Err(format!("--ny must be at least {} for {ranks} ranks", HALO * ranks).into());
    }
    let sizes = [flags.nx, flags.ny, flags.levels.max(8), flags.tracers + 4];
    if sizes.into_iter().map(f64::from).product::<f64>() > MOST_VALUES * ranks as f64 {
        return Err("the case needs more than about 16 GB on each rank; make it smaller, or use more ranks".into());
    }
    if flags.threads > 1 && granted < Threading::Funneled {
        return Err("this MPI allows no threads beside its own; use --threads 1".into());
    }
    // The main thread is one of them, and the only one that calls MPI.
    rayon::ThreadPoolBuilder::new().num_threads(flags.threads.into()).use_current_thread().build_global()?;
    let basin = Basin::new([flags.nx.into(), flags.ny.into()], flags.levels.into(), flags.tracers.into());
    let (mut ocean, links) = (basin.part(basin.rows_of(rank, ranks))?, basin.links(rank, ranks));
    let mut stepper = ocean.stepper(&Settings::default().advection(Advection::ThirdOrder).limiter(true))?;

    let (before, started) = (total(world, &ocean.content()?), Instant::now());
    for step in 0..flags.steps {
        assert!(step != 1 || flags.panic_rank != Some(rank), "as --panic-rank asked");
        if step == 1 && flags.poison_rank == Some(rank) {
            ocean.tracers.fill(f64::NAN);
        }
        ocean.with_flow(flags.dt, |tracers, thickness, flow| {
            stepper.step_with_halo(tracers, thickness, &flow, |rows| exchange(world, &links, rows))
        })?;
    }
    let (after, seconds) = (total(world, &ocean.content()?), started.elapsed().as_secs_f64());
    flags.output.iter().try_for_each(|path| write_gathered(world, path, &ocean.tracers))?;
    if rank == 0 {
        println!(
            "Distributed basin: {} steps on {} × {} columns and {ranks} rank(s) in {seconds:.3} s",
            flags.steps, flags.nx, flags.ny
        );
        for (tracer, (before, after)) in before.iter().zip(after).enumerate() {
            close_budget(&format!("tracer {tracer}"), after - before, 0.0, after, flags.steps)?;
        }
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    let flags = Flags::parse();
    let Some((universe, granted)) = mpi::initialize_with_threading(Threading::Funneled) else {
        return support::exit_code(Err("MPI could not be started".into()));
    };
    let world = universe.world();
    let outcome = catch_unwind(AssertUnwindSafe(|| run(&flags, &world, granted)));
    if let Err(error) = outcome.unwrap_or_else(|_| Err("it panicked".into())) {
        // The other ranks are waiting for this one, so only an abort ends them.
        eprintln!("error on rank {}: {error}", world.rank());
        world.abort(1);
    }
    std::process::ExitCode::SUCCESS
}
