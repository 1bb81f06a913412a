//! Every figure in `docs/performance.md`. Name sections to run only those:
//!
//! ```sh
//! cargo bench --features peers -- peers bandwidth
//! ```

#[path = "../../examples/cases/mod.rs"]
mod cases;
#[path = "../../examples/support/mod.rs"]
mod programs;
#[allow(dead_code, unused_imports, unused_macros, reason = "the benchmarks use a part of the tests' references")]
#[path = "../../tests/suite/support/mod.rs"]
mod support;

mod bandwidth;
mod baselines;
mod choice;
mod kernels;
mod operators;
mod paper;
#[cfg(feature = "peers")]
mod peers;
mod plot;
mod precision;
mod reduction;
mod scaling;
#[cfg_attr(not(feature = "peers"), allow(dead_code, reason = "a part of it serves the section `peers`"))]
mod scipy;
mod solver;
mod sweep;
mod timing;
mod wide;

use phiband::Banded;
use programs::Outcome;

type Section = fn() -> Outcome;

const SECTIONS: &[(&str, Section)] = &[
    #[cfg(feature = "peers")]
    ("peers", peers::run),
    ("operators", operators::run),
    ("sweep", sweep::run),
    ("wide", wide::run),
    ("reduction", reduction::run),
    ("solver", solver::run),
    ("kernels", kernels::run),
    ("bandwidth", bandwidth::run),
    ("choice", choice::run),
    ("paper", paper::run),
    ("precision", precision::run),
    ("scaling", scaling::run),
];

/// Tridiagonal columns of 100 layers, with ‖A‖₁ = 37, 9.8, 0.9 and 3600.
fn columns() -> [(&'static str, Banded<f64>); 4] {
    [("strong flow", 18.6, 0.0075), ("moderate", 4.89, 0.0075), ("quiet", 0.42, 0.0075), ("convecting", 0.0, 900.0)]
        .map(|(name, flow, diffusion)| (name, support::column(100, flow, diffusion)))
}

fn run() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.iter().any(|argument| argument == kernels::CHILD_FLAG) {
        return kernels::report_to_parent();
    }
    // `cargo test --benches` runs this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let wanted: Vec<&String> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    let names: Vec<&str> = SECTIONS.iter().map(|&(name, _)| name).collect();
    if let Some(unknown) = wanted.iter().find(|wanted| !names.contains(&wanted.as_str())) {
        return Err(format!(
            "there is no section {unknown}; there are {} (peers needs --features peers)",
            names.join(", ")
        )
        .into());
    }
    println!("SIMD registers of {} bits; one thread unless a table says otherwise", phiband::simd_bits());
    rayon::ThreadPoolBuilder::new().num_threads(1).build()?.install(|| {
        let mut chosen =
            SECTIONS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name));
        chosen.try_for_each(|(_, section)| section())
    })
}

fn main() -> std::process::ExitCode {
    programs::exit_code(run())
}
