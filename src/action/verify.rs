//! Accepts the error bound that `chebyshev.rs` or `rational/` has computed, or replaces it by an estimate checked on probes.
//! The rational method may have discounted its bound for a matrix of many rows, and that figure is treated like a bound here.
//!
//! The bound is relative to the growth that the field of values allows, and the tolerance to the growth that φ has.
//! Where the two may differ much, φ is tried on a probe, whose image shows how large it is at least. If that does not
//! settle it, more careful variants of the method run on the probe until they agree.

use super::Report;
use super::attempt::Attempt;
use super::problem::{Cost, Problem, natural_size};
use crate::accuracy::growth::{fill_probe, fill_smooth_probe, probe_count};
use crate::error::Result;
use crate::number::max_or_nan;
use crate::number::orders::{INVERSE_FACTORIAL, PerOrder};
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};

/// A hump up to this factor goes into the rounding estimate, without a comparison of variants. Tuned.
pub(super) const HARMLESS_HUMP: f64 = 32.0;
/// The error is taken to be this many times the difference between two variants. Tuned.
pub(super) const DIFFERENCE_SAFETY: f64 = 32.0;
/// Variants agree if they differ by at most this many times their rounding estimate. Tuned.
const AGREEMENT_IN_ROUNDINGS: f64 = 16.0;
/// The factor on the rounding estimate of a variant whose hump has no bound. Tuned.
const UNBOUNDED_ROUNDING_SAFETY: f64 = 4.0;

/// What a variant measures its error against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caution {
    /// The growth that the field of values allows.
    Trusting,
    /// No growth at all, so that the variant is accurate however little φ grows.
    Careful,
}

impl Caution {
    pub fn of_variant(variant: usize) -> Self {
        if variant == 0 { Self::Trusting } else { Self::Careful }
    }

    pub fn is_careful(self) -> bool {
        self == Self::Careful
    }
}

/// The accuracy that one variant is expected to have.
#[derive(Clone, Copy, Debug)]
pub(super) struct ExpectedAccuracy {
    /// Its figures are relative to the [`natural_size`], and allow for no hump.
    pub report: Report,
    /// The error that it aims at.
    pub target: f64,
    /// The right end of the field of values.
    pub right: f64,
    /// By how much exp(sA) can pass e^(s·right).
    pub amplification: f64,
    /// Whether its error does not follow from the field of values.
    pub needs_comparison: bool,
}

impl ExpectedAccuracy {
    /// The report, if the bound holds when φ has this `share` of its natural size.
    fn as_bound(&self, share: f64) -> Option<Report> {
        let share = share.min(1.0);
        let error = self.report.error / share;
        let hump = self.amplification / share;
        let rounding_estimate = self.report.rounding_estimate * hump;
        let holds = !self.needs_comparison && error <= self.target && hump <= HARMLESS_HUMP;
        holds.then_some(Report { error, rounding_estimate, ..self.report })
    }
}

/// A method that can be set up in several ways, which round and truncate differently.
pub(super) trait Variants<T> {
    /// Sets the method up as this variant, or returns `None` if it has none such. See [`Caution::of_variant`].
    fn configure(&mut self, variant: usize) -> Result<Option<ExpectedAccuracy>>;
    /// x = φ_k(tA)·vector
    fn evaluate(&mut self, k: usize, vector: &[Lane<T>], x: &mut [Lane<T>]) -> Result<()>;
}

/// The factor by which variant 0 should beat its target, since φ may be smaller than its natural size.
pub(super) fn margin<T: Scalar>(problem: &Problem<'_, T>, right: f64) -> f64 {
    natural_size(problem.orders.lowest, right).min(HARMLESS_HUMP)
}

/// The cost of one variant with its probes.
pub(super) fn with_probes<T: Scalar>(problem: &Problem<'_, T>, cost: Cost) -> Cost {
    let evaluations = probe_count(problem.band.size) * problem.orders.count();
    Cost { prepare: cost.prepare + evaluations as f64 * cost.per_vector, ..cost }
}

/// The cost of all the variants that must agree, each with its probes.
pub(super) fn with_comparisons<T: Scalar>(problem: &Problem<'_, T>, cost: Cost) -> Cost {
    Cost { prepare: (1 + probe_count(problem.band.size)) as f64 * with_probes(problem, cost).prepare, ..cost }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Probes<T: Scalar> {
    vector: Aligned<T>,
    image: Aligned<T>,
    /// The images under the variant before, for each order and probe.
    earlier: Aligned<T>,
}

/// What the probes show of one variant.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observed {
    /// Lower bounds on max(k!·‖φ_k‖∞, 1).
    pub sizes: PerOrder<f64>,
    /// k! times the distance from the images under the variant before.
    distances: PerOrder<f64>,
}

