//! One step of the exponential Adams method (Hochbruck and Ostermann, 2011), with a corrector.
//!
//! Write F = J·y + g. The method replaces g by the polynomial through its last q values, and solves the linear equation that
//! results. Let Ŷ and F̂ be the polynomials through the last q states and slopes, in θ = (t − t_n)/h. Then that solution is Ŷ + e:
//!
//! ```text
//! defect      d(θ) = h·F̂ − dŶ/dθ
//! predictor   y* = Ŷ(1) + e,  where e = Σ_m φ_(m+1)(hJ)·d^(m)(0)
//! mismatch    δ = F(y*) − F̂(1) − J·e
//! corrector   y_(n+1) = y* + γh·(I − γhJ)⁻¹·δ
//! ```
//!
//! In this form J and its φ-functions act only on small vectors. So they need little accuracy, and their rounding does not disturb
//! what F conserves.
//!
//! δ is by how much the polynomial misses g(y*), and γ is Adams' error constant. The exact corrector would take a second sum of
//! φ-functions. This one agrees with it both at hJ = 0 and in the stiff limit. The correction also serves as an estimate of the
//! error, and is usually too large.

use super::chord::{Chord, ChordSampler};
use super::clock::Instant;
use super::equation::Equation;
use super::false_stiffness::{StepEnd, StiffnessTest};
use super::history::{History, error_constant};
use super::long_step::{Demand, LongStep};
use super::series::Series;
use super::vector::{Sum, Vector};
use crate::banded::{Banded, Bandwidths};
use crate::error::{Error, Result};
use crate::scalar::Scalar;

/// The relative rounding error of a step's change in the state, in units of ε. Tuned.
const CHANGE_ROUNDING: f64 = 4.0;
/// A step is rejected if its [contraction](TrialResult::contraction) is above this. Tuned.
pub(super) const LARGEST_CONTRACTION: f64 = 0.4;
/// The contraction is not measured if the correction is below this share of the tolerance. Tuned.
pub(super) const SMALLEST_MEASURED_CORRECTION: f64 = 1e-6;
/// A correction below this many times ε, relative to the state, is too noisy to give a contraction. Tuned.
const CORRECTION_NOISE: f64 = 4096.0;
/// Raising a component to zero counts as an error of this many times the rise, because such errors all have one sign. Tuned.
const NEGATIVE_WEIGHT: f64 = 10.0;
/// Under the tolerances of the new state, the series may have this many times the error that it aimed at. Tuned.
const RECHECK_SLACK: f64 = 2.0;
/// A step may leap if e is above this share of its change, since the past steps then do not show its path. Tuned.
const LEAPING_DEPARTURE: f64 = 0.05;
/// A step may also leap if its correction is below this share of the tolerance, since nothing then limits its length. Tuned.
const LEAPING_CORRECTION: f64 = 1e-4;

/// A step to try.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AdamsStep {
    pub h: f64,
    /// q, the number of past points that the predictor uses.
    pub points: usize,
    /// If a plan may serve where the series does not converge, this is how many steps of the series it would replace.
    pub series_steps: Option<f64>,
    /// A correction below this share of the tolerance need not contract.
    pub negligible_correction: f64,
}

/// Where the φ-functions of a step came from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum PhiSource {
    #[default]
    Series,
    Plan,
}

/// What became of a step that was tried.
#[derive(Clone, Copy, Debug)]
pub(super) enum Trial {
    Taken(TrialResult),
    /// Its `error` is above 1, in units of the tolerance.
    Inaccurate {
        error: f64,
    },
    /// Its correction is within the tolerance, but a second one would not be much smaller.
    Unsettled {
        contraction: f64,
        correction: f64,
    },
    /// J misled the step: it leapt over a feature of F, or froze a component.
    Misled,
    TooLongForSeries,
    /// The `error` of the plan's φ-functions is above 1.
    TooLongForPlan {
        error: f64,
    },
}

