//! From one accepted step to the next: fitting the step to the times, the retries, and the reasons to stop.

use super::adams::{Adams, AdamsStep, PhiSource, Trial};
use super::clock::Instant;
use super::control::StepControl;
use super::differentiator::Differentiator;
use super::equation::Equation;
use super::lookout::{Lookout, is_abrupt};
use super::settings::{SolverReport, SolverSettings};
use crate::error::{Error, Result};
use crate::scalar::Scalar;

/// The last so many steps before a stop are made equal, so that none is very short. Tuned.
const EQUALISED_STEPS: f64 = 4.0;
/// A step may be longer than was asked for by this share, so that rounding does not add a step. Tuned.
const STEP_OVERSHOOT: f64 = 1e-12;
/// The first step is guessed so that the state changes by this share. Tuned.
const FIRST_CHANGE: f64 = 0.01;
/// The first step is at most this share of the longest one that the lookout allows, since F may start at rest. Tuned.
const FIRST_SHARE: f64 = 0.1;
/// A step of more than so many ticks ends on a floating-point time. Tuned.
const FEWEST_ROUNDED_TICKS: f64 = 16.0;
/// The shortest step, as a share of the time since the start or the last stop. It resolves a jump in F within one tick. Tuned.
const SHORTEST_SHARE: f64 = 1e-24;
/// The shortest step in ticks. Derived: an [`Instant`] resolves about ε ticks.
const FEWEST_TICKS: f64 = 16.0 * f64::EPSILON;
/// F is searched for an abrupt change over two intervals of so many ticks. Derived: these span whole floating-point times.
const PROBED_TICKS: f64 = 4.0;
/// A jump shows as abrupt only within the probed intervals. What stays abrupt over so many ticks is a pole, or noise. Tuned.
const LONGEST_ABRUPT_TICKS: f64 = 20.0;
/// After so many rejections in a row, a step is treated like one that cannot shrink. Tuned.
const MOST_REJECTIONS_IN_A_ROW: usize = 100;
/// When I − σJ must be factored anyway, J is taken anew if it has served so many steps. Tuned.
const JACOBIAN_RENEWAL_AGE: usize = 8;
/// A long step may hold so many output times, each of which takes a plan of its own. Tuned.
const MOST_OUTPUTS_IN_LONG_STEP: usize = 4;

/// A step, and the time at its end.
#[derive(Clone, Copy)]
struct FittedStep {
    step: AdamsStep,
    end: Instant,
}

/// One integration from its start to its end.
#[derive(Clone, Debug, Default)]
pub(super) struct March<T: Scalar> {
    pub adams: Adams<T>,
    pub differentiator: Differentiator<T>,
    pub now: Instant,
    /// The start, or the last stop time.
    origin: f64,
    /// The times that no step may cross, from the end back to the next one. It is empty once the end is reached.
    stops: Vec<f64>,
    /// 1 if time runs forward, and −1 otherwise.
    direction: f64,
    lookout: Lookout,
    /// The last accepted step, while `adams` still holds its terms.
    pub last: Option<AdamsStep>,
    /// `None` until F has been evaluated after the start or a stop.
    control: Option<StepControl>,
    /// Where F was first found abrupt, in the current run of very short steps.
    abrupt_since: Option<f64>,
    pub report: SolverReport,
}

impl<T: Scalar> March<T> {
    pub fn start(&mut self, t: f64, end: f64, stop_times: &[f64]) {
        self.now = t.into();
        self.origin = t;
        self.direction = (end - t).signum();
        self.stops.clear();
        self.stops.extend(stop_times.iter().filter(|&&stop| t.min(end) < stop && stop < t.max(end)));
        self.stops.extend((end != t).then_some(end));
        self.stops.sort_unstable_by(|a, b| (b * self.direction).total_cmp(&(a * self.direction)));
        self.stops.dedup();
        self.lookout = Lookout::new(end - t);
        self.last = None;
        self.control = None;
        self.abrupt_since = None;
        self.report = SolverReport::default();
    }

    pub fn is_finished(&self) -> bool {
        self.stops.is_empty()
    }

