//! The coefficients of φ_k in the Faber polynomials of an ellipse.
//!
//! With Y = (z − centre)/capacity and q the eccentricity, P₀ = 1, P₁ = Y/2 and P_(j+1) = Y·P_j + q·P_(j−1). These are
//! Chebyshev's polynomials, scaled to size 1 on the ellipse. Then φ_k = f₀/2 + Σ_(j≥1) f_j·P_j.
//!
//! For exp the f_j are Bessel functions, found by Miller's backward recurrence. Each higher order is the one before it
//! divided by z. That keeps the smallest coefficients accurate, but each division can amplify the rounding in the large ones
//! by the length of the ellipse. One division costs no more than the rounding of the matrix does. From order 2 on, the
//! result is compared with a Fourier transform of the values of φ_k on the ellipse, which amplifies nothing.

use super::ellipse::Ellipse;
use super::fourier::Fourier;
use crate::error::{Result, try_resize};
use crate::number::Arithmetic;
use crate::number::orders::{INVERSE_FACTORIAL, Orders, PerOrder};
use crate::scalar::phi_wide;
use num_complex::Complex64;

/// The table runs on until the terms are smaller than was asked for by e to this power, so that the backward recurrences
/// have forgotten their starting values where the terms matter. Tuned.
const TABLE_MARGIN: f64 = 25.0;
/// Each division by z adds this much to [`TABLE_MARGIN`]. Tuned.
const TABLE_MARGIN_PER_ORDER: f64 = 3.0;
/// Division is taken to be accurate beyond the last coefficient of exp that is larger than this. Tuned.
const TAIL_OF_EXP: f64 = 1e-6;
/// Miller's recurrence is scaled down when a value passes this, well before it could overflow. Tuned.
const MILLER_CEILING: f64 = 1e200;
/// The factor by which Miller's recurrence is scaled down. Derived: it is the inverse of [`MILLER_CEILING`].
const MILLER_RESCALING: f64 = 1e-200;
/// The rounding of the transform on a small ellipse, in units of ε times the largest value of φ_k. Tuned.
const TRANSFORM_ROUNDING: f64 = 16.0;

#[derive(Clone, Debug, Default)]
pub(crate) struct FaberSeries {
    /// For each order from 0, `stride` coefficients.
    coefficients: Vec<Complex64>,
    stride: usize,
    /// How many coefficients each order needs.
    terms: PerOrder<usize>,
    /// How many leading coefficients of each order were compared with the transform.
    compared: PerOrder<usize>,
    fourier: Fourier,
}

impl FaberSeries {
    /// Fills the rows of exp and of the `orders`, until their terms are below e^(−digits).
    pub fn tabulate(&mut self, orders: Orders, ellipse: &Ellipse, digits: f64) -> Result<()> {
        let highest = orders.highest;
        let inverse_capacity = 1.0 / ellipse.capacity();
        let eccentricity = ellipse.eccentricity();
        self.stride =
            ellipse.degree(digits + TABLE_MARGIN + TABLE_MARGIN_PER_ORDER * highest as f64) as usize + highest + 4;
        self.compared = PerOrder::default();
        self.coefficients.clear();
        try_resize(&mut self.coefficients, (highest + 1) * self.stride, Complex64::ZERO)?;

        let exp = &mut self.coefficients[..self.stride];
        let mut next = 1.0;
        let mut after_next = 0.0;
        // The series at the right end of the ellipse is (f₀ + Σ_(j≥1) f_j·(1 + (−q)^j))/2, and its known value fixes the scale.
        // The plain sum is Σ f_j and the weighted sum is Σ f_j·(−q)^j, both from j = 0.
        let mut plain_sum = 0.0;
        let mut weighted_sum = 0.0;
        for j in (0..exp.len()).rev() {
            let value = (j + 1) as f64 * inverse_capacity * next - eccentricity * after_next;
            exp[j].re = value;
            after_next = next;
            next = value;
            plain_sum += value;
            weighted_sum = value - eccentricity * weighted_sum;
            if value.abs() > MILLER_CEILING {
                exp[j..].iter_mut().for_each(|coefficient| coefficient.re *= MILLER_RESCALING);
                for running in [&mut next, &mut after_next, &mut plain_sum, &mut weighted_sum] {
                    *running *= MILLER_RESCALING;
                }
            }
        }
        let factor = (ellipse.centre + ellipse.real).exp();
        let inverse_total = 2.0 / (plain_sum + weighted_sum - next);
        for coefficient in exp {
            *coefficient = factor * (coefficient.re * inverse_total);
        }

        let centre = ellipse.centre * inverse_capacity;
        for k in 1..=highest {
            let (below, row) = self.coefficients[(k - 1) * self.stride..].split_at_mut(self.stride);
            let mut next = Complex64::ZERO;
            let mut after_next = Complex64::ZERO;
            for (coefficient, below) in row[..self.stride - 1].iter_mut().zip(&below[1..]).rev() {
                *coefficient = below * inverse_capacity + after_next * eccentricity - centre * next;
                after_next = next;
                next = *coefficient;
            }
        }
        (orders.lowest.max(2)..=highest).try_for_each(|k| self.correct(k, ellipse))
    }

