//! One run from the start to the end of the time, piece by piece.

use super::augmented::Augmented;
use super::eiermann_ernst::RestartedArnoldi;
use super::factors::Factors;
use super::field_test::FieldTest;
use super::operator::Symmetry;
use super::piece::{Context, PieceRequest, Progress, StepOutcome};
use super::refusals::{MOST_KRYLOV_ROUNDING, precision_lost, unsuitable};
use super::select::ActiveMethod;
use super::settings::{Method, Report, Settings};
use super::{chebyshev, taylor};
use crate::accuracy::growth::HARMLESS_LOG_NORM;
use crate::error::{Error, Result};
use crate::number::{Arithmetic, binary_exponent};
use crate::scalar::Scalar;
use crate::series::FaberSeries;
use crate::simd::{Aligned, LANES, Lane};
use crate::support::packing::rescale;

/// On an operator with no symmetry, Arnoldi may lose this many times ε beyond the tolerance. Tuned.
const DRIFT_LIMIT: f64 = 5e5;
/// Past this binary exponent, a state has overflowed or vanished in every scalar type. Derived: `f64` ends at 2¹⁰²⁴ and 2⁻¹⁰⁷⁴.
const EXPONENT_RANGE: i32 = 1100;
/// The state is rescaled once its binary exponent is further than this from 0. Tuned.
const UNSCALED_EXPONENTS: i32 = 8;
/// A piece is stretched by up to this factor to reach the end, which saves a very short last one. Tuned.
const FINAL_STRETCH: f64 = 1.1;
/// The work vectors that the methods share. Derived: shift and invert needs five, and the others four at most.
pub(super) const WORK_VECTORS: usize = 5;

/// The storage of all the methods.
#[derive(Clone, Debug, Default)]
pub(super) struct MethodStorage<T: Scalar> {
    arnoldi: RestartedArnoldi<T>,
    field_test: FieldTest<T>,
    series: FaberSeries,
    factors: Factors<T>,
    pub buffers: Aligned<T>,
    /// The largest norm of tA that has shown.
    pub norm: f64,
}

/// What sets a repeated run apart from the one before it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Variation {
    /// Scales the operator, and the time by its inverse, which changes only the rounding.
    pub rate: f64,
    /// The longest piece as a share of the time.
    pub longest: f64,
    pub tolerance: f64,
    /// Whether the solution holds so little of a growing mode that Arnoldi would lose it.
    pub has_hidden_growth: bool,
}

/// How a run ended.
pub(super) enum Ending {
    Finished(RunSummary),
    /// Exploring found the operator stiff.
    MetStiffness,
    /// Arnoldi has rounded so much that only a symmetry could vouch for the answer. Without one, this is the error to give.
    Drifted(Error),
}

/// How one run went. Its errors are relative to the largest size on the way.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RunSummary {
    /// The state is the solution over 2^exponent.
    pub exponent: i32,
    /// log₂ of the largest size on the way.
    pub peak: f64,
    /// log₂ of the size at the start.
    pub start: f64,
    pub error: f64,
    pub is_bound: bool,
    pub rounding: f64,
    pub substeps: usize,
    pub method: Method,
    pub may_have_grown: bool,
}

impl RunSummary {
    pub fn growth(&self) -> f64 {
        (self.peak - self.start).exp2()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Run<'a, T> {
    pub system: Augmented<'a, T>,
    pub settings: &'a Settings,
    /// The vectors are the caller's over 2^exponent.
    pub exponent: i32,
    /// The ∞-norm that the forcing would build up without A, for each unit in the first extra entry.
    pub forced_size: f64,
}

impl<T: Scalar> Run<'_, T> {
    pub fn context<'a>(&'a self, report: &'a mut Report) -> Context<'a, T> {
        Context { system: self.system, settings: self.settings, report }
    }

    /// The ∞-norm that errors in `state` are relative to.
    pub fn size(&self, state: &[Lane<T>]) -> f64 {
        let (solution, extra) = state.as_flattened().split_at(self.system.size);
        let forced = extra.first().map_or(0.0, |entry| entry.magnitude() * self.forced_size);
        T::kernels().max_magnitude(solution).max(forced).max(T::TINY)
    }

