//! One step of the exponential Adams method (Hochbruck and Ostermann, 2011), with a corrector.
//!
//! Write F = J·y + g, and let the polynomial through the last q values of g be g_n + Σ_m c_m·θ^m. Then
//!
//! ```text
//! predictor   y* = y_n + h·φ₁(hJ)·F_n + h·Σ_m m!·φ_(m+1)(hJ)·c_m
//! corrector   y_(n+1) = y* + γh·(I − γhJ)⁻¹·δ
//! ```
//!
//! where δ is by how much the polynomial misses g(y*), and γ is Adams' error constant. The exact corrector would take a
//! second sum of φ-functions. Ours takes one real solve, and agrees with it both at hJ = 0 and in the stiff limit. The
//! correction also serves as the estimate of the error, which it overstates.

use super::equation::Equation;
use super::history::{DEPTH, History, error_constant};
use super::jacobian::{Differentiator, Point};
use super::linear::{Demand, FALLOFF, Linear};
use super::vector::Vector;
use crate::MAX_ORDER;
use crate::banded::Bandwidths;
use crate::error::{Error, Result};
use crate::scalar::Scalar;

/// The share of the tolerance that φ may take, and the share that it is prepared for.
const PHI_SHARE: f64 = 0.25;
const PHI_MARGIN: f64 = 0.25;
const LOOSEST_PHI: f64 = 1e-3;
/// A plan also serves this many more points than are in use.
const SPARE_ORDERS: usize = 2;
/// A change of the state rounds to this many times ε, or to the floor of the rational action.
const CHANGE_ROUNDING: f64 = 4.0;
const ACTION_FLOOR: f64 = 1e-13;

/// A step is rejected above this contraction.
const DIVERGENCE: f64 = 0.4;
/// It is not measured if the correction is below this share of the tolerance, or so many times ε.
const NEGLIGIBLE: f64 = 1e-6;
const NOISE: f64 = 4096.0;

/// A step to try.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    pub h: f64,
    /// The time at its end.
    pub end: f64,
    /// q, the values of g that the predictor uses.
    pub points: usize,
}

/// How a step went. Errors are in units of the tolerance.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    pub error: f64,
    /// The size of the correction over what it would be without stiffness.
    pub damping: f64,
    /// By how much a second correction would be smaller. It grows as J ages.
    pub contraction: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Adams<T: Scalar> {
    pub relative_tolerance: f64,
    pub absolute_tolerances: Vector<f64>,
    /// The inverse tolerances at the last state that was tried.
    pub weights: Vector<f64>,
    pub y: Vector<T>,
    pub f: Vector<T>,
    pub history: History<T>,
    pub linear: Linear<T>,
    pub differentiator: Differentiator<T>,
    pub factorisations: usize,
    /// The vectors that φ₁, φ₂, … act on.
    pub terms: [Vector<T>; MAX_ORDER],
    pub correction: Vector<T>,
    /// The state that is tried. After a step, the one that it started from.
    pub other: Vector<T>,
    /// y* − y_n, and J times it.
    change: Vector<T>,
    image: Vector<T>,
    /// F at the predicted and at the corrected state.
    slopes: [Vector<T>; 2],
    pub scratch: [Vector<T>; 2],
}

impl<T: Scalar> Adams<T> {
    pub fn reset(&mut self, n: usize, bandwidths: Bandwidths) -> Result<()> {
        self.factorisations = 0;
        self.absolute_tolerances.reset(n)?;
        self.weights.reset(n)?;
        self.history.reset(n)?;
        self.differentiator.reset(n)?;
        self.linear.matrix.reset(n, bandwidths.lower, bandwidths.upper)?;
        let single =
            [&mut self.y, &mut self.f, &mut self.correction, &mut self.other, &mut self.change, &mut self.image];
        single
            .into_iter()
            .chain(&mut self.terms)
            .chain(&mut self.slopes)
            .chain(&mut self.scratch)
            .try_for_each(|vector| vector.reset(n))
    }

    pub fn weigh_state(&mut self) {
        self.y.weigh(&self.absolute_tolerances, self.relative_tolerance, &mut self.weights);
    }

    /// Takes J anew at the current state.
    pub fn linearise(&mut self, equation: &mut Equation<'_, T>, t: f64) -> Result<()> {
        let point = Point { t, y: &self.y, f: &self.f, absolute_tolerances: &self.absolute_tolerances };
        self.differentiator.run(equation, point, self.linear.matrix.bandwidths())?;
        let difference = self.linear.replace(&mut self.differentiator.jacobian.band)?;
        self.history.relinearise(difference, self.scratch.each_mut())
    }

