//! From runs to an answer that can be vouched for.
//!
//! A run assumes that its errors grow no faster than the solution. Where faster growth is possible, a random
//! vector shows whether there is any. Where the solution itself grows much, the run is repeated and the answers are compared.

use super::operator::Symmetry;
use super::probe::Support;
use super::refusals::{MOST_KRYLOV_ROUNDING, precision_lost, unsuitable};
use super::run::{Ending, MethodStorage, Run, RunSummary, Variation};
use super::select::ActiveMethod;
use super::settings::{Method, Report};
use super::spectrum::find_symmetry;
use crate::accuracy::growth::{HARMLESS_LOG_NORM, noise, probe_count};
use crate::accuracy::rounding::ROUNDING_LIMIT;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use crate::simd::{Aligned, Lane};
use crate::support::packing::{rescale, restore};

/// Growth beyond this factor may come from non-normality, which amplifies rounding out of sight. Tuned.
const UNSUSPICIOUS_GROWTH: f64 = 16.0;
/// A slope that has grown by more than this factor calls for a probe. Tuned.
const UNSUSPICIOUS_SLOPE_GROWTH: f64 = 4.0;
/// The products that Taylor's series may take for each unit of the norm that Arnoldi saw, with its repeats. Derived: one run
/// takes 10, or 20 once it has doubled its guess at the norm, and each of two repeats takes 5/3 as many as the run before.
const TAYLOR_PRODUCTS_PER_NORM: f64 = 110.0;
/// Two runs agree if they differ by this many times ε, plus their tolerance and their ordinary rounding. Tuned.
const RUN_AGREEMENT: f64 = 2e6;
/// Up to this, rounding of the size of ε·‖tA‖ is ordinary and needs no repeat. Tuned.
const UNSUSPICIOUS_ROUNDING: f64 = 1e-6;
/// The most repeats of a doubtful run. Tuned.
const REPEATS: usize = 2;
/// Each repeat divides the tolerance by this. Tuned.
const REPEAT_TIGHTENING: f64 = 64.0;
/// Each repeat scales the operator by this, and the time by its inverse, so that every product rounds differently. Tuned.
const REPEAT_RATE: f64 = 0.7;
/// Each repeat shortens the pieces by this factor. Tuned.
const REPEAT_PIECE: f64 = 0.6;
/// The error is taken to be this many times the difference of two runs. Tuned.
const ERROR_PER_DIFFERENCE: f64 = 8.0;
/// The tolerance of a probe, which only has to show a size. Tuned.
const PROBE_TOLERANCE: f64 = 1e-5;
/// If errors grow this many times more than the solution, no tolerance is tight enough for Arnoldi. Tuned.
const HIDDEN_GROWTH: f64 = 1e4;
/// A series that follows hidden growth lets a mode grow by at most e to this power in a piece. Tuned.
const GROWTH_PER_PIECE: f64 = 3.0;
/// The factor on the tolerance of such a series. The mode lies off its segment, where the terms are far larger. Tuned.
const OFF_SEGMENT_SHARE: f64 = 1e-9;

#[derive(Clone, Debug, Default)]
pub(super) struct EvaluationStorage<T: Scalar> {
    pub answer: Aligned<T>,
    /// The previous answer, or a probe.
    other: Aligned<T>,
    pub methods: MethodStorage<T>,
    support: Support,
}

/// One call, with all its runs.
pub(super) struct Evaluation<'a, T: Scalar> {
    run: Run<'a, T>,
    start: &'a [Lane<T>],
    method: ActiveMethod,
    report: Report,
    storage: &'a mut EvaluationStorage<T>,
}

impl<'a, T: Scalar> Evaluation<'a, T> {
    pub fn new(run: Run<'a, T>, start: &'a [Lane<T>], storage: &'a mut EvaluationStorage<T>) -> Self {
        Self { run, start, method: ActiveMethod::Exploring, report: Report::default(), storage }
    }

