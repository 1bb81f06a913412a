//! One piece of the time by Chebyshev's series on a segment: a short recurrence with no inner products.
//!
//! The series converges for any operator, so the segment need only be a good guess. If the spectrum leaves it, the terms
//! grow, and the segment is widened or the piece shortened. The sum up to P_m solves the equation up to the residual
//! capacity·(f_m·P_(m+1) ± f_(m+1)·P_m)·y, whose integral bounds the error.
//!
//! The recurrence runs on the differences P_(j+1) − P_j (Reinsch), which keeps a conserved sum exact to rounding.

use super::arnoldi::length;
use super::augmented::Augmented;
use super::operator::Symmetry;
use super::piece::{Context, PieceRequest, Progress, StepOutcome};
use super::spectrum::Segment;
use crate::accuracy::growth::HARMLESS_LOG_NORM;
use crate::error::Result;
use crate::kernels::SeriesStep;
use crate::number::Arithmetic;
use crate::number::orders::{INVERSE_FACTORIAL, Orders};
use crate::scalar::Scalar;
use crate::series::{Ellipse, FaberSeries};
use crate::simd::{LANES, Lane};
use num_complex::Complex64;

/// The table of coefficients allows for growth by e to this power that the segment did not foresee. Tuned.
const UNFORESEEN_LN_GROWTH: f64 = 30.0;
/// A term may be this many times the sum before its rounding counts against the tolerance. Tuned.
const HARMLESS_TERM: f64 = 16.0;
/// A polynomial whose largest entry passes this many times the 2-norm of the state has met a mode off the segment. Tuned.
const HARMLESS_POWER: f64 = 4.0;
/// The longest real segment in one piece, which keeps the table of coefficients to about 10⁵ terms. Tuned.
const LONGEST_REAL_SEGMENT: f64 = 1e8;
/// The longest imaginary segment in one piece, for a table of the same length. Tuned.
const LONGEST_IMAGINARY_SEGMENT: f64 = 1e5;
/// The longest real segment takes at least so many terms. Derived: it takes √(length·ln(1/tolerance)), at a tolerance of 0.1.
const FEWEST_REAL_TERMS: f64 = 1.5e4;
/// A solution that decays takes at least so many pieces to vanish, which would end the run early. Derived: rounding leaves 2⁻⁵³ of
/// it after each piece, and it has vanished at 2⁻¹¹⁰⁰.
const PIECES_TO_VANISH: f64 = 20.0;
/// The solution may grow by e to this power in one piece. Tuned.
const MOST_LN_GROWTH: f64 = 8.0;
/// On a shorter segment than this, Arnoldi takes fewer products. Tuned.
const SHORTEST_SEGMENT: f64 = 12.0;
/// On the real axis the residual's two terms nearly cancel, so an estimate takes this share of their sum. A bound takes all. Tuned.
const ESTIMATED_SHARE: f64 = 0.125;

/// How a series ended that has reached its tolerance.
struct Convergence {
    error: f64,
    largest_term: f64,
    /// The ∞-norm of the last polynomial times the state.
    last_power: f64,
}

/// One piece's series.
struct ChebyshevPiece<'a, T> {
    system: Augmented<'a, T>,
    /// The order of φ that is summed.
    order: usize,
    ellipse: Ellipse,
    /// The duration times the rate.
    span: f64,
    /// From the ∞-norm of the residual's integral to the error.
    error_factor: f64,
    allowed_error: f64,
    size: f64,
}