    /// Carries `state` to the end, and counts its work in `report`.
    pub fn carry(
        &self,
        method: &mut ActiveMethod,
        variation: Variation,
        state: &mut [Lane<T>],
        storage: &mut MethodStorage<T>,
        report: &mut Report,
    ) -> Result<Ending> {
        let Variation { rate, longest, tolerance, has_hidden_growth } = variation;
        let start = f64::from(self.exponent) + self.size(state).log2();
        let mut summary =
            RunSummary { exponent: self.exponent, start, peak: start, is_bound: true, ..RunSummary::default() };
        let amplification =
            self.system.growth.filter(|&bound| bound <= HARMLESS_LOG_NORM).map(|bound| bound.max(0.0).exp());
        let mut remaining = 1.0 / rate;
        let mut drift = 0.0;
        let mut proposed_duration: Option<f64> = None;
        let mut is_retry = false;
        while remaining > 0.0 {
            // Rescaling lets the solution grow or decay beyond the range of the scalar type.
            let whole = T::kernels().max_magnitude(state.as_flattened());
            if whole == 0.0 || summary.exponent + binary_exponent(whole) < -EXPONENT_RANGE {
                state.fill([T::zero(); LANES]);
                break;
            }
            if binary_exponent(whole).abs() > UNSCALED_EXPONENTS {
                rescale(1.0, -binary_exponent(whole), state);
                summary.exponent += binary_exponent(whole);
            }
            if summary.peak > f64::from(EXPONENT_RANGE).max(start + f64::from(EXPONENT_RANGE / 2)) {
                return Err(Error::Overflow { what: "φ_k(tA)·b" });
            }
            if report.products >= self.settings.max_products || proposed_duration == Some(0.0) {
                let Report { products, cycles, .. } = report.with_cycles(self.settings);
                let error_estimate = summary.error + remaining * rate;
                return Err(Error::NotConverged {
                    products,
                    cycles,
                    error_estimate,
                    tolerance: self.settings.tolerance_for::<T>(),
                });
            }
            let piece = proposed_duration.unwrap_or(remaining).min(longest / rate);
            let duration = if FINAL_STRETCH * piece >= remaining { remaining } else { piece };
            let size = self.size(state);
            let request = PieceRequest {
                duration,
                time_left: remaining,
                is_guess: proposed_duration.is_none(),
                may_stop_early: duration == remaining && !is_retry,
                reports_stiffness: matches!(method, ActiveMethod::Exploring),
                allowance: 0.5 * tolerance * size * rate,
                size,
                rate,
                amplification,
            };
            let outcome = Self::advance(&mut self.context(report), method, request, state, storage)?;
            is_retry = matches!(outcome, StepOutcome::Retry { .. });
            let progress = match outcome {
                StepOutcome::Advanced(progress) => progress,
                StepOutcome::Retry { duration } => {
                    proposed_duration = Some(duration);
                    continue;
                }
                StepOutcome::GiveUp => {
                    *method = match (*method, self.settings.method) {
                        (_, Some(forced)) => return Err(unsuitable(forced)),
                        (ActiveMethod::Exploring, _) => return Ok(Ending::MetStiffness),
                        (ActiveMethod::ShiftInvert(inversion), _) => ActiveMethod::Chebyshev(inversion.segment),
                        _ if has_hidden_growth => ActiveMethod::Taylor { norm: storage.norm.max(1.0) },
                        _ => ActiveMethod::Arnoldi,
                    };
                    proposed_duration = None;
                    continue;
                }
            };
            proposed_duration = Some(progress.next_duration);
            remaining -= progress.duration;
            storage.norm = storage.norm.max(progress.norm / rate);
            summary.include::<T>(&progress, size)?;
            if self.system.growth.is_none() && method.method() == Method::Arnoldi && !summary.may_have_grown {
                summary.may_have_grown =
                    storage.field_test.passes(storage.arnoldi.process(), HARMLESS_LOG_NORM * rate)?;
            }
            if self.system.symmetry == Symmetry::General && method.method() == Method::Arnoldi {
                // Rounding the basis perturbs A by ε·‖A‖ in every entry, and repeated runs do not show all of that.
                drift += T::PRECISION * progress.duration * progress.norm * (progress.peak / size).min(1.0);
                let limit = DRIFT_LIMIT * T::PRECISION + self.settings.tolerance_for::<T>().max(tolerance);
                if drift > limit {
                    return Ok(Ending::Drifted(precision_lost::<T>(drift, limit)));
                }
            }
        }
        state.as_flattened_mut()[self.system.size..].fill(T::zero());
        Ok(Ending::Finished(RunSummary { method: method.method(), ..summary }))
    }

    /// Lets the method take one piece.
    fn advance(
        context: &mut Context<'_, T>,
        method: &mut ActiveMethod,
        request: PieceRequest,
        state: &mut [Lane<T>],
        storage: &mut MethodStorage<T>,
    ) -> Result<StepOutcome> {
        let buffers = &mut storage.buffers.lanes_mut()[..4 * state.len()];
        match method {
            ActiveMethod::Exploring | ActiveMethod::Arnoldi => {
                storage.arnoldi.advance(context, request, state, buffers)
            }
            ActiveMethod::Chebyshev(segment) => {
                chebyshev::advance(context, request, segment, &mut storage.series, state, buffers)
            }
            ActiveMethod::ShiftInvert(inversion) => {
                inversion.advance(context, request, &mut storage.factors, state, storage.buffers.lanes_mut())
            }
            ActiveMethod::Taylor { norm } => taylor::advance(context, request, norm, state, buffers),
        }
    }
}

impl RunSummary {
    /// Adds a piece that started from a state of this `size`.
    fn include<T: Scalar>(&mut self, progress: &Progress, size: f64) -> Result<()> {
        self.peak = self.peak.max(f64::from(self.exponent) + progress.peak.max(size).log2());
        self.error += progress.error / size;
        self.is_bound &= progress.is_bound;
        self.may_have_grown |= progress.may_have_grown;
        self.rounding +=
            T::PRECISION * (4.0 + progress.duration * progress.norm + progress.largest_term / progress.peak.max(size));
        self.substeps += 1;
        if self.rounding > MOST_KRYLOV_ROUNDING {
            Err(precision_lost::<T>(self.rounding, MOST_KRYLOV_ROUNDING))
        } else {
            Ok(())
        }
    }
}