    /// Leaves the answer in the storage.
    pub fn finish(mut self) -> Result<Report> {
        self.method = match self.run.settings.method {
            None => ActiveMethod::Exploring,
            // With nothing to propagate, there is no spectrum to look for.
            Some(_) if self.is_start_zero() || self.run.system.t == 0.0 => ActiveMethod::Arnoldi,
            Some(forced) => {
                let buffers = self.storage.methods.buffers.lanes_mut();
                ActiveMethod::forced(forced, &mut self.run.context(&mut self.report), self.start.len(), buffers)?
            }
        };
        let error = match self.solve_and_check() {
            Err(error @ (Error::Overflow { .. } | Error::PrecisionLost { .. })) if self.may_blame_arnoldi() => error,
            result => return result,
        };
        // A series rounds each entry in proportion to its own size, so it shows whether the problem itself is at fault.
        if self.run.settings.method.is_none() && !self.is_beyond_taylor() {
            self.method = ActiveMethod::Taylor { norm: self.storage.methods.norm.max(1.0) };
            match self.solve_and_check() {
                Err(Error::NotConverged { .. }) => {}
                result => return result,
            }
        }
        Err(match error {
            Error::Overflow { .. } => {
                Error::Overflow { what: "either φ_k(tA)·b or the growing error of Arnoldi's method" }
            }
            _ => error,
        })
    }

    fn is_start_zero(&self) -> bool {
        self.start.as_flattened().iter().all(T::is_zero)
    }

    /// Far from normal, the rounding of Arnoldi's basis acts like a growing mode that A does not have.
    fn may_blame_arnoldi(&self) -> bool {
        let is_arnoldi = matches!(self.method, ActiveMethod::Exploring | ActiveMethod::Arnoldi);
        let is_general = self.run.system.symmetry == Symmetry::General;
        let has_advanced = self.storage.methods.norm > 0.0;
        is_arnoldi && is_general && has_advanced
    }

    /// Whether Taylor's series would need more products than are left.
    fn is_beyond_taylor(&self) -> bool {
        let products_left = self.run.settings.max_products.saturating_sub(self.report.products);
        TAYLOR_PRODUCTS_PER_NORM * self.storage.methods.norm > products_left as f64
    }

    /// Makes one run with the current method, and as many more as it takes to trust the answer.
    fn solve_and_check(&mut self) -> Result<Report> {
        let tolerance = self.run.settings.tolerance_for::<T>();
        let mut variation = Variation { rate: 1.0, longest: 1.0, tolerance, has_hidden_growth: false };
        let mut summary = self.solve(variation, 0)?;
        self.check_growth_bound(&summary)?;
        // If shift and invert stayed within the operator's own bound, its reported error already allows for all growth.
        let is_certified = summary.method == Method::ShiftInvert && summary.is_bound;
        let mut growth = summary.growth();
        // By how much more than the solution an error may grow.
        let mut excess = 1.0;
        if !self.is_start_zero() && !is_certified && self.may_hide_growth(&summary)? {
            growth = growth.max(self.probe_growth()?);
            excess = growth / summary.growth();
            if Self::needs_series(&summary, excess) {
                if let Some(rounding) = self.measured_rounding(variation, &summary, excess)? {
                    return Ok(self.report_of(&summary, excess, rounding.max(UNSUSPICIOUS_GROWTH * summary.rounding)));
                }
                let bound = self.run.system.growth.unwrap_or(f64::MAX.ln());
                variation = self.prepare_for_hidden_growth(variation, growth.ln().min(bound))?;
                excess = 1.0;
                summary = self.solve(variation, 0)?;
            } else if excess * summary.error > tolerance {
                variation.tolerance = (tolerance / excess).max(T::PRECISION / HIDDEN_GROWTH);
                summary = self.solve(variation, 0)?;
            }
        }
        let mut rounding = summary.rounding * excess;
        let is_symmetric = self.run.system.symmetry != Symmetry::General && !variation.has_hidden_growth;
        let is_doubtful =
            growth > UNSUSPICIOUS_GROWTH && !is_symmetric || rounding > UNSUSPICIOUS_ROUNDING.max(T::PRECISION.sqrt());
        if is_doubtful && !is_certified {
            rounding = self.repeat(variation, &summary)?.max(UNSUSPICIOUS_GROWTH * rounding);
        } else if !is_symmetric {
            rounding *= 2.0 * growth;
        }
        let has_met_invariant_subspace =
            summary.error == 0.0 && (1..self.run.system.size).contains(&self.report.products);
        if has_met_invariant_subspace {
            rounding = rounding.max(self.rounding_of_unseen_norm()?);
        }
        Ok(self.report_of(&summary, excess, rounding))
    }

