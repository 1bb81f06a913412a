//! A matrix of a batch that goes by itself: by solves if a quick test admits it, and otherwise through a plan.

use super::matrices::Lines;
use super::sector::{Row, enclose};
use super::series::Request;
use crate::action::rational::{Quick, ResolventScratch, Resolvents};
use crate::action::{Method, Plan, Report, Settings, Workspace};
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::orders::Orders;
use crate::simd::{Buffer, LANES, Lane, vectorized};
use ndarray::{ArrayView2, ArrayViewMut2, ShapeBuilder};

/// Up to this norm a plan hardly loses to rounding, and it needs fewer than so many steps more often.
const PLAN_NORM: f64 = 1e5;
const FEW_STEPS: usize = 3;
/// Beyond this norm, the square of a pivot could overflow.
const LARGEST_NORM: f64 = 1e140;

#[derive(Clone, Debug, Default)]
pub(super) struct Single {
    pub matrix: usize,
    pub report: Report,
    pub is_tame: bool,
    size: usize,
    reach: usize,
    lines: Buffer,
    has_plan: bool,
    plan: Plan<f64>,
    resolvents: Resolvents<f64>,
    /// The stiffest row. A vector's entry there is taken out of it, so that a constant stays exactly constant.
    anchor: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Scratch {
    pub weights: Vec<f64>,
    rows: Vec<Row>,
    banded: Banded<f64>,
    workspace: Workspace<f64>,
    resolvents: ResolventScratch<f64>,
    vectors: Buffer,
}

impl Scratch {
    /// The solves for a matrix whose `weights` have been set, if they suit it.
    pub fn admit(
        &mut self,
        matrix: Lines<'_>,
        norm: f64,
        orders: Orders,
        settings: &Settings,
        tolerance: f64,
    ) -> Option<Quick> {
        if !settings.allows(Method::Rational) || norm > LARGEST_NORM {
            return None;
        }
        let strip = enclose(matrix, &self.weights, &mut self.rows)?;
        let [least, most] =
            self.weights.iter().fold([f64::MAX, 0.0], |[least, most], &weight| [weight.min(least), weight.max(most)]);
        let quick = Quick::new(strip, (matrix.size as f64 * most / least).sqrt(), orders, settings.falloff, tolerance)?;
        (quick.steps() <= FEW_STEPS || norm > PLAN_NORM).then_some(quick)
    }
}

impl Single {
    fn lines(&self) -> Lines<'_> {
        Lines { lanes: &self.lines, reach: self.reach, size: self.size }
    }

    pub fn load(&mut self, index: usize, matrix: Lines<'_>) -> Result<()> {
        self.matrix = index;
        self.size = matrix.size;
        self.reach = matrix.reach;
        self.lines.resize(matrix.lanes.len())?;
        self.lines.copy_from_slice(matrix.lanes);
        Ok(())
    }

    pub fn prepare_solves(&mut self, quick: Quick, orders: Orders, scratch: &mut Scratch) -> Result<()> {
        let matrix = Lines { lanes: &self.lines, reach: self.reach, size: self.size };
        let above = &matrix.line(self.reach + 1).as_flattened()[..self.size];
        self.anchor = (0..self.size).fold(0, |best, row| if above[row].abs() > above[best].abs() { row } else { best });
        self.has_plan = false;
        self.report = quick.report;
        let diagonal = |slot: usize| &matrix.line(slot).as_flattened()[..matrix.size];
        self.resolvents.factor_short(self.reach, &diagonal, &quick, orders.highest, &mut scratch.resolvents)
    }

    #[inline]
    pub fn prepare_plan(
        &mut self,
        norm: f64,
        orders: Orders,
        settings: &Settings,
        tolerance: f64,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (matrix, a) = (self.lines(), &mut scratch.banded);
        let (size, reach) = (self.size, self.reach.min(self.size - 1));
        a.reset(size, reach, reach)?;
        let line = |slot: usize| &matrix.line(self.reach - reach + slot).as_flattened()[..size];
        let (below, rest) = a.storage_mut().split_at_mut(reach * size);
        let (main, above) = rest.split_at_mut(size);
        main.copy_from_slice(line(reach));
        let slots = (0..=2 * reach).filter(|&slot| slot != reach);
        for (slot, diagonal) in slots.zip(below.chunks_exact_mut(size).chain(above.chunks_exact_mut(size))) {
            diagonal.copy_from_slice(line(slot));
            for (main, entry) in main.iter_mut().zip(line(slot)) {
                *main -= entry;
            }
        }
        // A·y can be ‖A‖ times larger than y.
        let mut tightened = settings.clone().tolerance((tolerance / norm.max(1.0)).max(f64::EPSILON));
        let orders = orders.lowest..=orders.highest;
        self.has_plan = true;
        self.report = match self.plan.prepare(orders.clone(), 1.0, a, &tightened, &mut scratch.workspace) {
            // That may be past what a forced method can reach. Its best will do.
            Err(Error::UnsuitableMethod { .. }) => {
                tightened.squaring.tolerance = None;
                self.plan.prepare(orders, 1.0, a, &tightened, &mut scratch.workspace)?
            }
            result => result?,
        };
        Ok(())
    }

