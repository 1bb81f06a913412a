//! From one accepted step to the next: the clock, the retries, and the reasons to stop.

use super::adams::{Adams, Step};
use super::control::Control;
use super::equation::Equation;
use super::settings::{SolverReport, SolverSettings};
use crate::error::{Error, Result};
use crate::scalar::Scalar;

/// A forcing is looked at this often over the whole time, however long the steps could be.
const LOOKS: f64 = 50.0;
/// A step may be this much longer than was asked for, so that rounding does not add one.
const SLACK: f64 = 1e-12;
/// The first step would change the state by this share.
const FIRST_CHANGE: f64 = 0.01;
/// The shortest step is this many times ε·|t|.
const SHORTEST: f64 = 2.0;
/// After a jump in the forcing, steps must grow by this factor before another is believed.
const RECOVERY: f64 = 1e4;
const MOST_REJECTIONS_IN_A_ROW: usize = 100;
/// When the step size changes anyway, J is taken anew if it has served so many steps.
const RIPE_AGE: usize = 8;

/// The time as a sum of two numbers, so that the rounding of many steps does not add up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    pub t: f64,
    carry: f64,
}

impl Clock {
    pub fn until(self, t: f64) -> f64 {
        (t - self.t) - self.carry
    }

    fn after(self, h: f64) -> Self {
        let step = h + self.carry;
        let t = self.t + step;
        Self { t, carry: step - (t - self.t) }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct March<T: Scalar> {
    pub adams: Adams<T>,
    pub clock: Clock,
    pub end: f64,
    span: f64,
    /// The last accepted step, while `adams` still holds its terms.
    pub last: Option<Step>,
    /// `None` until F has been evaluated.
    control: Option<Control>,
    may_jump: bool,
    pub report: SolverReport,
}

impl<T: Scalar> March<T> {
    pub fn start(&mut self, t: f64, end: f64) {
        self.clock = Clock { t, carry: 0.0 };
        self.end = end;
        self.span = end - t;
        self.last = None;
        self.control = None;
        self.may_jump = true;
        self.report = SolverReport::default();
    }

    pub fn is_finished(&self) -> bool {
        self.clock.until(self.end) * self.span.signum() <= 0.0
    }

    /// Takes one step.
    pub fn advance(&mut self, equation: &mut Equation<'_, T>, settings: &SolverSettings) -> Result<()> {
        self.last = None;
        let result = self.control.map_or_else(|| self.begin(equation, settings), Ok).and_then(|mut control| {
            let result = self.retry(equation, settings, &mut control);
            self.control = Some(control);
            result
        });
        self.report.evaluations += std::mem::take(&mut equation.evaluations);
        self.report.factorisations = self.adams.factorisations;
        result.map_err(|cause| Error::Stopped { time: self.clock.t, cause: Box::new(cause) })
    }

    fn begin(&mut self, equation: &mut Equation<'_, T>, settings: &SolverSettings) -> Result<Control> {
        let adams = &mut self.adams;
        equation.evaluate(self.clock.t, &adams.y, &mut adams.f)?;
        adams.weigh_state();
        let [size, rate] = [&adams.y, &adams.f].map(|vector| vector.weighted_norm(&adams.weights));
        let guess =
            (FIRST_CHANGE * size.max(1.0 / settings.relative_tolerance.sqrt()) / rate).min(self.span.abs() / LOOKS);
        Ok(Control::new(settings.first_step.unwrap_or(guess)))
    }

    fn shortest(&self) -> f64 {
        (SHORTEST * f64::EPSILON * self.clock.t.abs()).max(f64::MIN_POSITIVE / f64::EPSILON)
    }

    fn retry(
        &mut self,
        equation: &mut Equation<'_, T>,
        settings: &SolverSettings,
        control: &mut Control,
    ) -> Result<()> {
        loop {
            if self.report.steps + self.report.rejections >= settings.step_limit {
                return Err(Error::StepLimit { limit: settings.step_limit });
            }
            let step = self.choose(equation, settings, control);
            let is_ripe = step.h != self.report.last_step && control.jacobian_age >= RIPE_AGE;
            if control.wants_jacobian || is_ripe {
                self.report.jacobians += 1;
                self.adams.linearise(equation, self.clock.t)?;
                control.wants_jacobian = false;
                control.jacobian_age = 0;
            }
            let failure = match self.adams.attempt(equation, step) {
                Ok(outcome) if outcome.error <= 1.0 => {
                    self.record(step);
                    return control.accept(&mut self.adams, step, outcome);
                }
                Ok(outcome) => {
                    control.reject(step, Some(outcome.error));
                    None
                }
                Err(error @ Error::OutOfMemory { .. }) => return Err(error),
                Err(error) => {
                    control.reject(step, None);
                    Some(error)
                }
            };
            self.report.rejections += 1;
            self.adams.weigh_state();
            if step.h.abs() <= self.shortest() || control.rejections_in_a_row >= MOST_REJECTIONS_IN_A_ROW {
                failure.map_or(Ok(()), Err)?;
                *control = self.cross_jump(equation, settings, step)?;
                if self.is_finished() {
                    return Ok(());
                }
            }
        }
    }

    /// The step that the control asks for, made to fit the time that is left.
    fn choose(&mut self, equation: &mut Equation<'_, T>, settings: &SolverSettings, control: &Control) -> Step {
        let remaining = self.clock.until(self.end);
        let wanted = self
            .look_ahead(equation, control.length.min(settings.max_step.unwrap_or(f64::INFINITY)).min(remaining.abs()));
        // Equal steps to the end spare the last one a preparation of its own.
        let count = (remaining.abs() / wanted * (1.0 - SLACK)).ceil();
        let mut h = (remaining / count).abs().max(self.shortest()).min(remaining.abs()).copysign(remaining);
        let last = self.report.last_step;
        if (remaining - count * last).abs() <= 16.0 * f64::EPSILON * remaining.abs() {
            h = last;
        }
        let end = if count <= 1.0 || h == remaining { self.end } else { self.clock.after(h).t };
        Step { h, end, points: control.points.min(self.adams.history.depth() + 1) }
    }

    /// Cuts a long step short where F first depends on the time, so that it cannot leap over a pulse.
    fn look_ahead(&mut self, equation: &mut Equation<'_, T>, length: f64) -> f64 {
        let spacing = self.span.abs() / LOOKS;
        let pieces = (length / spacing * (1.0 - SLACK)).ceil();
        let Adams { y, f, scratch: [probe, _], .. } = &mut self.adams;
        for piece in 1..pieces as usize {
            let offset = length * piece as f64 / pieces;
            let t = self.clock.t + offset.copysign(self.span);
            if equation.evaluate(t, y, probe).is_err() || probe.entries() != f.entries() {
                return spacing.max(offset - length / pieces);
            }
        }
        length
    }

    fn record(&mut self, step: Step) {
        self.may_jump |= step.h.abs() > RECOVERY * self.shortest();
        self.move_clock(step);
        self.last = Some(step);
        self.report.steps += 1;
        self.report.last_step = step.h;
        self.report.last_order = step.points + 1;
    }

    fn move_clock(&mut self, step: Step) {
        self.clock = if step.end == self.end { Clock { t: self.end, carry: 0.0 } } else { self.clock.after(step.h) };
    }

    /// Starts afresh beyond a step that cannot shrink, if it is the forcing that jumps there and not the state.
    fn cross_jump(&mut self, equation: &mut Equation<'_, T>, settings: &SolverSettings, step: Step) -> Result<Control> {
        let Adams { y, f, weights, scratch: [probe, jump], .. } = &mut self.adams;
        equation.evaluate(step.end, y, probe)?;
        jump.mix(&[(step.h, probe), (-step.h, f)]);
        let is_jump = jump.weighted_norm(weights) > 0.5 && jump.norm() > 0.25 * step.h.abs() * f.norm();
        if !(is_jump && std::mem::take(&mut self.may_jump)) {
            return Err(Error::StepTooSmall { step: step.h });
        }
        self.move_clock(step);
        self.adams.history.forget();
        self.begin(equation, settings)
    }
}