    fn report_of(&self, summary: &RunSummary, excess: f64, rounding: f64) -> Report {
        Report {
            method: summary.method,
            substeps: summary.substeps,
            error_estimate: summary.error * excess,
            is_bound: summary.is_bound,
            rounding_estimate: rounding.min(ROUNDING_LIMIT),
            ..self.report.with_cycles(self.run.settings)
        }
    }

    /// The rounding that cancellation in the product with the answer can hide.
    ///
    /// If b lies in an invariant subspace, the run has seen only the eigenvalues of that subspace. The same entries with random
    /// signs show the sizes that cancel.
    fn rounding_of_unseen_norm(&mut self) -> Result<f64> {
        let n = self.run.system.size;
        let (vector, rest) = self.storage.methods.buffers.lanes_mut().split_at_mut(self.start.len());
        let image = &mut rest[..vector.len()];
        let mut context = self.run.context(&mut self.report);
        let peak = T::kernels().max_magnitude(&self.storage.answer.flat()[..n]);
        if !context.has_products_left() || !peak.is_normal() {
            return Ok(0.0);
        }
        vector.copy_from_slice(self.storage.answer.lanes());
        for (index, entry) in (0..).zip(vector.as_flattened_mut()) {
            *entry = entry.times(noise(index) / peak);
        }
        context.unforced().apply(1.0, vector, image)?;
        Ok(T::PRECISION * T::kernels().max_magnitude(image.as_flattened()))
    }

    /// Makes one run, and leaves its solution in `answer`. If `repeat` is not 0, the last bits of the start are perturbed.
    fn solve(&mut self, variation: Variation, repeat: usize) -> Result<RunSummary> {
        loop {
            let EvaluationStorage { answer, methods, .. } = &mut *self.storage;
            answer.resize_expecting(self.start.len(), || 0)?;
            answer.lanes_mut().copy_from_slice(self.start);
            if repeat > 0 {
                for (index, entry) in ((repeat as u64) << 40..).zip(answer.flat_mut()) {
                    *entry = entry.times(1.0 + 2.0 * T::PRECISION * noise(index));
                }
            }
            match self.run.carry(&mut self.method, variation, answer.lanes_mut(), methods, &mut self.report)? {
                Ending::Finished(summary) => return restore(answer.lanes_mut(), summary.exponent).map(|()| summary),
                Ending::MetStiffness => self.turn_to_stiff_method()?,
                Ending::Drifted(error) => {
                    let buffers = methods.buffers.lanes_mut();
                    match find_symmetry(&mut self.run.context(&mut self.report), self.start.len(), buffers)? {
                        Symmetry::General => return Err(error),
                        shown => self.run.system.symmetry = shown,
                    }
                }
            }
        }
    }

    fn turn_to_stiff_method(&mut self) -> Result<()> {
        let buffers = self.storage.methods.buffers.lanes_mut();
        self.method = ActiveMethod::for_stiffness(&mut self.run.context(&mut self.report), self.start.len(), buffers)?;
        Ok(())
    }

    /// Whether errors could have grown far more than the solution did.
    ///
    /// The operator's own bound settles that. Without one, growth must show in the run or the solution. But φ_k divides a mode by its
    /// eigenvalue to the power k, so an oscillating mode can grow unseen. The errors of earlier pieces then grow with it.
    fn may_hide_growth(&mut self, summary: &RunSummary) -> Result<bool> {
        match (self.run.system.growth, self.run.system.powers) {
            (Some(bound), _) => Ok(bound > HARMLESS_LOG_NORM),
            (None, _) if summary.may_have_grown => Ok(true),
            (None, 0) => Ok(false),
            (None, _) if summary.substeps <= 1 => Ok(false),
            (None, 1) if summary.growth() <= UNSUSPICIOUS_GROWTH => self.has_slope_grown(),
            (None, _) => Ok(true),
        }
    }