    /// Takes one step. The caller will want the solution at the times in `outputs`, which lie ahead.
    pub fn advance(
        &mut self,
        equation: &mut Equation<'_, T>,
        settings: &SolverSettings,
        outputs: &[f64],
    ) -> Result<()> {
        let Some(&stop) = self.stops.last() else { return Ok(()) };
        self.last = None;
        equation.keep_between(self.origin, stop, &settings.stop_times);
        let result =
            self.control.map_or_else(|| self.initial_control(equation, settings), Ok).and_then(|mut control| {
                let result = self.try_until_accepted(equation, settings, outputs, &mut control);
                self.control = Some(control);
                result
            });
        if self.now == stop.into() {
            self.stops.pop();
            self.origin = stop;
            self.control = None;
        }
        self.report.evaluations += std::mem::take(&mut equation.evaluations);
        result.map_err(|cause| Error::Stopped { time: self.now.t, cause: Box::new(cause) })
    }

    /// Starts afresh: evaluates F at the current state, and guesses the first step from it.
    fn initial_control(&mut self, equation: &mut Equation<'_, T>, settings: &SolverSettings) -> Result<StepControl> {
        let adams = &mut self.adams;
        adams.history.forget();
        equation.evaluate(self.now, &adams.y, &mut adams.f)?;
        adams.weigh_state();
        let size = adams.y.weighted_norm(&adams.weights);
        let rate = adams.f.weighted_norm(&adams.weights);
        let guess = (FIRST_CHANGE * size.max(1.0 / settings.relative_tolerance.sqrt()) / rate)
            .min(FIRST_SHARE * self.lookout.longest_step());
        Ok(StepControl::new(settings.first_step.unwrap_or(guess)))
    }

    fn shortest_step(&self) -> f64 {
        (SHORTEST_SHARE * self.now.until(self.origin).abs())
            .max(FEWEST_TICKS * self.now.tick())
            .max(f64::MIN_POSITIVE / f64::EPSILON)
    }

    fn try_until_accepted(
        &mut self,
        equation: &mut Equation<'_, T>,
        settings: &SolverSettings,
        outputs: &[f64],
        control: &mut StepControl,
    ) -> Result<()> {
        loop {
            if self.report.steps + self.report.rejections >= settings.step_limit {
                return Err(Error::StepLimit { limit: settings.step_limit });
            }
            let FittedStep { step, end } = self.fit_step(equation, settings, outputs, control);
            self.refuse_pole(equation, step)?;
            self.renew_jacobian(equation, step, control)?;
            let mut failure = Error::StepTooSmall { step: step.h };
            match self.factor(step).and_then(|()| self.adams.attempt(equation, step, end)) {
                Ok(Trial::Taken(result)) => {
                    self.now = end;
                    self.last = Some(step);
                    self.report.steps += 1;
                    self.report.last_step = step.h;
                    self.report.last_order = step.points + 1;
                    return control.accept(&mut self.adams, step, result);
                }
                Ok(Trial::Inaccurate { error }) => {
                    control.reject(step, error);
                    control.suspect_kink(&self.adams);
                    self.lookout.note_rejection();
                }
                Ok(Trial::Unsettled { contraction, correction }) => {
                    control.reject_unsettled(step, contraction, correction);
                    control.suspect_kink(&self.adams);
                }
                Ok(Trial::Misled) => control.reject_misled(step),
                Ok(Trial::TooLongForSeries) => {
                    control.reject_for_series(step, self.spacing_if_crowded(outputs, step.h.abs()))
                }
                Ok(Trial::TooLongForPlan { error }) => control.reject_for_plan(step, error),
                Err(error @ Error::OutOfMemory { .. }) => return Err(error),
                Err(error) => {
                    control.reject_failure(step);
                    failure = error;
                }
            }
            self.report.rejections += 1;
            self.adams.weigh_state();
            if step.h.abs() <= self.shortest_step() || control.rejections_in_a_row >= MOST_REJECTIONS_IN_A_ROW {
                return Err(failure);
            }
        }
    }

