//! Preparing the rational method: enclose the field of values, find a scheme for that region, factor, and verify.

use super::forecast::{NEEDLESS_GROWTH, cost, largest_floor, likely_height, rounding_level, slant_fit};
use super::region::{FieldPolygon, Prover, SlantFit};
use super::resolvents::{self, ResolventScratch, Resolvents};
use super::scheme::{CAREFUL_STEP_LOG_GROWTH, RationalScheme, Search};
use crate::action::attempt::{Attempt, RETRY_FACTOR};
use crate::action::problem::{Cost, Problem};
use crate::action::right_end::HARMLESS_RIGHT_END;
use crate::action::scaling::{DiagonalScaling, LOW_FIELD_HEIGHT, Scalings};
use crate::action::settings::{Method, Report};
use crate::action::verify::{Caution, ExpectedAccuracy, Probes, Variants, margin, with_comparisons};
use crate::banded::Banded;
use crate::error::Result;
use crate::kernels::Pencil;
use crate::scalar::Scalar;
use crate::simd::{LANES, Lane};
use crate::support::costs;
use std::cell::Cell;

/// In an estimate that probes will check, this factor replaces the (1 + √2)·cond(D)·√n of the bound. Tuned.
const ESTIMATE_SAFETY: f64 = 32.0;
/// From this many rows on, the √n in a bound overstates the error by far more than [`OVERSTATEMENT`]. Tuned.
const MANY_ROWS: usize = 1000;
/// The factor by which the bound for a matrix of many rows is divided to give an estimate. Tuned.
const OVERSTATEMENT: f64 = 8.0;
/// A bound that costs this many times the forecast is dearer than a checked estimate. Tuned.
const DEAREST_BOUND: f64 = 4.0;
/// A scheme that costs at most this many times the forecast is likely to be sound, so a work limit that rules it out is
/// reported as the cause of the failure. Tuned.
const PLAUSIBLE_COST: f64 = 16.0;
/// Rounding in a Cholesky factorisation may move a half-plane by this many times ε·‖tA‖. Tuned.
const CHOLESKY_ROUNDING: f64 = 4.0;

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct RationalScratch<T: Scalar> {
    pub resolvents: ResolventScratch<T>,
    promoted: Banded<T::Promoted>,
}

/// What preparing works with.
pub(in crate::action) struct Preparation<'a, T: Scalar> {
    pub problem: &'a Problem<'a, T>,
    pub resolvents: &'a mut Resolvents<T>,
    pub scratch: &'a mut RationalScratch<T>,
    /// The cost above which another method may be cheaper.
    pub budget: f64,
    /// The cost that was forecast.
    pub expected_cost: f64,
    /// The forecast of the cheapest other method.
    pub rival_cost: f64,
}

impl<T: Scalar> Preparation<'_, T> {
    /// Factors the cheapest sound scheme within the budget.
    pub fn run(self, mut scaling: DiagonalScaling, scalings: &mut Scalings, probes: &mut Probes<T>) -> Result<Attempt> {
        let problem = self.problem;
        self.scratch.promoted.reset(0, 0, 0)?;
        let mut region = enclose(problem, &scaling, scalings, self.scratch)?;
        let log_norm = problem.gershgorin.right.min(scalings.plain(problem).field.column_log_norm).max(0.0);
        if region.is_none_or(|region| region.right > log_norm + NEEDLESS_GROWTH)
            && let Some(equilibrated) = scalings.equilibrated(problem)?
        {
            scaling = equilibrated;
            region = enclose(problem, &scaling, scalings, self.scratch)?;
        }
        let Some(mut region) = region else { return Ok(Attempt::Unsound) };
        // Where the field of values reaches both far out and high up, φ is seldom as large as it allows.
        if region.right > NEEDLESS_GROWTH && region.height > LOW_FIELD_HEIGHT {
            let steps = 1.0 + region.right / CAREFUL_STEP_LOG_GROWTH;
            let unproved = with_comparisons(problem, cost(problem, 2, steps)).total(problem);
            if unproved > self.rival_cost.max(self.expected_cost) {
                return Ok(Attempt::OverBudget { cost: unproved });
            }
        }
        if problem.orders.highest > 0 {
            region.right = region.right.max(0.0);
        }
        region.left = region.left.min(region.right);
        if region.height > SlantFit::Tight.harmless_height() {
            prover(problem, &scaling, scalings, self.scratch)?.add_slants(&mut region, slant_fit(&scaling))?;
        }
        let amplification = scalings.amplification(problem, &scaling, region.right);
        let budget = self.budget;
        let mut variants = RationalVariants {
            preparation: self,
            scaling,
            region,
            amplification,
            steps: 0,
            found_no_scheme: false,
            over_limit: Cell::new(None),
        };
        if let Attempt::Ready(report) = probes.verify(problem, &mut variants)? {
            return Ok(Attempt::Ready(report));
        }
        let can_budget_grow = budget * costs::OPERATIONS_PER_CYCLE < problem.limits.work.min(f64::MAX);
        if variants.found_no_scheme && can_budget_grow {
            return Ok(Attempt::OverBudget { cost: RETRY_FACTOR * budget });
        }
        // If the work limit ruled out a plausible scheme, the caller is told of that limit.
        if let Some(cost) = variants.over_limit.get() {
            cost.check(problem)?;
        }
        Ok(Attempt::Unsound)
    }
}