    /// Replaces each b by φ_k(A)·b, or by φ_k(A)·(A·y + b). The vectors are `stride` lanes apart, and `y` may be empty.
    #[inline]
    pub fn evaluate(
        &self,
        request: Request,
        y: &[Lane<f64>],
        b: &mut [Lane<f64>],
        stride: usize,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (size, count) = (self.size, b.len() / stride);
        let y_of = |index: usize| &y[index * stride..].as_flattened()[..size];
        if !self.has_plan {
            for (index, b) in b.chunks_exact_mut(stride).enumerate() {
                let y = request.multiplies.then(|| y_of(index));
                self.solve(request.k, y, &mut b.as_flattened_mut()[..size], scratch)?;
            }
            return Ok(());
        }
        scratch.vectors.resize(b.len())?;
        scratch.vectors.copy_from_slice(b);
        if request.multiplies {
            for (index, sum) in scratch.vectors.chunks_exact_mut(stride).enumerate() {
                add_product(self.lines(), y_of(index), &mut sum.as_flattened_mut()[..size]);
            }
        }
        let shape = (size, count).strides((1, stride * LANES));
        let given = ArrayView2::from_shape(shape, scratch.vectors.as_flattened()).expect("the vectors have this shape");
        let mut images = ArrayViewMut2::from_shape(shape, b.as_flattened_mut()).expect("the vectors have this shape");
        self.plan.apply_block(request.k, &given, &mut images, &mut scratch.workspace)
    }

    /// The same for one vector, by the resolvents.
    #[inline]
    fn solve(&self, k: usize, y: Option<&[f64]>, b: &mut [f64], scratch: &mut Scratch) -> Result<()> {
        let (size, len) = (self.size, self.size.div_ceil(LANES));
        scratch.vectors.resize(3 * len)?;
        scratch.vectors.fill([0.0; LANES]);
        let (given, x) = scratch.vectors.split_at_mut(2 * len);
        let (start, forcing) = given.as_flattened_mut().split_at_mut(len * LANES);
        forcing[..size].copy_from_slice(b);
        let Some(y) = y else {
            self.resolvents.evaluate(k, &given[len..], x, &mut scratch.resolvents)?;
            b.copy_from_slice(&x.as_flattened()[..size]);
            return Ok(());
        };
        // A·y would lose the slow rates to rounding, so this is exp(A)·y + φ₁(A)·b − y, about the anchor.
        let level = y[self.anchor];
        let sums = self.lines().line(self.reach).as_flattened();
        for (((start, forcing), entry), sum) in start.iter_mut().zip(forcing).zip(y).zip(sums) {
            *start = entry - level;
            *forcing += sum * level;
        }
        self.resolvents.evaluate(0, given, x, &mut scratch.resolvents)?;
        for ((change, x), start) in b.iter_mut().zip(x.as_flattened()).zip(given.as_flattened()) {
            *change = x - start;
        }
        Ok(())
    }
}

/// sum += A·y, as differences.
fn add_product(matrix: Lines<'_>, y: &[f64], sum: &mut [f64]) {
    let Lines { reach, size, .. } = matrix;
    vectorized!(_isa => {
        for ((sum, entry), y) in sum.iter_mut().zip(matrix.line(reach).as_flattened()).zip(y) {
            *sum += entry * y;
        }
        for distance in 1..=reach.min(size) {
            let (above, below) =
                (matrix.line(reach + distance).as_flattened(), matrix.line(reach - distance).as_flattened());
            let rises = || y[distance..].iter().zip(y).map(|(later, earlier)| later - earlier);
            for ((sum, entry), rise) in sum.iter_mut().zip(above).zip(rises()) {
                *sum += entry * rise;
            }
            for ((sum, entry), rise) in sum[distance..].iter_mut().zip(&below[distance..]).zip(rises()) {
                *sum -= entry * rise;
            }
        }
    });
}
