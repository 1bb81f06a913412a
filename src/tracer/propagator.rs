//! φ of one column's operator, through the public layers.

use super::column::Column;
use super::{Corrector, Method};
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::kernels::{HasKernels, Isa};
use crate::{action, krylov};
use ndarray::{ArrayView2, ArrayViewMut2, ShapeBuilder};

/// The explicit part of a frozen operator is stable up to a norm of about 1.
const LARGEST_DRIFT: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub(super) struct Scratch {
    action: action::Workspace<f64>,
    krylov: krylov::Workspace<f64>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Propagator {
    /// The operator of this step.
    pub operator: Banded<f64>,
    /// The one that φ was prepared for, if it may be an earlier one.
    frozen: Banded<f64>,
    /// The steps that have used this φ.
    age: usize,
    tolerance: f64,
    plan: action::Plan<f64>,
}

impl Propagator {
    pub fn memory(&self) -> usize {
        self.plan.memory() + size_of_val(self.operator.band().diagonals)
    }

    /// Whether φ is that of an earlier step's operator.
    pub fn is_frozen(&self) -> bool {
        self.age > 1
    }

    /// Makes φ ready for `operator`, unless a frozen one will do.
    pub fn prepare(&mut self, column: &Column<'_, impl Isa>, scratch: &mut Scratch) -> Result<Method> {
        let settings = column.settings;
        if !(1..settings.frozen_steps).contains(&self.age) || self.has_drifted() {
            self.age = 0;
            // The vector that φ multiplies can be ‖A‖ times larger than the tracer.
            let norm = 2.0 * f64::kernels().max_magnitude(self.operator.band().diagonals);
            self.tolerance = (settings.tolerance / norm.max(1.0)).max(f64::EPSILON);
            if settings.method != Some(Method::Krylov) {
                self.prepare_plan(column, scratch).map_err(|error| error.within("column", column.index))?;
            }
            if settings.frozen_steps > 1 {
                let band = self.operator.band();
                self.frozen.reset(band.size, band.lower, band.upper)?;
                self.frozen.storage_mut().copy_from_slice(band.diagonals);
            }
        }
        self.age += 1;
        Ok(match self.plan.report().method {
            _ if settings.method == Some(Method::Krylov) => Method::Krylov,
            action::Method::Taylor | action::Method::Chebyshev => Method::Taylor,
            action::Method::Rational => Method::Rational,
            action::Method::Squaring => Method::Squaring,
        })
    }

    fn prepare_plan(&mut self, column: &Column<'_, impl Isa>, scratch: &mut Scratch) -> Result<action::Report> {
        let settings = column.settings;
        // On a large mesh φ is prepared again for the second stage, but the choice must not depend on
        // the size of the mesh: ranks would disagree. So it expects something between one stage and two.
        let stages = if settings.frozen_steps > 1 { 2.0 * settings.frozen_steps as f64 } else { 1.5 };
        let wanted = action::Settings::default()
            .tolerance(self.tolerance)
            .expected_vectors((stages * column.tracers as f64) as usize);
        let wanted = match settings.method {
            Some(Method::Taylor) => wanted.method(action::Method::Taylor),
            Some(Method::Rational) => wanted.method(action::Method::Rational),
            Some(Method::Squaring) => wanted.method(action::Method::Squaring),
            Some(Method::Krylov) | None => wanted,
        };
        let highest = if settings.corrector == Corrector::Phi2 { 2 } else { 1 };
        let result = self.plan.prepare(1..=highest, 1.0, &self.operator, &wanted, &mut scratch.action);
        if let Err(Error::UnsuitableMethod { .. }) = result {
            // The tolerance was tightened by the norm, perhaps past what the method can reach. Its best will do.
            let best = action::Settings::default().method(action::Method::Rational);
            return self.plan.prepare(1..=highest, 1.0, &self.operator, &best, &mut scratch.action);
        }
        result
    }

    fn has_drifted(&self) -> bool {
        let (now, then) = (self.operator.band(), self.frozen.band());
        let drift = |row: usize| {
            (0..now.width()).map(|index| (now.diagonal(index)[row] - then.diagonal(index)[row]).abs()).sum::<f64>()
        };
        !(0..now.size).all(|row| drift(row) <= LARGEST_DRIFT)
    }

    /// Adds weight·(operator − frozen)·(after − before) to `sum`.
    #[inline(always)]
    pub fn add_drift(&self, weight: f64, [before, after]: [&[f64]; 2], sum: &mut [f64]) {
        let (now, then) = (self.operator.band(), self.frozen.band());
        for index in 0..now.width() {
            let (rows, column) = now.rows(index);
            let entries = now.diagonal(index)[rows.clone()].iter().zip(&then.diagonal(index)[rows.clone()]);
            let values = before[column..].iter().zip(&after[column..]);
            for ((sum, (now, then)), (before, after)) in sum[rows].iter_mut().zip(entries).zip(values) {
                *sum += weight * (now - then) * (after - before);
            }
        }
    }

    /// Sets `x` to φ_k times `b`. Both hold vectors of the operator's size, one after another.
    pub fn apply(
        &self,
        column: &Column<'_, impl Isa>,
        k: usize,
        b: &[f64],
        x: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<()> {
        let shape = (self.operator.size(), b.len() / self.operator.size()).f();
        let (Ok(b), Ok(mut x)) = (ArrayView2::from_shape(shape, b), ArrayViewMut2::from_shape(shape, x)) else {
            return Err(Error::invalid("the number of tracers", column.tracers, "at least 1"));
        };
        if column.settings.method != Some(Method::Krylov) {
            return self.plan.apply_block(k, &b, &mut x, &mut scratch.action);
        }
        let operator = if self.is_frozen() { &self.frozen } else { &self.operator };
        let settings = krylov::Settings::default().tolerance(self.tolerance);
        b.columns()
            .into_iter()
            .zip(x.columns_mut())
            .try_for_each(|(b, mut x)| scratch.krylov.apply(k, 1.0, operator, &b, &mut x, &settings).map(drop))
    }
}
