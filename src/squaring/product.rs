//! One doubling formula on banded matrices: a product of two wide bands, plus a sum, strip by strip.
//!
//! The recursion carries φ₀ only if it is wanted, or if its diagonal is reset. Otherwise each strip of φ₀ is formed as I + φ₁X when
//! the product needs it.
//! That halves the wide products for φ₁. It also rounds less, because each squaring of φ₀ doubles its relative error.

use super::base::ScaledMatrix;
use super::formula::Formula;
use super::level::{Account, Budget, Level};
use crate::banded::{Operands, Panel, Segment, Strips};
use crate::error::Result;
use crate::kernels::{ColumnBand, HornerStep, HornerWindow, Strip};
use crate::number::max_or_nan;
use crate::number::orders::PerOrder;
use crate::scalar::Scalar;
use crate::simd::LANES;
use crate::support::threads;

/// The doubling of one order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Job<'a, T: Scalar> {
    pub formula: Formula,
    /// The φ_j(X) on the formula's right-hand side.
    pub source: &'a Level<T>,
    /// The ∞-norm that trimming may drop from that right-hand side.
    pub error_budget: f64,
}

/// scale·(left·right + Σ weight·addend)
#[derive(Clone, Copy, Debug)]
pub(super) struct Product<'a, T: Scalar> {
    pub left: &'a Strips<T>,
    /// If this X is present, the left factor is I + `left`·X.
    pub derived_with: Option<&'a ColumnBand<T>>,
    pub right: &'a Strips<T>,
    pub addends: &'a [(f64, &'a Strips<T>)],
    pub scale: f64,
    /// The ∞-norm that trimming may drop, before scaling.
    pub error_budget: f64,
}

/// The ∞-norms that a product saw.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Measured {
    /// Of its left factor.
    pub left_norm: f64,
    /// Of what trimming dropped, before scaling.
    pub dropped: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Multiplier<T: Scalar> {
    /// One for each segment of the result.
    workers: Vec<Worker<T>>,
}

#[derive(Clone, Debug, Default)]
struct Worker<T: Scalar> {
    panel: Panel<T>,
    window: HornerWindow<T>,
    derived_norms: Vec<f64>,
    measured: Measured,
}

impl<T: Scalar> Multiplier<T> {
    /// Fills `target`, which has been started, with φ_k(2X).
    pub fn double(
        &mut self,
        job: Job<'_, T>,
        x: &mut ScaledMatrix<T>,
        budget: &mut Budget,
        target: &mut Strips<T>,
    ) -> Result<Measured> {
        let Job { formula, source: Level { phis }, error_budget } = job;
        let mut addends: PerOrder<_> = [(0.0, &phis[0]); _];
        let mut count = 0;
        for j in (1..=formula.order).filter(|&j| formula.weights[j] != 0.0) {
            addends[count] = (formula.weights[j], &phis[j]);
            count += 1;
        }
        let product = Product {
            left: &phis[if formula.derives_exp { 1 } else { formula.left }],
            derived_with: formula.derives_exp.then(|| x.columns()),
            right: &phis[formula.right],
            addends: &addends[..count],
            scale: formula.scale(),
            error_budget,
        };
        let earlier_work = budget.work();
        let measured = self.multiply(&product, budget, target);
        budget.doubling_work += budget.work() - earlier_work;
        measured
    }

    /// Fills `target`, which has been started.
    pub fn multiply(&mut self, product: &Product<'_, T>, budget: &Budget, target: &mut Strips<T>) -> Result<Measured> {
        let segments = target.segments_mut();
        let count = segments.len();
        if self.workers.len() < count {
            self.workers.resize_with(count, Worker::default);
        }
        threads::for_each(budget.threads, self.workers.iter_mut().zip(segments), |(worker, segment)| {
            worker.fill(product, budget.account(), segment)
        })?;
        let of_stored = if product.derived_with.is_some() { 0.0 } else { product.left.norm() };
        Ok(self.workers[..count].iter().fold(Measured { left_norm: of_stored, dropped: 0.0 }, |all, worker| Measured {
            left_norm: max_or_nan(all.left_norm, worker.measured.left_norm),
            dropped: all.dropped.max(worker.measured.dropped),
        }))
    }
}

impl<T: Scalar> Worker<T> {
    fn fill(&mut self, product: &Product<'_, T>, mut account: Account<'_>, segment: &mut Segment<T>) -> Result<()> {
        self.measured = Measured::default();
        self.panel.clear();
        let mut operands =
            Operands::new(|middle| product.right.strip(middle), product.addends, product.scale, product.right.size());
        let strips = segment.strips();
        for index in strips.clone() {
            self.add_to_panel(product, index, &mut account, segment)?;
            if self.panel.is_full() || index + 1 == strips.end {
                segment.write_pending(|out| self.panel.multiply(&mut operands, out));
                self.panel.clear();
            }
        }
        account.settle()
    }

    /// Finds the blocks that strip `index` is worth computing from, and makes room for it in `segment`.
    #[inline]
    fn add_to_panel(
        &mut self,
        product: &Product<'_, T>,
        index: usize,
        account: &mut Account<'_>,
        segment: &mut Segment<T>,
    ) -> Result<()> {
        let (mut left, mut block_norms) = product.left.strip_with_norms(index);
        if let Some(x) = product.derived_with {
            left = derive_exp(x, index, left, &mut self.window)?;
            self.derived_norms.resize(left.blocks.len(), 0.0);
            let norm = T::kernels().block_norms(left.blocks, &mut self.derived_norms);
            self.measured.left_norm = max_or_nan(self.measured.left_norm, norm);
            block_norms = &self.derived_norms;
        }
        // Entries fall off so fast that each run loses little more than the block at its threshold.
        let threshold = product.error_budget / (left.blocks.len() + product.addends.len()) as f64;
        // The diagonal block always stays, because deriving φ₀ adds the identity to it.
        let mut columns = index..index + 1;
        let mut dropped = 0.0;
        let mut keep = |matrix: &Strips<T>, index: usize, weight: f64| {
            let (kept, lost) = matrix.significant(index, weight, threshold);
            dropped += lost;
            if !kept.is_empty() {
                columns = columns.start.min(kept.start)..columns.end.max(kept.end);
            }
            kept
        };
        let mut block_products = 0;
        self.panel.kept.extend(left.columns().zip(block_norms).map(|(middle, &norm)| {
            let kept = keep(product.right, middle, norm);
            block_products += kept.len();
            kept
        }));
        for &(weight, addend) in product.addends {
            keep(addend, index, weight.abs());
        }
        self.measured.dropped = self.measured.dropped.max(dropped);
        account.spend(2 * LANES.pow(3) * block_products);
        account.reserve(segment, columns.clone())?;
        self.panel.add(index, left, product.right.size(), columns)
    }
}

/// Strip `index` of φ₀(X) = I + φ₁(X)·X, from the same strip of φ₁(X).
#[inline]
fn derive_exp<'a, T: Scalar>(
    x: &ColumnBand<T>,
    index: usize,
    phi_1: Strip<'_, T>,
    window: &'a mut HornerWindow<T>,
) -> Result<Strip<'a, T>> {
    window.reserve(x, 1, phi_1.blocks.len() * LANES)?;
    window.start(x, index * LANES, phi_1.first, phi_1.blocks);
    T::kernels().horner_steps(x, &[HornerStep { constant: T::one(), threshold: 0.0, weight: 0.0 }], window);
    Ok(window.strip())
}
