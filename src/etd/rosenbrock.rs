//! The exponential Rosenbrock–Euler scheme.

use super::{check_entries, check_state, check_step, evaluate};
use crate::action;
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::krylov::{self, Operator};
use crate::scalar::Scalar;
use ndarray::{Array1, ArrayRef1};

/// Takes steps y ← y + h·φ₁(hJ)·F + h²·φ₂(hJ)·∂F/∂t for y′ = F(t, y), which have order 2, also when stiff.
///
/// J = ∂F/∂y is the caller's Jacobian at the start of the step; for F = Ay + R it is A + ∂R/∂y. ∂F/∂t is
/// the difference of F over the step at fixed y. The step size may change freely.
#[derive(Clone, Debug, Default)]
pub struct Rosenbrock<T: Scalar> {
    /// Zeros, F, ∂F/∂t and the increment.
    vectors: [Array1<T>; 4],
    plan: action::Plan<T>,
    action: action::Workspace<T>,
    krylov: krylov::Workspace<T>,
}

impl<T: Scalar> Rosenbrock<T> {
    /// An integrator that has no storage yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Advances `y` from t to t + dt with a banded Jacobian. `rhs(t, y, f)` sets f = F(t, y); `f` arrives as zeros.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for `t` or `dt`, [`Error::Shape`], [`Error::NonFinite`] for an entry of y or F,
    /// and those of [`action::Plan`].
    pub fn step_banded(
        &mut self,
        t: f64,
        dt: f64,
        jacobian: &Banded<T>,
        y: &mut ArrayRef1<T>,
        rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
        settings: &action::Settings,
    ) -> Result<action::Report> {
        step(&mut self.vectors, t, dt, jacobian.size(), y, rhs, |vectors, increment| {
            let report = self.plan.prepare(0..=vectors.len() - 1, dt, jacobian, settings, &mut self.action)?;
            self.plan.combine(vectors, increment, &mut self.action).map(|()| report)
        })
    }

    /// Like [`step_banded`](Self::step_banded), with restarted Krylov on any operator.
    ///
    /// # Errors
    /// Those of `step_banded` and of [`krylov::Workspace::apply`].
    pub fn step_matrix_free(
        &mut self,
        t: f64,
        dt: f64,
        jacobian: &dyn Operator<T>,
        y: &mut ArrayRef1<T>,
        rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
        settings: &krylov::Settings,
    ) -> Result<krylov::Report> {
        step(&mut self.vectors, t, dt, jacobian.size(), y, rhs, |vectors, increment| {
            self.krylov.combine(dt, jacobian, vectors, increment, settings)
        })
    }
}

fn step<T: Scalar, R>(
    vectors: &mut [Array1<T>; 4],
    t: f64,
    dt: f64,
    n: usize,
    y: &mut ArrayRef1<T>,
    mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    combine: impl FnOnce(&[&ArrayRef1<T>], &mut ArrayRef1<T>) -> Result<R>,
) -> Result<R> {
    check_step(dt)?;
    check_state(t, y, n)?;
    if vectors[0].len() != n {
        *vectors = std::array::from_fn(|_| Array1::zeros(n));
    }
    let [zeros, now, drift, next] = vectors;
    evaluate(&mut rhs, t, y, now)?;
    evaluate(&mut rhs, t + dt, y, drift)?;
    drift.zip_mut_with(now, |later, &now| *later = (*later - now).times(1.0 / dt));
    let terms = if drift.iter().all(T::is_zero) { 2 } else { 3 };
    let report = combine(&[&**zeros, now, drift][..terms], next)?;
    **next += &*y;
    check_entries("y", next).map_err(|_| Error::Overflow { what: "the new state" })?;
    y.assign(next);
    Ok(report)
}
