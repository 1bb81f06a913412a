//! The Taylor polynomial of φ_k about a shift σ ≤ 0, applied by Horner's rule.
//!
//! The shift halves the norm, and makes every term non-negative for upwinding and diffusion. It does not
//! factor out of φ_k as it does out of exp. The coefficient D(j, k) of (z − σ)^j is a divided difference of
//! exp at σ and 0, and D(j − 1, k) = D(j, k − 1) − σ·D(j, k) gives it as a sum of positive terms.
//!
//! Where the discs reach far to the right the terms would cancel, and the time is split into substeps.

use super::problem::{Cost, Problem};
use super::{Method, Report};
use crate::error::Result;
use crate::kernels::{Aligned, LANES, Lane, Stencil};
use crate::number::binary_exponent;
use crate::orders::{INVERSE_FACTORIAL, PerOrder};
use crate::scalar::Scalar;

/// Keeps e^σ within the range of `f64`.
const LARGEST_REACH: f64 = 512.0;
/// The terms of one substep sum to at most e to this power, at full precision.
const LARGEST_GROWTH: f64 = 3.0;
/// The most that an error is expected to grow across substeps, where no bound says less.
const ASSUMED_AMPLIFICATION: f64 = 1e4;
/// The work limit counts a cycle as this many operations, which is what wide products reach.
const OPERATIONS_PER_CYCLE: f64 = 20.0;

/// A disc around the shift that holds the Gershgorin discs of one substep.
#[derive(Clone, Copy, Debug)]
pub(super) struct Disc {
    shift: f64,
    radius: f64,
    substeps: f64,
}

impl Disc {
    pub fn new<T: Scalar>(problem: &Problem<'_, T>) -> Self {
        let survey = problem.survey;
        let shift = (survey.left / 2.0 + survey.right / 2.0).min(0.0);
        let radius = (survey.right - shift).max(shift - survey.left) + survey.imaginary;
        // Cancellation may use up the digits that lie between the rounding and the tolerance.
        let spare = problem.tolerance.min(1e-3) / (T::PRECISION * (1.0 + survey.norm));
        let spare_digits = f64::from(binary_exponent(spare.max(1.0)).min(16));
        let substeps =
            ((shift + radius) / (LARGEST_GROWTH + spare_digits / 2.0)).max(radius.max(-shift) / LARGEST_REACH);
        if substeps <= 1.0 {
            return Self { shift, radius, substeps: 1.0 };
        }
        let substeps = substeps.ceil();
        Self { shift: shift / substeps, radius: radius / substeps, substeps }
    }

