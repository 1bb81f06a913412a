//! The exponential Rosenbrock–Euler scheme.

use super::{Report, check_entries, check_state, check_step, increment};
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
    /// Zeros, h·F, h²·∂F/∂t and the change in y.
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
    ) -> Result<Report> {
        step(&mut self.vectors, t, dt, jacobian.size(), y, rhs, |vectors, change| {
            let report = self.plan.prepare(0..=vectors.len() - 1, dt, jacobian, settings, &mut self.action)?;
            self.plan.sum(0, 1.0, vectors, Some(0), change, &mut self.action).map(|()| report.products)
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
        jacobian: &(impl Operator<T> + ?Sized),
        y: &mut ArrayRef1<T>,
        rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
        settings: &krylov::Settings,
    ) -> Result<Report> {
        step(&mut self.vectors, t, dt, jacobian.size(), y, rhs, |vectors, change| {
            self.krylov
                .evaluate(krylov::Sum { first: 0, t: dt, weight: 1.0, vectors }, &jacobian, change, settings)
                .map(|report| report.products)
        })
    }
}

fn step<T: Scalar>(
    vectors: &mut [Array1<T>; 4],
    t: f64,
    dt: f64,
    n: usize,
    y: &mut ArrayRef1<T>,
    mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    combine: impl FnOnce(&[&ArrayRef1<T>], &mut ArrayRef1<T>) -> Result<usize>,
) -> Result<Report> {
    check_step(dt)?;
    check_state(t, y, n)?;
    if vectors[0].len() != n {
        *vectors = std::array::from_fn(|_| Array1::zeros(n));
    }
    let [zeros, now, drift, next] = vectors;
    increment(&mut rhs, t, dt, y, now)?;
    increment(&mut rhs, t + dt, dt, y, drift)?;
    **drift -= &**now;
    let terms = if drift.iter().all(T::is_zero) { 2 } else { 3 };
    let products = combine(&[&**zeros, now, drift][..terms], next)?;
    **next += &*y;
    check_entries("y", next).map_err(|_| Error::Overflow { what: "the new state" })?;
    y.assign(next);
    Ok(Report { products })
}