    /// Replaces the large coefficients of order k by those of the transform, if division has spoilt them.
    fn correct(&mut self, k: usize, ellipse: &Ellipse) -> Result<()> {
        let head = self.whole_row(0).iter().rposition(|term| term.magnitude() > TAIL_OF_EXP).map_or(1, |last| last + 1);
        // With fewer points, the terms in negative powers of w would alias onto the first `head` coefficients.
        let points = (head + self.stride).next_power_of_two();
        let point = |w: Complex64| ellipse.centre + Complex64::new(ellipse.real * w.re, ellipse.imaginary * w.im);
        let halves = self.fourier.coefficients(points, |w| phi_wide(k, point(w)))?;
        let row = &mut self.coefficients[k * self.stride..][..head];
        let distance: f64 = row.iter().zip(halves).map(|(divided, half)| (divided - 2.0 * half).magnitude()).sum();
        let largest_value = phi_wide(k, (ellipse.centre.re + ellipse.real).into()).re;
        let rounding = f64::EPSILON * (TRANSFORM_ROUNDING + ellipse.capacity()) * largest_value;
        if distance > rounding {
            row.iter_mut().zip(halves).for_each(|(coefficient, half)| *coefficient = 2.0 * half);
        }
        self.compared[k] = head;
        Ok(())
    }

    /// Drops the terms of order k whose moduli sum to at most `allowance`, and returns that sum.
    pub fn truncate(&mut self, k: usize, allowance: f64) -> f64 {
        let row = &self.coefficients[k * self.stride..][..self.stride];
        let mut terms = row.len();
        let mut tail = 0.0;
        while terms > 1 && tail + row[terms - 1].magnitude() <= allowance {
            terms -= 1;
            tail += row[terms].magnitude();
        }
        self.terms[k] = terms;
        tail
    }

    /// The size that the rounding of coefficient `j` of order k is relative to. Among the leading coefficients, neither repeated
    /// division nor the transform gives a small one more accurately than a large one. That matters for a mode off the ellipse.
    pub fn rounding_scale(&self, k: usize, j: usize) -> f64 {
        let size = self.whole_row(k)[j].magnitude();
        if j < self.compared[k] { size.max(INVERSE_FACTORIAL[k]) } else { size }
    }

    /// All coefficients of an order.
    pub fn whole_row(&self, k: usize) -> &[Complex64] {
        &self.coefficients[k * self.stride..][..self.stride]
    }

    /// The coefficients of an order that was truncated.
    pub fn row(&self, k: usize) -> &[Complex64] {
        &self.coefficients[k * self.stride..][..self.terms[k]]
    }
}

#[cfg(test)]
mod tests {
    use super::{Ellipse, FaberSeries};
    use crate::number::orders::{MAX_ORDER, Orders};
    use crate::scalar::phi_wide;
    use num_complex::Complex64;

    /// Sums the truncated series at points of the ellipse, where P_j = (w^j + (−q/w)^j)/2, and compares with φ_k. The error is
    /// analytic, so it is smaller inside the ellipse than on it.
    fn check(ellipse: Ellipse) {
        let mut series = FaberSeries::default();
        for accuracy in [1e-5, 1e-10, 1e-17] {
            series.tabulate(Orders { lowest: 0, highest: MAX_ORDER }, &ellipse, -f64::ln(accuracy)).unwrap();
            for k in 0..=MAX_ORDER {
                let largest_value = phi_wide(k, (ellipse.centre.re + ellipse.real).into()).re;
                // The rounding of the angle alone moves z by up to about 8ε times the capacity.
                let rounding = 16.0 * f64::EPSILON * (16.0 + ellipse.capacity()) * largest_value;
                let tail = series.truncate(k, accuracy * largest_value);
                assert!(tail <= accuracy * largest_value);
                // The points include both ends of both axes.
                for point in 0..24 {
                    let angle = std::f64::consts::TAU * f64::from(point) / 24.0;
                    let z =
                        ellipse.centre + Complex64::new(ellipse.real * angle.cos(), ellipse.imaginary * angle.sin());
                    let mut sum = series.row(k)[0] / 2.0;
                    for (j, coefficient) in (1..).zip(&series.row(k)[1..]) {
                        let power = Complex64::cis(std::f64::consts::TAU * f64::from(point * j % 24) / 24.0);
                        sum += coefficient * (power + (-ellipse.eccentricity()).powi(j) * power.conj()) / 2.0;
                    }
                    let error = (sum - phi_wide(k, z)).norm();
                    assert!(
                        error <= tail + rounding,
                        "{error:e} > {tail:e} + {rounding:e} for φ_{k}({z}) on {ellipse:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn the_series_is_within_its_bound_on_real_segments() {
        for (low, high) in [(-0.01, 0.0), (-1.0, 2.0), (-50.0, 0.0), (-1e4, 0.0)] {
            check(Ellipse::segment(low, high, false));
        }
    }

    #[test]
    fn the_series_is_within_its_bound_on_imaginary_segments() {
        for (low, high) in [(-1.0, 1.0), (-300.0, 300.0), (-10.0, 40.0)] {
            check(Ellipse::segment(low, high, true));
        }
    }

    /// Division by z amplifies rounding most on such a segment.
    #[test]
    fn the_series_is_within_its_bound_on_a_long_imaginary_segment_that_ends_at_the_origin() {
        check(Ellipse::segment(0.0, 2000.0, true));
        check(Ellipse::segment(-2000.0, 0.0, true));
    }

    #[test]
    fn the_series_is_within_its_bound_on_ellipses() {
        check(Ellipse { centre: Complex64::new(-3.0, 0.0), real: 4.0, imaginary: 4.0, overshoot: 1.0 });
        check(Ellipse { centre: Complex64::new(-100.0, 5.0), real: 102.0, imaginary: 20.0, overshoot: 2.0 });
        check(Ellipse { centre: Complex64::new(-2.0, -30.0), real: 3.0, imaginary: 80.0, overshoot: 1.0 });
    }
}
