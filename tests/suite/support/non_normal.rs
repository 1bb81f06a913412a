//! Matrices that are far from normal, whose exponentials pass through a hump.

use ndarray::Array2;
use num_complex::Complex64;
use phiband::Banded;
use proptest::prelude::*;

/// Oscillators in a row, each driving the next. Near a `frequency` of 2π the hump closes again at time 1.
pub fn cascade(n: usize, frequency: f64, coupling: f64) -> Banded<Complex64> {
    Banded::from_fn(
        n,
        1,
        0,
        |row, column| if row == column { Complex64::I * frequency * row as f64 } else { coupling.into() },
    )
}

/// The same in real form, with 2 × 2 blocks.
fn real_cascade(n: usize, frequency: f64, coupling: f64) -> Banded<Complex64> {
    let complex = cascade(n, frequency, coupling);
    Banded::from_fn(2 * n, 3, 1, |row, column| {
        let z = complex[(row / 2, column / 2)];
        [[z.re, -z.im], [z.im, z.re]][row % 2][column % 2].into()
    })
}

/// `scale` times the companion matrix of (s + 1)^n.
pub fn companion(n: usize, scale: f64) -> Banded<Complex64> {
    let binomial = |j: usize| (0..j).fold(1.0, |product, i| product * (n - i) as f64 / (i + 1) as f64).round();
    Banded::from_fn(n, 1, n, |row, column| match row {
        0 => (-scale * binomial(column + 1)).into(),
        _ => (if row == column + 1 { scale } else { 0.0 }).into(),
    })
}

/// A bidiagonal matrix whose rates and couplings fall off geometrically.
fn graded(n: usize, rate: f64, coupling: f64, ratios: [f64; 2]) -> Banded<Complex64> {
    let entry = |row: usize, column: usize| match row == column {
        true => rate * ratios[0].powi(row as i32),
        false => coupling * ratios[1].powi(row as i32),
    };
    Banded::from_fn(n, 0, 1, |row, column| entry(row, column).into())
}

/// Rotates neighbouring unknowns by `angles`, and then scales them by 10 to the `exponents`.
fn transformed(a: &Banded<Complex64>, angles: &[f64], exponents: &[f64]) -> Banded<Complex64> {
    let mut dense = a.to_dense();
    for (first, angle) in (0..a.size() - 1).zip(angles) {
        let (sin, cos) = angle.sin_cos();
        let mut rotation = Array2::<Complex64>::eye(a.size());
        for (row, column, entry) in [(0, 0, cos), (0, 1, -sin), (1, 0, sin), (1, 1, cos)] {
            rotation[[first + row, first + column]] = entry.into();
        }
        dense = rotation.t().dot(&dense).dot(&rotation);
    }
    let scale = |index: usize| exponents.get(index).map_or(1.0, |exponent| 10f64.powf(*exponent));
    for ((row, column), entry) in dense.indexed_iter_mut() {
        *entry *= scale(row) / scale(column);
    }
    Banded::from_dense(&dense).unwrap()
}

/// Cascades, companions, graded bidiagonals and Jordan blocks; as they are, rotated, or badly scaled.
pub fn any() -> impl Strategy<Value = Banded<Complex64>> {
    let decades = |low: f64, high: f64| (low..high).prop_map(|exponent: f64| 10f64.powf(exponent));
    let frequency = || prop_oneof![5.9..6.6, 12.3..12.8, 0.0..8.0];
    let plain = prop_oneof![
        (2..11usize, frequency(), decades(0.5, 2.2))
            .prop_map(|(n, frequency, coupling)| cascade(n, frequency, coupling)),
        (2..6usize, frequency(), decades(0.5, 2.5))
            .prop_map(|(n, frequency, coupling)| real_cascade(n, frequency, coupling)),
        (2..10usize, decades(0.0, 2.0)).prop_map(|(n, scale)| companion(n, scale)),
        (2..10usize, -100.0..20.0, decades(0.0, 3.0), -0.2..1.0, -1.0..1.0)
            .prop_map(|(n, rate, coupling, first, second)| graded(n, rate, coupling, [first, second])),
        (2..9usize, -40.0..3.0, decades(0.5, 2.5)).prop_map(|(n, rate, coupling)| graded(n, rate, coupling, [1.0; 2])),
        phiband::strategies::Bands::default().sizes(2..=9).norms(10.0..=300.0).non_normal(),
    ];
    let angles = prop_oneof![Just(vec![]), prop::collection::vec(-3.0..3.0, 10)];
    let exponents = prop_oneof![3 => Just(vec![]), 1 => prop::collection::vec(-3.0..3.0, 10)];
    (plain, angles, exponents).prop_map(|(a, angles, exponents)| transformed(&a, &angles, &exponents))
}
