//! The shifted Taylor series of φ_k, applied to vectors by Horner's rule.
//!
//! The time is split into substeps where Gershgorin's discs reach so far to the right that the terms would cancel, or so far to the
//! left that e^σ would underflow. The error is the tail of the series, times the growth that the discs allow over the substeps.

use super::problem::{Cost, Problem, StepCosts, natural_size};
use super::scaling::Scalings;
use super::{Method, Report, substeps};
use crate::accuracy::growth::{HARMLESS_LOG_NORM, Trajectory, fill_probe, probe_count};
use crate::accuracy::tolerance::{TABLE_SHARE, bits_for_cancellation, truncation_target};
use crate::error::Result;
use crate::kernels::{Diagonals, Recurrence, Stencil};
use crate::number::orders::INVERSE_FACTORIAL;
use crate::number::{Arithmetic, binary_exponent, max_or_nan};
use crate::scalar::Scalar;
use crate::series::{Disc, TaylorSeries};
use crate::simd::{Aligned, LANES, Lane};
use crate::support::costs;
use crate::support::limits::Limits;
use crate::support::packing::rescale;

/// The largest reach of the disc of one substep. It keeps e^σ, for the shift σ, within the range of `f64`. Derived.
const LARGEST_REACH: f64 = 512.0;
/// Up to this reach of the disc, the series beats every other method on a narrow band and a few vectors. Tuned.
const MILD_REACH: f64 = 20.0;
/// The most vectors for which the series is taken on a mild matrix without a look at other methods. Tuned.
const FEW_VECTORS: f64 = 4.0;
/// The most that an error is expected to grow across substeps, where no bound says less. Tuned.
const ASSUMED_AMPLIFICATION: f64 = 1e4;
/// The factor on the growth that a probe shows. A probe gives the 2-norm of a row times a random factor, and the ∞-norm
/// needs the sum of the row. Tuned.
const PROBE_SAFETY: f64 = 4.0;

/// Equal substeps, and the disc of one.
#[derive(Clone, Copy, Debug)]
pub(super) struct DiscSplit {
    disc: Disc,
    substeps: f64,
    /// The least logarithmic norm that is known.
    log_norm: f64,
}

impl DiscSplit {
    /// A single substep, if the series is then so cheap that no other method needs a forecast.
    #[inline]
    pub fn if_mild<T: Scalar>(problem: &Problem<'_, T>) -> Option<Self> {
        let disc = Disc::around(&problem.gershgorin);
        let is_mild =
            disc.right() <= Disc::LARGEST_GROWTH && disc.reach() <= MILD_REACH && problem.vectors <= FEW_VECTORS;
        let is_plain =
            problem.band.width() > 1 && problem.limits.work >= Limits::default().work && problem.band.reach() <= 2;
        (is_mild && is_plain).then_some(Self { disc, substeps: 1.0, log_norm: problem.gershgorin.right })
    }

    pub fn new<T: Scalar>(problem: &Problem<'_, T>, scalings: &mut Scalings) -> Self {
        let disc = Disc::around(&problem.gershgorin);
        let right = problem.gershgorin.right;
        if disc.right() <= Disc::LARGEST_GROWTH && disc.reach() <= LARGEST_REACH {
            return Self { disc, substeps: 1.0, log_norm: right };
        }
        let spare_bits = bits_for_cancellation::<T>(problem.tolerance, problem.gershgorin.norm);
        let growth = Disc::LARGEST_GROWTH + spare_bits / 2.0;
        let substeps = (disc.right() / growth).max(disc.reach() / LARGEST_REACH).ceil().max(1.0);
        let is_known = right <= HARMLESS_LOG_NORM || substeps == 1.0 || !problem.checks_growth;
        Self {
            disc: disc.divided(substeps),
            substeps,
            log_norm: if is_known { right } else { scalings.log_norm(problem) },
        }
    }

    /// The number of probes that are needed to show how errors grow from substep to substep.
    fn probes<T: Scalar>(&self, problem: &Problem<'_, T>) -> usize {
        let is_needed = self.substeps > 1.0 && self.log_norm > HARMLESS_LOG_NORM && problem.checks_growth;
        if is_needed { probe_count(problem.band.size) } else { 0 }
    }