/// What was measured on a step that was taken.
#[derive(Clone, Copy, Debug)]
pub(super) struct TrialResult {
    /// The estimated error in units of the tolerance.
    pub error: f64,
    /// The norm of the correction.
    pub correction: f64,
    /// That norm divided by the one that a single solve gave.
    pub damping_beyond_one_solve: f64,
    /// The norm of a second correction, divided by that of the first. The ratio grows as J ages.
    pub contraction: f64,
    /// The error of the φ-functions, in units of the tolerance.
    pub phi_error: f64,
}

/// The state of the method, and the storage of one step.
#[derive(Clone, Debug, Default)]
pub(super) struct Adams<T: Scalar> {
    pub relative_tolerance: f64,
    pub absolute_tolerances: Vector<f64>,
    pub is_non_negative: bool,
    /// The inverse tolerances at the last state that was tried.
    pub weights: Vector<f64>,
    pub y: Vector<T>,
    /// What rounding has left out of `y`. It joins the next step's change (Kahan's summation).
    pub carry: Vector<T>,
    /// F at the current time and state.
    pub f: Vector<T>,
    pub history: History<T>,
    pub jacobian: Banded<T>,
    pub series: Series<T>,
    pub long_step: LongStep<T>,
    pub source: PhiSource,
    /// e
    pub departure: Vector<T>,
    /// The state that is being tried, and its distance from `y`.
    pub trial: Vector<T>,
    change: Vector<T>,
    /// γh·δ
    mismatch: Vector<T>,
    correction: Vector<T>,
    predicted_slope: Vector<T>,
    corrected_slope: Vector<T>,
    chord_sampler: ChordSampler<T>,
    stiffness_test: StiffnessTest<T>,
    /// These two hold nothing between calls.
    pub scratch: Vector<T>,
    pub second_scratch: Vector<T>,
}

impl<T: Scalar> Adams<T> {
    pub fn reset(&mut self, n: usize, bandwidths: Bandwidths) -> Result<()> {
        self.absolute_tolerances.reset(n)?;
        self.weights.reset(n)?;
        self.history.reset(n)?;
        self.series.reset(n)?;
        self.chord_sampler.reset(n)?;
        self.stiffness_test.reset(n)?;
        self.source = PhiSource::Series;
        self.jacobian.reset(n, bandwidths.lower, bandwidths.upper)?;
        let vectors = [
            &mut self.y,
            &mut self.carry,
            &mut self.f,
            &mut self.departure,
            &mut self.trial,
            &mut self.change,
            &mut self.mismatch,
            &mut self.correction,
            &mut self.predicted_slope,
            &mut self.corrected_slope,
            &mut self.scratch,
            &mut self.second_scratch,
        ];
        vectors.into_iter().try_for_each(|vector| vector.reset(n))
    }

    /// Sets `weights` from the current state.
    pub fn weigh_state(&mut self) {
        self.y.weigh(&self.absolute_tolerances, self.relative_tolerance, &mut self.weights);
    }

    /// Whether the state that was last tried is within the tolerance of the current one.
    pub fn is_trial_near(&self) -> bool {
        self.change.weighted_norm(&self.weights) <= 1.0
    }

