//! The true right end of a field of values, where Gershgorin's discs overstate it.
//!
//! One negative weight in a stencil puts the discs far into the right half-plane. The field of values lies to the left of c
//! exactly if c·M minus the Hermitian part of tA is positive definite, and one factorisation tells that.

use super::problem::Problem;
use super::shifted_system::{EliminationScratch, Part, Shift};
use crate::error::Result;
use crate::kernels::Similarity;
use crate::scalar::Scalar;

/// A right end up to this is not worth a factorisation. Tuned.
pub(super) const HARMLESS_RIGHT_END: f64 = 2.0;
/// The end that is tried first. It holds for every operator that only dissipates, and one rational step covers it. Tuned.
pub(super) const LIKELY_RIGHT_END: f64 = 0.75;
/// The end that is tried next. If it fails too, the field of values says little about the growth. Tuned.
pub(super) const FARTHEST_RIGHT_END: f64 = 49.0;
/// The search stops once the end is known to within this distance. Tuned.
pub(super) const RIGHT_END_RESOLUTION: f64 = 1.5;
/// Rounding in the factorisation may move the end by this many times ε·‖tA‖. Tuned.
const BLOCK_ROUNDING: f64 = 16.0;

/// A right end of the field of values under `similarity`, which is no further out than the `known` one.
pub(super) fn sharpen<T: Scalar>(
    problem: &Problem<'_, T>,
    similarity: Option<Similarity<'_>>,
    known: f64,
    scratch: &mut EliminationScratch<T>,
) -> Result<f64> {
    let mut holds = |end: f64| {
        Shift { of_mass: end, of_band: problem.t, part: Part::Hermitian(similarity) }.is_definite(problem, scratch)
    };
    let slack = BLOCK_ROUNDING * f64::EPSILON * problem.gershgorin.norm;
    if holds(LIKELY_RIGHT_END)? {
        return Ok(known.min(LIKELY_RIGHT_END + slack));
    }
    if known > FARTHEST_RIGHT_END && !holds(FARTHEST_RIGHT_END)? {
        return Ok(known);
    }
    let mut failed = LIKELY_RIGHT_END;
    let mut end = known.min(FARTHEST_RIGHT_END);
    while end - failed > RIGHT_END_RESOLUTION {
        let middle = (failed * end).sqrt();
        if holds(middle)? {
            end = middle;
        } else {
            failed = middle;
        }
    }
    Ok(known.min(end + slack))
}
