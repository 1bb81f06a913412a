//! What the rational method is likely to cost, and how accurate it can be, before anything is factored.

use super::approximant::PartialFractions;
use super::region::SlantFit;
use super::resolvents;
use super::table::APPROXIMANTS;
use crate::accuracy::rounding::ROUNDING_LIMIT;
use crate::action::problem::{Cost, Problem};
use crate::action::right_end::HARMLESS_RIGHT_END;
use crate::action::scaling::{DiagonalScaling, LOW_FIELD_HEIGHT, Scalings};
use crate::action::verify::{HARMLESS_HUMP, with_comparisons};
use crate::error::Result;
use crate::scalar::Scalar;
use crate::simd::LANES;
use crate::support::costs;

/// If the field of values ends this far to the right of a logarithmic norm, a better scaling exists. Tuned.
pub(super) const NEEDLESS_GROWTH: f64 = 4.0;
/// The height on a vertical line that one step of sixteen pairs of poles reaches, at a tolerance of 1e-10. Tuned.
const UNDAMPED_HEIGHT_PER_STEP: f64 = 11.0;
/// The height that such a step reaches on a parabola that opens to the left. Tuned.
const DAMPED_HEIGHT_PER_STEP: f64 = 16.0;
/// Above this cond(D), the error must be below what can be sampled, so the region must keep to the approximant's
/// core. Tuned.
const LARGE_CONDITION: f64 = 16.0;
/// A step or two of the method round about as much as ε times this norm. Tuned.
const MILD_NORM: f64 = 500.0;
/// The time of a tridiagonal pass for a complex matrix over that for a real one. Tuned.
const COMPLEX_PASS_WEIGHT: f64 = 1.3;
/// The general banded solver is priced as if the band had at least this many diagonals. Tuned.
const LEAST_PRICED_WIDTH: usize = 5;
/// An error this many times below ε·‖tA‖ is lost in the rounding. Tuned.
const NEGLIGIBLE_BESIDE_ROUNDING: f64 = 8.0;
/// The factor by which a typical approximant amplifies rounding. Tuned.
const TYPICAL_GAIN: f64 = 50.0;
/// A scaling is taken if it brings the likely height below this share of what it was. Tuned.
const WORTHWHILE_HEIGHT_RATIO: f64 = 0.7;
/// The half-planes are tested for a forecast if that takes no more than the cheapest rival's cost over this. Tuned.
const REFINING_COST_RATIO: f64 = 10.0;
/// Up to this height of the field of values, one step is forecast. Tuned.
const ONE_STEP_HEIGHT: f64 = 6.0;

pub(super) fn cost<T: Scalar>(problem: &Problem<'_, T>, groups_in_upper_half: usize, steps: f64) -> Cost {
    let band = problem.band;
    let groups = resolvents::groups::<T>(groups_in_upper_half) as f64;
    let [factor, solve] = if band.reach() <= 1 && problem.mass.is_none() {
        let passes = (groups / 2.0).ceil() * if T::IS_COMPLEX { COMPLEX_PASS_WEIGHT } else { 1.0 };
        [costs::TRIDIAGONAL_FACTOR, costs::TRIDIAGONAL_SOLVE].map(|cost| passes * cost.at(groups.min(2.0)))
    } else {
        let width = band.width().max(LEAST_PRICED_WIDTH) as f64;
        [groups * costs::BAND_FACTOR.at(width + (band.lower * band.upper) as f64), groups * costs::BAND_SOLVE.at(width)]
    };
    let per_vector = problem.rows() * steps * solve;
    let factor = problem.rows() * factor;
    if resolvents::keeps_factors(problem, groups as usize, steps) {
        Cost { prepare: costs::RATIONAL_START + factor, per_vector }
    } else {
        // Each solve factors on its way down, and again on its way up.
        Cost { prepare: costs::RATIONAL_START, per_vector: per_vector + 2.0 * steps * factor }
    }
}

/// The cost for a Hermitian matrix, which no other beats.
pub(in crate::action) fn least_cost<T: Scalar>(problem: &Problem<'_, T>) -> Option<f64> {
    let field_cost = problem.rows() * costs::FIELD.at(problem.band.width() as f64);
    (f64::EPSILON * problem.gershgorin.norm <= ROUNDING_LIMIT)
        .then(|| field_cost + cost(problem, 1, 1.0).total(problem))
}

/// How closely the slanted sides must follow the field of values under `scaling`.
pub(super) fn slant_fit(scaling: &DiagonalScaling) -> SlantFit {
    if scaling.condition > LARGE_CONDITION { SlantFit::Tight } else { SlantFit::Loose }
}

/// How high the field of values is likely to reach where it matters.
pub(super) fn likely_height(scaling: &DiagonalScaling, digits: f64) -> f64 {
    scaling.field.height().min((digits * scaling.field.parabola).sqrt())
}

/// The error of the scalar approximation below which nothing is gained, because rounding is as large.
pub(super) fn rounding_level<T: Scalar>(problem: &Problem<'_, T>, scheme_floor: f64) -> f64 {
    f64::EPSILON * problem.gershgorin.norm / NEGLIGIBLE_BESIDE_ROUNDING + scheme_floor
}

/// The scaling to start from, and the likely cost in cycles.
#[derive(Clone, Copy, Debug)]
pub(in crate::action) struct Forecast {
    pub scaling: DiagonalScaling,
    pub cost: f64,
    /// The cost of a rival from which on it pays to learn the true shape of the field of values first. The box that holds
    /// that field says little of a sector.
    pub refined_from: f64,
}

