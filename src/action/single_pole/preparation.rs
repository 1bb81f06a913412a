//! Preparing the method: prove one scheme accurate, or else hear the witness and compare schemes until two agree.

use super::budget::{Budget, Stop};
use super::outlook::{Outlook, comparison_cost, trial_cost};
use super::scheme::{LEAST_SIGHT, Scheme};
use super::sensitivity::{SensitivityScratch, effective_norm};
use super::steps::{SinglePole, StepScratch};
use super::witness::{Testimony, Witness, WitnessScratch};
use crate::accuracy::rounding::ROUNDING_LIMIT;
use crate::action::attempt::Attempt;
use crate::action::problem::{Cost, Problem, natural_size};
use crate::action::scaling::{DiagonalScaling, Scalings};
use crate::action::settings::{Method, Report};
use crate::action::shifted_system::EliminationScratch;
use crate::action::verify::{DIFFERENCE_SAFETY, HARMLESS_HUMP, Probes, estimated};
use crate::error::Result;
use crate::kernels::GershgorinBounds;
use crate::number::max_or_nan;
use crate::scalar::Scalar;
use crate::simd::{Aligned, Lane};

/// On the caller's own vectors, the error is taken to be this many times the difference between two schemes. Tuned.
const GIVEN_SAFETY: f64 = 2.0;
/// Rounding may show by chance this many times less in the difference between two schemes than in either. Tuned.
const ROUNDING_SAFETY: f64 = 32.0;
/// Finer schemes have stopped helping if the difference falls by less than this factor. Tuned.
const LEAST_GAIN: f64 = 4.0;
/// A step follows growth up to e to this power without losing digits. Tuned.
const STEP_LOG_GROWTH: f64 = 3.0;
/// This change in the shift makes a scheme round differently. Tuned.
const ROUNDING_SHIFT: f64 = 1e-3;
/// The shift is changed at most so many times. Tuned.
const MOST_SHIFTS: usize = 4;

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct SinglePoleScratch<T: Scalar> {
    pub steps: StepScratch<T>,
    witness: WitnessScratch<T>,
    sensitivity: SensitivityScratch<T>,
    /// The result of the scheme before, on the caller's vectors.
    earlier: Aligned<T>,
    /// Two vectors for the products of the forecast.
    pub(super) powers: [Aligned<T::Promoted>; 2],
}

/// A report with the errors that the table and ε·‖tA‖ lead one to expect of a normal matrix.
fn expected_report<T: Scalar>(problem: &Problem<'_, T>, scheme: Scheme) -> Report {
    let error = problem.orders.iter().map(|k| scheme.error(k) / problem.order_factor(k)).fold(0.0, f64::max);
    Report {
        method: Method::SinglePole,
        degree: scheme.polynomial().coefficients.len() - 1,
        scaling: 0,
        products: scheme.solves() as usize,
        error,
        is_bound: false,
        rounding_estimate: problem.rounding_of_solves(scheme.floor()),
    }
}

/// The cheapest scheme whose error the field of values under `scaling` bounds, with its report.
pub(super) fn proved_scheme<T: Scalar>(
    problem: &Problem<'_, T>,
    scaling: &DiagonalScaling,
    scalings: &mut Scalings,
) -> Option<(Scheme, Report)> {
    let right = scaling.field.right.max(0.0);
    // φ may be smaller than the field of values allows, by as much as the growth that it allows.
    let hump = scalings.amplification(problem, scaling, right) * natural_size(0, right);
    let bounded = |scheme: Scheme| {
        let report = expected_report(problem, scheme);
        let error = report.error * scaling.bound_factor(problem) * right.exp();
        Report { error, is_bound: true, rounding_estimate: hump * report.rounding_estimate, ..report }
    };
    let is_accurate = |scheme: Scheme| {
        let report = bounded(scheme);
        report.error <= problem.tolerance.max(report.rounding_estimate / hump)
    };
    let scheme = Scheme::covering(right, scaling.field.height(), is_accurate).filter(|_| hump <= HARMLESS_HUMP)?;
    Some((scheme, bounded(scheme)))
}

