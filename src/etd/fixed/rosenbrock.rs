//! The exponential Rosenbrock–Euler scheme.

use super::{Report, check_entries, check_state, check_step, increment, infallible};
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
    /// h·F, h²·∂F/∂t and the change in y.
    vectors: [Array1<T>; 3],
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
            let report = self.plan.prepare(1..=vectors.len(), dt, jacobian, settings, &mut self.action)?;
            self.plan.sum(1, vectors, change, &mut self.action)?;
            Ok(Report { products: report.products, method: Some(report.method) })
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
            let report = self.krylov.sum(1, dt, jacobian, vectors, change, settings)?;
            Ok(Report { products: report.products, method: None })
        })
    }
}

fn step<T: Scalar>(
    vectors: &mut [Array1<T>; 3],
    t: f64,
    dt: f64,
    n: usize,
    y: &mut ArrayRef1<T>,
    rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    combine: impl FnOnce(&[&ArrayRef1<T>], &mut ArrayRef1<T>) -> Result<Report>,
) -> Result<Report> {
    check_step(dt)?;
    check_state(t, y, n)?;
    if vectors[0].len() != n {
        *vectors = std::array::from_fn(|_| Array1::zeros(n));
    }
    let [now, drift, next] = vectors;
    let mut rhs = infallible(rhs);
    increment(&mut rhs, t, dt, y, now)?;
    increment(&mut rhs, t + dt, dt, y, drift)?;
    **drift -= &**now;
    let terms = if drift.iter().all(T::is_zero) { 1 } else { 2 };
    let report = combine(&[&**now, drift][..terms], next)?;
    **next += &*y;
    check_entries("y", next).map_err(|_| Error::Overflow { what: "the new state" })?;
    y.assign(next);
    Ok(report)
}
