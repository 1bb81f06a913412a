//! One doubling of one φ matrix, strip by strip.
//!
//! Unless φ₀ is wanted it is not carried: each strip of it is formed as I + φ₁X when it is
//! needed. That halves the wide products for φ₁, and errors in φ₁ do not double as those in φ₀ do.

use super::base::Scaled;
use super::formula::Formula;
use super::level::{Level, Room, at_least_zeros};
use crate::banded::{Strip, Strips};
use crate::error::Result;
use crate::kernels::{HornerStep, LANES};
use crate::number::max_or_nan;
use crate::scalar::Scalar;
use std::ops::Range;

/// One doubling to perform.
#[derive(Clone, Copy, Debug)]
pub(super) struct Job<'a, T: Scalar> {
    pub formula: Formula,
    pub source: &'a Level<T>,
    /// If the left factor is derived, the power of two that takes the stored X to this level.
    pub derive_at: Option<f64>,
    /// What trimming may cost, before the formula's 2^(−k).
    pub allowance: f64,
    /// Whether to measure ‖|left|·|right|‖, which takes a scalar pass.
    pub measure_cancellation: bool,
}

/// What a doubling saw. All are ∞-norms before the formula's 2^(−k).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Measured {
    pub left_norm: f64,
    pub dropped: f64,
    pub abs_product: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Doubler {
    left_norms: Vec<f64>,
    right_row_sums: Vec<f64>,
}

impl Doubler {
    pub fn double<T: Scalar>(
        &mut self,
        job: Job<'_, T>,
        scaled: &mut Scaled<T>,
        room: &mut Room,
        target: &mut Strips<T>,
    ) -> Result<Measured> {
        let (kernels, phis) = (T::kernels(), &job.source.phis);
        let right = &phis[job.formula.right];
        let mut measured = Measured { left_norm: phis[job.formula.left].norm(), ..Measured::default() };
        if job.measure_cancellation {
            self.right_row_sums.clear();
            self.right_row_sums.extend((0..right.count()).flat_map(|index| abs_row_sums(right.strip(index), |_| 1.0)));
        }
        for index in 0..right.count() {
            let left = match job.derive_at {
                None => phis[job.formula.left].strip(index),
                Some(scale) => {
                    let phi_1 = phis[1].strip(index);
                    let step = HornerStep { constant: T::one(), threshold: at_least_zeros(0.0), weight: 0.0 };
                    scaled.window.start(
                        &scaled.x,
                        1,
                        index * LANES,
                        phi_1.first * LANES,
                        phi_1.blocks.as_flattened(),
                    )?;
                    kernels.horner_steps(&scaled.x, scale, &[step], &mut scaled.window);
                    let (first, blocks) = scaled.window.blocks();
                    self.left_norms.resize(blocks.len(), 0.0);
                    measured.left_norm =
                        max_or_nan(measured.left_norm, kernels.block_norms(blocks, &mut self.left_norms));
                    Strip { first, blocks, norms: &self.left_norms }
                }
            };
            if job.measure_cancellation {
                let sums = abs_row_sums(left, |column| self.right_row_sums[column]);
                measured.abs_product = sums.into_iter().fold(measured.abs_product, f64::max);
            }
            measured.dropped = measured.dropped.max(double_strip(&job, index, left, room, target)?);
        }
        Ok(measured)
    }
}

/// Appends strip `index` of the doubled matrix, and returns the norm of what was left out.
fn double_strip<T: Scalar>(
    job: &Job<'_, T>,
    index: usize,
    left: Strip<'_, T>,
    room: &mut Room,
    target: &mut Strips<T>,
) -> Result<f64> {
    let (kernels, formula, phis) = (T::kernels(), &job.formula, &job.source.phis);
    // Entries fall off so fast that each run loses little more than its outermost kept block.
    let threshold = job.allowance / (left.blocks.len() + formula.order) as f64;
    let products = || {
        left.block_columns().zip(left.blocks).zip(left.norms).filter(|(_, norm)| **norm != 0.0).map(
            |((middle, block), &norm)| {
                let (run, dropped) = phis[formula.right].strip(middle).significant(at_least_zeros(threshold / norm));
                (block, run, dropped * norm)
            },
        )
    };
    let terms = || {
        (1..=formula.order).filter(|&j| formula.weights[j] != 0.0).map(|j| {
            let (run, dropped) = phis[j].strip(index).significant(at_least_zeros(threshold / formula.weights[j]));
            (formula.weights[j], run, dropped * formula.weights[j])
        })
    };
    // The diagonal block always stays, because deriving φ₀ adds the identity to it.
    let (mut columns, mut dropped): (Range<usize>, f64) = (index..index + 1, 0.0);
    for (run, lost) in products().map(|(_, run, lost)| (run, lost)).chain(terms().map(|(_, run, lost)| (run, lost))) {
        dropped += lost;
        if !run.blocks.is_empty() {
            columns = columns.start.min(run.first)..columns.end.max(run.block_columns().end);
        }
    }
    let first = columns.start;
    room.push(target, columns, |sums| {
        sums.as_flattened_mut().fill([T::zero(); LANES]);
        for (block, run, _) in products().filter(|(_, run, _)| !run.blocks.is_empty()) {
            kernels.add_block_products(block, run.blocks, &mut sums[run.first - first..]);
        }
        for (weight, run, _) in terms().filter(|(_, run, _)| !run.blocks.is_empty()) {
            let sums = sums[run.first - first..][..run.blocks.len()].as_flattened_mut();
            kernels.add_combination(run.blocks.as_flattened(), &[T::of_real(weight)], sums);
        }
        if formula.order > 0 {
            kernels.scale(formula.scale(), sums.as_flattened_mut());
        }
    })?;
    Ok(dropped)
}

/// Σ_j |strip[i, j]|·weight(j) for each of the eight rows.
fn abs_row_sums<T: Scalar>(strip: Strip<'_, T>, weight: impl Fn(usize) -> f64) -> [f64; LANES] {
    let mut sums = [0.0; LANES];
    for (column, lane) in (strip.first * LANES..).zip(strip.blocks.as_flattened()) {
        sums.iter_mut().zip(lane).for_each(|(sum, entry)| *sum += entry.magnitude() * weight(column));
    }
    sums
}
