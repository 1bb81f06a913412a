//! Shift and invert, for a stiff Hermitian operator that can solve.
//!
//! With the spectrum of tA to the left of ω, that of Z = (I − (tA − ω)/pole)⁻¹ lies in (0, 1], whatever the norm. There
//! φ_k is a smooth function of Z, and its Chebyshev series takes about 40 terms. No polynomial in it can lengthen a
//! vector, so one that does shows that ω was too low.

use super::arnoldi::length;
use super::augmented::Augmented;
use super::{Report, Settings};
use crate::banded::{Banded, Lu};
use crate::costs;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::orders::INVERSE_FACTORIAL;
use crate::scalar::{Scalar, phi_wide};
use crate::simd::{LANES, Lane};
use ndarray::ArrayViewMut1;
use std::f64::consts::PI;

/// The distance of the pole from the spectrum, which suits about 40 terms.
const POLE: f64 = 24.0;
const TERMS: usize = 64;
const TYPICAL_SOLVES: f64 = 40.0;
/// An ω this far beyond the growth of the solution cancels away little of the series.
pub(super) const HARMLESS_BOUND: f64 = 6.0;
/// The sums stay finite in single precision up to this ω.
pub(super) const LARGEST_BOUND: f64 = 60.0;
/// The most bytes that a matrix may take to factor itself.
const LARGEST_FACTORS: f64 = (1u64 << 30) as f64;

/// Room for a matrix to factor itself.
#[derive(Clone, Debug, Default)]
pub struct Factors<T> {
    matrix: Banded<T>,
    lu: Lu<T>,
}

impl<T: Scalar> Factors<T> {
    /// Factors A − shift·I, unless that and the solves cost more than `budget` entries of products for each row.
    pub(super) fn factor(
        &mut self,
        n: usize,
        reach: usize,
        budget: f64,
        shift: f64,
        entry: impl Fn(usize, usize) -> T,
    ) -> Result<bool> {
        let width = reach as f64;
        let cost = costs::ELIMINATION.at(width * width) + TYPICAL_SOLVES * costs::SUBSTITUTION.at(width);
        if cost > budget || 5.0 * width * (n * size_of::<T>()) as f64 > LARGEST_FACTORS {
            return Ok(false);
        }
        self.matrix.reset(n, reach, reach)?;
        for row in 0..n {
            for column in row.saturating_sub(reach)..n.min(row + reach + 1) {
                self.matrix[(row, column)] = entry(row, column) - T::of_real(if row == column { shift } else { 0.0 });
            }
        }
        match self.lu.factor(&self.matrix) {
            Err(Error::Singular { .. } | Error::Overflow { .. }) => Ok(false),
            result => result.map(|()| true),
        }
    }
}

/// The Chebyshev coefficients of φ_k as a function of 2Z − 1, with the first halved.
fn coefficients(k: usize, right: f64) -> [f64; TERMS] {
    let mut sums = [0.0; TERMS];
    for node in 0..TERMS {
        let (sin, cos) = (PI * (node as f64 + 0.5) / TERMS as f64).sin_cos();
        let value = phi_wide(k, (right - POLE * (sin / (1.0 + cos)).powi(2)).into()).re * 2.0 / TERMS as f64;
        let (mut turned, turn) = (num_complex::Complex64::ONE, num_complex::Complex64::new(cos, sin));
        for sum in &mut sums {
            *sum += value * turned.re;
            turned *= turn;
        }
    }
    sums[0] /= 2.0;
    sums
}

/// One evaluation.
pub(super) struct Inversion<'a, T> {
    pub system: &'a Augmented<'a, T>,
    pub settings: &'a Settings,
    /// ω, and about ‖tA‖.
    pub right: f64,
    pub norm: f64,
    pub factors: &'a mut Factors<T>,
}

