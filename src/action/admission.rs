//! The test that admits the rational method.
//!
//! A real spectrum is not enough: advection can make A so far from normal that a fit on the
//! spectrum says nothing. We look for a diagonal D for which the field of values of D⁻¹AD lies in the
//! contour's half-strip. Then by Crouzeix and Palencia (2017) the error in the 2-norm is at most
//! (1 + √2)·cond(D) times the scalar error on the half-strip.

use super::problem::Problem;
use crate::error::{Result, try_resize};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use num_complex::Complex;

/// Beyond this cond(D), rounding in the solves could be amplified as well.
const LARGEST_CONDITION: f64 = 1e3;
/// The share of the margin that each pair of neighbours may leave to the skew part.
const SKEW_SHARE: f64 = 0.4;

#[derive(Clone, Debug, Default)]
pub(super) struct Admission {
    scales: Vec<f64>,
    /// Rows of an LDLᴴ factorisation, each with its inverse pivot first and then by distance from the diagonal.
    factors: Vec<Complex<f64>>,
}

impl Admission {
    /// The factor from scalar error to ∞-norm error, if tA − shift·I fits the half-strip of this `margin`.
    pub fn amplification<T: Scalar>(
        &mut self,
        problem: &Problem<'_, T>,
        shift: f64,
        margin: f64,
    ) -> Result<Option<f64>> {
        let Some(condition) = self.symmetrise(problem, SKEW_SHARE * margin)? else { return Ok(None) };
        let factor = (1.0 + std::f64::consts::SQRT_2) * condition * (problem.band.size as f64).sqrt();
        Ok(self.fits(problem, shift, margin)?.then_some(factor))
    }

    /// Scales each pair of neighbours just enough to leave it a skew part of `skew`. Weak advection thus
    /// costs nothing in cond(D), however small its diffusion. Returns cond(D).
    fn symmetrise<T: Scalar>(&mut self, problem: &Problem<'_, T>, skew: f64) -> Result<Option<f64>> {
        let band = problem.band;
        try_resize(&mut self.scales, band.size, 1.0)?;
        let (mut scale, mut smallest, mut largest) = (1.0, 1.0, 1.0);
        for row in 1..band.size {
            let [above, below] =
                [band.at(row - 1, row), band.at(row, row - 1)].map(|entry| entry.magnitude() * problem.t.abs());
            if (above - below).abs() > 2.0 * skew {
                let root = skew + (skew * skew + above * below).sqrt();
                scale *= if above > below { root / above } else { below / root };
                (smallest, largest) = (f64::min(smallest, scale), f64::max(largest, scale));
                if largest > LARGEST_CONDITION * smallest {
                    return Ok(None);
                }
            }
            self.scales[row] = scale;
        }
        Ok(Some(largest / smallest))
    }

    /// Whether the skew part has row sums within `margin`, and (margin + shift)·I minus the Hermitian
    /// part has a Cholesky factorisation. Gershgorin would be far too coarse for the second.
    fn fits<T: Scalar>(&mut self, problem: &Problem<'_, T>, shift: f64, margin: f64) -> Result<bool> {
        let (band, scales) = (problem.band, &self.scales);
        let reach = band.lower.max(band.upper);
        let width = reach + 1;
        // A ring of the last rows, and of the skew sums of the rows that are still open.
        try_resize(&mut self.factors, (width + 2) * width, Complex::ZERO)?;
        let (ring, rest) = self.factors.split_at_mut(width * width);
        let (unscaled, skews) = rest.split_at_mut(width);
        let mut slot = 0;
        for row in 0..band.size {
            let centre = band.at(row, row).widen() * problem.t;
            let mut pivot = margin + shift - centre.re;
            skews[slot].re = centre.im.abs();
            for distance in (1..=reach.min(row)).rev() {
                let (column, other) =
                    (row - distance, if slot >= distance { slot - distance } else { slot + width - distance });
                let ratio = scales[column] / scales[row];
                let lower = band.at(row, column).widen() * (0.5 * problem.t * ratio);
                let upper = band.at(column, row).widen().conj() * (0.5 * problem.t / ratio);
                let skew = (lower - upper).l1_norm();
                (skews[slot].re, skews[other].re) = (skews[slot].re + skew, skews[other].re + skew);
                let earlier = (distance + 1..=reach.min(row))
                    .map(|far| unscaled[far] * ring[other * width + far - distance].conj());
                unscaled[distance] = -(lower + upper) - earlier.sum::<Complex<f64>>();
                ring[slot * width + distance] = unscaled[distance] * ring[other * width].re;
                pivot -= unscaled[distance].norm_sqr() * ring[other * width].re;
                if skews[other].re > margin {
                    return Ok(false);
                }
            }
            if pivot.is_nan() || pivot <= 0.0 || skews[slot].re > margin {
                return Ok(false);
            }
            ring[slot * width].re = 1.0 / pivot;
            slot = if slot == reach { 0 } else { slot + 1 };
        }
        Ok(true)
    }
}
