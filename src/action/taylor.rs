//! The shifted Taylor series of φ_k, applied to vectors by Horner's rule.
//!
//! Where the discs reach far to the right the terms would cancel, and the time is split into substeps.

use super::problem::{Cost, Problem};
use super::{Method, Report};
use crate::combination::rescale;
use crate::error::Result;
use crate::growth::{HARMLESS_LOG_NORM, Trajectory, fill_probe, least_log_norm, probe_count};
use crate::kernels::{Aligned, LANES, Lane, Stencil};
use crate::number::{binary_exponent, spare_digits};
use crate::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use crate::series::{Disc, Series};

/// Keeps e^σ within the range of `f64`.
const LARGEST_REACH: f64 = 512.0;
/// The most that an error is expected to grow across substeps, where no bound says less.
const ASSUMED_AMPLIFICATION: f64 = 1e4;
/// A probe shows the 2-norm of a row times a random factor, not its sum.
const PROBE_SAFETY: f64 = 4.0;
/// The work limit counts a cycle as this many operations, which is what wide products reach.
const OPERATIONS_PER_CYCLE: f64 = 20.0;

/// Equal substeps, and the disc of one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Split {
    disc: Disc,
    substeps: f64,
    /// The least logarithmic norm that is known.
    log_norm: f64,
}

impl Split {
    pub fn new<T: Scalar>(problem: &Problem<'_, T>) -> Self {
        let disc = Disc::around(&problem.survey);
        if disc.right() <= Disc::LARGEST_GROWTH && disc.reach() <= LARGEST_REACH {
            return Self { disc, substeps: 1.0, log_norm: problem.survey.right };
        }
        // Cancellation may use up the digits that lie between the rounding and the tolerance.
        let spare = problem.tolerance.min(1e-3) / (T::PRECISION * (1.0 + problem.survey.norm));
        let growth = Disc::LARGEST_GROWTH + spare_digits(spare) / 2.0;
        let substeps = (disc.right() / growth).max(disc.reach() / LARGEST_REACH).ceil().max(1.0);
        let log_norm = match problem.survey.right {
            right if right <= HARMLESS_LOG_NORM || substeps == 1.0 => right,
            _ => least_log_norm(problem.band, problem.t),
        };
        Self { disc: disc.divided(substeps), substeps, log_norm }
    }

    /// The probes that must show how errors grow from substep to substep.
    fn probes<T>(&self, problem: &Problem<'_, T>) -> usize {
        let is_needed = self.substeps > 1.0 && self.log_norm > HARMLESS_LOG_NORM && problem.checks_growth;
        if is_needed { probe_count(problem.band.size) } else { 0 }
    }