    /// Takes the step if its error is at most 1. Otherwise, and after a failure, the state and the history stay.
    pub fn attempt(&mut self, equation: &mut Equation<'_, T>, step: Step) -> Result<Outcome> {
        let Step { h, end, points } = step;
        self.predict(step)?;
        let [predicted, corrected] = &mut self.slopes;
        equation.evaluate(end, &self.other, predicted)?;
        self.linear.matrix.mul_vector_into(&self.change.view(), &mut self.image.view_mut())?;

        let gamma = error_constant((0..points).map(|i| self.history.age(i, h)));
        let [defect, residual] = &mut self.scratch;
        let mut sum = [(0.0, &self.f); DEPTH + 2];
        sum[..3].copy_from_slice(&[(gamma * h, predicted), (-gamma * h, &self.f), (-gamma * h, &self.image)]);
        for j in 1..points {
            sum[2 + j] = (-gamma * h * self.history.basis(j, h), self.history.remainder(j));
        }
        defect.mix(&sum[..2 + points]);
        let undamped = defect.weighted_norm(&self.weights);
        if undamped.is_nan() {
            return Err(Error::Overflow { what: "the step" });
        }
        self.correction.copy_from(defect);
        self.linear.factor_near(gamma * h)?;
        self.linear.damp(&mut self.correction)?;
        let size = self.correction.weighted_norm(&self.weights);
        // A state that falls by many decades in one step would drown in the rounding of its change.
        let rounding = (CHANGE_ROUNDING * T::PRECISION + ACTION_FLOOR) * self.change.weighted_norm(&self.weights);
        let mut outcome =
            Outcome { error: size.max(rounding), damping: size / undamped.max(f64::MIN_POSITIVE), contraction: 0.0 };
        if outcome.error > 1.0 || size.is_nan() {
            return Ok(outcome);
        }

        self.other.mix(&[(1.0, &self.change), (1.0, &self.correction), (1.0, &self.y)]);
        equation.evaluate(end, &self.other, corrected)?;
        // J times the correction is (correction − defect)/shift.
        let inverse_shift = 1.0 / self.linear.shift;
        residual.mix(&[
            (1.0, corrected),
            (-1.0, predicted),
            (-inverse_shift, &self.correction),
            (inverse_shift, defect),
        ]);
        if size > NEGLIGIBLE.max(NOISE * T::PRECISION / self.relative_tolerance) {
            outcome.contraction = (gamma * h).abs() * residual.weighted_norm(&self.weights) / undamped;
        }
        // The correction then understates the error, and components below their absolute tolerance go unstable.
        if outcome.contraction > DIVERGENCE {
            outcome.error = outcome.contraction / DIVERGENCE;
            return Ok(outcome);
        }

        defect.mix(&[(1.0, predicted), (-1.0, &self.f), (-1.0, &self.image), (1.0, residual)]);
        residual.mix(&[(1.0, &self.change), (1.0, &self.correction)]);
        self.history.push(h, residual, defect, points + 1);
        std::mem::swap(&mut self.y, &mut self.other);
        std::mem::swap(&mut self.f, corrected);
        Ok(outcome)
    }

    /// Sets `terms`, `change`, `other` and `weights`.
    fn predict(&mut self, step: Step) -> Result<()> {
        let Step { h, points, .. } = step;
        let polynomials = self.history.polynomials(points - 1, h);
        self.terms[0].mix(&[(h, &self.f)]);
        let mut factorial = 1.0;
        for m in 1..points {
            factorial *= m as f64;
            let mut sum = [(0.0, &self.f); DEPTH];
            for j in m..points {
                sum[j] = (h * factorial * polynomials[j][m], self.history.remainder(j));
            }
            self.terms[m].mix(&sum[m..points]);
        }
        let mut scale = self.scale_of_terms(points)?;
        // The first pass guesses the tolerance of φ from the old state. The second checks it on the new one.
        for is_guess in [true, false] {
            let demand = Demand { h, highest_order: points, tolerance: self.phi_tolerance(scale) };
            if !self.linear.exponential.serves(demand) {
                self.factorisations += 1;
                let highest_order = (points + SPARE_ORDERS).min(MAX_ORDER);
                self.linear.prepare(Demand { highest_order, tolerance: PHI_MARGIN * demand.tolerance, ..demand })?;
            } else if !is_guess {
                break;
            }
            self.linear.exponential.sum(&self.terms[..points], &mut self.change, &mut self.linear.workspace)?;
            self.other.mix(&[(1.0, &self.y), (1.0, &self.change)]);
            if self.other.norm().is_nan() {
                return Err(Error::Overflow { what: "the state" });
            }
            self.other.weigh(&self.absolute_tolerances, self.relative_tolerance, &mut self.weights);
            scale = scale.max(self.change.norm());
        }
        Ok(())
    }

    /// What the tolerance of φ is relative to.
    pub fn scale_of_terms(&self, points: usize) -> Result<f64> {
        let mut factor = 1.0 / FALLOFF;
        let mut scale = 0.0;
        for (term, k) in self.terms[..points].iter().zip(1..) {
            factor *= FALLOFF / f64::from(k);
            scale += factor * term.norm();
        }
        if scale.is_finite() { Ok(scale) } else { Err(Error::Overflow { what: "the step times the right-hand side" }) }
    }

    pub fn phi_tolerance(&self, scale: f64) -> f64 {
        (PHI_SHARE / (scale * self.weights.norm())).min(LOOSEST_PHI)
    }

    /// The error that equal steps of `h` with so many `points` would have, from the history after a step.
    pub fn error_with(&mut self, points: usize, h: f64, damping: Option<f64>) -> Result<f64> {
        let difference = self.history.remainder(points);
        let size = match damping {
            Some(damping) => damping * difference.weighted_norm(&self.weights),
            None => {
                self.scratch[0].copy_from(difference);
                self.linear.damp(&mut self.scratch[0])?;
                self.scratch[0].weighted_norm(&self.weights)
            }
        };
        let evenness: f64 = (1..=points).map(|i| i as f64 / self.history.age(i, h)).product();
        Ok(error_constant((0..points).map(|i| i as f64)) * h.abs() * evenness * size)
    }
}
