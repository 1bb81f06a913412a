//! The choice of the next step, of its order, and of when J is taken anew.

use super::adams::{Adams, AdamsStep, LARGEST_CONTRACTION, PhiSource, SMALLEST_MEASURED_CORRECTION, TrialResult};
use super::differentiator::JacobianSite;
use crate::error::Result;
use crate::scalar::Scalar;

/// The error that a new step size aims at, in units of the tolerance. Tuned.
const TARGET_ERROR: f64 = 0.3;
/// After a step with an error above this, in units of the tolerance, the next step may shrink to avoid a rejection.
/// Tuned.
const NEAR_REJECTION_ERROR: f64 = 0.7;
/// A step grows only by at least this factor, unless a new factorisation is needed anyway. Equal steps are the most accurate. Tuned.
const LEAST_STEP_GROWTH: f64 = 1.5;
/// The largest factor by which a step grows if it uses more than one point. Tuned.
const MOST_STEP_GROWTH: f64 = 5.0;
/// The largest factor by which a step grows if it uses one point, and so extrapolates no history. Tuned.
const MOST_GROWTH_OF_ONE_POINT: f64 = 100.0;
/// The largest factor by which a step grows until the end of the last rejected step has been passed. Tuned.
const MOST_GROWTH_AFTER_REJECTION: f64 = 2.0;
/// When orders are compared, the growth with one point is divided by this. The remainder g is flat where J was taken,
/// so the error estimate for one point is too low. Tuned.
const ONE_POINT_HANDICAP: f64 = 3.0;
/// The next step is at least this share of an accepted one. Tuned.
const LEAST_FACTOR_AFTER_ACCEPTANCE: f64 = 0.5;
/// The next step is at least this share of one whose error was too large. Tuned.
const LEAST_FACTOR_AFTER_REJECTION: f64 = 0.1;
/// The next step is at most this share of one whose error was too large. Tuned.
const MOST_FACTOR_AFTER_REJECTION: f64 = 0.8;
/// The next step is this share of one that failed without an error estimate. Tuned.
const FACTOR_AFTER_FAILURE: f64 = 0.25;
/// After so many rejections in a row, the history is not trusted, and the method returns to one point. Tuned.
const REJECTIONS_TO_RESTART: usize = 3;
/// The next step is this share of one that was too long for the series. Tuned.
const FACTOR_AFTER_SERIES: f64 = 0.3;
/// A step grows only until its series is likely to take so many solves, which go with about the root of its length. Tuned.
const MANY_SOLVES: f64 = 19.0;
/// A plan repays its cost only on steps that are this many times as long as those of the series. Tuned.
const LEAST_GAIN_OF_PLAN: f64 = 16.0;
/// Each step of the series raises the longest step for a plan by this factor, since the cause of its rounding may fade. Tuned.
const PLAN_RECOVERY: f64 = 1.05;
/// A correction above this share of the tolerance must always contract. Derived: it is half the differences' least increment, so
/// a Jacobian that is too steep cannot hold a component back unnoticed.
pub(super) const LARGEST_NEGLIGIBLE_CORRECTION: f64 = 0.005;
/// Each rejection for a tiny correction raises what is negligible by this factor. Tuned.
const RELAXATION: f64 = 2.0;
/// Each accepted step lowers it by this factor. Tuned.
const TIGHTENING: f64 = 1.1;
/// J is taken anew after a step whose contraction is above this. Tuned.
const STALE_CONTRACTION: f64 = 0.1;
/// The contraction that a step with a new J may have. Tuned.
const TARGET_CONTRACTION: f64 = 0.2;