/// A box around the field of values, with a sharp right end.
fn enclose<T: Scalar>(
    problem: &Problem<'_, T>,
    scaling: &DiagonalScaling,
    scalings: &Scalings,
    scratch: &mut RationalScratch<T>,
) -> Result<Option<FieldPolygon>> {
    let field = scaling.field;
    let mut region = FieldPolygon::boxed(field.left, field.right, field.height());
    let is_enclosed = region.right <= HARMLESS_RIGHT_END
        || prover(problem, scaling, scalings, scratch)?.sharpen_right(&mut region)?;
    Ok((is_enclosed && region.height.is_finite()).then_some(region))
}

fn prover<'a, T: Scalar>(
    problem: &Problem<'a, T>,
    scaling: &DiagonalScaling,
    scalings: &'a Scalings,
    scratch: &'a mut RationalScratch<T>,
) -> Result<Prover<'a, T::Promoted>> {
    let Problem { band, mass, t, gershgorin, .. } = *problem;
    let RationalScratch { promoted, resolvents } = scratch;
    if promoted.size() != band.size {
        promoted.assign_converted(band)?;
    }
    let mass = mass.map(|(_, known)| known.promoted.band());
    let pencil = Pencil { band: promoted.band(), t, similarity: scalings.similarity(scaling), mass };
    Ok(Prover { pencil, slack: CHOLESKY_ROUNDING * f64::EPSILON * gershgorin.norm, scratch: &mut resolvents.lanes })
}

/// How high the field of values reaches where exp has not yet decayed, as far as tests of half-planes show.
pub(in crate::action) fn proved_height<T: Scalar>(
    problem: &Problem<'_, T>,
    scaling: &DiagonalScaling,
    scalings: &Scalings,
    scratch: &mut RationalScratch<T>,
) -> Result<f64> {
    scratch.promoted.reset(0, 0, 0)?;
    let likely = likely_height(scaling, problem.digits());
    let Some(mut region) = enclose(problem, scaling, scalings, scratch)? else { return Ok(likely) };
    prover(problem, scaling, scalings, scratch)?.add_slants(&mut region, slant_fit(scaling))?;
    Ok(region.height_at(problem.digits()).min(likely))
}

struct RationalVariants<'a, T: Scalar> {
    preparation: Preparation<'a, T>,
    scaling: DiagonalScaling,
    region: FieldPolygon,
    amplification: f64,
    /// The steps of the last variant.
    steps: usize,
    /// Whether the last search found no scheme, so that a larger budget might help.
    found_no_scheme: bool,
    /// The cost of a plausible scheme that the work limit ruled out.
    over_limit: Cell<Option<Cost>>,
}

/// What a scheme's error is held to.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Aim {
    /// The tolerance.
    Tolerance,
    /// The tolerance, by an estimate that is a fixed share of the bound.
    Discounted,
    /// The level of rounding, where the tolerance is below it.
    Rounding,
}

