//! φ_k(tA)·b by Chebyshev's series on an ellipse, summed by Clenshaw's recurrence.
//!
//! On i·[−ρ, ρ] it takes about ρ + 9·∛ρ products, and on [−ρ, 0] about 5·√ρ. If the ellipse holds the field of
//! values, no polynomial in the series has a 2-norm above 1 (Beckermann, 2005), so the dropped terms bound the error.
//!
//! A second-order equation written as a first-order system has its spectrum on the imaginary axis, but under no
//! scaling its field of values. There the ellipse is a guess from ‖A²‖, and the result is checked on a probe.

use super::attempt::Attempt;
use super::problem::{Cost, Problem, StepCosts, natural_size};
use super::scaling::{DiagonalScaling, Scalings};
use super::shifted_system::SystemCosts;
use super::substeps::Substeps;
use super::verify::{
    Caution, ExpectedAccuracy, HARMLESS_HUMP, Probes, Variants, margin, with_comparisons, with_probes,
};
use super::{Method, Report, substeps};
use crate::accuracy::tolerance::{TABLE_SHARE, bits_for_cancellation, truncation_target};
use crate::error::Result;
use crate::kernels::{Diagonals, Recurrence};
use crate::number::orders::{INVERSE_FACTORIAL, Orders};
use crate::number::{Arithmetic, larger, smaller};
use crate::scalar::Scalar;
use crate::series::{EllipseSplit, FaberSeries, Rectangle};
use crate::simd::{Aligned, Lane};
use crate::support::costs;

/// How far an ellipse may reach to the right of its rectangle at full precision. Terms up to e to this power cancel.
/// Tuned.
const LARGEST_OVERSHOOT: f64 = 2.0;
/// The logarithm of the most growth in one substep. It keeps the coefficients within single precision. Tuned.
const LARGEST_SUBSTEP_LOG_GROWTH: f64 = 30.0;
/// The logarithm of the most growth in one substep of a careful variant. Tuned.
const CAREFUL_SUBSTEP_LOG_GROWTH: f64 = 3.0;
/// A rectangle whose short side is at most this long needs no better scaling. Tuned.
const THIN: f64 = 1.0;
/// The condition number of the eigenvectors that a guessed ellipse allows for. Tuned.
const GUESSED_CONDITION: f64 = 1e3;
/// Each variant lengthens the imaginary half-axis of the ellipse by this much, so that the variants round differently.
/// Tuned.
const STRETCH: f64 = 1.3;
/// Variants 1 and 2 are each this many times more accurate than the variant before. A comparison measures the error of
/// the earlier variant, so the later one is still right if the probe understates some local mode by this factor. Tuned.
const VARIANT_GAIN: f64 = 1e4;
/// Beyond this right end there is no bound, since e^right comes close to overflow in `f64`. Derived.
const LARGEST_EXPONENT_OF_BOUND: f64 = 700.0;
/// The forecast caps the right end here, where the natural size is already far above any harmless hump. Tuned.
const FORECAST_RIGHT_CAP: f64 = 50.0;
/// Beyond this right end, a rectangle that is not thin is expected to overstate the growth. Tuned.
const DOUBTFUL_RIGHT_END: f64 = 8.0;
/// What is taken off ln(1/error) when the degree of the series is forecast. Tuned.
const FORECAST_DIGITS_DISCOUNT: f64 = 3.0;
/// The least cost takes the spectrum to be at most this much longer than the diagonal is large, since a scaling may
/// remove the rest. Tuned.
const OFF_DIAGONAL_LENGTH: f64 = 1e3;
/// The degree that the least cost allows for a spectrum of no length. Tuned.
const LEAST_DEGREE: f64 = 4.0;
/// A solution has settled if a substep changes it by this share of that substep's truncation error. Tuned.
const SETTLED_SHARE: f64 = 1.0 / 16.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Chebyshev<T: Scalar> {
    /// The matrix of one substep, shifted to the centre of the ellipse and divided by its capacity.
    diagonals: Diagonals<T>,
    series: FaberSeries,
    eccentricity: f64,
    substeps: Substeps,
}

#[derive(Clone, Debug, Default)]
pub(super) struct ChebyshevScratch<T: Scalar> {
    weights: Vec<T>,
    lanes: Aligned<T::Part>,
    chain: Aligned<T>,
}

/// Where the spectrum is taken to be.
#[derive(Clone, Copy, Debug)]
pub(super) struct Enclosure {
    rectangle: Rectangle,
    /// The factor that turns an error in the 2-norm under the scaling into one in the caller's ∞-norm.
    factor: f64,
    /// By how much exp(sA) can pass e^(s·right). It is infinite for a guess.
    amplification: f64,
}

