//! One piece of the time by shift and invert, for a stiff Hermitian operator that can solve.
//!
//! Let B be tA times the length of the piece, with its spectrum to the left of ω. Then the spectrum of
//! Z = (I − (B − ω)/pole)⁻¹ lies in (0, 1], whatever the norm. There φ_k is a smooth function of Z, and its Chebyshev series
//! takes about 40 terms. On that interval no Chebyshev polynomial can lengthen a vector. So a longer vector shows that ω was too low.

use super::arnoldi::length;
use super::augmented::Augmented;
use super::factors::{Factors, TYPICAL_SOLVES};
use super::piece::{Context, PieceRequest, Progress, StepOutcome};
use super::refusals::MOST_KRYLOV_ROUNDING;
use super::settings::{Report, Settings};
use super::spectrum::Segment;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::number::orders::PerOrder;
use crate::scalar::{Scalar, phi_wide};
use crate::simd::{LANES, Lane};
use ndarray::ArrayViewMut1;
use std::f64::consts::PI;

/// The distance of the pole from the spectrum, which suits about 40 terms. Tuned.
const POLE_DISTANCE: f64 = 24.0;
/// A shift is kept for the next piece if it puts the pole within this share of that distance. Tuned.
const POLE_LATITUDE: f64 = 0.15;
/// The length of the table of coefficients. The last of them are below rounding. Tuned.
const INVERSION_TERMS: usize = 64;
/// If ω exceeds the true growth by no more than this, little of the series cancels. Tuned.
const HARMLESS_BOUND: f64 = 6.0;
/// The ω of each piece, where a longer piece would cancel. Tuned.
const PIECE_BOUND: f64 = 4.0;
/// The largest ω of one piece. Derived: sums of the size of e^ω must stay well within single precision, which ends at e⁸⁸.
const LARGEST_BOUND: f64 = 60.0;
/// A bound on growth above this is of no use. Derived: `f64` ends at e⁷⁰⁹.
const USELESS_BOUND: f64 = 700.0;

/// What the method keeps from piece to piece.
#[derive(Clone, Copy, Debug)]
pub(super) struct Inversion {
    pub segment: Segment,
    /// Where the spectrum of tA is taken to end.
    right: f64,
    /// The last piece's solver, which the next may keep.
    solver: Option<ShiftedSolver>,
}

#[derive(Clone, Copy, Debug)]
struct ShiftedSolver {
    /// The shift of tA.
    shift: f64,
    solver: SolveBy,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum SolveBy {
    Factors,
    Operator,
    /// The operator's own solve, which has not been checked at this shift.
    UncheckedOperator,
}

impl Inversion {
    /// Starts from the operator's `bound` on growth if that is small, and otherwise from what the `segment` suggests.
    pub fn new(segment: Segment, bound: Option<f64>, settings: &Settings) -> Option<Self> {
        let guess = (segment.high + 2.0).max(0.0);
        let right = match bound {
            Some(bound) if bound <= LARGEST_BOUND => bound.max(0.0),
            // A guess must be checked by products, which a forced method may not use.
            _ if guess <= HARMLESS_BOUND && (bound.is_none() || settings.method.is_none()) => guess,
            Some(bound) if bound <= USELESS_BOUND => bound,
            _ => return None,
        };
        Some(Self { segment, right, solver: None })
    }

    /// Whether the spectrum is known to end where it is taken to.
    pub fn is_within(&self, bound: Option<f64>) -> bool {
        bound.is_some_and(|bound| bound <= self.right)
    }