    /// Takes J anew, if that is due.
    fn renew_jacobian(
        &mut self,
        equation: &mut Equation<'_, T>,
        step: AdamsStep,
        control: &mut StepControl,
    ) -> Result<()> {
        let is_convenient = !self.adams.series.serves(step.h) && control.jacobian_age >= JACOBIAN_RENEWAL_AGE;
        if control.wants_jacobian || is_convenient {
            self.report.jacobians += 1;
            let site = std::mem::take(&mut control.jacobian_site);
            self.differentiator.linearise(equation, self.now, site, &mut self.adams, control.negligible_correction)?;
            control.wants_jacobian = false;
            control.jacobian_age = 0;
        }
        Ok(())
    }

    fn factor(&mut self, step: AdamsStep) -> Result<()> {
        if self.adams.series.serves(step.h) {
            return Ok(());
        }
        if !step.h.is_normal() {
            return Err(Error::StepTooSmall { step: step.h });
        }
        self.report.factorisations += 1;
        self.adams.series.factor(&self.adams.jacobian, step.h)
    }

    /// The step that the control asks for, made to fit the times that lie ahead.
    fn fit_step(
        &mut self,
        equation: &mut Equation<'_, T>,
        settings: &SolverSettings,
        outputs: &[f64],
        control: &StepControl,
    ) -> FittedStep {
        let stop = self.stops[self.stops.len() - 1];
        let remaining = self.now.until(stop).abs();
        let mut length = control.length.min(settings.max_step.unwrap_or(f64::INFINITY)).min(remaining);
        let mut may_be_long = control.may_be_long();
        if may_be_long && self.spacing_if_crowded(outputs, length).is_some() {
            // The outputs change no step that the series can take. Long steps go from one output to the next.
            may_be_long = self.adams.source == PhiSource::Plan || control.is_turning_to_plan;
            length = if may_be_long { self.now.until(outputs[0]).abs() } else { length };
        }
        let count = (remaining / length * (1.0 - STEP_OVERSHOOT)).ceil();
        if count <= EQUALISED_STEPS {
            length = remaining / count;
        }
        length = self.lookout.safe_length(equation, &mut self.adams, self.now.t, length.copysign(self.direction));
        length = length.max(self.shortest_step());
        let mut h = length.copysign(self.direction);
        let mut end = self.now.after(h);
        if length >= remaining {
            end = stop.into();
        }
        // F is then evaluated at the very time that the step reaches. A long step keeps its length, and so its plan.
        if length >= remaining || length > FEWEST_ROUNDED_TICKS * self.now.tick() && !self.adams.long_step.serves(h) {
            h = self.now.until(end.t);
            end.rest = 0.0;
        }
        let points = control.points.min(self.adams.history.depth() + 1);
        let series_steps = may_be_long.then(|| h.abs() / control.series_length);
        FittedStep {
            step: AdamsStep { h, points, series_steps, negligible_correction: control.negligible_correction },
            end,
        }
    }

    /// The mean distance between the next `outputs`, if a step of this `length` holds too many of them to be a long one.
    fn spacing_if_crowded(&self, outputs: &[f64], length: f64) -> Option<f64> {
        let distance = self.now.until(*outputs.get(MOST_OUTPUTS_IN_LONG_STEP)?).abs();
        (distance < length).then_some(distance / (MOST_OUTPUTS_IN_LONG_STEP + 1) as f64)
    }

    /// Fails if very short steps are about to cross a pole of F, which they could do between two floating-point times.
    fn refuse_pole(&mut self, equation: &mut Equation<'_, T>, step: AdamsStep) -> Result<()> {
        let tick = self.now.tick();
        if step.h.abs() > FEWEST_ROUNDED_TICKS * tick {
            self.abrupt_since = None;
        } else if is_abrupt(equation, &mut self.adams, self.now.t, (PROBED_TICKS * tick).copysign(step.h))
            .unwrap_or(false)
        {
            let since = *self.abrupt_since.get_or_insert(self.now.t);
            if self.now.until(since).abs() > LONGEST_ABRUPT_TICKS * tick {
                return Err(Error::StepTooSmall { step: step.h });
            }
        }
        Ok(())
    }
}