/// What the next step should be, and what is remembered to decide that.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct StepControl {
    /// The length that the next step should have.
    pub length: f64,
    pub points: usize,
    pub wants_jacobian: bool,
    /// Where the next J is to be taken.
    pub jacobian_site: JacobianSite,
    /// The steps that J has served.
    pub jacobian_age: usize,
    pub rejections_in_a_row: usize,
    /// The time that is left until the end of the last rejected step.
    rejected_length: f64,
    /// The length of the last step that the series served.
    pub series_length: f64,
    /// The longest step on which the rounding of a plan is likely to be harmless.
    longest_for_plan: f64,
    /// A correction below this share of the tolerance need not contract.
    pub negligible_correction: f64,
    /// The length that the error of the last step would allow, if nothing limited the growth.
    accurate_length: f64,
    /// Whether the series has just failed on a step that a plan could take up to the next output.
    pub is_turning_to_plan: bool,
    /// How often a step that could turn to a plan has failed.
    failed_plans: i32,
}

/// The factor that brings the error of a step with so many points to the target.
fn growth_to_target(error: f64, points: usize) -> f64 {
    (TARGET_ERROR / error).powf(1.0 / (points + 1) as f64)
}

impl StepControl {
    pub fn new(length: f64) -> Self {
        Self {
            length,
            points: 1,
            wants_jacobian: true,
            longest_for_plan: f64::INFINITY,
            negligible_correction: SMALLEST_MEASURED_CORRECTION,
            ..Self::default()
        }
    }

    /// Whether the next step may turn to a plan. Each plan that has failed makes that harder.
    pub fn may_be_long(&self) -> bool {
        self.accurate_length.min(self.longest_for_plan)
            > LEAST_GAIN_OF_PLAN.powi(1 + self.failed_plans) * self.series_length
    }

    /// If close outputs kept the step from turning to a plan, their `spacing` is the longest step that a plan can take.
    pub fn reject_for_series(&mut self, step: AdamsStep, spacing: Option<f64>) {
        if let Some(spacing) = spacing.filter(|_| self.may_be_long()) {
            self.longest_for_plan = spacing;
            self.is_turning_to_plan = self.may_be_long();
        }
        if !self.is_turning_to_plan {
            self.shorten(step, FACTOR_AFTER_SERIES);
        }
    }

    /// The rounding of a plan grows in proportion to the step.
    pub fn reject_for_plan(&mut self, step: AdamsStep, error: f64) {
        self.longest_for_plan = step.h.abs() * TARGET_ERROR / error;
        self.shorten(step, (TARGET_ERROR / error).max(LEAST_FACTOR_AFTER_REJECTION));
    }

    /// Shortens the step after a poor `contraction`.
    ///
    /// A rate with an infinite slope, such as a root at zero, contracts on no step of any length. So while tiny corrections keep
    /// causing rejections, ever larger ones count as negligible.
    pub fn reject_unsettled(&mut self, step: AdamsStep, contraction: f64, correction: f64) {
        if correction < LARGEST_NEGLIGIBLE_CORRECTION {
            self.negligible_correction = (RELAXATION * self.negligible_correction).min(LARGEST_NEGLIGIBLE_CORRECTION);
        }
        self.reject(step, contraction / LARGEST_CONTRACTION);
    }

    /// Shortens the step after an `error` above the tolerance.
    pub fn reject(&mut self, step: AdamsStep, error: f64) {
        if error.is_nan() {
            return self.reject_failure(step);
        }
        // Until the history has the new spacing, the error falls only as fast as with half the points.
        let factor = growth_to_target(error, step.points.div_ceil(2));
        self.wants_jacobian |= self.jacobian_age > 0;
        self.shorten(step, factor.clamp(LEAST_FACTOR_AFTER_REJECTION, MOST_FACTOR_AFTER_REJECTION));
    }

    /// Has J taken at the state that was tried, if a new J has failed on a step that stayed within the tolerance.
    ///
    /// F then has a kink so near that the state may lie on either side of it. Only the J of the stiff side allows long steps.
    pub fn suspect_kink<T: Scalar>(&mut self, adams: &Adams<T>) {
        if self.jacobian_age == 0 && adams.is_trial_near() {
            self.wants_jacobian = true;
            self.jacobian_site = JacobianSite::Trial;
        }
    }

