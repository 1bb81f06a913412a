//! A matrix of a batch that goes by itself: by solves if a quick test admits it, and otherwise through a plan.

use super::matrices::Lines;
use super::sector::{Row, enclose};
use super::series::Request;
use crate::action::rational::{Quick, ResolventScratch, Resolvents};
use crate::action::{Method, Plan, Report, Settings, Workspace};
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::orders::Orders;
use crate::simd::{Buffer, LANES, Lane};
use ndarray::{aview_mut1, aview1};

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
        orders: Orders,
        settings: &Settings,
        tolerance: f64,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (matrix, a) = (self.lines(), &mut scratch.banded);
        a.reset(self.size, self.reach, self.reach)?;
        for row in 0..self.size {
            a[(row, row)] = matrix.line(self.reach).as_flattened()[row];
            for column in
                (row.saturating_sub(self.reach)..self.size.min(row + self.reach + 1)).filter(|&column| column != row)
            {
                let entry = matrix.line(column + self.reach - row).as_flattened()[row];
                a[(row, column)] = entry;
                a[(row, row)] -= entry;
            }
        }
        // A·y can be ‖A‖ times larger than y.
        let mut tightened =
            settings.clone().tolerance((tolerance / a.norm(crate::Norm::Infinity).max(1.0)).max(f64::EPSILON));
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

    /// x = φ_k(A)·b, or φ_k(A)·(A·y + b).
    #[inline]
    pub fn evaluate(
        &self,
        request: Request,
        y: &[f64],
        b: &[f64],
        x: &mut [Lane<f64>],
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (size, len) = (self.size, self.size.div_ceil(LANES));
        scratch.vectors.resize(2 * len)?;
        scratch.vectors.fill([0.0; LANES]);
        let (start, forcing) = scratch.vectors.as_flattened_mut().split_at_mut(len * LANES);
        forcing[..size].copy_from_slice(&b[..size]);
        let x = &mut x[..len];
        if self.has_plan {
            if request.multiplies {
                self.add_product(&y[..size], &mut forcing[..size]);
            }
            let mut x = aview_mut1(&mut x.as_flattened_mut()[..size]);
            return self.plan.apply(request.k, &aview1(&forcing[..size]), &mut x, &mut scratch.workspace);
        }
        if !request.multiplies {
            return self.resolvents.evaluate(request.k, &scratch.vectors[len..], x, &mut scratch.resolvents);
        }
        // A·y would lose the slow rates to rounding, so this is exp(A)·y + φ₁(A)·b − y, about the anchor.
        let level = y[self.anchor];
        let sums = self.lines().line(self.reach).as_flattened();
        for (((start, forcing), entry), sum) in start.iter_mut().zip(forcing).zip(&y[..size]).zip(sums) {
            *start = entry - level;
            *forcing += sum * level;
        }
        self.resolvents.evaluate(0, &scratch.vectors, x, &mut scratch.resolvents)?;
        for (x, start) in x.as_flattened_mut().iter_mut().zip(scratch.vectors.as_flattened()) {
            *x -= start;
        }
        Ok(())
    }

    /// sum += A·y, as differences.
    fn add_product(&self, y: &[f64], sum: &mut [f64]) {
        let diagonal = |slot: usize| self.lines().line(slot).as_flattened();
        for ((sum, entry), y) in sum.iter_mut().zip(diagonal(self.reach)).zip(y) {
            *sum += entry * y;
        }
        for distance in 1..=self.reach.min(self.size) {
            let (above, below) = (diagonal(self.reach + distance), diagonal(self.reach - distance));
            for (i, j) in (0..).zip(distance..self.size) {
                sum[i] += above[i] * (y[j] - y[i]);
                sum[j] += below[j] * (y[i] - y[j]);
            }
        }
    }
}