impl Enclosure {
    fn under_scaling<T: Scalar>(problem: &Problem<'_, T>, scaling: &DiagonalScaling, scalings: &mut Scalings) -> Self {
        let field = scaling.field;
        let rectangle = Rectangle { left: field.left, right: field.right, bottom: field.bottom, top: field.top };
        // Where the ellipse holds the field only under a scaling, the polynomials have humps that exp has not. On Jordan
        // blocks they raise the rounding by less than the cube root of its condition.
        let amplification = scalings.amplification(problem, scaling, rectangle.right).max(scaling.condition.cbrt());
        Self { rectangle, factor: scaling.condition * problem.rows().sqrt(), amplification }
    }

    /// A guess for waves: the imaginary axis up to √‖|A|²‖, widened by the real parts of the diagonal.
    ///
    /// `None` unless the trace of A² is negative, as it is for a spectrum near the imaginary axis.
    fn guessed<T: Scalar>(
        problem: &Problem<'_, T>,
        scaling: &DiagonalScaling,
        scalings: &mut Scalings,
    ) -> Result<Option<Self>> {
        let band = problem.band;
        let t = problem.t;
        let centres = || band.diagonal(band.lower).iter().map(|entry| entry.widen().re * t);
        let left = centres().fold(0.0, smaller);
        let right = centres().fold(0.0, larger);
        let mut trace = 0.0;
        for index in band.written() {
            let (rows, first_column) = band.rows(index);
            for (row, column) in rows.zip(first_column..) {
                trace += (band.at(row, column).widen() * t * (band.at(column, row).widen() * t)).re;
            }
        }
        if trace.is_nan() || trace >= 0.0 {
            return Ok(None);
        }
        let radius = scalings.spectral_radius(band, t, Some(scaling))?;
        let factor = GUESSED_CONDITION * scaling.condition * problem.rows().sqrt();
        Ok(Some(Self {
            rectangle: Rectangle { left, right, bottom: -radius, top: radius },
            factor,
            amplification: f64::INFINITY,
        }))
    }

    pub fn is_guess(&self) -> bool {
        self.amplification.is_infinite()
    }

    fn rectangle<T: Scalar>(&self, problem: &Problem<'_, T>) -> Rectangle {
        if problem.orders.highest > 0 { self.rectangle.with_origin() } else { self.rectangle }
    }

    fn split<T: Scalar>(&self, problem: &Problem<'_, T>, caution: Caution) -> EllipseSplit {
        let rectangle = self.rectangle(problem);
        let spare_bits = bits_for_cancellation::<T>(problem.tolerance, problem.gershgorin.norm);
        let growth = if caution.is_careful() { CAREFUL_SUBSTEP_LOG_GROWTH } else { LARGEST_SUBSTEP_LOG_GROWTH };
        let fewest = rectangle.right / growth;
        EllipseSplit::cheapest(
            rectangle,
            fewest,
            LARGEST_OVERSHOOT + spare_bits / 2.0,
            problem.digits() + self.factor.ln() - FORECAST_DIGITS_DISCOUNT,
        )
    }

    fn cost<T: Scalar>(&self, problem: &Problem<'_, T>) -> Cost {
        let right = self.rectangle.right;
        let needs_probe =
            self.amplification * natural_size(problem.orders.lowest, right.min(FORECAST_RIGHT_CAP)) > HARMLESS_HUMP;
        // Only in a thin box is growth likely to be real, so that one probe confirms it.
        let is_compared = needs_probe
            && (self.amplification > HARMLESS_HUMP || self.rectangle.top > THIN && right > DOUBTFUL_RIGHT_END);
        let split = self.split(problem, if is_compared { Caution::Careful } else { Caution::Trusting });
        let StepCosts { step, layout } = problem.recurrence_costs();
        let degree = split.products / split.substeps;
        let lowest = if split.substeps > 1.0 { 0 } else { problem.orders.lowest };
        let transforms = (lowest.max(2)..=problem.orders.highest).count() as f64;
        let series = costs::CHEBYSHEV_SERIES.at(degree * (1 + problem.orders.highest) as f64)
            + transforms * costs::CHEBYSHEV_TRANSFORM.at(degree);
        let cost = Cost {
            prepare: series + layout,
            per_vector: (split.products + costs::RECURRENCE_COPIES * split.substeps) * step,
        };
        match (needs_probe, is_compared) {
            (_, true) => with_comparisons(problem, cost),
            (true, false) => with_probes(problem, cost),
            (false, false) => cost,
        }
    }
}

