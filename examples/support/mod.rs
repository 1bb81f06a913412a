//! What the example programs share: flags, progress, output files and the closing budget.
#![allow(dead_code, reason = "each example uses a part of this")]

pub mod picture;

use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressBarIter, ProgressIterator, ProgressStyle};
use ndarray::ArrayRef2;
use phiband::tracer::{self, Advection, Report};
use std::path::Path;
use std::process::ExitCode;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Prints an error as a sentence rather than as a structure, and exits with 1.
pub fn exit_code(outcome: Outcome) -> ExitCode {
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum MethodFlag {
    /// Each column chooses
    Auto,
    Taylor,
    Rational,
    Squaring,
    Krylov,
}

impl MethodFlag {
    pub fn settings(self) -> tracer::Settings {
        let settings = tracer::Settings::default();
        match self {
            Self::Auto => settings,
            Self::Taylor => settings.method(tracer::Method::Taylor),
            Self::Rational => settings.method(tracer::Method::Rational),
            Self::Squaring => settings.method(tracer::Method::Squaring),
            Self::Krylov => settings.method(tracer::Method::Krylov),
        }
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum AdvectionFlag {
    Upwind,
    Centred,
    ThirdOrder,
}

impl From<AdvectionFlag> for Advection {
    fn from(flag: AdvectionFlag) -> Self {
        match flag {
            AdvectionFlag::Upwind => Self::Upwind,
            AdvectionFlag::Centred => Self::Centred,
            AdvectionFlag::ThirdOrder => Self::ThirdOrder,
        }
    }
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    non_negative(text).ok().filter(|&value| value > 0.0).ok_or("a positive number is needed")
}

pub fn non_negative(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value| (0.0..f64::INFINITY).contains(value)).ok_or("a number of at least 0 is needed")
}

/// The steps of `dt` that cover `duration`.
pub fn step_count(duration: f64, dt: f64) -> Outcome<u32> {
    u32::try_from((duration / dt).round().max(1.0) as u64).map_err(|_| "the run would take more than 2³² steps".into())
}

/// Counts from 0, with a bar if standard error is a terminal.
pub fn with_progress(steps: u32) -> ProgressBarIter<std::ops::Range<u32>> {
    let style =
        ProgressStyle::with_template("{wide_bar} {pos}/{len} steps, {eta} left").expect("the template is valid");
    (0..steps).progress_with(ProgressBar::new(steps.into()).with_style(style))
}

/// One line, in digits that read back exactly.
pub fn csv_row<'a>(values: impl IntoIterator<Item = &'a f64>) -> String {
    values.into_iter().map(|value| format!("{value:?}")).collect::<Vec<_>>().join(",") + "\n"
}

/// Writes a (columns, levels) field with a row for each level.
pub fn write_csv(path: &Path, field: &ArrayRef2<f64>) -> Outcome {
    let rows = field.columns().into_iter().map(csv_row);
    std::fs::write(path, rows.collect::<String>())
        .map_err(|error| format!("cannot write {}: {error}", path.display()).into())
}

pub fn print_cfl(report: &Report) {
    println!("CFL numbers       {:.2} horizontal, {:.2} vertical", report.horizontal_cfl, report.vertical_cfl);
    println!("stability         {:.2} of the longest step that is sure to be stable", report.stability);
}

pub fn print_report(report: &Report) {
    use tracer::Method::{Krylov, Rational, Squaring, Taylor};
    let used = [Taylor, Rational, Squaring, Krylov].into_iter().filter(|&method| report.columns_using(method) > 0);
    let methods: Vec<_> = used.map(|method| format!("{method:?} {}", report.columns_using(method))).collect();
    print_cfl(report);
    println!("columns by method {}", methods.join(", "));
}

/// Prints how far `change` is from `inputs`, relative to `scale`, and fails above 1e-13 for each step.
pub fn close_budget(name: &str, change: f64, inputs: f64, scale: f64, steps: u32) -> Outcome {
    let residual = (change - inputs).abs() / scale.abs().max(f64::MIN_POSITIVE);
    println!(
        "{name:<17} content changed by {change:+.4e}, inputs were {inputs:+.4e}, relative residual {residual:.1e}"
    );
    if residual <= 1e-13 * f64::from(steps) {
        Ok(())
    } else {
        Err(format!("the budget of {name} does not close").into())
    }
}