impl Observed {
    /// The largest distance, relative to the size and the allowance of its order.
    pub fn difference<T: Scalar>(&self, problem: &Problem<'_, T>) -> f64 {
        problem.orders.iter().map(|k| self.distances[k] / self.sizes[k] / problem.order_factor(k)).fold(0.0, max_or_nan)
    }
}

/// Sets x = φ_k(tA)·vector, from the arguments k, vector and x.
pub(super) type Evaluate<'a, T> = &'a mut dyn FnMut(usize, &[Lane<T>], &mut [Lane<T>]) -> Result<()>;

impl<T: Scalar> Probes<T> {
    /// Leaves `method` set up as the report says. The attempt is unsound if no variant can be trusted.
    pub fn verify(&mut self, problem: &Problem<'_, T>, method: &mut dyn Variants<T>) -> Result<Attempt> {
        let needed = probe_count(problem.band.size);
        let mut earlier: Option<ExpectedAccuracy> = None;
        let mut agreements = 0;
        let mut largest_difference = 0.0;
        for variant in 0..=needed + 1 {
            let Some(forecast) = method.configure(variant)? else {
                if variant == 0 {
                    continue;
                }
                break;
            };
            let share = |sizes: PerOrder<f64>| {
                problem.orders.iter().map(|k| sizes[k] / natural_size(k, forecast.right)).fold(1.0, f64::min)
            };
            if let Some(report) = forecast.as_bound(share([1.0; _])) {
                return Ok(Attempt::Ready(report));
            }
            let observed = self.observe(problem, &mut |k, vector, x| method.evaluate(k, vector, x))?;
            let sizes = observed.sizes;
            if !sizes.iter().all(|size| size.is_finite()) {
                break;
            }
            if let Some(report) = forecast.as_bound(share(sizes)) {
                return Ok(Attempt::Ready(report));
            }
            let difference = observed.difference(problem);
            let allowed =
                (problem.tolerance / DIFFERENCE_SAFETY).max(AGREEMENT_IN_ROUNDINGS * forecast.report.rounding_estimate);
            match earlier.replace(forecast) {
                Some(_) if difference <= allowed => {
                    agreements += 1;
                    largest_difference = difference.max(largest_difference);
                }
                // Two careful variants that disagree show that the region does not hold the spectrum.
                Some(earlier) if earlier.needs_comparison => break,
                _ => {}
            }
            if agreements == needed {
                return Ok(Attempt::Ready(estimated(
                    forecast.report,
                    DIFFERENCE_SAFETY * largest_difference,
                    problem.tolerance,
                )));
            }
        }
        Ok(Attempt::Unsound)
    }

    /// Tries a variant on the probes, for each order.
    pub fn observe(&mut self, problem: &Problem<'_, T>, evaluate: Evaluate<'_, T>) -> Result<Observed> {
        let size = problem.band.size;
        let kernels = T::kernels();
        let len = size.div_ceil(LANES);
        let count = probe_count(size);
        self.vector.resize_expecting(len, || 0)?;
        self.image.resize_expecting(len, || 0)?;
        self.earlier.resize_expecting(count * problem.orders.count() * len, || 0)?;
        let mut observed = Observed { sizes: [1.0; _], distances: [0.0; _] };
        for (index, earlier) in
            self.earlier.flat_mut().chunks_exact_mut(problem.orders.count() * len * LANES).enumerate()
        {
            let (probe, padding) = self.vector.flat_mut().split_at_mut(size);
            padding.fill(T::zero());
            match index {
                0 => fill_smooth_probe(probe),
                _ => fill_probe(index, probe),
            }
            for (k, earlier) in problem.orders.iter().zip(earlier.chunks_exact_mut(len * LANES)) {
                evaluate(k, self.vector.lanes(), self.image.lanes_mut())?;
                let image = self.image.flat();
                observed.sizes[k] = max_or_nan(observed.sizes[k], kernels.max_magnitude(image) / INVERSE_FACTORIAL[k]);
                earlier.iter_mut().zip(image).for_each(|(earlier, &entry)| *earlier -= entry);
                observed.distances[k] =
                    max_or_nan(observed.distances[k], kernels.max_magnitude(earlier) / INVERSE_FACTORIAL[k]);
                earlier.copy_from_slice(image);
            }
        }
        Ok(observed)
    }
}

/// The report of a variant whose error was `measured`. A measured error above the tolerance counts as rounding.
pub(super) fn estimated(report: Report, measured: f64, tolerance: f64) -> Report {
    let error = if measured <= tolerance { report.error.max(measured) } else { report.error };
    let rounding_estimate = (UNBOUNDED_ROUNDING_SAFETY * report.rounding_estimate).max(measured - error);
    Report { error, is_bound: false, rounding_estimate, ..report }
}