    pub fn cost<T: Scalar>(&self, problem: &Problem<'_, T>) -> Cost {
        let degree = self.disc.degree(problem.digits());
        let StepCosts { step, layout } = match costs::HORNER_STEP.get(problem.band.reach().max(1) - 1) {
            None => problem.recurrence_costs(),
            Some(step) => {
                let lanes = problem.lanes() * costs::scalar_weight::<T>();
                let diagonals = (2 * problem.band.reach() + 1) as f64;
                let chained =
                    if self.substeps > 1.0 && problem.orders.highest > 0 { costs::HORNER_VECTOR } else { 0.0 };
                let is_cached = lanes * LANES as f64 * diagonals <= costs::CACHED_ENTRIES;
                let streaming = if is_cached { 0.0 } else { costs::HORNER_STREAMING * diagonals };
                let slowed = if T::IS_COMPLEX { costs::HORNER_COMPLEX * lanes } else { lanes };
                StepCosts {
                    step: step.at(slowed) + slowed * (chained + streaming),
                    layout: lanes * costs::HORNER_LAYOUT * diagonals,
                }
            }
        };
        let per_vector = self.substeps * (degree + 2.0) * step;
        Cost {
            prepare: costs::TAYLOR_SERIES.at(degree) + layout + self.probes(problem) as f64 * per_vector,
            per_vector,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Taylor<T: Scalar> {
    /// (tA/substeps − σI)/unit, of norm at most 1, in the layout that suits its width.
    stencil: Stencil<T>,
    diagonals: Diagonals<T>,
    is_narrow: bool,
    series: TaylorSeries,
    substeps: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct TaylorScratch<T: Scalar> {
    weights: Vec<f64>,
    chain: Aligned<T>,
    probe_and_image: Aligned<T>,
    wide: WideScratch<T>,
}

#[derive(Clone, Debug, Default)]
struct WideScratch<T: Scalar> {
    weights: Vec<T>,
    lanes: Aligned<T::Part>,
}

impl<T: Scalar> Taylor<T> {
    pub fn prepare(
        &mut self,
        problem: &Problem<'_, T>,
        split: DiscSplit,
        scratch: &mut TaylorScratch<T>,
    ) -> Result<Report> {
        let DiscSplit { disc, substeps, log_norm } = split;
        let scale = problem.t / substeps / disc.unit();
        let shift = -disc.shift / disc.unit();
        self.is_narrow = problem.band.reach() <= Stencil::<T>::LARGEST_REACH;
        if self.is_narrow {
            self.stencil.resize(problem.band)?;
            T::kernels().fill_stencil(problem.band, scale, shift, &mut self.stencil);
        } else {
            self.diagonals.fill(problem.band, scale, shift.into())?;
        }
        self.substeps = substeps as usize;

        let growth = if substeps > 1.0 { problem.gershgorin.right.max(0.0).exp() } else { 1.0 };
        // Each substep adds the error of exp, and that of the higher orders which carry the forcing.
        let chaining = if substeps > 1.0 { 2.0 * substeps } else { 1.0 };
        let is_bound = growth <= ASSUMED_AMPLIFICATION;
        let target = truncation_target::<T>(problem.tolerance) / chaining / growth.min(ASSUMED_AMPLIFICATION);
        self.series.tabulate(problem.orders.highest, disc, target);
        let mut tail = 0.0f64;
        let mut degree = 0;
        let lowest = if substeps > 1.0 { 0 } else { problem.orders.lowest };
        for (k, &at_zero) in (lowest..problem.orders.highest + 1).zip(&INVERSE_FACTORIAL[lowest..]) {
            // exp keeps its relative accuracy where all of it decays.
            let size = if k == 0 && disc.right() < 0.0 { disc.right().exp() } else { at_zero };
            tail = tail.max(self.series.truncate(k, TABLE_SHARE * target * size) / at_zero);
            degree = degree.max(self.series.row(k).len() - 1);
        }
        let (hump, shortfall) = match split.probes(problem) {
            0 if substeps > 1.0 && problem.checks_growth => (log_norm.max(0.0).exp(), 0.0),
            0 => (1.0, 0.0),
            probes => {
                let trajectory = self.probe(problem.band.size, probes, scratch)?;
                (PROBE_SAFETY * trajectory.amplification(), self.shortfall(problem, trajectory.growth(), scratch)?)
            }
        };
        let cancellation = if disc.right() > 1.0 { disc.right().exp() / 2.0 } else { 1.0 };
        let error =
            (tail + self.series.beyond()) * chaining * if is_bound { growth } else { hump.max(ASSUMED_AMPLIFICATION) };
        let rounding = T::PRECISION * (2.0 + problem.gershgorin.norm + (substeps + shortfall) * cancellation) * hump;
        Ok(Report {
            method: Method::Taylor,
            degree,
            scaling: 0,
            products: degree * self.substeps,
            error,
            is_bound,
            // A hump that is higher than was assumed may take the error past the tolerance. It then counts as rounding.
            rounding_estimate: if !is_bound && error > problem.tolerance {
                max_or_nan(rounding, error)
            } else {
                rounding
            },
        })
    }

    /// By how much φ_k falls short of the size that it would have if the mode that makes exp grow by e^`growth` were real.
    ///
    /// A growing mode z that also oscillates adds only e^z/z^k to φ_k, yet it amplifies the rounding of the substeps in full.
    fn shortfall(&self, problem: &Problem<'_, T>, growth: f64, scratch: &mut TaylorScratch<T>) -> Result<f64> {
        let k = problem.orders.highest;
        let natural = natural_size(k, growth);
        if k < 2 || natural <= self.substeps as f64 {
            return Ok(0.0);
        }
        let len = problem.band.size.div_ceil(LANES);
        let mut vectors = std::mem::take(&mut scratch.probe_and_image);
        vectors.resize(2 * len)?;
        let (probe, image) = vectors.lanes_mut().split_at_mut(len);
        probe.fill([T::zero(); LANES]);
        fill_probe(0, &mut probe.as_flattened_mut()[..problem.band.size]);
        self.evaluate(k, probe, image, scratch)?;
        let size = T::kernels().max_magnitude(image.as_flattened()) / INVERSE_FACTORIAL[k];
        scratch.probe_and_image = vectors;
        // Overflow is reported when the plan is applied.
        Ok(if size.is_finite() && natural.is_finite() { natural / size.max(1.0) } else { 0.0 })
    }

    /// Carries `count` probes through the substeps.
    fn probe(&self, size: usize, count: usize, scratch: &mut TaylorScratch<T>) -> Result<Trajectory> {
        let len = size.div_ceil(LANES);
        scratch.chain.resize(2 * len)?;
        let (mut before, mut after) = scratch.chain.lanes_mut().split_at_mut(len);
        let mut trajectory = Trajectory::new();
        for index in 0..count {
            before.fill([T::zero(); LANES]);
            fill_probe(index, &mut before.as_flattened_mut()[..size]);
            let mut exponent = 0i32;
            for substep in 1..=self.substeps {
                self.horner(self.series.row(0), before, after, &mut scratch.wide)?;
                std::mem::swap(&mut before, &mut after);
                let peak = T::kernels().max_magnitude(before.as_flattened());
                let ln_size = peak.ln() + f64::from(exponent) * std::f64::consts::LN_2;
                trajectory.record(substep as f64 / self.substeps as f64, ln_size);
                if !peak.is_normal() {
                    break;
                }
                rescale(1.0, -binary_exponent(peak), before);
                exponent = exponent.saturating_add(binary_exponent(peak));
            }
        }
        Ok(trajectory)
    }

    /// x = Σ_v φ_(first+v)(tA)·vectors_v
    #[inline]
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut TaylorScratch<T>,
    ) -> Result<()> {
        let TaylorScratch { weights, chain, wide, .. } = scratch;
        if self.substeps == 1 && vectors.len() == x.len() {
            return self.horner(self.series.row(first), vectors, x, wide);
        }
        substeps::run(first, self.substeps.into(), vectors, x, chain, |substep, vectors, x| {
            if substep.is_new() {
                let slots = substep.slots();
                weights.clear();
                substep.for_each_term(|term| {
                    let row = self.series.row(term.order);
                    weights.resize(weights.len().max(row.len() * slots), 0.0);
                    for (weights, coefficient) in weights.chunks_exact_mut(slots).zip(row) {
                        weights[term.slot] += term.factor * coefficient;
                    }
                });
            }
            self.horner(weights, vectors, x, wide)
        })
    }

    /// x = Σ_j Y^j Σ_v weights[j·count + v]·vectors_v, where Y = (tA/substeps − σI)/unit.
    #[inline]
    fn horner(
        &self,
        weights: &[f64],
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut WideScratch<T>,
    ) -> Result<()> {
        if self.is_narrow {
            T::kernels().polynomial(&self.stencil, weights, vectors, x);
            return Ok(());
        }
        scratch.weights.clear();
        scratch.weights.extend(weights.iter().map(|&weight| T::of_real(weight)));
        scratch.lanes.resize(self.diagonals.scratch_len(vectors.len() / x.len()))?;
        let recurrence = Recurrence { coefficients: &scratch.weights, sign: 0.0, last_sign: 0.0, scale: 1.0 };
        T::kernels().recurrence(&self.diagonals, recurrence, vectors, x, scratch.lanes.lanes_mut());
        Ok(())
    }
}