    /// Advances `state` by the whole request, or asks for shorter pieces. `buffers` hold five vectors.
    pub fn advance<T: Scalar>(
        &mut self,
        context: &mut Context<'_, T>,
        request: PieceRequest,
        factors: &mut Factors<T>,
        state: &mut [Lane<T>],
        buffers: &mut [Lane<T>],
    ) -> Result<StepOutcome> {
        let system = context.system;
        let settings = context.settings;
        let kernels = T::kernels();
        let len = state.len();
        let span = request.duration * request.rate;
        let right = self.right * span;
        let in_shorter_pieces = StepOutcome::Retry { duration: request.duration / (right / PIECE_BOUND).ceil() };
        if right > LARGEST_BOUND {
            return Ok(in_shorter_pieces);
        }
        let Some(ShiftedSolver { shift, solver }) = self.choose_shift(&system, settings, span, factors)? else {
            return Ok(StepOutcome::GiveUp);
        };
        let pole = (shift - self.right) * span;
        let norm = self.segment.length();
        let mut piece =
            InversionPiece { system: system.unforced(), settings, factors, solver, shift, span, right, pole, norm };

        let (sum, buffers) = buffers.split_at_mut(len);
        sum.fill([T::zero(); LANES]);
        let vectors = 1 + system.forcing_count();
        let allowance = request.allowance * request.duration / vectors as f64;
        let mut error = 0.0;
        let mut largest_term = 0.0;
        for (index, vector) in [&*state].into_iter().chain(system.forcing.chunks_exact(len)).enumerate() {
            let weights = match index.checked_sub(1) {
                None => std::array::from_fn(|k| f64::from(k == 0)),
                Some(forcing) => system.forcing_weights(forcing, state, span),
            };
            buffers[..len].copy_from_slice(vector);
            buffers[..len].as_flattened_mut()[system.size..].fill(T::zero());
            largest_term += weighted_phi(&weights, right) * kernels.max_magnitude(buffers[..len].as_flattened());
            match piece.add_series(&weights, allowance, sum, buffers, context.report)? {
                Summed::Within(tail) => error += tail,
                Summed::OutOfProducts => return Ok(StepOutcome::Retry { duration: request.duration }),
                Summed::CannotSolve => return Ok(StepOutcome::GiveUp),
                Summed::Lengthened => return Ok(self.raise_right_end(system.growth, request.duration)),
            }
        }
        self.solver = Some(ShiftedSolver { shift, solver: piece.solver });

        let peak = kernels.max_magnitude(sum.as_flattened());
        let cancellation = (largest_term / peak.max(request.size)).max(1.0);
        if cancellation > HARMLESS_BOUND.exp() && right > HARMLESS_BOUND {
            return Ok(in_shorter_pieces);
        }
        // One piece within the operator's bound has allowed for all growth, so nothing else has to check it.
        let is_bound = span >= 1.0 - f64::EPSILON && self.is_within(system.growth);
        let rounding = (norm * span + 32.0) * if is_bound { cancellation } else { 1.0 };
        if T::PRECISION * rounding > MOST_KRYLOV_ROUNDING {
            return Ok(StepOutcome::GiveUp);
        }
        system.advance_powers(state, span, sum);
        state.copy_from_slice(sum);
        Ok(StepOutcome::Advanced(Progress {
            duration: request.duration,
            next_duration: request.duration,
            error: error * request.size / peak.max(request.size),
            is_bound,
            norm: rounding / request.duration,
            peak,
            largest_term,
            may_have_grown: right > HARMLESS_BOUND,
        }))
    }

    /// The shift of tA for a piece of length `span`. `None` if products alone would be cheaper.
    fn choose_shift<T: Scalar>(
        &mut self,
        system: &Augmented<'_, T>,
        settings: &Settings,
        span: f64,
        factors: &mut Factors<T>,
    ) -> Result<Option<ShiftedSolver>> {
        let fits =
            |kept: &ShiftedSolver| ((kept.shift - self.right) * span / POLE_DISTANCE - 1.0).abs() <= POLE_LATITUDE;
        if let Some(kept) = self.solver.take().filter(fits) {
            return Ok(Some(kept));
        }
        let series = system.forcing_count().max(1) as f64 / span;
        let products = if settings.method.is_some() { f64::MAX } else { 6.0 * self.segment.length().sqrt() / series };
        if products < TYPICAL_SOLVES {
            return Ok(None);
        }
        let shift = self.right + POLE_DISTANCE / span;
        factors.memory_limit = settings.memory_limit;
        Ok(match system.operator.factor_shifted(shift / system.t, products, factors).transpose()? {
            Some(true) => Some(ShiftedSolver { shift, solver: SolveBy::Factors }),
            Some(false) => None,
            None => Some(ShiftedSolver { shift, solver: SolveBy::UncheckedOperator }),
        })
    }

    /// The spectrum has passed a guess at its end. The operator's own bound is tried next.
    fn raise_right_end(&mut self, bound: Option<f64>, duration: f64) -> StepOutcome {
        let Some(bound) = bound.filter(|&bound| bound > self.right && bound <= USELESS_BOUND) else {
            return StepOutcome::GiveUp;
        };
        self.right = bound;
        StepOutcome::Retry { duration }
    }
}

/// Σ_k weights[k]·φ_k(z)
fn weighted_phi(weights: &PerOrder<f64>, z: f64) -> f64 {
    let terms = weights.iter().enumerate().filter(|&(_, &weight)| weight != 0.0);
    terms.map(|(k, weight)| weight * phi_wide(k, z.into()).re).sum()
}

/// How one series ended.
enum Summed {
    /// It left out terms of this size.
    Within(f64),
    OutOfProducts,
    CannotSolve,
    /// A term was longer than the vector, so the spectrum passes ω.
    Lengthened,
}

struct InversionPiece<'a, T> {
    system: Augmented<'a, T>,
    settings: &'a Settings,
    factors: &'a mut Factors<T>,
    solver: SolveBy,
    /// The shift of tA.
    shift: f64,
    /// About the norm of tA.
    norm: f64,
    /// The share of the time that the piece covers.
    span: f64,
    /// ω.
    right: f64,
    /// The distance of the pole from ω.
    pole: f64,
}

