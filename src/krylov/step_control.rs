//! How long a piece of time restarted Arnoldi takes, and when its steps and cycles stop.
//!
//! The Hessenberg matrix grows with every cycle, and so does the cost of its exponential. The cycles of one piece are therefore
//! limited. The approximation is followed at the end of each quarter of the piece. If the whole piece has not converged by the last
//! cycle, the quarters that have converged are kept.

use super::arnoldi::{Arnoldi, check_symmetry, length};
use super::operator::Symmetry;
use super::piece::{Context, PieceRequest, Progress, StepOutcome};
use crate::error::{Error, Result};
use crate::scalar::Scalar;
use crate::simd::Lane;
use std::ops::Range;

/// The times in a piece at which the approximation is followed. Tuned.
pub(super) const QUARTERS: usize = 4;
/// Cycles run until the Hessenberg matrix has this many rows, but a piece may always take two. Tuned.
const HESSENBERG_ROWS: usize = 48;
/// A correction may be this much larger than the approximation before its rounding counts against the tolerance. Tuned.
const HARMLESS_CORRECTION: f64 = 64.0;
/// A piece is followed only at its end if τ·‖A‖ is below this, and if it is also nearly done. Tuned.
const SHORT_PIECE: f64 = 12.0;
/// A piece is nearly done if the leading term of its error is within this factor of the allowance. Tuned.
const NEARLY_DONE: f64 = 1e6;
/// An operator is stiff if a subdiagonal entry passes this. Those entries tend to a quarter of the spectrum's length. Tuned.
const STIFF_SUBDIAGONAL: f64 = 40.0;
/// The steps before stiffness is judged. Tuned.
const STEPS_BEFORE_STIFFNESS: usize = 4;
/// The weight that a subdiagonal entry keeps in the typical one, for each later step. Tuned.
const SUBDIAGONAL_MEMORY: f64 = 0.7;
/// Each step lets τ times the typical subdiagonal entry grow by this much. Tuned.
const REACH_PER_STEP: f64 = 0.7;
/// The ∞-norm of the error is estimated as this many times that of the residual's integral. Tuned.
const SPREAD_MARGIN: f64 = 4.0;
/// A piece in which no quarter converged is tried again this many times shorter. Tuned.
const SHRINKAGE: f64 = 8.0;
/// The next piece over this one, if only some quarters converged. Tuned.
const CAUTIOUS_STRETCH: f64 = 1.05;
/// The next piece over this one, if it converged with its very last step. Steps to spare raise the factor in proportion. Tuned.
const LEAST_STRETCH: f64 = 1.25;
/// The most by which a piece is longer than the one before it. Tuned.
const MOST_STRETCH: f64 = 4.0;

/// What became of a cycle's correction.
pub(super) enum Correction {
    Added,
    /// The piece is too long for the exponential of the Hessenberg matrix to be trusted.
    Unreliable,
}

/// What the steps of the current cycle have shown.
#[derive(Clone, Copy, Default)]
struct CycleSigns {
    /// The latest subdiagonal entry. It is 0 if the Krylov space is invariant.
    subdiagonal: f64,
    typical_subdiagonal: f64,
    /// Whether no further step seems to be needed.
    looks_done: bool,
}

/// The decisions for one piece.
pub(super) struct PieceControl {
    request: PieceRequest,
    /// τ, which the first cycle may shorten.
    duration: f64,
    /// The 2-norm of the starting vector.
    beta: f64,
    /// The rows of A, and the extra entries of the augmented system.
    size: usize,
    powers: usize,
    /// The symmetry that the Hessenberg matrix should show.
    symmetry: Symmetry,
    /// From the integral of the residual to a bound on the error, if there is such a bound.
    amplification: Option<f64>,
    /// From that integral to the error, for the current cycle.
    error_factor: f64,
    cycles_begun: usize,
    most_cycles: usize,
    most_steps: usize,
    signs: CycleSigns,
    /// The leading term β·Πh_(j+1,j)·τ^j/j! of the error (Jawecki, Auzinger and Koch, 2020), over the allowance.
    leading_term: f64,
    /// Whether that term was within the allowance after the latest step.
    was_small: bool,
    first_quarter: usize,
    converged_quarters: usize,
    errors: [f64; QUARTERS],
    largest_corrections: [f64; QUARTERS],
    /// Set once the piece has been abandoned.
    abandoned: Option<StepOutcome>,
}