impl<T: Scalar> Inversion<'_, T> {
    /// Sets `result` to the solution from `start`, and returns its error. `None` if the operator cannot solve, or grows
    /// more than was thought. `buffers` hold at least three vectors.
    pub fn run(
        mut self,
        start: &[Lane<T>],
        allowance: f64,
        result: &mut [Lane<T>],
        buffers: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<Option<f64>> {
        let (system, len) = (self.system, start.len());
        let terms = 1 + system.forcing.len() / len;
        let products = 6.0 * self.norm.sqrt() / terms.saturating_sub(1).max(1) as f64;
        let is_factored = match system.operator.factor_shifted(self.shift(), products, self.factors).transpose()? {
            Some(false) => return Ok(None),
            factored => factored.is_some(),
        };
        result.fill([T::zero(); LANES]);
        let strength = start.as_flattened().get(system.size).map_or(0.0, |extra| extra.magnitude());
        let forced = (system.powers + 2 - terms..).zip(system.forcing.chunks_exact(len));
        let forced = forced.map(|(k, vector)| (k, vector, strength / INVERSE_FACTORIAL[k - 1]));
        let mut error = 0.0;
        for (k, vector, weight) in [(0, start, 1.0)].into_iter().chain(forced) {
            buffers[..len].copy_from_slice(vector);
            buffers[..len].as_flattened_mut()[system.size..].fill(T::zero());
            T::kernels().scale(weight, &mut buffers[..len]);
            let Some(tail) = self.add_series(k, is_factored, allowance / terms as f64, result, buffers, report)? else {
                return Ok(None);
            };
            error += tail;
        }
        Ok(Some(error))
    }

    fn shift(&self) -> f64 {
        (self.right + POLE) / self.system.t
    }

    /// Adds φ_k(tA) times the first of `buffers` to `result`.
    fn add_series(
        &mut self,
        k: usize,
        is_factored: bool,
        allowance: f64,
        result: &mut [Lane<T>],
        buffers: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<Option<f64>> {
        let (kernels, len, system) = (T::kernels(), result.len(), self.system.unforced());
        let (mut current, rest) = buffers.split_at_mut(len);
        let (mut previous, rest) = rest.split_at_mut(len);
        let (solved, image) = rest[..2 * len].split_at_mut(len);
        let size = length(current);
        if size == 0.0 {
            return Ok(Some(0.0));
        }
        let coefficients = coefficients(k, self.right);
        // Past its rounding, the table says no more than that the terms keep falling.
        let floor = 4.0 * f64::EPSILON * coefficients[0];
        let tail =
            |from: usize| size * coefficients[from..].iter().map(|c| c.abs()).filter(|&c| c > floor).sum::<f64>();
        let terms = (1..TERMS).find(|&terms| tail(terms) <= allowance).unwrap_or(TERMS);
        previous.fill([T::zero(); LANES]);
        kernels.add_combination(current, &[T::of_real(coefficients[0])], result);
        for (j, &coefficient) in coefficients[..terms].iter().enumerate().skip(1) {
            solved.copy_from_slice(current);
            let (shift, mut x) = (self.shift(), ArrayViewMut1::from(&mut solved.as_flattened_mut()[..system.size]));
            if is_factored {
                self.factors.lu.solve_in_place(&mut x)?;
            } else if report.products >= self.settings.max_products || !system.operator.solve_shifted(shift, &mut x)? {
                return Ok(None);
            }
            report.products += 1;
            if j == 1 && !is_factored {
                self.check_solve(current, solved, image, report)?;
            }
            // Z = −(pole/t)·(A − shift·I)⁻¹, and T_(j+1) = 2·(2Z − 1)·T_j − T_(j−1).
            let twice = if j == 1 { 1.0 } else { 2.0 };
            kernels.scale(-1.0, previous);
            kernels.add_combination(solved, &[T::of_real(-2.0 * twice * POLE / system.t)], previous);
            kernels.add_combination(current, &[T::of_real(-twice)], previous);
            std::mem::swap(&mut current, &mut previous);
            let grown = length(current) / size;
            if grown.is_nan() || grown > 1.5 {
                return Ok(None);
            }
            kernels.add_combination(current, &[T::of_real(coefficient)], result);
        }
        Ok(Some(tail(terms)))
    }

    /// Checks the residual of a caller's solve.
    fn check_solve(
        &self,
        given: &[Lane<T>],
        solved: &[Lane<T>],
        residual: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<()> {
        let (kernels, t) = (T::kernels(), self.system.t);
        report.products += usize::from(self.system.unforced().apply(1.0, solved, residual)?);
        kernels.add_combination(solved, &[T::of_real(-(self.right + POLE))], residual);
        kernels.add_combination(given, &[T::of_real(-t)], residual);
        let allowed = self.settings.tolerance_for::<T>() + 64.0 * T::PRECISION * (1.0 + self.norm / POLE);
        let is_right = kernels.max_magnitude(residual.as_flattened())
            <= allowed * t.abs() * kernels.max_magnitude(given.as_flattened());
        if is_right { Ok(()) } else { Err(Error::FalseDeclaration { claim: "its shifted solve, to the tolerance" }) }
    }
}
