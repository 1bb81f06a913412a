//! From the vectors to the answer: the choice of method, and the checks on growth and rounding.
//!
//! Arnoldi starts. If the operator turns out stiff, with its spectrum near an axis, a short recurrence takes over.
//!
//! Errors are then assumed to grow no faster than the solution. Where the operator's own bound allows more, a random
//! vector shows whether they can. Where the solution itself grows much, the work is repeated and compared.

use super::arnoldi::length;
use super::augmented::Augmented;
use super::inverse::{self, Factors, Inversion};
use super::run::{BUFFERS, Method, ROUNDING_LIMIT, Run, Scratch, Summary, Variation, precision_lost};
use super::spectrum::{self, Segment, find_segment};
use super::{Operator, Report, Settings, Symmetry};
use crate::combination::{pack, restore};
use crate::error::{Error, Result};
use crate::growth::{HARMLESS_LOG_NORM, fill_probe, noise, probe_count};
use crate::number::Arithmetic;
use crate::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};
use ndarray::ArrayRef1;

/// Growth beyond this may come from non-normality, which amplifies rounding out of sight.
const HARMLESS_GROWTH: f64 = 16.0;
/// Two runs must agree to this many times ε, plus their tolerance and their ordinary rounding.
const AGREEMENT: f64 = 2e6;
/// Up to this, rounding of the size of ε·‖tA‖ is ordinary and needs no repeat.
const ORDINARY_ROUNDING: f64 = 1e-6;
/// How often a doubtful run is repeated, until two in a row agree.
const REPEATS: usize = 2;
/// The error is taken to be this many times their difference.
const SAFETY: f64 = 8.0;
/// A probe only has to show a size.
const PROBE_TOLERANCE: f64 = 1e-5;
/// If errors grow this many times more than the solution, no tolerance is tight enough for Arnoldi.
const HIDDEN_GROWTH: f64 = 1e4;
/// From this norm on, solves are tried.
const STIFF_NORM: f64 = 1e4;

/// Σ_v weight^v·φ_(first+v)(tA)·vectors[v]
#[derive(Clone, Copy)]
pub(super) struct Sum<'a, T> {
    pub first: usize,
    pub t: f64,
    pub weight: f64,
    pub vectors: &'a [&'a ArrayRef1<T>],
}

#[derive(Clone, Debug, Default)]
pub(super) struct Driver<T: Scalar> {
    /// The start, and then the forcing.
    vectors: Aligned<T>,
    storage: Storage<T>,
}

#[derive(Clone, Debug, Default)]
struct Storage<T: Scalar> {
    answer: Aligned<T>,
    /// The answer before, or a probe.
    other: Aligned<T>,
    scratch: Scratch<T>,
    factors: Factors<T>,
}

impl<T: Scalar> Driver<T> {
    /// For checked arguments.
    pub fn evaluate(
        &mut self,
        sum: Sum<'_, T>,
        operator: &dyn Operator<T>,
        settings: &Settings,
    ) -> Result<(&[T], Report)> {
        let (kernels, n) = (T::kernels(), operator.size());
        let (powers, lead) = (sum.first + sum.vectors.len() - 1, sum.first.min(1));
        let len = (n + powers).div_ceil(LANES).max(1);
        self.vectors.resize_expecting((lead + sum.vectors.len()) * len, || 0)?;
        self.storage.scratch.buffers.resize_expecting(BUFFERS * len, || 0)?;
        self.storage.scratch.norm = 0.0;
        let lanes = self.vectors.lanes_mut();
        lanes[..len].fill([T::zero(); LANES]);
        let exponent =
            pack(sum.weight, sum.vectors, (sum.vectors.len() > 1).then_some(0), &mut lanes[lead * len..], len)?;
        let (start, forcing) = lanes.split_at_mut(len);
        let (mut strength, mut forced_size) = (0.0f64, 0.0f64);
        for (k, vector) in (sum.first.max(1)..).zip(forcing.chunks_exact(len)) {
            let size = kernels.max_magnitude(vector.as_flattened()) * INVERSE_FACTORIAL[k];
            strength = strength.max(length(vector).max(size) * INVERSE_FACTORIAL[k - 1]);
            forced_size = forced_size.max(size);
        }
        if strength > T::TINY {
            for (k, vector) in (sum.first.max(1)..).zip(forcing.chunks_exact_mut(len)) {
                kernels.scale(INVERSE_FACTORIAL[k - 1] / strength, vector);
            }
            start.as_flattened_mut()[n] = T::of_real(strength);
            forced_size /= strength;
        }
        let symmetry = operator.symmetry();
        let growth = if symmetry == Symmetry::SkewHermitian { Some(0.0) } else { operator.growth_bound(sum.t) };
        let system = Augmented {
            operator,
            size: n,
            t: sum.t,
            powers,
            forcing,
            symmetry,
            growth: growth.filter(|bound| !bound.is_nan()),
        };
        let run = Run { system, settings, exponent, forced_size };
        let report = Evaluation {
            run,
            start,
            method: Method::Exploring,
            is_certified: false,
            report: Report::default(),
            storage: &mut self.storage,
        }
        .finish()?;
        Ok((&self.storage.answer.flat()[..n], report))
    }
}