    pub fn cost<T: Scalar>(&self, problem: &Problem<'_, T>) -> Result<Cost> {
        let digits = -f64::from(binary_exponent(problem.tolerance)) * std::f64::consts::LN_2;
        let rarity = f64::from(-binary_exponent(self.radius + f64::MIN_POSITIVE)).max(0.0);
        let degree = self.radius + (2.0 * digits * self.radius).sqrt() + digits / (4.3 + 0.4 * rarity);
        let reach = problem.band.lower.max(problem.band.upper).max(1);
        let per_lane = if reach <= 2 {
            0.5 + 3.5 * reach as f64
        } else {
            12.0 + 2.0 * problem.band.width().min(problem.band.size) as f64
        };
        let chained = if self.substeps > 1.0 { 3.0 } else { 0.0 };
        let per_vector = self.substeps * (50.0 + degree * (10.0 + problem.lanes() * (per_lane + chained)));
        problem.limits.check_work(OPERATIONS_PER_CYCLE * per_vector)?;
        Ok(Cost { prepare: 300.0 + 30.0 * degree + 3.0 * per_lane * problem.lanes(), per_vector })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Taylor<T: Scalar> {
    /// (tA/substeps − σI)/unit, of norm at most 1.
    stencil: Stencil<T>,
    /// For each order from 0, `stride` values of D(j, k)·unit^j.
    coefficients: Vec<f64>,
    stride: usize,
    /// How many of those each order needs.
    terms: PerOrder<usize>,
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
        self.stencil.bytes() + size_of_val(&self.coefficients[..])
    }

    pub fn prepare(&mut self, problem: &Problem<'_, T>, disc: Disc) -> Result<Report> {
        disc.cost(problem)?;
        let Disc { shift, radius, substeps } = disc;
        let unit = radius.max(-shift).max(1.0);
        self.stencil.resize(problem.band)?;
        T::kernels().fill_stencil(problem.band, problem.t / substeps / unit, -shift / unit, &mut self.stencil);
        self.substeps = substeps as usize;

        let growth = if substeps > 1.0 { 2.0 * substeps * (problem.survey.right.max(0.0)).exp() } else { 1.0 };
        let amplification = growth.min(2.0 * substeps * ASSUMED_AMPLIFICATION);
        let target = problem.tolerance.max(T::PRECISION / 1024.0) / amplification;
        self.tabulate(problem.orders.highest, disc, unit, target / 256.0);
        let used = if substeps > 1.0 { 0 } else { problem.orders.lowest }..problem.orders.highest + 1;
        let (mut tail, mut degree) = (0.0f64, 0);
        for k in used {
            // exp keeps its relative accuracy where all of it decays.
            let size = if k == 0 && shift + radius < 0.0 { (shift + radius).exp() } else { INVERSE_FACTORIAL[k] };
            tail = tail.max(self.truncate(k, radius / unit, 0.9 * target * size) / INVERSE_FACTORIAL[k]);
            degree = degree.max(self.terms[k] - 1);
        }
        Ok(Report {
            method: Method::Taylor,
            degree,
            scaling: 0,
            products: degree * self.substeps,
            error: (tail + target / 16.0) * amplification,
            is_bound: growth == amplification,
            rounding_estimate: T::PRECISION * (2.0 + problem.survey.norm + substeps * (shift + radius).max(0.0).exp2()),
        })
    }

    /// Fills the table so far out that the terms beyond it sum to about `negligible`.
    fn tabulate(&mut self, highest: usize, disc: Disc, unit: f64, negligible: f64) {
        let reach = disc.radius.max(-disc.shift);
        let (mut coefficient, mut weight, mut extra) = (disc.shift.exp(), 1.0, highest);
        self.coefficients.clear();
        self.coefficients.reserve((highest + 1) * (2 * reach as usize + 40));
        for j in 1.. {
            self.coefficients.push(coefficient);
            coefficient *= unit / f64::from(j);
            weight *= reach / unit;
            // Each order of the recurrence uses up one term.
            if coefficient * weight <= negligible && f64::from(j) > 1.2 * reach {
                let Some(fewer) = extra.checked_sub(1) else { break };
                extra = fewer;
            }
        }
        self.stride = self.coefficients.len();
        self.coefficients.resize((highest + 1) * self.stride, 0.0);
        let (inverse, ratio) = (1.0 / unit, -disc.shift / unit);
        for k in 1..=highest {
            let (below, row) = self.coefficients[(k - 1) * self.stride..].split_at_mut(self.stride);
            let mut carried = 0.0;
            for (entry, below) in row[..self.stride - 1].iter_mut().zip(&below[1..]).rev() {
                carried = below * inverse + ratio * carried;
                *entry = carried;
            }
        }
    }

    /// Drops the terms of order k that sum to at most `allowance` on a stencil of that `norm`, and returns their sum.
    fn truncate(&mut self, k: usize, norm: f64, allowance: f64) -> f64 {
        let row = &self.coefficients[k * self.stride..][..self.stride];
        let (mut terms, mut tail) = (row.len(), 0.0);
        while terms > 1 {
            let longer = tail + row[terms - 1] * if norm == 1.0 { 1.0 } else { norm.powi(terms as i32 - 1) };
            if longer > allowance {
                break;
            }
            (terms, tail) = (terms - 1, longer);
        }
        self.terms[k] = terms;
        tail
    }

    fn row(&self, k: usize) -> &[f64] {
        &self.coefficients[k * self.stride..][..self.terms[k]]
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
            kernels.polynomial(&self.stencil, self.row(first), vectors, x, horner.lanes_mut());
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
            weights.resize(weights.len().max(self.terms[k] * count), 0.0);
            weights
                .chunks_exact_mut(count)
                .zip(self.row(k))
                .for_each(|(weights, coefficient)| weights[slot] += factor * coefficient);
        }
    }
}
