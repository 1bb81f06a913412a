//! Runs `benches/scipy_peers.py` with the interpreter in `PHIBAND_PYTHON`.

use crate::programs::Outcome;
use ndarray::Array1;
use std::io::Write;
use std::process::{Command, Stdio};

/// exp(A)·b and the error that the iterative methods should reach.
pub struct Problem<'a> {
    pub entries: Vec<(usize, usize, f64)>,
    pub b: &'a Array1<f64>,
    pub expected: &'a Array1<f64>,
    pub target: f64,
}

pub fn entries(a: &phiband::Banded<f64>) -> Vec<(usize, usize, f64)> {
    let phiband::Bandwidths { lower, upper } = a.bandwidths();
    let row = |row: usize| {
        (row.saturating_sub(lower)..a.size().min(row + upper + 1)).map(move |column| (row, column, a[(row, column)]))
    };
    (0..a.size()).flat_map(row).filter(|entry| entry.2 != 0.0).collect()
}

/// The time and the error of each method, or nothing if the variable is not set.
pub fn measure(problem: &Problem<'_>, methods: &[&str]) -> Outcome<Vec<[f64; 2]>> {
    let Some(python) = std::env::var_os("PHIBAND_PYTHON") else { return Ok(Vec::new()) };
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/scipy_peers.py");
    let mut child = Command::new(python).arg(script).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let Problem { entries, b, expected, target } = problem;
    let message = serde_json::json!({ "entries": entries, "b": b.to_vec(), "expected": expected.to_vec(), "target": target, "methods": methods });
    child.stdin.take().ok_or("no pipe")?.write_all(message.to_string().as_bytes())?;
    Ok(serde_json::from_slice(&child.wait_with_output()?.stdout)?)
}