impl PieceControl {
    pub fn new<T: Scalar>(context: &Context<'_, T>, request: PieceRequest, start: &[Lane<T>], beta: f64) -> Self {
        let system = &context.system;
        let restart = context.settings.restart;
        let most_cycles = HESSENBERG_ROWS.div_ceil(restart).max(2);
        // The symmetry shows in the Hessenberg matrix only if the forcing does not mix with the solution.
        let is_separate = system.powers == 0 || system.powers < restart && system.lone_forcing(start).is_some();
        let symmetry = if is_separate { system.symmetry } else { Symmetry::General };
        Self {
            request,
            duration: request.duration,
            beta,
            size: system.size,
            powers: system.powers,
            symmetry,
            // The residual of a Hermitian operator keeps its sign, so its integral bounds the error.
            amplification: request.amplification.filter(|_| symmetry == Symmetry::Hermitian),
            error_factor: 0.0,
            cycles_begun: 0,
            most_cycles,
            most_steps: most_cycles * restart,
            signs: CycleSigns::default(),
            leading_term: beta / request.allowance,
            was_small: false,
            first_quarter: 0,
            converged_quarters: 0,
            errors: [0.0; QUARTERS],
            largest_corrections: [0.0; QUARTERS],
            abandoned: None,
        }
    }

    fn is_small_space(&self) -> bool {
        self.size <= HESSENBERG_ROWS
    }

    /// A small space is soon exhausted, which only full orthogonalisation can tell. So it never takes the short recurrence.
    pub fn symmetry_for_lanczos(&self) -> Symmetry {
        if self.is_small_space() { Symmetry::General } else { self.symmetry }
    }

    pub fn duration(&self) -> f64 {
        self.duration
    }

    pub fn followed_quarters(&self) -> Range<usize> {
        self.first_quarter..QUARTERS
    }

    /// False if the piece has had all its cycles.
    pub fn begin_cycle<T: Scalar>(&mut self, context: &mut Context<'_, T>) -> bool {
        if self.cycles_begun == self.most_cycles {
            return false;
        }
        self.cycles_begun += 1;
        context.report.cycles += 1;
        self.signs = CycleSigns::default();
        true
    }

    pub fn wants_step<T: Scalar>(&self, context: &Context<'_, T>) -> bool {
        self.abandoned.is_none() && !self.signs.looks_done && context.has_products_left()
    }

    /// Takes note of a step that ended in this `subdiagonal` entry.
    pub fn observe_step<T: Scalar>(&mut self, arnoldi: &Arnoldi<T>, subdiagonal: f64) -> Result<()> {
        let steps = arnoldi.total_steps();
        if self.cycles_begun == 1 && steps == self.powers + 2 && self.symmetry != Symmetry::General {
            check_symmetry::<T>(self.symmetry, arnoldi.defect(self.symmetry, self.powers))?;
        }
        let is_stiff = steps >= self.powers + STEPS_BEFORE_STIFFNESS && subdiagonal > STIFF_SUBDIAGONAL;
        if is_stiff && self.request.reports_stiffness && !self.is_small_space() && self.leading_term > self.duration {
            self.abandoned = Some(StepOutcome::GiveUp);
            return Ok(());
        }
        self.leading_term *= subdiagonal * self.duration / steps as f64;
        let is_small = self.leading_term * self.amplification.unwrap_or(1.0) <= 0.5 * self.duration;
        self.signs = CycleSigns {
            subdiagonal,
            typical_subdiagonal: f64::max(SUBDIAGONAL_MEMORY * self.signs.typical_subdiagonal, subdiagonal),
            // One step more than the leading term asks for lets a weakly coupled mode show itself.
            looks_done: subdiagonal == 0.0 || (self.request.may_stop_early && is_small && self.was_small),
        };
        self.was_small = is_small;
        Ok(())
    }

    /// Ends the steps of a cycle. The first cycle settles τ for all. False if the cycle has no correction to give.
    pub fn end_steps<T: Scalar>(&mut self, context: &mut Context<'_, T>, arnoldi: &Arnoldi<T>) -> bool {
        if self.abandoned.is_some() || arnoldi.steps == 0 {
            return false;
        }
        let is_invariant = self.signs.subdiagonal == 0.0;
        if self.cycles_begun == 1 {
            let affordable = REACH_PER_STEP * self.most_steps as f64 / self.signs.typical_subdiagonal;
            if self.request.is_guess && !self.signs.looks_done && !self.was_small && affordable < self.duration {
                self.duration = affordable;
                self.leading_term = f64::INFINITY;
            }
            let is_short = self.duration * arnoldi.norm <= SHORT_PIECE;
            if !is_invariant && is_short && self.leading_term <= NEARLY_DONE * self.duration {
                self.first_quarter = QUARTERS - 1;
            }
        } else {
            context.report.restarts += 1;
        }
        // A residual that is spread over many entries is smaller in the ∞-norm than in the 2-norm.
        let spread = || (SPREAD_MARGIN * T::kernels().max_magnitude(arnoldi.last_vector().as_flattened())).min(1.0);
        self.error_factor = if is_invariant { 0.0 } else { self.amplification.unwrap_or_else(spread) };
        true
    }

