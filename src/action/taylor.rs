//! The shifted Taylor series of φ_k, applied to vectors by Horner's rule.
//!
//! Where the discs reach far to the right the terms would cancel, and the time is split into substeps.

use super::problem::{Cost, Problem};
use super::{Method, Report};
use crate::error::Result;
use crate::kernels::{Aligned, LANES, Lane, Stencil};
use crate::number::{binary_exponent, spare_digits};
use crate::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use crate::series::{Disc, Series};

/// Keeps e^σ within the range of `f64`.
const LARGEST_REACH: f64 = 512.0;
/// The most that an error is expected to grow across substeps, where no bound says less.
const ASSUMED_AMPLIFICATION: f64 = 1e4;
/// The work limit counts a cycle as this many operations, which is what wide products reach.
const OPERATIONS_PER_CYCLE: f64 = 20.0;

/// Equal substeps, and the disc of one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Split {
    disc: Disc,
    substeps: f64,
}

impl Split {
    pub fn new<T: Scalar>(problem: &Problem<'_, T>) -> Self {
        let disc = Disc::around(&problem.survey);
        if disc.right() <= Disc::LARGEST_GROWTH && disc.reach() <= LARGEST_REACH {
            return Self { disc, substeps: 1.0 };
        }
        // Cancellation may use up the digits that lie between the rounding and the tolerance.
        let spare = problem.tolerance.min(1e-3) / (T::PRECISION * (1.0 + problem.survey.norm));
        let growth = Disc::LARGEST_GROWTH + spare_digits(spare) / 2.0;
        let substeps = (disc.right() / growth).max(disc.reach() / LARGEST_REACH).ceil().max(1.0);
        Self { disc: disc.divided(substeps), substeps }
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
        Ok(Cost { prepare: 300.0 + 18.0 * degree + 3.0 * per_lane * problem.lanes(), per_vector })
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

    pub fn prepare(&mut self, problem: &Problem<'_, T>, split: Split) -> Result<Report> {
        split.cost(problem)?;
        let (Split { disc, substeps }, unit) = (split, split.disc.unit());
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
        Ok(Report {
            method: Method::Taylor,
            degree,
            scaling: 0,
            products: degree * self.substeps,
            error: (tail + self.series.beyond()) * amplification,
            is_bound: growth == amplification,
            rounding_estimate: T::PRECISION * (2.0 + problem.survey.norm + substeps * disc.right().max(0.0).exp2()),
        })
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
