//! Quadrature of φ_k(z) = (1/2πi) ∮ e^s·s^(−k)/(s − z) ds.
//!
//! The contours are s(θ) = a·θ·cot(bθ) − c + i·d·θ, the family of Trefethen, Weideman and Schmelzer
//! (BIT, 2006), with the midpoint rule in θ. Their parameters suit the negative real axis. Ours were found
//! by a Nelder–Mead search for the least error on a half-strip, with a cap on the size of the weights.

use crate::orders::PerOrder;
use num_complex::Complex;
use std::f64::consts::PI;
use std::sync::OnceLock;

#[derive(Debug)]
pub(super) struct Contour {
    /// Poles in the upper half-plane. The others are their conjugates.
    pub poles: usize,
    /// The half-strip is Re z ≤ margin, |Im z| ≤ margin.
    pub margin: f64,
    shape: [f64; 4],
    /// k! times the largest error on 1162 points of the half-strip's boundary, in 80-bit arithmetic, rounded up.
    pub errors: PerOrder<f64>,
    /// Σ|weight/pole|: how much the sum amplifies rounding.
    pub gain: f64,
    nodes: OnceLock<Vec<Node>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub pole: Complex<f64>,
    /// One for each order.
    pub weights: PerOrder<Complex<f64>>,
}

/// From the cheapest to the dearest.
pub(super) static CONTOURS: [Contour; 5] = [
    Contour::new(
        8,
        0.5,
        [6.9419, 0.6357, 5.825, 4.7028],
        35.0,
        [3e-10, 7e-11, 3e-10, 1e-9, 6e-9, 5e-8, 3e-7, 3e-6, 2e-5],
    ),
    Contour::new(
        16,
        0.5,
        [11.01, 0.7137, 9.0745, 7.2463],
        114.0,
        [2e-16, 2e-17, 1e-17, 1e-17, 5e-17, 4e-16, 4e-15, 4e-14, 4e-13],
    ),
    Contour::new(
        16,
        2.0,
        [11.5837, 0.6165, 10.5967, 7.3737],
        600.0,
        [6e-14, 4e-14, 3e-14, 3e-14, 4e-14, 6e-14, 2e-13, 4e-13, 1e-12],
    ),
    Contour::new(
        24,
        1.0,
        [16.217, 0.6289, 18.3505, 8.2671],
        293.0,
        [2e-16, 2e-17, 4e-18, 1e-18, 1e-18, 1e-18, 1e-18, 1e-18, 3e-18],
    ),
    Contour::new(
        24,
        3.0,
        [15.4544, 0.5793, 17.1266, 8.5226],
        2082.0,
        [5e-15, 5e-16, 2e-16, 2e-16, 1e-16, 1e-16, 2e-16, 3e-16, 5e-16],
    ),
];

impl Contour {
    const fn new(poles: usize, margin: f64, shape: [f64; 4], gain: f64, errors: PerOrder<f64>) -> Self {
        Self { poles, margin, shape, errors, gain, nodes: OnceLock::new() }
    }

    /// φ_k(z) ≈ Σ weights[k]/(pole − z), over these nodes and their conjugates.
    pub fn nodes(&self) -> &[Node] {
        let [a, b, c, d] = self.shape;
        let node = |index: usize| {
            let angle = (index as f64 + 0.5) * PI / self.poles as f64;
            let (sin, cos) = (b * angle).sin_cos();
            let pole = Complex::new(a * angle * cos / sin - c, d * angle);
            let tangent = Complex::new(a * (cos - b * angle / sin) / sin, d);
            let weight = pole.exp() * tangent / Complex::new(0.0, 2.0 * self.poles as f64);
            Node { pole, weights: std::array::from_fn(|k| weight / pole.powi(k as i32)) }
        };
        self.nodes.get_or_init(|| (0..self.poles).map(node).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::orders::{INVERSE_FACTORIAL, MAX_ORDER};
    use crate::scalar::phi_wide;

    #[test]
    fn tabulated_errors_hold_down_to_rounding() {
        for contour in &CONTOURS {
            let m = contour.margin;
            let side = (0..=50).map(|i| Complex::new(m, m * f64::from(i) / 50.0));
            let top = (0..3000).map(|i| Complex::new(m + 1.0 - 1.004f64.powi(i), m));
            for (z, k) in side.chain(top).flat_map(|z| (0..=MAX_ORDER).map(move |k| (z, k))) {
                let term =
                    |node: &Node| node.weights[k] / (node.pole - z) + node.weights[k].conj() / (node.pole.conj() - z);
                let sum: Complex<f64> = contour.nodes().iter().map(term).sum();
                let error = (sum - phi_wide(k, z)).norm() / INVERSE_FACTORIAL[k];
                assert!(
                    error <= contour.errors[k] + 8.0 * contour.gain * f64::EPSILON,
                    "{contour:?}, k = {k}, z = {z}: {error:e}"
                );
            }
        }
    }
}
