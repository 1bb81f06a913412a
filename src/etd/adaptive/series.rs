//! The φ-functions of an ordinary step, by a series in the solves with one real matrix.
//!
//! A step needs e(1), where de/dθ = hJ·e + d(θ) and e(0) = 0. That is Σ_m φ_(m+1)(hJ)·d^(m)(0), for the polynomial defect d. With
//! the pole p = h/σ, let Z = (I − σJ)⁻¹ and U = Z − I. The generating function of Laguerre's polynomials gives
//!
//! ```text
//! exp(θhJ) = Z^s·Σ_j L_j^(s−1)(θp)·(−U)^j
//! ```
//!
//! for any s (Nørsett, 1974, has s = 1). The series is applied to the system for e and d together, so it serves all orders at once.
//! Each term takes one solve. Its coefficients are in closed form, so the same factors serve a range of steps, and the same solves
//! give e at any θ.
//!
//! The terms of a mode that is too fast for the series vanish, whether or not that mode is damped. But |U| tends to 1 for a fast
//! mode, so the last power of U still holds all of it. The series has converged only if that power is small too.

use super::history::{Defect, MAX_DIFFERENCES, Triangle};
use super::vector::{MOST_TERMS, Sum, Vector};
use crate::action::Resolvent;
use crate::banded::Banded;
use crate::error::Result;
use crate::number::max_or_nan;
use crate::scalar::Scalar;
use std::ops::RangeInclusive;

/// The poles at which factors are used. Derived: for these, no partial sum passes 1.015 on the imaginary axis, and the usual ones hardly pass 1.
const POLES: RangeInclusive<f64> = 4.0..=7.0;
/// The pole of the step that the factors are made for. It leaves room for one growth of the step. Tuned.
const FIRST_POLE: f64 = 4.6;
/// The error is taken as this many times the last term without its coefficient. That coefficient is up to about 10. Tuned.
const LAST_TERM_WEIGHT: f64 = 40.0;
/// The error is also taken as this share of the last power of U. Each step leaves a little in the stiff modes, which must pass. Tuned.
const POWER_WEIGHT: f64 = 0.5;
/// Where a mode may grow, the error is at most this share of the state, however loose the tolerance. Tuned.
const LOOSEST_RELATIVE_ERROR: f64 = 1e-2;
/// The power s of Z, which damps the stiffest modes. Tuned: with less, the sums are stable for fewer poles.
const DAMPING_POWER: usize = 3;
/// The fewest solves of a step. Tuned.
const FEWEST_SOLVES: usize = 5;
/// The most solves of a step. Tuned.
pub(super) const MOST_SOLVES: usize = MOST_TERMS - 2;

/// I − σJ, and the solves with it that the last step made.
#[derive(Clone, Debug, Default)]
pub(super) struct Series<T: Scalar> {
    resolvent: Resolvent<T>,
    /// σ, or 0 while there are no factors.
    sigma: f64,
    /// Whether a mode may grow by more than e in a step.
    may_grow: bool,
    /// The factor on the errors of the last sum.
    strictness: f64,
    /// The pole of the last sum.
    pole: f64,
    /// The part for e of Z·U^j, for each j below `solves`.
    basis: [Vector<T::Promoted>; MOST_SOLVES],
    pub solves: usize,
    /// Twice the part for e of the latest power of U.
    power: Vector<T::Promoted>,
    scratch: [Vector<T::Promoted>; 2],
}

/// Early in the step the sum needs less damping, and has a higher order without it.
fn damping_power(theta: f64) -> usize {
    if theta < 0.5 { 1 } else { DAMPING_POWER }
}

/// The weights of Z·U^j for j below `solves`, in the series for exp(θhJ) with s = `damping_power`, where x = θp.
fn coefficients(x: f64, damping_power: usize, solves: usize) -> [f64; MOST_SOLVES] {
    let alpha = (damping_power - 1) as f64;
    let mut weights = [0.0; MOST_SOLVES];
    let mut previous = 0.0;
    let mut current = 1.0;
    // This is the recurrence of (−1)^j·L_j^(α)(x).
    for (weight, j) in weights[..=solves - damping_power].iter_mut().zip((0..).map(f64::from)) {
        *weight = current;
        current = ((x - 2.0 * j - 1.0 - alpha) * current - (j + alpha) * previous) * (1.0 / (j + 1.0));
        previous = *weight;
    }
    // Each further power of Z is a factor I + U.
    for _ in 1..damping_power {
        (1..solves).rev().for_each(|j| weights[j] += weights[j - 1]);
    }
    weights
}