/// Advances `state` by as much of the request as the segment allows. `buffers` hold four vectors.
pub(super) fn advance<T: Scalar>(
    context: &mut Context<'_, T>,
    request: PieceRequest,
    segment: &mut Segment,
    series: &mut FaberSeries,
    state: &mut [Lane<T>],
    buffers: &mut [Lane<T>],
) -> Result<StepOutcome> {
    let system = context.system;
    let growth = if segment.is_imaginary { 0.0 } else { segment.high };
    let longest_segment = if segment.is_imaginary { LONGEST_IMAGINARY_SEGMENT } else { LONGEST_REAL_SEGMENT };
    let longest = (longest_segment / segment.length()).min(MOST_LN_GROWTH / growth);
    let duration = request.duration.min(longest / request.rate);
    let span = duration * request.rate;
    let fewest_terms = if segment.is_imaginary { longest_segment / 2.0 } else { FEWEST_REAL_TERMS };
    let full_pieces = (request.time_left * request.rate * segment.length() / longest_segment).floor();
    if full_pieces.min(PIECES_TO_VANISH) * fewest_terms > context.settings.max_products as f64 {
        return Ok(StepOutcome::Retry { duration: 0.0 });
    }
    let ellipse = Ellipse::segment(span * segment.low, span * segment.high, segment.is_imaginary);
    // A bound on growth may hold in the 1-norm or the 2-norm, and those exceed the ∞-norm by up to this factor.
    let norm_ratio =
        if system.symmetry == Symmetry::General { system.size as f64 } else { (system.size as f64).sqrt() };
    let share = if segment.is_imaginary { 1.0 } else { ESTIMATED_SHARE };
    let mut piece = ChebyshevPiece {
        system,
        order: 0,
        ellipse,
        span,
        error_factor: request.amplification.map_or(share, |amplification| amplification * norm_ratio),
        allowed_error: request.allowance * duration,
        size: request.size,
    };
    let len = state.len();
    buffers.fill([T::zero(); LANES]);
    let extra =
        state.as_flattened().get(system.size).copied().filter(|_| request.is_guess && span >= 1.0 - f64::EPSILON);
    if let Some((extra, forcing)) = extra.zip(system.lone_forcing(state)) {
        // φ_k of one vector needs no extra entries, and so one pass less in each step.
        piece.system = system.unforced();
        piece.order = system.powers;
        T::kernels().add_combination(
            forcing,
            &[extra.times(1.0 / INVERSE_FACTORIAL[system.powers - 1])],
            &mut buffers[..len],
        );
    } else {
        buffers[..len].copy_from_slice(state);
    }
    let ln_reduction = (piece.error_factor * ellipse.capacity() * request.size / piece.allowed_error).ln().max(1.0);
    series.tabulate(
        Orders { lowest: piece.order, highest: piece.order },
        &ellipse,
        ln_reduction + UNFORESEEN_LN_GROWTH,
    )?;
    let first_power = length(&buffers[..len]);
    let outcome = piece.sum(context, series, buffers)?;
    let (current, rest) = buffers.split_at_mut(len);
    let (sum, image) = rest[len..].split_at_mut(len);
    if let Some(Convergence { error, largest_term, last_power }) = outcome {
        state.copy_from_slice(sum);
        let peak = T::kernels().max_magnitude(&state.as_flattened()[..system.size]);
        let stretch = if largest_term <= 2.0 * peak.max(request.size) { 2.0 } else { 1.0 };
        let is_bound = request.amplification.is_some();
        let norm = request.rate * segment.length();
        let next_duration = stretch * duration;
        return Ok(StepOutcome::Advanced(Progress {
            duration,
            next_duration,
            error,
            is_bound,
            norm,
            peak,
            largest_term,
            // The polynomials grow far faster than exp does on a mode to the right of the segment.
            may_have_grown: growth > HARMLESS_LOG_NORM || last_power > HARMLESS_POWER * first_power,
        }));
    }
    if !context.has_products_left() {
        return Ok(StepOutcome::Retry { duration });
    }
    // The last term is mostly the mode that made the series fail.
    let size = length(current);
    if !size.is_normal() {
        return Ok(StepOutcome::GiveUp);
    }
    T::kernels().scale(1.0 / size, current);
    context.report.products += usize::from(piece.system.apply(1.0, current, image)?);
    let mut quotient = [T::zero()];
    T::kernels().project(current, image, &mut quotient);
    let Complex64 { re, im } = quotient[0].widen();
    // A real vector cannot show an imaginary eigenvalue, but its image has that size.
    let has_widened = match (segment.is_imaginary, T::IS_COMPLEX) {
        (true, false) => [-1.0, 1.0].map(|side| segment.include(side * length(image))).contains(&true),
        (true, true) => segment.include(im),
        (false, _) => segment.include(re),
    };
    Ok(match has_widened {
        true => StepOutcome::Retry { duration },
        false if span * segment.length() / 4.0 < SHORTEST_SEGMENT => StepOutcome::GiveUp,
        false => StepOutcome::Retry { duration: duration / 4.0 },
    })
}