struct Evaluation<'a, T: Scalar> {
    run: Run<'a, T>,
    start: &'a [Lane<T>],
    method: Method,
    /// Whether the answer came from solves within the operator's own bound, whose error covers all growth.
    is_certified: bool,
    report: Report,
    storage: &'a mut Storage<T>,
}

impl<T: Scalar> Evaluation<'_, T> {
    fn finish(mut self) -> Result<Report> {
        let tolerance = self.run.settings.tolerance_for::<T>();
        let mut variation = Variation { rate: 1.0, longest: 1.0, tolerance };
        let mut summary = self.solve(variation, 0)?;
        self.check_growth_bound(&summary)?;
        let mut growth = summary.growth();
        // By how much more than the solution an error may grow.
        let mut excess = 1.0;
        let is_zero = self.start.as_flattened().iter().all(T::is_zero);
        if self.run.system.growth.is_some_and(|bound| bound > HARMLESS_LOG_NORM) && !is_zero && !self.is_certified {
            growth = growth.max(self.probe_growth()?);
            excess = growth / summary.growth();
            if excess > HIDDEN_GROWTH || excess * summary.rounding > ROUNDING_LIMIT {
                self.method = Method::Taylor { norm: self.storage.scratch.norm.max(1.0) };
                excess = 1.0;
                summary = self.solve(variation, 0)?;
            } else if excess * summary.error > tolerance {
                variation.tolerance = (tolerance / excess).max(T::PRECISION / HIDDEN_GROWTH);
                summary = self.solve(variation, 0)?;
            }
        }
        let mut rounding = summary.rounding * excess;
        let is_symmetric =
            self.run.system.symmetry != Symmetry::General && !matches!(self.method, Method::Taylor { .. });
        let is_doubtful =
            growth > HARMLESS_GROWTH && !is_symmetric || rounding > ORDINARY_ROUNDING.max(T::PRECISION.sqrt());
        if is_doubtful && !self.is_certified {
            rounding = self.repeat(variation, &summary)?.max(HARMLESS_GROWTH * rounding);
        } else if !is_symmetric {
            rounding *= 2.0 * growth;
        }
        Ok(Report {
            substeps: summary.substeps,
            error_estimate: summary.error * excess,
            is_bound: summary.is_bound,
            rounding_estimate: rounding.min(crate::rounding::ROUNDING_LIMIT),
            ..self.report.with_cycles(self.run.settings)
        })
    }

    /// Leaves the solution in `answer`. Repeats after the first change the last bit of the start.
    fn solve(&mut self, variation: Variation, repeat: usize) -> Result<Summary> {
        loop {
            let Storage { answer, scratch, .. } = &mut *self.storage;
            answer.resize_expecting(self.start.len(), || 0)?;
            answer.lanes_mut().copy_from_slice(self.start);
            if repeat > 0 {
                for (index, entry) in ((repeat as u64) << 40..).zip(answer.flat_mut()) {
                    *entry = entry.times(1.0 + 2.0 * T::PRECISION * noise(index));
                }
            }
            self.is_certified = false;
            let mut summary =
                self.run.carry(&mut self.method, variation, answer.lanes_mut(), scratch, &mut self.report)?;
            if summary.is_none()
                && let Some(segment) = self.choose_stiff_method()?
                && variation.rate == 1.0
            {
                summary = self.invert(segment, variation.tolerance)?;
            }
            if let Some(summary) = summary {
                return restore(self.storage.answer.lanes_mut(), summary.exponent).map(|()| summary);
            }
        }
    }

    fn choose_stiff_method(&mut self) -> Result<Option<Segment>> {
        let buffers = self.storage.scratch.buffers.lanes_mut();
        let segment = match self.report.products + spectrum::STEPS < self.run.settings.max_products {
            true => find_segment(&self.run.system, self.start.len(), buffers, &mut self.report)?,
            false => None,
        };
        self.method = segment.map_or(Method::Arnoldi, Method::Chebyshev);
        Ok(segment)
    }

    /// The whole time at once by solves, if the operator suits that.
    fn invert(&mut self, segment: Segment, tolerance: f64) -> Result<Option<Summary>> {
        if self.run.system.symmetry != Symmetry::Hermitian || segment.length() < STIFF_NORM {
            return Ok(None);
        }
        if let Some(bound) = self.run.system.growth.filter(|&bound| bound <= inverse::LARGEST_BOUND) {
            let summary = self.invert_within(bound.max(0.0), segment.length(), tolerance)?;
            self.is_certified = summary.is_some();
            if summary.is_some() || bound <= inverse::HARMLESS_BOUND {
                return Ok(summary.map(|summary| Summary { is_bound: true, ..summary }));
            }
        }
        let guess = (segment.high + 2.0).max(0.0);
        if guess <= inverse::HARMLESS_BOUND { self.invert_within(guess, segment.length(), tolerance) } else { Ok(None) }
    }

    /// `None` if the spectrum passes `right`, or if the solution grows so much less that the series cancels.
    fn invert_within(&mut self, right: f64, norm: f64, tolerance: f64) -> Result<Option<Summary>> {
        let Run { system, settings, exponent, .. } = &self.run;
        if T::PRECISION * norm > ROUNDING_LIMIT {
            return Ok(None);
        }
        let Storage { answer, scratch, factors, .. } = &mut *self.storage;
        let size = self.run.size(self.start);
        let inversion = Inversion { system, settings, right, norm, factors };
        let allowance = 0.5 * tolerance * size;
        let Some(error) =
            inversion.run(self.start, allowance, answer.lanes_mut(), scratch.buffers.lanes_mut(), &mut self.report)?
        else {
            return Ok(None);
        };
        let peak = size.max(self.run.size(answer.lanes()));
        let cancellation = right.exp() * size / peak;
        let rounding = T::PRECISION * (norm + 32.0) * cancellation.max(1.0);
        if cancellation > inverse::HARMLESS_BOUND.exp() || rounding > ROUNDING_LIMIT {
            return Ok(None);
        }
        self.method = Method::Exploring;
        let [start, end] = [size, peak].map(|size| f64::from(*exponent) + size.log2());
        Ok(Some(Summary {
            exponent: *exponent,
            peak: end,
            start,
            error: error / peak,
            is_bound: false,
            rounding,
            substeps: 1,
        }))
    }

    /// No norm of a vector is above n times its largest entry, and the forcing adds less than a factor of 16.
    fn check_growth_bound(&self, summary: &Summary) -> Result<()> {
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
        let run = Run { system: self.run.system.unforced(), exponent: 0, forced_size: 0.0, ..self.run };
        let variation = Variation { rate: 1.0, longest: 1.0, tolerance: PROBE_TOLERANCE };
        let (mut growth, mut index) = (1.0f64, 0);
        while index < probe_count(run.system.size).min(2) {
            let Storage { other, scratch, .. } = &mut *self.storage;
            other.resize_expecting(self.start.len(), || 0)?;
            other.lanes_mut().fill([T::zero(); LANES]);
            fill_probe(index, &mut other.flat_mut()[..run.system.size]);
            match run.carry(&mut self.method, variation, other.lanes_mut(), scratch, &mut self.report) {
                Ok(Some(summary)) => {
                    growth = growth.max(summary.growth());
                    index += 1;
                }
                Ok(None) => drop(self.choose_stiff_method()?),
                Err(Error::Overflow { .. } | Error::PrecisionLost { .. }) => return Ok(f64::INFINITY),
                Err(error) => return Err(error),
            }
        }
        Ok(growth)
    }

    /// Repeats the run in shorter pieces until two answers agree, and returns the error that their difference suggests.
    fn repeat(&mut self, mut variation: Variation, first: &Summary) -> Result<f64> {
        let (kernels, n) = (T::kernels(), self.run.system.size);
        let ordinary =
            (AGREEMENT * T::PRECISION + first.rounding.min(ORDINARY_ROUNDING * HARMLESS_GROWTH)).min(ROUNDING_LIMIT);
        let limit = ordinary + 2.0 * self.run.settings.tolerance_for::<T>();
        variation.longest = 1.0 / first.substeps.max(1) as f64;
        let mut difference = 0.0;
        for repeat in 1..=REPEATS {
            let tolerance = (variation.tolerance / 64.0).max(variation.tolerance.min(T::PRECISION));
            variation = Variation { rate: 0.7 * variation.rate, longest: 0.6 * variation.longest, tolerance };
            std::mem::swap(&mut self.storage.answer, &mut self.storage.other);
            self.solve(variation, repeat)?;
            let Storage { answer, other, .. } = &mut *self.storage;
            kernels.add_combination(answer.lanes(), &[-T::one()], other.lanes_mut());
            let scale = kernels.max_magnitude(&answer.flat()[..n]).max(first.start.exp2()).max(T::TINY / T::PRECISION);
            difference = kernels.max_magnitude(&other.flat()[..n]) / scale;
            if difference <= limit {
                return Ok(SAFETY * difference);
            }
        }
        Err(precision_lost::<T>(difference, limit))
    }
}