    /// With no order above 1, the slope of the solution is exp(s·tA) times its first slope. So two products show the growth.
    fn has_slope_grown(&mut self) -> Result<bool> {
        let n = self.run.system.size;
        let (end, rest) = self.storage.methods.buffers.lanes_mut().split_at_mut(self.start.len());
        let slope = &mut rest[..end.len()];
        end.copy_from_slice(self.storage.answer.lanes());
        rescale(1.0, -self.run.exponent, end);
        end.as_flattened_mut()[n] = self.start.as_flattened()[n];
        let mut context = self.run.context(&mut self.report);
        if context.report.products + 2 > context.settings.max_products {
            return Ok(true);
        }
        let mut slope_at = |state: &[Lane<T>]| {
            context.apply(1.0, state, slope).map(|()| T::kernels().max_magnitude(slope.as_flattened()))
        };
        Ok(slope_at(end)? > UNSUSPICIOUS_SLOPE_GROWTH * slope_at(self.start)?)
    }

    /// Whether the run must be made again by a series, since its errors may have grown by `excess` more than the solution.
    fn needs_series(summary: &RunSummary, excess: f64) -> bool {
        excess * summary.rounding > MOST_KRYLOV_ROUNDING || excess > HIDDEN_GROWTH
    }

    /// The rounding of a run by Arnoldi that [`needs_series`](Self::needs_series) for its rounding alone, if repeats show that it can stand.
    ///
    /// The `excess` is a worst case. At a high order it is far from what happens, since the early solution is tiny and so are its errors.
    fn measured_rounding(&mut self, variation: Variation, summary: &RunSummary, excess: f64) -> Result<Option<f64>> {
        let tolerance = self.run.settings.tolerance_for::<T>();
        let is_within_tolerance = excess * summary.error <= tolerance;
        if summary.method != Method::Arnoldi || !is_within_tolerance {
            return Ok(None);
        }
        let is_beyond_taylor = self.is_beyond_taylor();
        match self.repeat(Variation { has_hidden_growth: true, ..variation }, summary) {
            // A series would round less. But an answer with a larger estimate is better than running out of products.
            Ok(rounding) => {
                Ok((is_beyond_taylor || rounding <= RUN_AGREEMENT * T::PRECISION + tolerance).then_some(rounding))
            }
            Err(Error::PrecisionLost { .. } | Error::Overflow { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Turns to a series, for a mode that grows by e to the power `ln_growth`. Unlike Arnoldi's polynomial, a series does not
    /// depend on the vector. So it carries that mode with its full relative accuracy, however little of it there is.
    fn prepare_for_hidden_growth(&mut self, variation: Variation, ln_growth: f64) -> Result<Variation> {
        let mut variation = Variation { has_hidden_growth: true, ..variation };
        match self.method {
            ActiveMethod::Exploring | ActiveMethod::Arnoldi => {
                if let Some(forced) = self.run.settings.method {
                    return Err(unsuitable(forced));
                }
                self.method = ActiveMethod::Taylor { norm: self.storage.methods.norm.max(1.0) };
            }
            ActiveMethod::Chebyshev(_) | ActiveMethod::ShiftInvert(_) => {
                variation.longest = (GROWTH_PER_PIECE / ln_growth).min(1.0);
                variation.tolerance *= OFF_SEGMENT_SHARE;
            }
            ActiveMethod::Taylor { .. } => {}
        }
        Ok(variation)
    }

    /// Fails if the solution has outgrown the operator's bound. That bound may hold in another norm, which accounts for a factor
    /// of n at most. The forcing accounts for less than a factor of 16.
    fn check_growth_bound(&self, summary: &RunSummary) -> Result<()> {
        let allowed = |bound: f64| bound.max(0.0).exp() * 16.0 * self.run.system.size as f64;
        match self.run.system.growth {
            Some(bound) if summary.growth() > allowed(bound).max(1.0) => {
                Err(Error::FalseDeclaration { claim: "its bound on growth" })
            }
            _ => Ok(()),
        }
    }

    /// How much a random vector grows on the way. It is infinite if the probe is lost.
    fn probe_growth(&mut self) -> Result<f64> {
        let EvaluationStorage { answer, methods, support, .. } = &mut *self.storage;
        support.find(
            &mut self.run.context(&mut self.report),
            [self.start, answer.lanes()],
            methods.buffers.lanes_mut(),
        )?;
        let run = Run { system: self.run.system.unforced(), exponent: 0, forced_size: 0.0, ..self.run };
        let variation = Variation { rate: 1.0, longest: 1.0, tolerance: PROBE_TOLERANCE, has_hidden_growth: false };
        let mut growth = 1.0f64;
        let mut index = 0;
        while index < probe_count(run.system.size).min(2) {
            // Solves would not notice a mode far beyond their guess at the end of the spectrum.
            if let ActiveMethod::ShiftInvert(inversion) = self.method
                && !inversion.is_within(run.system.growth)
            {
                self.method = ActiveMethod::Chebyshev(inversion.segment);
            }
            let EvaluationStorage { other, methods, support, .. } = &mut *self.storage;
            other.resize_expecting(self.start.len(), || 0)?;
            support.fill_probe(index, other.lanes_mut());
            match run.carry(&mut self.method, variation, other.lanes_mut(), methods, &mut self.report) {
                Ok(Ending::Finished(summary)) => {
                    growth = growth.max(summary.growth());
                    index += 1;
                }
                Ok(Ending::MetStiffness) => self.turn_to_stiff_method()?,
                Ok(Ending::Drifted(_)) | Err(Error::Overflow { .. } | Error::PrecisionLost { .. }) => {
                    return Ok(f64::INFINITY);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(growth)
    }

    /// Repeats the run in shorter pieces until two answers agree, and returns the error that their difference suggests.
    /// If none agree, the problem itself is sensitive, and the largest difference counts.
    fn repeat(&mut self, mut variation: Variation, first: &RunSummary) -> Result<f64> {
        let kernels = T::kernels();
        let n = self.run.system.size;
        let ordinary = (RUN_AGREEMENT * T::PRECISION + first.rounding.min(UNSUSPICIOUS_ROUNDING * UNSUSPICIOUS_GROWTH))
            .min(MOST_KRYLOV_ROUNDING);
        let limit = ordinary + 2.0 * self.run.settings.tolerance_for::<T>();
        variation.longest = 1.0 / first.substeps.max(1) as f64;
        let mut largest_difference = 0.0f64;
        for repeat in 1..=REPEATS {
            let tolerance = (variation.tolerance / REPEAT_TIGHTENING).max(variation.tolerance.min(T::PRECISION));
            variation = Variation {
                rate: REPEAT_RATE * variation.rate,
                longest: REPEAT_PIECE * variation.longest,
                tolerance,
                ..variation
            };
            std::mem::swap(&mut self.storage.answer, &mut self.storage.other);
            self.solve(variation, repeat)?;
            let EvaluationStorage { answer, other, .. } = &mut *self.storage;
            kernels.add_combination(answer.lanes(), &[-T::one()], other.lanes_mut());
            let scale = kernels.max_magnitude(&answer.flat()[..n]).max(first.start.exp2()).max(T::TINY / T::PRECISION);
            let difference = kernels.max_magnitude(&other.flat()[..n]) / scale;
            // The error of hidden growth lies along one mode, so two runs agree by chance too often.
            if difference <= limit && !variation.has_hidden_growth {
                return Ok(ERROR_PER_DIFFERENCE * difference);
            }
            largest_difference = largest_difference.max(if difference.is_nan() { f64::INFINITY } else { difference });
        }
        let estimate = ERROR_PER_DIFFERENCE * largest_difference;
        if estimate <= MOST_KRYLOV_ROUNDING || largest_difference <= limit {
            Ok(estimate)
        } else {
            Err(precision_lost::<T>(estimate, MOST_KRYLOV_ROUNDING))
        }
    }
}