/// The likely steps for a field of values that reaches `height` where it matters.
fn likely_steps(scaling: &DiagonalScaling, height: f64) -> f64 {
    let is_damped = scaling.field.right - scaling.field.left > height;
    let height_per_step = if is_damped { DAMPED_HEIGHT_PER_STEP } else { UNDAMPED_HEIGHT_PER_STEP };
    if height > ONE_STEP_HEIGHT { 1.0 + (height / height_per_step).round().max(1.0) } else { 1.0 }
}

/// `height` is how high the field of values reaches where it matters, if tests of half-planes have shown that.
pub(in crate::action) fn forecast<T: Scalar>(
    problem: &Problem<'_, T>,
    scalings: &mut Scalings,
    height: Option<f64>,
) -> Result<Option<Forecast>> {
    let mut scaling = scalings.plain(problem);
    let digits = problem.digits();
    let allowed = |scaling: &DiagonalScaling| {
        (problem.tolerance / scaling.bound_factor(problem))
            .max(rounding_level(problem, TYPICAL_GAIN * f64::EPSILON) / scaling.condition)
    };
    let reaches = |scaling: &DiagonalScaling, approximant: &PartialFractions| {
        problem.orders.iter().all(|k| approximant.errors[k] <= allowed(scaling) * problem.order_factor(k))
    };
    let growth = scalings.log_norm(problem).max(0.0) + NEEDLESS_GROWTH;
    if (scaling.field.height() > LOW_FIELD_HEIGHT || scaling.field.right > growth)
        && let Some(scaled) = scalings.symmetrised(problem)?
        && APPROXIMANTS.iter().any(|approximant| reaches(&scaled, approximant))
    {
        let is_lower = likely_height(&scaled, digits) < WORTHWHILE_HEIGHT_RATIO * likely_height(&scaling, digits);
        if is_lower || scaled.field.right < 0.5 * scaling.field.right && scaling.field.right > growth {
            scaling = scaled;
        }
    }
    let may_refine = height.is_none() && scaling.field.right - scaling.field.left > digits;
    let height = height.unwrap_or(likely_height(&scaling, digits));
    let is_small = APPROXIMANTS.iter().any(|approximant| {
        approximant.nodes.len() == 8
            && approximant.core.depth.is_infinite()
            && height <= approximant.core.height
            && reaches(&scaling, approximant)
    });
    let steps = likely_steps(&scaling, height);
    let gains = APPROXIMANTS
        .iter()
        .filter(|approximant| reaches(&scaling, approximant) && (is_small || approximant.nodes.len() > LANES));
    let gain = gains.map(|approximant| approximant.gain).reduce(f64::min).unwrap_or(0.0);
    let is_slanted = scaling.field.height() > slant_fit(&scaling).harmless_height();
    let tests = 2.0 * f64::from(is_slanted)
        + f64::from(scaling.field.right.min(scalings.log_norm(problem)) > HARMLESS_RIGHT_END);
    let testing = tests * problem.rows() * costs::HALF_PLANE_TEST.at(problem.band.reach().pow(2) as f64);
    let needs_equilibration = scaling.field.right
        > problem.gershgorin.right.min(scalings.plain(problem).field.column_log_norm).max(0.0) + NEEDLESS_GROWTH;
    let testing = testing + if needs_equilibration { problem.rows() * costs::EQUILIBRATION } else { 0.0 };
    let search = if is_slanted { costs::STEP_SEARCH } else { 0.0 };
    let refined_from = REFINING_COST_RATIO * (testing + search) + cost(problem, 2, 1.0).total(problem);
    let cost = cost(problem, if is_small { 1 } else { 2 }, steps);
    // No bound holds across a hump, so several schemes must then be compared on probes.
    let has_hump =
        scalings.amplification(problem, &scaling, scaling.hoping_for_true_right_end().field.right) > HARMLESS_HUMP;
    let cost = if has_hump { with_comparisons(problem, cost) } else { cost };
    let total = testing + search + cost.total(problem);
    let is_refined_first = may_refine && refined_from < total && !problem.is_forced;
    if is_refined_first {
        Cost { prepare: testing, per_vector: 0.0 }.check(problem)?;
    } else if f64::EPSILON * gain * steps > largest_floor(problem) {
        return Ok(None);
    } else {
        Cost { prepare: testing + cost.prepare, ..cost }.check(problem)?;
    }
    // The half-plane tests run before anything is factored, so the least memory of the factors is checked now.
    problem.limits.check_memory(resolvents::least_bytes(problem))?;
    Ok(Some(Forecast {
        scaling,
        cost: total,
        refined_from: if is_refined_first { refined_from } else { f64::INFINITY },
    }))
}

/// The most rounding that the sums of a scheme may add.
///
/// The method must not round much worse than the others would, or than the caller who forces it has asked for.
pub(super) fn largest_floor<T: Scalar>(problem: &Problem<'_, T>) -> f64 {
    match (problem.is_forced, problem.is_tolerance_given) {
        (true, true) => problem.rounding_allowance.unwrap_or(problem.tolerance),
        (true, false) => ROUNDING_LIMIT,
        // With a mass matrix the other methods are far slower.
        (false, _) if problem.mass.is_some() => {
            problem.tolerance.max(T::PRECISION * (MILD_NORM + 2.0 * problem.gershgorin.norm))
        }
        (false, _) => (problem.tolerance / 4.0).max(2.0 * T::PRECISION * problem.gershgorin.norm),
    }
}
