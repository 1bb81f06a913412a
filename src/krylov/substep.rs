//! One piece of the time, by a bounded number of restarted cycles.
//!
//! Eiermann and Ernst evaluate exp on a Hessenberg matrix that grows with every cycle. We stop it at about
//! 48 rows. The cycles' corrections are summed for four quarters of the piece at once, so when the whole
//! has not converged by then, the quarters that have are kept.

use super::arnoldi::{Arnoldi, length};
use super::augmented::Augmented;
use super::{Report, Settings};
use crate::action;
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::kernels::{Aligned, LANES, Lane};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use ndarray::{ArrayView1, ArrayViewMut1};

const QUARTERS: usize = 4;
/// Cycles run until the Hessenberg matrix has this many rows, and at least two run.
const HESSENBERG_ROWS: usize = 48;
/// Corrections may be this much larger than their sum before their rounding counts against the tolerance.
const HARMLESS_CANCELLATION: f64 = 64.0;

/// The largest norm of a formed exponential over one quarter.
const LARGEST_NORM: f64 = 64.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    /// The piece of time to try.
    pub duration: f64,
    /// Whether that is only a guess, which the first cycle should shorten if it is hopeless.
    pub is_guess: bool,
    /// Whether a cycle may end as soon as the error looks small. Only the last piece may: errors
    /// in earlier ones can still grow, and a full cycle leaves far less of them.
    pub may_stop_early: bool,
    /// The ∞-norm error allowed for each unit of time.
    pub allowance: f64,
    /// A factor on the operator.
    pub rate: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Advance {
    /// The time covered, which is 0 on failure.
    pub duration: f64,
    /// The piece to try next.
    pub next: f64,
    pub error: f64,
    /// The duration times the operator's norm.
    pub stiffness: f64,
    /// The largest entry at the ends of the quarters.
    pub peak: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Substep<T: Scalar> {
    arnoldi: Arnoldi<T>,
    hessenberg: Banded<T>,
    plan: action::Plan<T>,
    workspace: action::Workspace<T>,
    coordinates: [Vec<T>; 2],
    /// The solution at the end of each quarter.
    sums: Aligned<T>,
    errors: [f64; QUARTERS],
    /// The size of the largest correction to each sum.
    corrections: [f64; QUARTERS],
}

impl<T: Scalar> Substep<T> {
    /// Advances `state`, which is not zero, by as much of the request as converges.
    pub fn run(
        &mut self,
        system: &Augmented<'_, T>,
        request: Request,
        settings: &Settings,
        state: &mut [Lane<T>],
        report: &mut Report,
    ) -> Result<Advance> {
        let (restart, start_length, len) = (settings.restart, length(state), state.len());
        let cycles = HESSENBERG_ROWS.div_ceil(restart).max(2);
        self.arnoldi.start(state, start_length, restart)?;
        self.sums.resize_expecting(QUARTERS * len, || 0)?;
        self.sums.lanes_mut().fill([T::zero(); LANES]);
        self.corrections = [0.0; QUARTERS];
        let (mut duration, mut reached) = (request.duration, 0);
        // The leading term β·Πh_(j+1,j)·τ^j/j! of the error (Jawecki, Auzinger and Koch, 2020) tells when to look.
        let (mut leading, mut was_small) = (start_length / request.allowance, false);
        for cycle in 0..cycles {
            report.cycles += 1;
            let (mut coupling, mut typical, mut is_done) = (0.0, 0.0, false);
            while self.arnoldi.steps < restart && !is_done && report.products < settings.max_products {
                coupling = self.arnoldi.step(system.size + system.powers, |vector, image| {
                    system
                        .apply(request.rate, vector, image)
                        .map(|took_product| report.products += usize::from(took_product))
                })?;
                let index = self.arnoldi.earlier + self.arnoldi.steps;
                leading *= coupling * duration / index as f64;
                typical = f64::max(0.7 * typical, coupling);
                // One step more than the term asks for lets a weakly coupled mode show itself.
                let is_small = leading <= 0.5 * duration;
                (is_done, was_small) = (coupling == 0.0 || (request.may_stop_early && is_small && was_small), is_small);
            }
            if self.arnoldi.steps == 0 {
                break;
            }
            let affordable = 0.7 * (cycles * restart) as f64 / typical;
            if cycle == 0 && request.is_guess && !is_done && !was_small && affordable < duration {
                (duration, leading) = (affordable, f64::INFINITY);
            }
            reached = match self.accumulate(duration, start_length, coupling) {
                Ok(true) => self.converged_quarters(duration * request.allowance, start_length),
                Ok(false) | Err(Error::Overflow { .. } | Error::PrecisionLost { .. } | Error::NonFinite { .. }) => {
                    reached = 0;
                    break;
                }
                Err(error) => return Err(error),
            };
            if reached < QUARTERS && is_done && coupling != 0.0 && self.arnoldi.steps < restart {
                return Ok(Advance { next: duration, ..Advance::default() });
            }
            if reached == QUARTERS || self.arnoldi.steps < restart || coupling == 0.0 {
                break;
            }
            self.arnoldi.restart();
        }
        if reached == 0 {
            return Ok(Advance { next: duration / 8.0, ..Advance::default() });
        }
        state.copy_from_slice(&self.sums.lanes()[(reached - 1) * len..][..len]);
        let covered = duration * (reached as f64 / QUARTERS as f64);
        let used = (self.arnoldi.earlier + self.arnoldi.steps) as f64 / (cycles * restart) as f64;
        let stretch = if reached < QUARTERS { 1.05 } else { (1.25 / used).min(4.0) };
        Ok(Advance {
            duration: covered,
            next: covered * stretch,
            error: self.errors[reached - 1],
            stiffness: covered * self.arnoldi.norm,
            peak: self
                .sums
                .lanes()
                .chunks_exact(len)
                .take(reached)
                .map(|sum| T::kernels().max_magnitude(&sum.as_flattened()[..system.size]))
                .fold(0.0, f64::max),
        })
    }

    /// Adds this cycle's correction to each quarter, and estimates the error that is left. False if the piece is too long.
    fn accumulate(&mut self, duration: f64, start_length: f64, coupling: f64) -> Result<bool> {
        let kernels = T::kernels();
        self.arnoldi.hessenberg(&mut self.hessenberg)?;
        let mut settings = action::Settings::default().expected_vectors(QUARTERS);
        settings.checks_growth = false;
        self.plan.prepare(0..=0, duration / QUARTERS as f64, &self.hessenberg, &settings, &mut self.workspace)?;
        // A formed exponential is accurate only beside its own norm. A Ritz value far to the right would drown the
        // first column, which is all that counts here.
        if self.plan.formed_norm(0).is_some_and(|norm| norm > LARGEST_NORM) {
            return Ok(false);
        }
        let size = self.hessenberg.size();
        let [before, after] = &mut self.coordinates;
        before.clear();
        before.resize(size, T::zero());
        after.resize(size, T::zero());
        before[0] = T::of_real(start_length);
        // A residual that is spread over many entries is smaller in the ∞-norm than in the 2-norm.
        let direction = self.arnoldi.last_vector();
        let spread =
            if coupling == 0.0 { 0.0 } else { (4.0 * kernels.max_magnitude(direction.as_flattened())).min(1.0) };
        let mut error = 0.0;
        for (quarter, sum) in self.sums.lanes_mut().chunks_exact_mut(direction.len()).enumerate() {
            self.plan.apply(
                0,
                &ArrayView1::from(&before[..]),
                &mut ArrayViewMut1::from(&mut after[..]),
                &mut self.workspace,
            )?;
            let weights = &after[self.arnoldi.earlier..size - 1];
            kernels.add_combination(self.arnoldi.vectors(), weights, sum);
            self.corrections[quarter] = self.corrections[quarter].max(kernels.max_magnitude(weights));
            // Summing the quarters' shares in size keeps an oscillating residual from cancelling.
            error += spread * after[size - 1].magnitude();
            self.errors[quarter] = error;
            before[..size - 1].copy_from_slice(&after[..size - 1]);
        }
        Ok(true)
    }

    fn converged_quarters(&self, allowance: f64, start_length: f64) -> usize {
        let sums = self.sums.lanes().chunks_exact(self.sums.lanes().len() / QUARTERS);
        let converged = |&(quarter, sum): &(usize, &[Lane<T>])| {
            let allowed = allowance * (quarter + 1) as f64 / QUARTERS as f64;
            let harmless = || (HARMLESS_CANCELLATION * start_length.max(length(sum))).max(allowed / T::PRECISION);
            self.errors[quarter] <= allowed
                && self.corrections[quarter] <= harmless()
                && T::kernels().max_magnitude(sum.as_flattened()).is_finite()
        };
        sums.enumerate().take_while(converged).count()
    }
}