    /// Takes the step if its error is at most 1. Otherwise, and after a failure, the state and the history stay.
    ///
    /// The series' factors must serve the step. F is evaluated at the time `end`.
    pub fn attempt(&mut self, equation: &mut Equation<'_, T>, step: AdamsStep, end: Instant) -> Result<Trial> {
        let AdamsStep { h, points, .. } = step;
        let phi_error = self.predict(step)?;
        if phi_error > 1.0 || phi_error.is_nan() {
            return Ok(match self.source {
                PhiSource::Series => Trial::TooLongForSeries,
                PhiSource::Plan => Trial::TooLongForPlan { error: phi_error },
            });
        }
        // The predictor may be raised to zero for F's sake. The mismatch then belongs to the raised state.
        let mut departure = &self.departure;
        if self.is_non_negative {
            self.correction.copy_from(departure);
            self.trial.raise_to_zero(&mut self.correction, &self.weights);
            departure = &self.correction;
        }
        equation.evaluate(end, &self.trial, &mut self.predicted_slope)?;
        self.jacobian.mul_vector_into(&departure.view(), &mut self.scratch.view_mut())?;

        let tau = h * error_constant((0..points).map(|i| self.history.age(i, h)));
        let mismatch = &mut self.mismatch;
        let of_history = self.history.slope_change(points, h).map(|(weight, vector)| (-tau * weight, vector));
        mismatch
            .mix([(tau, &self.predicted_slope), (-tau, &self.f), (-tau, &self.scratch)].into_iter().chain(of_history));
        let undamped_norm = mismatch.weighted_norm(&self.weights);
        if undamped_norm.is_nan() {
            return Err(Error::Overflow { what: "the step" });
        }
        let after_one_solve = self.series.damp(tau, mismatch, &self.weights, &mut self.correction)?;
        let correction = self.correction.weighted_norm(&self.weights);
        // If the state falls by many decades in one step, the rounding of the change can exceed the new state's tolerance.
        let rounding = CHANGE_ROUNDING * T::PRECISION * self.change.weighted_norm(&self.weights);
        let mut error = crate::number::max_or_nan(correction, rounding);
        if error > 1.0 || error.is_nan() {
            return Ok(Trial::Inaccurate { error });
        }

        std::mem::swap(&mut self.trial, &mut self.scratch);
        self.second_scratch.mix([(1.0, &self.change), (1.0, &self.correction)]);
        std::mem::swap(&mut self.change, &mut self.second_scratch);
        self.trial.mix([(1.0, &self.carry), (1.0, &self.change), (1.0, &self.y)]);
        if self.is_non_negative {
            error = error.max(NEGATIVE_WEIGHT * self.trial.raise_to_zero(&mut self.change, &self.weights));
            self.correction.mix([(1.0, &self.trial), (-1.0, &self.scratch)]);
            if error > 1.0 {
                return Ok(Trial::Inaccurate { error });
            }
        }
        equation.evaluate(end, &self.trial, &mut self.corrected_slope)?;
        let noise = CORRECTION_NOISE * T::PRECISION * self.trial.weighted_norm(&self.weights);
        let is_measurable = correction > SMALLEST_MEASURED_CORRECTION.max(noise);
        self.find_residual()?;
        let residual_norm = tau.abs() * self.second_scratch.weighted_norm(&self.weights);
        let contraction = if is_measurable { residual_norm / undamped_norm } else { 0.0 };
        // With a poor contraction, the correction understates the error, and components below their absolute tolerance
        // go unstable.
        if contraction > LARGEST_CONTRACTION && correction > step.negligible_correction {
            return Ok(Trial::Unsettled { contraction, correction });
        }
        let step_end = StepEnd {
            time: end,
            h,
            tau,
            state: &self.trial,
            slope: &self.corrected_slope,
            mismatch: &self.mismatch,
            residual: &self.second_scratch,
            weights: &self.weights,
            jacobian: &self.jacobian,
        };
        if self.stiffness_test.finds_frozen_component(equation, step_end)?
            || self.has_leapt(equation, end, tau, correction)?
        {
            return Ok(Trial::Misled);
        }

        self.take(step);
        let damping_beyond_one_solve = if after_one_solve > 0.0 { correction / after_one_solve } else { 1.0 };
        Ok(Trial::Taken(TrialResult { error, correction, damping_beyond_one_solve, contraction, phi_error }))
    }