    /// Shortens the step after a failure that left no error estimate.
    pub fn reject_failure(&mut self, step: AdamsStep) {
        self.failed_plans += i32::from(step.series_steps.is_some());
        self.reject_misled(step);
    }

    /// Shortens the step after J has misled it, and has an old J taken anew.
    pub fn reject_misled(&mut self, step: AdamsStep) {
        self.wants_jacobian |= self.jacobian_age > 0;
        self.shorten(step, FACTOR_AFTER_FAILURE);
    }

    fn shorten(&mut self, step: AdamsStep, factor: f64) {
        self.is_turning_to_plan = false;
        self.rejections_in_a_row += 1;
        self.rejected_length = step.h.abs();
        self.length = step.h.abs() * factor;
        self.accurate_length = self.length;
        if self.rejections_in_a_row >= REJECTIONS_TO_RESTART {
            self.points = 1;
        }
    }

    /// Chooses the order and the length of the next step, after `step` was taken.
    pub fn accept<T: Scalar>(&mut self, adams: &mut Adams<T>, step: AdamsStep, outcome: TrialResult) -> Result<()> {
        self.is_turning_to_plan = false;
        self.rejections_in_a_row = 0;
        self.rejected_length -= step.h.abs();
        self.jacobian_age += 1;
        self.wants_jacobian = outcome.contraction > STALE_CONTRACTION;

        self.negligible_correction = (self.negligible_correction / TIGHTENING).max(SMALLEST_MEASURED_CORRECTION);
        match adams.source {
            PhiSource::Series => {
                self.series_length = step.h.abs();
                self.longest_for_plan *= PLAN_RECOVERY;
            }
            PhiSource::Plan => self.longest_for_plan = step.h.abs() * (TARGET_ERROR / outcome.phi_error).max(1.0),
        }
        self.accurate_length = 0.0;
        let mut best_growth = 0.0;
        let mut best_merit = 0.0;
        // An estimate for another order takes a product and a solve, so the lower order gets one only on every other step.
        let lowest = step.points - usize::from(step.points > 1 && self.jacobian_age % 2 == 1);
        for points in lowest..=adams.history.depth().min(step.points + 1) {
            let growth = growth_to_target(adams.error_with(points, step, outcome)?, points);
            self.accurate_length = self.accurate_length.max(growth * step.h.abs());
            let growth = growth.min(if points == 1 { MOST_GROWTH_OF_ONE_POINT } else { MOST_STEP_GROWTH });
            let merit = if points == 1 { growth / ONE_POINT_HANDICAP } else { growth };
            if merit > best_merit {
                best_merit = merit;
                best_growth = growth;
                self.points = points;
            }
        }
        // While the history is too short to estimate the error of the next higher order, that order is tried.
        if self.points == adams.history.depth() && self.points == step.points && best_growth < MOST_GROWTH_OF_ONE_POINT
        {
            self.points = (self.points + 1).min(crate::MAX_ORDER);
            best_growth = best_growth.min(MOST_STEP_GROWTH);
        }
        // The contraction grows with the time that J has served.
        if outcome.correction > step.negligible_correction {
            best_growth = best_growth.min(TARGET_CONTRACTION * self.jacobian_age as f64 / outcome.contraction);
        }
        if self.rejected_length > 0.0 {
            best_growth = best_growth.min(MOST_GROWTH_AFTER_REJECTION);
        }
        best_growth = best_growth.min(match self.may_be_long() {
            true => self.longest_for_plan / step.h.abs(),
            false => (MANY_SOLVES / adams.series.solves as f64).powi(2).max(1.0),
        });
        let must_shrink = outcome.error > NEAR_REJECTION_ERROR && best_growth < 1.0;
        let changes = must_shrink || self.wants_jacobian || best_growth >= LEAST_STEP_GROWTH;
        self.length = step.h.abs() * if changes { best_growth.max(LEAST_FACTOR_AFTER_ACCEPTANCE) } else { 1.0 };
        Ok(())
    }
}