impl<T: Scalar> ChebyshevPiece<'_, T> {
    /// Sums the series on the first of `buffers` into the third. `None` if the terms grow or run out.
    fn sum(
        &self,
        context: &mut Context<'_, T>,
        series: &FaberSeries,
        buffers: &mut [Lane<T>],
    ) -> Result<Option<Convergence>> {
        let kernels = T::kernels();
        let len = buffers.len() / 4;
        let (current, rest) = buffers.split_at_mut(len);
        let (difference, rest) = rest.split_at_mut(len);
        let (sum, image) = rest.split_at_mut(len);
        let capacity = self.ellipse.capacity();
        let eccentricity = self.ellipse.eccentricity();
        let coefficients = series.whole_row(self.order);
        let of_exp = series.whole_row(0);
        let scale = self.system.t * self.span / capacity;
        let shift = -(self.ellipse.centre + self.ellipse.real) / capacity;
        difference.copy_from_slice(current);
        let mut previous_peak = kernels.max_magnitude(current.as_flattened());
        let mut largest_term = 0.0f64;
        for j in 1..coefficients.len() {
            if !context.has_products_left() {
                break;
            }
            self.system.multiply(current, image)?;
            context.report.products += 1;
            self.system.add_forcing(1.0 / self.system.t, current, image);
            // P₁ is Y/2, and f₀ counts half. Two terms are added in every other step.
            let (half, carry) = if j == 1 { (0.5, -(1.0 + eccentricity) / 2.0) } else { (1.0, -eccentricity) };
            let weights = (j % 2 == 1).then(|| [coefficients[j - 1] * half, coefficients[j]].map(T::narrow));
            let step = SeriesStep { scale: half * scale, shift: T::narrow(shift * half), carry, weights };
            let peak = kernels.series_step(step, image, current, difference, sum);
            let term = series.rounding_scale(self.order, j) * peak;
            if term.is_nan() || term > largest_term && !self.is_harmless(term, sum) {
                break;
            }
            largest_term = largest_term.max(term);
            let residual = capacity * (of_exp[j - 1].magnitude() * peak + of_exp[j].magnitude() * previous_peak);
            let error = self.error_factor * INVERSE_FACTORIAL[self.order] * residual / (1.0 + self.steepness(j - 1));
            if weights.is_none() && error <= self.allowed_error && self.steepness(j - 1) > 1.0 {
                return Ok(Some(Convergence { error, largest_term, last_power: peak })
                    .filter(|_| self.is_harmless(largest_term, sum)));
            }
            previous_peak = peak;
        }
        Ok(None)
    }

    /// Whether rounding in a term of this size does not matter.
    fn is_harmless(&self, term: f64, sum: &[Lane<T>]) -> bool {
        let harmless = (HARMLESS_TERM * self.size).max(self.allowed_error / T::PRECISION / HARMLESS_TERM);
        term <= harmless || term.is_finite() && term <= T::kernels().max_magnitude(sum.as_flattened()) / 4.0
    }

    /// A p such that coefficient j grows at least like s^p with the time s. Its integral is then at most its last value over p + 1.
    fn steepness(&self, j: usize) -> f64 {
        let Ellipse { real, imaginary, .. } = self.ellipse;
        ((j * j) as f64 + real * real - imaginary * imaginary).max(0.0).sqrt() - real
    }
}