impl<T: Scalar> RationalVariants<'_, T> {
    /// The scheme's cost, or infinity if it passes `budget`, the work limit, or the rounding that the caller expects.
    fn price(&self, scheme: &RationalScheme, budget: f64, caution: Caution) -> f64 {
        let problem = self.preparation.problem;
        let cost = cost(problem, scheme.groups(), scheme.steps as f64);
        let cost = if caution.is_careful() { with_comparisons(problem, cost) } else { cost };
        if cost.check(problem).is_err() {
            if scheme.floor() <= largest_floor(problem)
                && cost.total(problem) <= PLAUSIBLE_COST * self.preparation.expected_cost
            {
                self.over_limit.set(Some(cost));
            }
            return f64::INFINITY;
        }
        let total = cost.total(problem);
        if total <= budget && scheme.floor() <= largest_floor(problem) { total } else { f64::INFINITY }
    }

    fn may_aim_at(&self, aim: Aim, caution: Caution) -> bool {
        let problem = self.preparation.problem;
        match aim {
            Aim::Tolerance => problem.is_tolerance_given,
            Aim::Discounted => problem.is_tolerance_given && !caution.is_careful() && problem.band.size >= MANY_ROWS,
            Aim::Rounding => {
                !problem.is_tolerance_given || !problem.is_forced && problem.tolerance < problem.rounding_of_solves(0.0)
            }
        }
    }

    /// The cheapest scheme that meets `aim`, and the accuracy that is expected of it.
    fn search(&self, aim: Aim, caution: Caution) -> Option<(RationalScheme, ExpectedAccuracy)> {
        let is_careful = caution.is_careful();
        let Preparation { problem, budget, expected_cost, .. } = self.preparation;
        let region = self.region;
        let tolerance = problem.tolerance;
        let factor = match (is_careful, aim) {
            (true, _) => ESTIMATE_SAFETY,
            (false, Aim::Discounted) => self.scaling.bound_factor(problem) / OVERSTATEMENT,
            (false, _) => self.scaling.bound_factor(problem),
        };
        let margin = if is_careful { 1.0 } else { margin(problem, region.right) };
        let target = |scheme: &RationalScheme| {
            let condition = if is_careful { 1.0 } else { self.scaling.condition };
            let level = factor / condition * rounding_level(problem, scheme.floor());
            if aim == Aim::Rounding { tolerance.max(level) } else { tolerance }
        };
        let budget = if is_careful { budget } else { budget.min(DEAREST_BOUND * expected_cost) };
        let search = Search {
            region,
            orders: problem.orders,
            order_factor: std::array::from_fn(|k| problem.order_factor(k)),
            is_careful,
            fewest_steps: self.steps + 1,
            digits: problem.digits(),
        };
        let scheme =
            search.cheapest(|scheme| self.price(scheme, budget, caution), |scheme| target(scheme) / factor / margin)?;
        let error = factor * scheme.error;
        let rounding = problem.rounding_of_solves(scheme.floor());
        let report = Report {
            method: Method::Rational,
            degree: 2 * scheme.approximant.nodes.len(),
            scaling: 0,
            products: scheme.steps * LANES * resolvents::groups::<T>(scheme.groups()),
            error,
            is_bound: !is_careful && aim != Aim::Discounted,
            rounding_estimate: if aim == Aim::Rounding { rounding.max(error) } else { rounding },
        };
        let right = region.right;
        let amplification = self.amplification;
        Some((
            scheme,
            ExpectedAccuracy { report, target: target(&scheme), right, amplification, needs_comparison: is_careful },
        ))
    }
}

impl<T: Scalar> Variants<T> for RationalVariants<'_, T> {
    fn configure(&mut self, variant: usize) -> Result<Option<ExpectedAccuracy>> {
        let caution = Caution::of_variant(variant);
        let mut aims =
            [Aim::Tolerance, Aim::Discounted, Aim::Rounding].into_iter().filter(|&aim| self.may_aim_at(aim, caution));
        let found = aims.find_map(|aim| self.search(aim, caution));
        let Preparation { problem, resolvents, scratch, .. } = &mut self.preparation;
        self.found_no_scheme = found.is_none();
        let Some((scheme, forecast)) = found else { return Ok(None) };
        resolvents.factor(problem, &scheme, &mut scratch.resolvents)?;
        self.steps = scheme.steps;
        Ok(Some(forecast))
    }

    fn evaluate(&mut self, k: usize, vector: &[Lane<T>], x: &mut [Lane<T>]) -> Result<()> {
        self.preparation.resolvents.evaluate(k, vector, x, &mut self.preparation.scratch.resolvents)
    }
}
