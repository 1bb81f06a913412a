//! One short piece of the time by Taylor's series.
//!
//! It is far slower than Arnoldi, but its polynomial does not depend on the vector. So it carries a mode with full
//! relative accuracy however little of it there is.

use super::piece::{Context, PieceRequest, Progress, StepOutcome};
use crate::error::Result;
use crate::scalar::Scalar;
use crate::simd::Lane;

/// The duration of a piece times the norm. Longer pieces would cancel. Tuned.
const TAYLOR_SPAN: f64 = 3.0;
/// The terms of one piece. Derived: 3³⁰/30! is far below ε.
const TAYLOR_TERMS: usize = 30;
/// The dropped terms add up to less than this share of the last one. Derived: each is at most 3/31 of the one before.
const TAIL_SHARE: f64 = 0.125;
/// A term this many times the start shows that the norm was guessed too low. With the right norm, no term passes 4.5. Tuned.
const SUSPECT_TERM: f64 = 64.0;

/// Advances `state` by one piece, or raises the guess at the `norm`. `buffers` hold at least three vectors.
pub(super) fn advance<T: Scalar>(
    context: &mut Context<'_, T>,
    request: PieceRequest,
    norm: &mut f64,
    state: &mut [Lane<T>],
    buffers: &mut [Lane<T>],
) -> Result<StepOutcome> {
    let kernels = T::kernels();
    let len = state.len();
    let duration = request.duration.min(TAYLOR_SPAN / *norm);
    let (sum, rest) = buffers.split_at_mut(len);
    let (mut term, rest) = rest.split_at_mut(len);
    let mut next = &mut rest[..len];
    sum.copy_from_slice(state);
    term.copy_from_slice(state);
    let start = kernels.max_magnitude(state.as_flattened());
    let mut last_term = start;
    let mut largest_term = 0.0f64;
    for j in 1..=TAYLOR_TERMS {
        if !context.has_products_left() {
            return Ok(StepOutcome::Retry { duration });
        }
        context.apply(request.rate * duration / j as f64, term, next)?;
        std::mem::swap(&mut term, &mut next);
        kernels.add_combination(term, &[T::one()], sum);
        last_term = kernels.max_magnitude(term.as_flattened());
        largest_term = largest_term.max(last_term);
        if largest_term > SUSPECT_TERM * start {
            break;
        }
    }
    if largest_term > SUSPECT_TERM * start || last_term > f64::EPSILON * start {
        *norm = 2.0 * TAYLOR_SPAN / duration;
        return Ok(StepOutcome::Retry { duration });
    }
    state.copy_from_slice(sum);
    let peak = kernels.max_magnitude(&state.as_flattened()[..context.system.size]);
    Ok(StepOutcome::Advanced(Progress {
        duration,
        next_duration: request.duration,
        error: TAIL_SHARE * last_term,
        is_bound: false,
        norm: *norm,
        peak,
        largest_term,
        may_have_grown: true,
    }))
}