    /// Takes note of the largest coordinate of a correction, and of the size of the residual's integral over that `quarter`.
    pub fn observe_correction(&mut self, quarter: usize, largest_coordinate: f64, residual_integral: f64) {
        self.largest_corrections[quarter] = self.largest_corrections[quarter].max(largest_coordinate);
        // Adding up the sizes of the quarters' integrals keeps an oscillating residual from cancelling.
        let earlier_error = if quarter == self.first_quarter { 0.0 } else { self.errors[quarter - 1] };
        self.errors[quarter] = earlier_error + self.error_factor * residual_integral;
    }

    /// Judges the approximations after a cycle.
    pub fn wants_restart<T: Scalar>(
        &mut self,
        correction: Result<Correction>,
        arnoldi: &Arnoldi<T>,
        approximations: &[Lane<T>],
    ) -> Result<bool> {
        match correction {
            Ok(Correction::Added) => self.converged_quarters = self.count_converged_quarters(approximations),
            // A shorter piece has a tamer exponential.
            Ok(Correction::Unreliable)
            | Err(Error::Overflow { .. } | Error::PrecisionLost { .. } | Error::NonFinite { .. }) => {
                self.converged_quarters = 0;
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        let has_converged = self.converged_quarters == QUARTERS;
        let is_invariant = self.signs.subdiagonal == 0.0;
        let is_basis_full = arnoldi.steps == arnoldi.restart_length();
        if !has_converged && !is_invariant && !is_basis_full && self.signs.looks_done {
            // The cycle stopped too early. A retry takes full cycles.
            self.abandoned = Some(StepOutcome::Retry { duration: self.duration });
        }
        Ok(!has_converged && !is_invariant && is_basis_full)
    }

    fn count_converged_quarters<T: Scalar>(&self, approximations: &[Lane<T>]) -> usize {
        let allowance = self.duration * self.request.allowance;
        let has_converged = |&(quarter, x): &(usize, &[Lane<T>])| {
            let allowed = allowance * (quarter + 1) as f64 / QUARTERS as f64;
            let harmless = || (HARMLESS_CORRECTION * self.beta.max(length(x))).max(allowed / T::PRECISION);
            self.errors[quarter] <= allowed
                && self.largest_corrections[quarter] <= harmless()
                && T::kernels().max_magnitude(x.as_flattened()).is_finite()
        };
        let followed =
            approximations.chunks_exact(approximations.len() / QUARTERS).enumerate().skip(self.first_quarter);
        followed.take_while(has_converged).last().map_or(0, |(quarter, _)| quarter + 1)
    }

    /// Copies the last approximation that has converged to `state`, and proposes the next piece.
    pub fn conclude<T: Scalar>(
        &self,
        arnoldi: &Arnoldi<T>,
        approximations: &[Lane<T>],
        state: &mut [Lane<T>],
    ) -> StepOutcome {
        if let Some(outcome) = self.abandoned {
            return outcome;
        }
        let quarters = self.converged_quarters;
        if quarters == 0 {
            return StepOutcome::Retry { duration: self.duration / SHRINKAGE };
        }
        let lanes = state.len();
        state.copy_from_slice(&approximations[(quarters - 1) * lanes..][..lanes]);
        let duration = self.duration * (quarters as f64 / QUARTERS as f64);
        let used_share = arnoldi.total_steps() as f64 / self.most_steps as f64;
        let stretch =
            if quarters < QUARTERS { CAUTIOUS_STRETCH } else { (LEAST_STRETCH / used_share).min(MOST_STRETCH) };
        let largest_entry = |x: &[Lane<T>]| T::kernels().max_magnitude(&x.as_flattened()[..self.size]);
        StepOutcome::Advanced(Progress {
            duration,
            next_duration: duration * stretch,
            error: self.errors[quarters - 1],
            is_bound: self.amplification.is_some(),
            norm: arnoldi.norm,
            peak: approximations.chunks_exact(lanes).take(quarters).map(largest_entry).fold(0.0, f64::max),
            largest_term: 0.0,
            // The run looks at the Hessenberg matrix, if it needs to know.
            may_have_grown: false,
        })
    }
}
