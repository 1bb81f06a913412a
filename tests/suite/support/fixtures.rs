//! The cases whose answers come from ball arithmetic, and the fields of the rotating box.

use super::{distance, size};
use ndarray::{Array1, Array2};
use num_complex::Complex64;
use phiband::Banded;
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Case {
    pub name: String,
    n: usize,
    lower: usize,
    upper: usize,
    entries: Vec<(usize, usize, f64)>,
    b: Vec<f64>,
    phi_times_b: Vec<Vec<f64>>,
    pub tolerance: f64,
}

impl Case {
    pub fn matrix(&self) -> Banded<f64> {
        let mut a = Banded::zeros(self.n, self.lower, self.upper).unwrap();
        self.entries.iter().for_each(|&(row, column, value)| a[(row, column)] = value);
        a
    }

    pub fn vector(&self) -> Array1<f64> {
        Array1::from(self.b.clone())
    }

    /// The error of x as φ_k(A)·b, on the scale of the tolerance.
    pub fn error(&self, k: usize, x: &Array1<f64>) -> f64 {
        let expected = Array1::from(self.phi_times_b[k].clone());
        distance(x, &expected) / size(&expected).max(size(&self.vector())).max(f64::MIN_POSITIVE)
    }
}

pub fn all() -> Vec<Case> {
    let cases: Vec<Case> = include_str!("../../fixtures/phi_cases.jsonl")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(cases.len(), 38);
    cases
}

/// The box after 16 predictor-corrector steps of 1.5 s with exact φ₁, as (columns, levels).
pub fn box_after_16_steps() -> Array2<f64> {
    field(include_str!("../../fixtures/box_dt1.5_steps16.csv"))
}

/// The box integrated exactly in time to 24 s.
pub fn box_exact() -> Array2<f64> {
    field(include_str!("../../fixtures/box_exact_t24.csv"))
}

fn field(csv: &str) -> Array2<f64> {
    let values = csv.lines().flat_map(|line| line.split(',')).map(|value| value.parse().unwrap());
    Array2::from_shape_vec((100, 12), values.collect()).unwrap().reversed_axes()
}

/// A matrix on which rounding is hard to control, with one column of φ₀ and of φ₁.
#[derive(Deserialize)]
pub struct HardCase {
    pub name: String,
    #[serde(rename = "type")]
    pub scalar: String,
    n: usize,
    entries: Vec<(usize, usize, f64, f64)>,
    pub column: usize,
    phi_column: [Vec<[f64; 2]>; 2],
    pub phi_norm: [f64; 2],
    pub tolerance: Option<f64>,
    pub entrywise: bool,
}

impl HardCase {
    pub fn matrix(&self) -> Banded<Complex64> {
        let mut dense = Array2::zeros((self.n, self.n));
        for &(row, column, re, im) in &self.entries {
            dense[[row, column]] = Complex64::new(re, im);
        }
        Banded::from_dense(&dense).unwrap()
    }

    pub fn expected(&self, k: usize) -> Array1<Complex64> {
        self.phi_column[k].iter().map(|&[re, im]| Complex64::new(re, im)).collect()
    }
}

pub fn hard_cases() -> Vec<HardCase> {
    let lines = include_str!("../../fixtures/hard_cases.jsonl").lines();
    let cases: Vec<HardCase> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(cases.len(), 28);
    cases
}

/// The state at the end of one of the equations in `examples/cases/equations.rs`, or of one of the public problems.
pub fn final_state(name: &str) -> ndarray::Array1<f64> {
    let path = format!("{}/tests/fixtures/solutions/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).unwrap().split_whitespace().map(|value| value.parse().unwrap()).collect()
}