    /// Sets `departure`, `change`, `trial` and `weights`. Returns the error of the φ-functions.
    fn predict(&mut self, step: AdamsStep) -> Result<f64> {
        let defect = self.history.defect(&self.f, step.points, step.h);
        // The series has already failed on a step that the plan at hand is for.
        let is_still_long =
            step.series_steps.is_some() && self.source == PhiSource::Plan && self.long_step.serves(step.h);
        let mut error =
            if is_still_long { f64::INFINITY } else { self.series.expand(&defect, step.h, &self.y, &self.weights)? };
        self.source = PhiSource::Series;
        if error <= 1.0 {
            self.departure.set(&self.series.sum(1.0));
        } else if let Some(series_steps) = step.series_steps {
            self.source = PhiSource::Plan;
            self.long_step.load(&defect, self.y.len())?;
            let demand = Demand { jacobian: &self.jacobian, h: step.h, weights: &self.weights, series_steps };
            error = self.long_step.evaluate(demand, &mut self.departure)?;
        } else {
            return Ok(error);
        }
        self.change.mix([(1.0, &self.departure)].into_iter().chain(self.history.state_change(step.points, step.h)));
        self.trial.mix([(1.0, &self.carry), (1.0, &self.change), (1.0, &self.y)]);
        if self.trial.norm().is_nan() {
            return Err(Error::Overflow { what: "the state" });
        }
        self.trial.weigh(&self.absolute_tolerances, self.relative_tolerance, &mut self.weights);
        // The error must also suit the tolerances of the new state, which are stricter where it has fallen.
        Ok(match self.source {
            PhiSource::Series => self.series.error(&self.weights) / RECHECK_SLACK,
            PhiSource::Plan => error * self.weights.norm(),
        })
    }

    /// Sets `second_scratch` to the residual, which is the change in g from the predicted to the corrected state.
    fn find_residual(&mut self) -> Result<()> {
        self.jacobian.mul_vector_into(&self.correction.view(), &mut self.scratch.view_mut())?;
        self.second_scratch.mix([(1.0, &self.corrected_slope), (-1.0, &self.predicted_slope), (-1.0, &self.scratch)]);
        Ok(())
    }

    /// Whether the trial, whose `correction` has this norm, has passed over a feature of F.
    fn has_leapt(&mut self, equation: &mut Equation<'_, T>, time: Instant, tau: f64, correction: f64) -> Result<bool> {
        let Self { y, change, departure, weights, series, .. } = self;
        let may_leap = correction < LEAPING_CORRECTION
            || departure.weighted_norm(weights) > LEAPING_DEPARTURE * change.weighted_norm(weights);
        let chord = Chord { start: y, change, weights, time, duration: tau };
        Ok(may_leap && self.chord_sampler.finds_feature(equation, chord, series)?)
    }

    /// Makes the trial the current state.
    fn take(&mut self, step: AdamsStep) {
        self.scratch.mix([(1.0, &self.corrected_slope), (-1.0, &self.f)]);
        self.history.push(step.h, &self.change, &self.scratch, step.points + 1);
        self.scratch.mix([(1.0, &self.y), (-1.0, &self.trial), (1.0, &self.change), (1.0, &self.carry)]);
        std::mem::swap(&mut self.carry, &mut self.scratch);
        std::mem::swap(&mut self.y, &mut self.trial);
        std::mem::swap(&mut self.f, &mut self.corrected_slope);
    }

    /// The error that equal steps with so many `points` would have, from the history after `step` was `taken`.
    pub fn error_with(&mut self, points: usize, step: AdamsStep, taken: TrialResult) -> Result<f64> {
        let h = step.h;
        // The difference of g of this order is the mismatch that a step with these points would have had.
        let damped_mismatch = if points == step.points {
            taken.correction / (h.abs() * error_constant((1..=points).map(|i| self.history.age(i, h) - 1.0)))
        } else {
            self.jacobian.mul_vector_into(&self.history.state(points).view(), &mut self.scratch.view_mut())?;
            let mismatch = Sum::of([(1.0, self.history.slope(points)), (-1.0, &self.scratch)]);
            taken.damping_beyond_one_solve * self.series.damped_norm(&mismatch, &self.weights)?
        };
        // This factor turns a difference over the true past steps into one over equal steps of h.
        let evenness: f64 = (1..=points).map(|i| i as f64 / self.history.age(i, h)).product();
        Ok(error_constant((0..points).map(|i| i as f64)) * h.abs() * evenness * damped_mismatch)
    }
}