/// How the results of two schemes compare.
#[derive(Clone, Copy, Debug)]
struct Comparison {
    /// Their distance, relative to the scale of the result.
    difference: f64,
    /// The size of the result over that of the vectors.
    growth: f64,
}

/// What preparing works with.
pub(in crate::action) struct Preparation<'a, T: Scalar> {
    pub problem: &'a Problem<'a, T>,
    pub method: &'a mut SinglePole<T>,
    pub scratch: &'a mut SinglePoleScratch<T>,
    pub elimination: &'a mut EliminationScratch<T>,
    pub probes: &'a mut Probes<T>,
}

impl<T: Scalar> Preparation<'_, T> {
    /// Factors a scheme that can be trusted, unless finding one would take more than `budget` cycles.
    pub fn run(self, mut outlook: Outlook, budget: f64, scalings: &mut Scalings) -> Result<Attempt> {
        let problem = self.problem;
        self.method.answer.resize(0)?;
        let SinglePoleScratch { steps, sensitivity, .. } = &mut *self.scratch;
        let norm = effective_norm(problem, &mut self.method.system, self.elimination, &mut steps.solves, sensitivity)?;
        if f64::EPSILON * norm > ROUNDING_LIMIT {
            return Ok(Attempt::Unsound);
        }
        if norm < problem.gershgorin.norm {
            // A proof would have to allow for rounding at the full norm, but the checks use the norm only for their floors.
            let problem = &Problem { gershgorin: GershgorinBounds { norm, ..problem.gershgorin }, ..*problem };
            return Preparation { problem, ..self }.attempt_checks(&outlook, budget);
        }
        let hoped = outlook.hoped_scaling();
        // A proof is sought unless the checks would take fewer solves.
        let checked = comparison_cost(problem, outlook.costs, Scheme::first_to_compare(LEAST_SIGHT + 1.0));
        let is_cheap =
            |scheme: Scheme| problem.vectors * scheme.solves() * outlook.costs.solve <= checked.total(problem);
        if hoped.field.height() <= LEAST_SIGHT
            || proved_scheme(problem, &hoped, scalings).is_some_and(|found| is_cheap(found.0))
        {
            outlook.scaling = scalings.with_true_right_end(problem, outlook.scaling, self.elimination)?;
            outlook.growth = outlook.growth.min(outlook.scaling.field.right);
        }
        if let Some((scheme, report)) =
            proved_scheme(problem, &outlook.scaling, scalings).filter(|found| is_cheap(found.0))
        {
            Cost { prepare: outlook.costs.factor, per_vector: scheme.solves() * outlook.costs.solve }.check(problem)?;
            self.method.factor(problem, scheme, 0.0, self.elimination)?;
            return Ok(Attempt::Ready(report));
        }
        self.attempt_checks(&outlook, budget)
    }

    fn attempt_checks(mut self, outlook: &Outlook, budget: f64) -> Result<Attempt> {
        match self.check(outlook, &mut Budget::new(budget)) {
            Ok(report) => Ok(Attempt::Ready(report)),
            Err(Stop::Yield(attempt)) => Ok(attempt),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn check(&mut self, outlook: &Outlook, budget: &mut Budget) -> Result<Report, Stop> {
        let problem = self.problem;
        let testimony = if outlook.ceiling() <= LEAST_SIGHT {
            Testimony { frequency: outlook.ceiling(), missed: 0.0 }
        } else {
            let system = &mut self.method.system;
            Witness {
                problem,
                outlook,
                system,
                elimination: self.elimination,
                scratch: &mut self.scratch.witness,
                solves: &mut self.scratch.steps.solves,
                budget,
            }
            .testify()?
        };
        let safety = if problem.given.is_some() { GIVEN_SAFETY } else { DIFFERENCE_SAFETY };
        let mut coarse = Scheme::first_to_compare(testimony.frequency);
        budget.afford(problem, comparison_cost(problem, outlook.costs, coarse))?;
        let mut shift = 0.0;
        let mut shifts_left = MOST_SHIFTS;
        self.try_scheme(coarse, shift)?;
        let mut earlier_difference = f64::INFINITY;
        loop {
            let scheme = coarse.finer();
            let cost = trial_cost(problem, outlook.costs, scheme);
            budget.afford(problem, cost)?;
            budget.spend(cost.prepare + cost.per_vector);
            let Comparison { difference, growth } = self.try_scheme(scheme, shift)?;
            if !difference.is_finite() {
                return Err(Stop::Yield(Attempt::Unsound));
            }
            let report = expected_report(problem, scheme);
            let least_rounding = T::PRECISION + 2.0 * outlook.rounding(problem) + 4.0 * (scheme.floor() + report.error);
            let has_agreed = difference <= ((problem.tolerance - testimony.missed) / safety).max(least_rounding);
            // Once the schemes resolve all that the witness left to them, a difference that stays may be rounding.
            let is_resolved =
                coarse.height() >= testimony.frequency && growth.ln() - shift <= STEP_LOG_GROWTH * coarse.steps as f64;
            let has_stalled = !has_agreed
                && LEAST_GAIN * difference > earlier_difference
                && (difference <= report.rounding_estimate
                    || is_resolved && self.is_rounding(difference, scheme, shift)?);
            if has_agreed || has_stalled {
                let measured = testimony.missed + difference * if has_agreed { safety } else { ROUNDING_SAFETY };
                let rounding_estimate = report.rounding_estimate.max(report.error);
                return Ok(estimated(Report { rounding_estimate, ..report }, measured, problem.tolerance));
            }
            // A shift follows growth far more cheaply than more steps do. A result that is far off overstates the growth, but
            // by less each time.
            let wanted_shift = growth.ln().min(outlook.growth.max(0.0));
            if (wanted_shift - shift).abs() > STEP_LOG_GROWTH * scheme.steps as f64 && shifts_left > 0 {
                shift = wanted_shift;
                shifts_left -= 1;
                earlier_difference = f64::INFINITY;
                coarse = if coarse == Scheme::COARSEST { scheme } else { coarse };
                self.try_scheme(coarse, shift)?;
            } else {
                earlier_difference = difference;
                coarse = scheme;
            }
        }
    }

    /// Whether the rounding of `scheme`, which was tried last, is as large as this `difference`.
    ///
    /// A tiny change in the shift changes all of the rounding, and hardly any of the truncation. Far from normal, truncation too
    /// can stay level for several schemes.
    fn is_rounding(&mut self, difference: f64, scheme: Scheme, shift: f64) -> Result<bool> {
        Ok(difference <= ROUNDING_SAFETY * self.try_scheme(scheme, shift + ROUNDING_SHIFT)?.difference)
    }

    /// Factors `scheme`, and compares its results with those of the scheme before.
    fn try_scheme(&mut self, scheme: Scheme, shift: f64) -> Result<Comparison> {
        let Self { problem, method, scratch, .. } = self;
        method.factor(problem, scheme, shift, self.elimination)?;
        let Some(given) = problem.given else {
            let mut evaluate =
                |k, vector: &[Lane<T>], x: &mut [Lane<T>]| method.evaluate(k, vector, x, &mut scratch.steps);
            let observed = self.probes.observe(problem, &mut evaluate)?;
            let growth = observed.sizes.into_iter().fold(1.0, max_or_nan);
            return Ok(Comparison { difference: observed.difference(problem), growth });
        };
        let len = given.len() / problem.orders.count();
        method.answer.resize_expecting(len, || 0)?;
        scratch.earlier.copy_from(&method.answer)?;
        let mut answer = std::mem::take(&mut method.answer);
        method.evaluate(problem.orders.lowest, given, answer.lanes_mut(), &mut scratch.steps)?;
        scratch.earlier.flat_mut().iter_mut().zip(answer.flat()).for_each(|(earlier, &entry)| *earlier -= entry);
        let scale = problem.scale_of(given);
        let growth = max_or_nan(T::kernels().max_magnitude(answer.flat()) / scale, 1.0);
        method.answer = answer;
        Ok(Comparison { difference: T::kernels().max_magnitude(scratch.earlier.flat()) / scale / growth, growth })
    }
}
