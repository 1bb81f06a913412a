//! The φ-functions of a step that is too long for the series, by a plan of the `action` module.
//!
//! Such steps pay where the equation is nearly linear, and has a large transient or a fast wave that J follows exactly.

use super::history::{Defect, MAX_DIFFERENCES};
use super::vector::Vector;
use crate::action::{Plan, Settings, Workspace};
use crate::banded::{Banded, Bandwidths};
use crate::error::{Error, Result};
use crate::number::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use crate::simd::LANES;
use crate::support::costs;
use crate::support::limits::DEFAULT_WORK_FLOPS;
use ndarray::ArrayRef1;

/// The share of a step's tolerance that the plan is asked to keep to. Tuned.
const PLAN_SHARE: f64 = 1.0 / 16.0;
/// The loosest relative tolerance that is ever asked of a plan. Tuned.
const LOOSEST_PLAN_TOLERANCE: f64 = 1e-3;
/// The rounding of the sum's largest term, in units of ε. Tuned.
const SUM_ROUNDING: f64 = 2.0;
/// A step at the limit of the series takes as long as so many solves. Tuned.
const SOLVES_PER_STEP: f64 = 60.0;
/// Such a step takes so many cycles besides. Tuned.
const STEP_OVERHEAD: f64 = 2e4;

/// What a sum of φ-functions is wanted for.
#[derive(Clone, Copy)]
pub(super) struct Demand<'a, T: Scalar> {
    pub jacobian: &'a Banded<T>,
    pub h: f64,
    /// The inverse tolerances.
    pub weights: &'a Vector<f64>,
    /// The plan may cost as much as so many steps of the series.
    pub series_steps: f64,
}

impl<T: Scalar> Demand<'_, T> {
    fn work_limit(&self) -> f64 {
        let Bandwidths { lower, upper } = self.jacobian.bandwidths();
        let solve = self.jacobian.size() as f64 * costs::BLOCK_SOLVE.at((LANES + lower + upper) as f64);
        (costs::OPERATIONS_PER_CYCLE * self.series_steps * (STEP_OVERHEAD + SOLVES_PER_STEP * solve))
            .min(DEFAULT_WORK_FLOPS)
    }
}

/// What a plan was prepared for.
#[derive(Clone, Copy, Debug)]
struct Prepared {
    h: f64,
    orders: usize,
    tolerance: f64,
}

/// The sum Σ_k φ_k(hJ)·b_k, where b_k is derivative k − 1 of the defect.
#[derive(Clone, Debug, Default)]
pub(super) struct LongStep<T: Scalar> {
    plan: Plan<T>,
    prepared: Option<Prepared>,
    workspace: Workspace<T>,
    /// The b_k, of which the first `orders` count.
    vectors: [Vector<T>; MAX_DIFFERENCES],
    orders: usize,
}

impl<T: Scalar> LongStep<T> {
    pub fn forget_plan(&mut self) {
        self.prepared = None;
    }

    /// Whether the plan at hand is for a step of `h`.
    pub fn serves(&self, h: f64) -> bool {
        self.prepared.is_some_and(|prepared| prepared.h == h)
    }

    pub fn load(&mut self, defect: &Defect<'_, T>, n: usize) -> Result<()> {
        self.orders = defect.points;
        let vectors = &mut self.vectors[..self.orders];
        vectors.iter_mut().try_for_each(|vector| vector.reset(n))?;
        defect.combine(&std::array::from_fn(|i| std::array::from_fn(|m| f64::from(i == m))), vectors);
        Ok(())
    }

    /// Loads the vectors for the first part of the `whole` step, which is the share `theta` of it.
    pub fn load_part(&mut self, whole: &Self, theta: f64) -> Result<()> {
        self.forget_plan();
        self.orders = whole.orders;
        for ((part, vector), k) in self.vectors.iter_mut().zip(&whole.vectors[..whole.orders]).zip(1..) {
            part.reset(vector.len())?;
            part.mix([(theta.powi(k), vector)]);
        }
        Ok(())
    }

    /// Sets `sum`, and returns the ∞-norm of its error, rounding included.
    pub fn evaluate(&mut self, demand: Demand<'_, T>, sum: &mut Vector<T>) -> Result<f64> {
        let vectors = &self.vectors[..self.orders];
        let scale: f64 =
            vectors.iter().zip(&INVERSE_FACTORIAL[1..]).map(|(vector, factor)| factor * vector.norm()).sum();
        if !scale.is_finite() {
            return Err(Error::Overflow { what: "the step times the right-hand side" });
        }
        let tolerance = (PLAN_SHARE / (scale * demand.weights.norm())).clamp(T::PRECISION, LOOSEST_PLAN_TOLERANCE);
        let is_suitable = |prepared: Prepared| {
            prepared.h == demand.h && prepared.orders >= self.orders && prepared.tolerance <= 4.0 * tolerance
        };
        if !self.prepared.is_some_and(is_suitable) {
            self.prepared = None;
            let settings = Settings::default().tolerance(tolerance).expected_vectors(2).work_limit(demand.work_limit());
            self.plan.prepare(1..=self.orders, demand.h, demand.jacobian, &settings, &mut self.workspace)?;
            self.prepared = Some(Prepared { h: demand.h, orders: self.orders, tolerance });
        }
        let views: [_; MAX_DIFFERENCES] = std::array::from_fn(|k| vectors[k.min(self.orders - 1)].view());
        let terms: [&ArrayRef1<T>; MAX_DIFFERENCES] = std::array::from_fn(|k| &*views[k]);
        self.plan.sum(1, &terms[..self.orders], &mut sum.view_mut(), &mut self.workspace)?;
        let report = self.plan.report();
        // Rounding acts like a change in J, and so in proportion to the solution. A fast wave's slope is far larger than that.
        Ok((report.error + SUM_ROUNDING * T::PRECISION) * scale.max(sum.norm()) + report.rounding_estimate * sum.norm())
    }
}