/// The cost for a Hermitian matrix of this norm, which no other beats.
pub(super) fn least_cost<T: Scalar>(problem: &Problem<'_, T>) -> f64 {
    let StepCosts { step, layout } = problem.recurrence_costs();
    let degree = (problem.digits()
        * (problem.gershgorin.right - problem.gershgorin.left).min(problem.gershgorin.diagonal + OFF_DIAGONAL_LENGTH))
    .sqrt()
        + LEAST_DEGREE;
    let field_cost = problem.rows() * costs::FIELD.at(problem.band.written().count() as f64);
    Cost {
        prepare: field_cost + layout + costs::CHEBYSHEV_SERIES.at(degree),
        per_vector: (degree + costs::RECURRENCE_COPIES) * step,
    }
    .total(problem)
}

/// What the forecast found.
#[derive(Clone, Copy, Debug)]
pub(super) struct Forecast {
    /// The best enclosure, and its cost.
    pub best: (Enclosure, Cost),
    /// A scaling whose true right end is worth seeking, and the cycles of seeking it and then of the series.
    pub hope: Option<(DiagonalScaling, f64)>,
}

/// Whether an enclosure may be a guess that probes must confirm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Guessing {
    Allowed,
    /// A guess has already failed.
    Forbidden,
}

pub(super) fn forecast<T: Scalar>(
    problem: &Problem<'_, T>,
    guessing: Guessing,
    scalings: &mut Scalings,
) -> Result<Forecast> {
    let mut scaling = scalings.plain(problem);
    let priced = |enclosure: Enclosure| (enclosure, enclosure.cost(problem));
    let cheaper = |best: (Enclosure, Cost), next: (Enclosure, Cost)| {
        if next.1.total(problem) < best.1.total(problem) || best.1.per_vector.is_nan() { next } else { best }
    };
    let is_thin = |Rectangle { left, right, bottom, top }| (right - left).min(top - bottom) <= THIN;
    let mut best = priced(Enclosure::under_scaling(problem, &scaling, scalings));
    if !is_thin(best.0.rectangle)
        && let Some(scaled) = scalings.symmetrised(problem)?
    {
        scaling = scaled;
        best = cheaper(best, priced(Enclosure::under_scaling(problem, &scaling, scalings)));
    }
    if best.0.rectangle.right <= CAREFUL_SUBSTEP_LOG_GROWTH {
        return Ok(Forecast { best, hope: None });
    }
    if guessing == Guessing::Allowed
        && let Some(guess) = Enclosure::guessed(problem, &scaling, scalings)?
    {
        best = cheaper(best, priced(guess));
    }
    let mut cheapest_hope = None;
    for scaling in [scalings.plain(problem), scaling] {
        let hoped = scaling.hoping_for_true_right_end();
        if hoped.field.right < scaling.field.right {
            let enclosure = Enclosure::under_scaling(problem, &hoped, scalings);
            let cost = SystemCosts::new(problem).definiteness + enclosure.cost(problem).total(problem);
            cheapest_hope = cheapest_hope.filter(|&(_, least)| least <= cost).or(Some((scaling, cost)));
            // On a very wide band, probes confirm the end sooner than a factorisation proves it.
            if guessing == Guessing::Allowed {
                best = cheaper(best, priced(Enclosure { amplification: f64::INFINITY, ..enclosure }));
            }
        }
    }
    Ok(Forecast { best, hope: cheapest_hope.filter(|&(_, cost)| cost < best.1.total(problem)) })
}

impl<T: Scalar> Chebyshev<T> {
    /// The attempt is unsound if the enclosure does not stand up to the check.
    pub fn prepare(
        &mut self,
        problem: &Problem<'_, T>,
        enclosure: Enclosure,
        scratch: &mut ChebyshevScratch<T>,
        probes: &mut Probes<T>,
    ) -> Result<Attempt> {
        probes.verify(problem, &mut ChebyshevVariants { problem, enclosure, chebyshev: self, scratch })
    }

    /// x = Σ_v φ_(first+v)(tA)·vectors_v
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut ChebyshevScratch<T>,
    ) -> Result<()> {
        let ChebyshevScratch { weights, lanes, chain } = scratch;
        substeps::run(first, self.substeps, vectors, x, chain, |substep, vectors, x| {
            let slots = substep.slots();
            if substep.is_new() {
                weights.clear();
                substep.for_each_term(|term| {
                    let row = self.series.row(term.order);
                    weights.resize(weights.len().max(row.len() * slots), T::zero());
                    for (weights, coefficient) in weights.chunks_exact_mut(slots).zip(row) {
                        weights[term.slot] += T::narrow(coefficient * term.factor);
                    }
                });
            }
            lanes.resize_expecting(self.diagonals.scratch_len(slots), || 0)?;
            let recurrence = Recurrence {
                coefficients: weights,
                sign: self.eccentricity,
                last_sign: 2.0 * self.eccentricity,
                scale: 0.5,
            };
            T::kernels().recurrence(&self.diagonals, recurrence, vectors, x, lanes.lanes_mut());
            Ok(())
        })
    }
}