impl<T: Scalar> InversionPiece<'_, T> {
    /// The Chebyshev coefficients of Σ_k weights[k]·φ_k as a function of 2Z − 1, with the first halved.
    fn coefficients(&self, weights: &PerOrder<f64>) -> [f64; INVERSION_TERMS] {
        let mut sums = [0.0; INVERSION_TERMS];
        for node in 0..INVERSION_TERMS {
            let (sin, cos) = (PI * (node as f64 + 0.5) / INVERSION_TERMS as f64).sin_cos();
            let value = weighted_phi(weights, self.right - self.pole * (sin / (1.0 + cos)).powi(2)) * 2.0
                / INVERSION_TERMS as f64;
            let turn = num_complex::Complex64::new(cos, sin);
            let mut turned = num_complex::Complex64::ONE;
            for sum in &mut sums {
                *sum += value * turned.re;
                turned *= turn;
            }
        }
        sums[0] /= 2.0;
        sums
    }

    /// Adds Σ_k weights[k]·φ_k(B) times the first of `buffers` to `result`.
    fn add_series(
        &mut self,
        weights: &PerOrder<f64>,
        allowance: f64,
        result: &mut [Lane<T>],
        buffers: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<Summed> {
        let kernels = T::kernels();
        let len = result.len();
        let (mut current, rest) = buffers.split_at_mut(len);
        let (mut previous, rest) = rest.split_at_mut(len);
        let (solved, image) = rest[..2 * len].split_at_mut(len);
        let size = length(current);
        if size == 0.0 {
            return Ok(Summed::Within(0.0));
        }
        let coefficients = self.coefficients(weights);
        // Past its rounding, the table says no more than that the terms keep falling.
        let floor = 4.0 * f64::EPSILON * coefficients[0];
        let tail =
            |from: usize| size * coefficients[from..].iter().map(|c| c.abs()).filter(|&c| c > floor).sum::<f64>();
        let terms = (1..INVERSION_TERMS).find(|&terms| tail(terms) <= allowance).unwrap_or(INVERSION_TERMS);
        previous.fill([T::zero(); LANES]);
        kernels.add_combination(current, &[T::of_real(coefficients[0])], result);
        for (j, &coefficient) in coefficients[..terms].iter().enumerate().skip(1) {
            if report.products >= self.settings.max_products {
                return Ok(Summed::OutOfProducts);
            }
            // The shifted matrix is about 1/t times that of tA, so a vector of that size keeps the solution in range.
            let input_scale = self.system.t.abs().powf(-0.5).log2().round().exp2();
            solved.copy_from_slice(current);
            kernels.scale(input_scale, solved);
            let mut x = ArrayViewMut1::from(&mut solved.as_flattened_mut()[..self.system.size]);
            if self.solver == SolveBy::Factors {
                self.factors.lu.solve_in_place(&mut x)?;
            } else if !self.system.operator.solve_shifted(self.shift / self.system.t, &mut x)? {
                return Ok(Summed::CannotSolve);
            }
            report.products += 1;
            kernels.scale(1.0 / (input_scale * self.system.t), solved);
            if self.solver == SolveBy::UncheckedOperator {
                self.check_solve(current, solved, image, report)?;
                self.solver = SolveBy::Operator;
            }
            // Z = −(pole/span)·(tA − shift·I)⁻¹, and T_(j+1) = 2·(2Z − 1)·T_j − T_(j−1).
            let twice = if j == 1 { 1.0 } else { 2.0 };
            kernels.scale(-1.0, previous);
            kernels.add_combination(solved, &[T::of_real(-2.0 * twice * self.pole / self.span)], previous);
            kernels.add_combination(current, &[T::of_real(-twice)], previous);
            std::mem::swap(&mut current, &mut previous);
            let grown = length(current) / size;
            if grown.is_nan() || grown > 1.5 {
                return Ok(Summed::Lengthened);
            }
            kernels.add_combination(current, &[T::of_real(coefficient)], result);
        }
        Ok(Summed::Within(tail(terms)))
    }

    /// Checks the residual of a caller's solve, where `solved` should be (tA − shift·I)⁻¹·`given`.
    fn check_solve(
        &self,
        given: &[Lane<T>],
        solved: &[Lane<T>],
        residual: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<()> {
        let kernels = T::kernels();
        report.products += usize::from(self.system.apply(1.0, solved, residual)?);
        kernels.add_combination(solved, &[T::of_real(-self.shift)], residual);
        kernels.add_combination(given, &[-T::one()], residual);
        let allowed = self.settings.tolerance_for::<T>() + 64.0 * T::PRECISION * (1.0 + self.norm / POLE_DISTANCE);
        let is_right =
            kernels.max_magnitude(residual.as_flattened()) <= allowed * kernels.max_magnitude(given.as_flattened());
        if is_right { Ok(()) } else { Err(Error::FalseDeclaration { claim: "its shifted solve, to the tolerance" }) }
    }
}