    pub fn cost<T: Scalar>(&self, problem: &Problem<'_, T>) -> Result<Cost> {
        let degree = self.disc.degree(-f64::from(binary_exponent(problem.tolerance)) * std::f64::consts::LN_2);
        let reach = problem.band.lower.max(problem.band.upper).max(1);
        let per_lane = if reach <= 2 {
            1.0 + 3.5 * reach as f64
        } else {
            12.0 + 2.5 * problem.band.width().min(problem.band.size) as f64
        };
        let chained = if self.substeps > 1.0 { 3.0 } else { 0.0 };
        let per_vector = self.substeps * (50.0 + degree * (10.0 + problem.lanes() * (per_lane + chained)));
        problem.limits.check_work(OPERATIONS_PER_CYCLE * per_vector)?;
        let probing = self.probes(problem) as f64 * per_vector;
        Ok(Cost { prepare: 300.0 + 18.0 * degree + 3.0 * per_lane * problem.lanes() + probing, per_vector })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Taylor<T: Scalar> {
    /// (tA/substeps − σI)/unit, of norm at most 1.
    stencil: Stencil<T>,
    series: Series,
    substeps: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Scratch<T: Scalar> {
    weights: Vec<f64>,
    horner: Aligned<T>,
    chain: Aligned<T>,
}

impl<T: Scalar> Taylor<T> {
    pub fn bytes(&self) -> usize {
        self.stencil.bytes() + self.series.bytes()
    }

    pub fn prepare(&mut self, problem: &Problem<'_, T>, split: Split, scratch: &mut Scratch<T>) -> Result<Report> {
        split.cost(problem)?;
        let (Split { disc, substeps, .. }, unit) = (split, split.disc.unit());
        self.stencil.resize(problem.band)?;
        T::kernels().fill_stencil(problem.band, problem.t / substeps / unit, -disc.shift / unit, &mut self.stencil);
        self.substeps = substeps as usize;

        let growth = if substeps > 1.0 { 2.0 * substeps * (problem.survey.right.max(0.0)).exp() } else { 1.0 };
        let amplification = growth.min(2.0 * substeps * ASSUMED_AMPLIFICATION);
        let target = problem.tolerance.max(T::PRECISION / 1024.0) / amplification;
        self.series.tabulate(problem.orders.highest, disc, target);
        let used = if substeps > 1.0 { 0 } else { problem.orders.lowest }..problem.orders.highest + 1;
        let (mut tail, mut degree) = (0.0f64, 0);
        for k in used {
            // exp keeps its relative accuracy where all of it decays.
            let size = if k == 0 && disc.right() < 0.0 { disc.right().exp() } else { INVERSE_FACTORIAL[k] };
            tail = tail.max(self.series.truncate(k, 0.9 * target * size) / INVERSE_FACTORIAL[k]);
            degree = degree.max(self.series.row(k).len() - 1);
        }
        let hump = match split.probes(problem) {
            0 if substeps > 1.0 && problem.checks_growth => split.log_norm.max(0.0).exp(),
            0 => 1.0,
            probes => PROBE_SAFETY * self.probe(problem.band.size, probes, scratch)?.amplification(),
        };
        let rounding = T::PRECISION * (2.0 + problem.survey.norm + substeps * disc.right().max(0.0).exp() / 2.0);
        Ok(Report {
            method: Method::Taylor,
            degree,
            scaling: 0,
            products: degree * self.substeps,
            error: (tail + self.series.beyond())
                * if growth == amplification { growth } else { amplification.max(2.0 * substeps * hump) },
            is_bound: growth == amplification,
            rounding_estimate: rounding * hump,
        })
    }

    /// Carries `count` probes through the substeps.
    fn probe(&self, size: usize, count: usize, scratch: &mut Scratch<T>) -> Result<Trajectory> {
        let (kernels, len) = (T::kernels(), size.div_ceil(LANES));
        scratch.horner.resize(self.stencil.scratch_len(len))?;
        scratch.chain.resize(2 * len)?;
        let (mut before, mut after) = scratch.chain.lanes_mut().split_at_mut(len);
        let mut trajectory = Trajectory::new();
        for index in 0..count {
            before.fill([T::zero(); LANES]);
            fill_probe(index, &mut before.as_flattened_mut()[..size]);
            let mut exponent = 0i32;
            for substep in 1..=self.substeps {
                kernels.polynomial(&self.stencil, self.series.row(0), before, after, scratch.horner.lanes_mut());
                std::mem::swap(&mut before, &mut after);
                let peak = kernels.max_magnitude(before.as_flattened());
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
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut Scratch<T>,
    ) -> Result<()> {
        let (kernels, len) = (T::kernels(), x.len());
        let Scratch { weights, horner, chain } = scratch;
        horner.resize(self.stencil.scratch_len(len))?;
        if self.substeps == 1 && vectors.len() == len {
            kernels.polynomial(&self.stencil, self.series.row(first), vectors, x, horner.lanes_mut());
            return Ok(());
        }
        let orders = first..first + vectors.len() / len;
        if self.substeps == 1 {
            self.interleave(orders.len(), orders.enumerate().map(|(slot, k)| (slot, k, 1.0)), weights);
            kernels.polynomial(&self.stencil, weights, vectors, x, horner.lanes_mut());
            return Ok(());
        }
        // The solution so far leads the chain. From time s, b_k acts through Σ_l s^l/l!·h^(k−l)·φ_(k−l)(hA).
        let (forced, step) = (first.max(1)..orders.end, 1.0 / self.substeps as f64);
        chain.resize((1 + forced.len()) * len)?;
        chain.lanes_mut()[..len].fill([T::zero(); LANES]);
        chain.lanes_mut()[if first == 0 { 0 } else { len }..].copy_from_slice(vectors);
        for substep in 0..self.substeps {
            let time = substep as f64 * step;
            let share =
                move |k: usize, l: usize| time.powi(l as i32) * INVERSE_FACTORIAL[l] * step.powi((k - l) as i32);
            let parts =
                forced.clone().enumerate().flat_map(|(slot, k)| (0..k).map(move |l| (slot + 1, k - l, share(k, l))));
            if substep == 0 || orders.end > 2 {
                self.interleave(1 + forced.len(), parts.chain([(0, 0, 1.0)]), weights);
            }
            kernels.polynomial(&self.stencil, weights, chain.lanes(), x, horner.lanes_mut());
            chain.lanes_mut()[..len].copy_from_slice(x);
            if substep % 64 == 63 && !kernels.max_magnitude(x.as_flattened()).is_finite() {
                break;
            }
        }
        Ok(())
    }

    /// Lays out the weights of `count` vectors degree by degree, from (vector, order, factor) parts.
    fn interleave(&self, count: usize, parts: impl Iterator<Item = (usize, usize, f64)>, weights: &mut Vec<f64>) {
        weights.clear();
        for (slot, k, factor) in parts {
            weights.resize(weights.len().max(self.series.row(k).len() * count), 0.0);
            weights
                .chunks_exact_mut(count)
                .zip(self.series.row(k))
                .for_each(|(weights, coefficient)| weights[slot] += factor * coefficient);
        }
    }
}