struct ChebyshevVariants<'a, T: Scalar> {
    problem: &'a Problem<'a, T>,
    enclosure: Enclosure,
    chebyshev: &'a mut Chebyshev<T>,
    scratch: &'a mut ChebyshevScratch<T>,
}

impl<T: Scalar> Variants<T> for ChebyshevVariants<'_, T> {
    fn configure(&mut self, variant: usize) -> Result<Option<ExpectedAccuracy>> {
        let Self { problem, enclosure, chebyshev, .. } = self;
        let orders = problem.orders;
        let right = enclosure.rectangle(problem).right;
        let caution = if enclosure.is_guess() { Caution::Careful } else { Caution::of_variant(variant) };
        let is_careful = caution.is_careful();
        if !is_careful && right > LARGEST_EXPONENT_OF_BOUND {
            return Ok(None);
        }
        let EllipseSplit { mut ellipse, substeps, products } = enclosure.split(problem, caution);
        let cost = Cost { prepare: 0.0, per_vector: products * problem.recurrence_costs().step };
        if is_careful { with_comparisons(problem, cost) } else { cost }.check(problem)?;
        ellipse.imaginary += STRETCH * variant as f64;

        let step_growth = (right / substeps).exp();
        // The tail of the series is relative to the growth of exp, and this factor makes it relative to the size of φ_k.
        let over_natural =
            if is_careful { step_growth.max(1.0) } else { right.max(0.0).exp() / natural_size(orders.highest, right) };
        // Each substep adds the errors of all orders up to the highest, with binomial weights.
        let chaining = if substeps > 1.0 { substeps * (1.0 + 1.0 / substeps).powi(orders.highest as i32) } else { 1.0 };
        let factor = enclosure.factor * over_natural * chaining;
        let target = truncation_target::<T>(problem.tolerance);
        let allowance = TABLE_SHARE * target / factor / if is_careful { HARMLESS_HUMP } else { margin(problem, right) };
        let allowance = allowance / VARIANT_GAIN.powi(variant.min(2) as i32);
        let lowest = if substeps > 1.0 { 0 } else { orders.lowest };
        chebyshev.series.tabulate(Orders { lowest, ..orders }, &ellipse, -allowance.ln())?;
        let mut tail = 0.0f64;
        let mut degree = 0;
        for (k, at_zero) in (lowest..=orders.highest).zip(&INVERSE_FACTORIAL[lowest..]) {
            let size = (step_growth * at_zero).max(f64::MIN_POSITIVE);
            tail = tail.max(chebyshev.series.truncate(k, allowance * size) / size);
            degree = degree.max(chebyshev.series.row(k).len() - 1);
        }
        let capacity = ellipse.capacity();
        chebyshev.diagonals.fill(problem.band, problem.t / substeps / capacity, -ellipse.centre / capacity)?;
        chebyshev.eccentricity = ellipse.eccentricity();
        chebyshev.substeps =
            Substeps { count: substeps as usize, settled_change: (!is_careful).then_some(SETTLED_SHARE * tail) };
        // The coefficients of φ₁ come from those of exp by a division, so they carry the rounding of exp, which may be far larger.
        let division = (step_growth / natural_size(orders.highest.min(1), right / substeps)).max(1.0);
        let rounding =
            substeps * (ellipse.centre.l1_norm() + 2.0 * capacity + 2.0 * ellipse.overshoot.exp() * division);
        let report = Report {
            method: Method::Chebyshev,
            degree,
            scaling: 0,
            products: degree * chebyshev.substeps.count,
            error: tail * factor * if substeps > 1.0 { 1.0 + SETTLED_SHARE } else { 1.0 },
            is_bound: !is_careful,
            rounding_estimate: T::PRECISION * (2.0 + rounding),
        };
        Ok(Some(ExpectedAccuracy {
            report,
            target,
            right,
            amplification: enclosure.amplification,
            needs_comparison: is_careful,
        }))
    }

    fn evaluate(&mut self, k: usize, vector: &[Lane<T>], x: &mut [Lane<T>]) -> Result<()> {
        self.chebyshev.evaluate(k, vector, x, self.scratch)
    }
}