/// What derivative m of the defect adds to the right-hand side of solve j, which is C(m, j)/p^(m+1). Row j holds those of solve j.
fn forcing_weights(pole: f64) -> Triangle {
    let inverse = 1.0 / pole;
    let mut weights = Triangle::default();
    weights[0][0] = inverse;
    // This is Pascal's rule.
    for m in 1..MAX_DIFFERENCES {
        weights[0][m] = inverse * weights[0][m - 1];
        (1..=m).for_each(|j| weights[j][m] = inverse * (weights[j][m - 1] + weights[j - 1][m - 1]));
    }
    weights
}

impl<T: Scalar> Series<T> {
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.forget_factors();
        self.solves = 0;
        // Most equations never need the later vectors of the basis.
        let (first, later) = self.basis.split_at_mut(MAX_DIFFERENCES);
        later.iter_mut().try_for_each(|vector| vector.reserve(n))?;
        first.iter_mut().chain(&mut self.scratch).chain([&mut self.power]).try_for_each(|vector| vector.reset(n))
    }

    pub fn forget_factors(&mut self) {
        self.sigma = 0.0;
    }

    /// Whether the factors at hand suit a step of `h`.
    pub fn serves(&self, h: f64) -> bool {
        POLES.contains(&(h / self.sigma))
    }

    /// Factors I − σJ for steps near `h`.
    pub fn factor(&mut self, jacobian: &Banded<T>, h: f64) -> Result<()> {
        self.forget_factors();
        let sigma = h / FIRST_POLE;
        self.may_grow = FIRST_POLE * self.resolvent.factor(sigma, jacobian)? > 1.0;
        self.sigma = sigma;
        Ok(())
    }

    /// Makes solves until the series converges, and returns its error in units of the tolerance. That is above 1 or NaN if the
    /// solves ran out. `weights` are the inverse tolerances.
    pub fn expand(&mut self, defect: &Defect<'_, T>, h: f64, y: &Vector<T>, weights: &Vector<f64>) -> Result<f64> {
        self.pole = h / self.sigma;
        // A step seldom needs far fewer solves than the one before, so the first look at the error can wait.
        let fewest = (defect.points + 1).max(FEWEST_SOLVES).max(self.solves * 3 / 4);
        self.power.clear();
        defect.combine(&forcing_weights(self.pole), &mut self.basis[..defect.points]);
        self.strictness = 1.0;
        let mut error = f64::NAN;
        for j in 0..MOST_SOLVES {
            if self.basis[j].len() != self.power.len() {
                self.basis[j].reset(self.power.len())?;
            }
            if j < defect.points {
                self.basis[j].add(0.5, &self.power);
            } else {
                self.basis[j].mix([(0.5, &self.power)]);
            }
            self.resolvent.solve_and_reflect(self.basis[j].lanes_mut(), self.power.lanes_mut())?;
            self.solves = j + 1;
            if j == 0 && self.may_grow {
                // A state that is far below the tolerance may be the seed of a growth, which the series must not damp.
                let size = y.weighted_norm(weights).max(self.basis[0].weighted_norm(weights));
                self.strictness = (1.0 / (LOOSEST_RELATIVE_ERROR * size)).clamp(1.0, f64::MAX);
            }
            if self.solves >= fewest {
                error = self.error(weights);
                if error <= 1.0 || error.is_nan() {
                    break;
                }
            }
        }
        Ok(error)
    }

    /// The larger of the series' last term and the last power of U, each over the share of the tolerance that it may take.
    pub fn error(&mut self, weights: &Vector<f64>) -> f64 {
        let of_power = 0.5 * self.power.weighted_norm(weights) * POWER_WEIGHT * self.strictness;
        if of_power > 1.0 {
            return of_power;
        }
        let [last_term, _] = &mut self.scratch;
        last_term.mix([1.0, 2.0, 1.0].into_iter().zip(&self.basis[self.solves - DAMPING_POWER..]));
        max_or_nan(of_power, last_term.weighted_norm(weights) * LAST_TERM_WEIGHT * self.strictness)
    }

    /// The terms of e(θ), from the solves of the last step.
    pub fn sum(&self, theta: f64) -> Sum<'_, T::Promoted> {
        let weights = coefficients(theta * self.pole, damping_power(theta), self.solves);
        Sum::of(weights.into_iter().zip(&self.basis[..self.solves]))
    }

    /// The weighted norm of Z times a `vector`.
    pub fn damped_norm(&mut self, vector: &Sum<'_, T>, weights: &Vector<f64>) -> Result<f64> {
        let [once, _] = &mut self.scratch;
        once.set(vector);
        self.resolvent.solve_and_reflect(once.lanes_mut(), self.power.lanes_mut())?;
        Ok(once.weighted_norm(weights))
    }

    /// Sets `result` to (a·Z + (1 − a)·Z²)·`vector`, where a makes that agree with (I − τJ)⁻¹ in the stiff limit.
    ///
    /// Returns the weighted norm of Z·`vector`.
    pub fn damp(&mut self, tau: f64, vector: &Vector<T>, weights: &Vector<f64>, result: &mut Vector<T>) -> Result<f64> {
        let norm = self.damped_norm(&Sum::of([(1.0, vector)]), weights)?;
        let [once, twice] = &mut self.scratch;
        twice.copy_from(once);
        self.resolvent.solve_and_reflect(twice.lanes_mut(), self.power.lanes_mut())?;
        let share = self.sigma / tau;
        result.mix([(share, &*once), (1.0 - share, twice)]);
        Ok(norm)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use num_complex::Complex64;

    /// The partial sum for exp(θz), and the two measures of its error.
    fn partial_sum(z: Complex64, pole: f64, theta: f64, solves: usize) -> (Complex64, f64) {
        let resolvent = pole / (pole - z);
        let u = resolvent - 1.0;
        let weights = coefficients(theta * pole, damping_power(theta), solves);
        let sum = resolvent * weights[..solves].iter().rev().fold(Complex64::ZERO, |sum, weight| sum * u + weight);
        let last_term = resolvent.powi(3) * u.powi(solves as i32 - 3);
        (sum, (POWER_WEIGHT * u.norm().powi(solves as i32)).max(LAST_TERM_WEIGHT * last_term.norm()))
    }

    fn poles_and_solves() -> impl Iterator<Item = (f64, usize)> {
        let poles = (0..=12).map(|i| POLES.start() + (POLES.end() - POLES.start()) * f64::from(i) / 12.0);
        poles.flat_map(|pole| (FEWEST_SOLVES..=MOST_SOLVES).map(move |solves| (pole, solves)))
    }

    #[test]
    fn the_estimate_covers_the_error_of_waves_decay_and_growth() {
        for (pole, solves) in poles_and_solves() {
            for (size, angle) in (-20..60).flat_map(|i| (0..=4).map(move |j| (1.2f64.powi(i), f64::from(j)))) {
                let wave_or_decay = Complex64::from_polar(size, std::f64::consts::PI * (0.5 + angle / 8.0));
                for (z, theta) in
                    [(wave_or_decay, 1.0), (wave_or_decay, 0.6), (wave_or_decay, 0.2), (size.min(3.0).into(), 1.0)]
                {
                    let (sum, estimate) = partial_sum(z, pole, theta, solves);
                    let error = (sum - (theta * z).exp()).norm();
                    assert!(
                        error <= 4.0 * estimate + 1e-13,
                        "{error:e} at z = {z}, θ = {theta}, p = {pole}, {solves} solves"
                    );
                }
            }
        }
    }

    #[test]
    fn no_wave_grows_by_much() {
        for (pole, solves) in poles_and_solves() {
            for frequency in (-100..400).map(|i| 1.02f64.powi(i)) {
                let (sum, _) = partial_sum(Complex64::new(0.0, frequency), pole, 1.0, solves);
                assert!(sum.norm() <= 1.015, "{} at {frequency}, p = {pole}, {solves} solves", sum.norm());
            }
        }
    }
}
