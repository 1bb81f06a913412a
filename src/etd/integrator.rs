//! Schemes with a fixed linear part. Every stage is one combination Σ h^k·φ_k(hA)·b_k.

use super::{check_state, check_step, evaluate, mix};
use crate::action;
use crate::banded::Banded;
use crate::error::Result;
use crate::krylov::{self, Operator};
use crate::scalar::Scalar;
use ndarray::{Array1, ArrayRef1};
use std::fmt;

/// A scheme for y′ = Ay + R(t, y).
///
/// The stiff order is the one that holds however large ‖A‖ is (Hochbruck and Ostermann, 2005).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// Exponential Euler: order 1, with one evaluation of R.
    Euler,
    /// ETD2-RK with ½φ₁ in place of φ₂: order 2 but stiff order 1, with two evaluations.
    PredictorCorrector,
    /// ETD2-RK: order 2, also when stiff, with two evaluations.
    Etd2Rk,
    /// Krogstad's scheme: order 4, with four evaluations. Its stiff order is 3 at worst.
    Krogstad,
}

#[derive(Clone, Copy)]
enum Span {
    Half,
    Whole,
}

enum Linear<'a, T: Scalar> {
    Banded { plans: Box<[action::Plan<T>; 2]>, workspace: Box<action::Workspace<T>> },
    Free { operator: &'a dyn Operator<T>, settings: krylov::Settings, workspace: Box<krylov::Workspace<T>> },
}

impl<T: Scalar> Linear<'_, T> {
    fn combine(&mut self, dt: f64, span: Span, vectors: &[&ArrayRef1<T>], x: &mut ArrayRef1<T>) -> Result<()> {
        match self {
            Self::Banded { plans, workspace } => plans[span as usize].combine(vectors, x, workspace),
            Self::Free { operator, settings, workspace } => {
                workspace.combine([dt / 2.0, dt][span as usize], *operator, vectors, x, settings).map(drop)
            }
        }
    }
}

/// Takes steps of one size with one linear part. A warm step allocates nothing.
pub struct Integrator<'a, T: Scalar> {
    scheme: Scheme,
    dt: f64,
    linear: Linear<'a, T>,
    vectors: [Array1<T>; 7],
}

impl<T: Scalar> Integrator<'static, T> {
    /// Prepares the φ-functions of a banded A for steps of `dt`, which may be negative.
    ///
    /// For a long run, tell [`action::Settings::vectors`] about how many steps there will be.
    ///
    /// # Errors
    /// Those of [`action::Plan::new`], and [`Error::InvalidArgument`](crate::Error::InvalidArgument) if `dt` is zero.
    pub fn banded(scheme: Scheme, dt: f64, a: &Banded<T>, settings: &action::Settings) -> Result<Self> {
        check_step(dt)?;
        let (mut plans, mut workspace) = (Box::<[action::Plan<T>; 2]>::default(), Box::default());
        let highest = match scheme {
            Scheme::Euler | Scheme::PredictorCorrector => 1,
            Scheme::Etd2Rk => 2,
            Scheme::Krogstad => 3,
        };
        plans[Span::Whole as usize].prepare(0..=highest, dt, a, settings, &mut workspace)?;
        if scheme == Scheme::Krogstad {
            plans[Span::Half as usize].prepare(0..=2, dt / 2.0, a, settings, &mut workspace)?;
        }
        Ok(Self::with_linear(scheme, dt, a.size(), Linear::Banded { plans, workspace }))
    }
}

impl<'a, T: Scalar> Integrator<'a, T> {
    /// Uses restarted Krylov on any operator, for steps of `dt`, which may be negative.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`](crate::Error::InvalidArgument) for `dt` or a setting, and those of [`Operator::check`].
    pub fn matrix_free(scheme: Scheme, dt: f64, a: &'a dyn Operator<T>, settings: &krylov::Settings) -> Result<Self> {
        check_step(dt)?;
        settings.check()?;
        a.check()?;
        Ok(Self::with_linear(
            scheme,
            dt,
            a.size(),
            Linear::Free { operator: a, settings: settings.clone(), workspace: Box::default() },
        ))
    }

    fn with_linear(scheme: Scheme, dt: f64, n: usize, linear: Linear<'a, T>) -> Self {
        Self { scheme, dt, linear, vectors: std::array::from_fn(|_| Array1::zeros(n)) }
    }

    /// Advances `y` from t to t + dt. `remainder(t, y, r)` sets r = R(t, y); `r` arrives as zeros.
    ///
    /// # Errors
    /// [`Error::Shape`](crate::Error::Shape), [`Error::NonFinite`](crate::Error::NonFinite) for an entry of y or R,
    /// and those of the action or of Krylov.
    pub fn step(
        &mut self,
        t: f64,
        y: &mut ArrayRef1<T>,
        mut remainder: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    ) -> Result<()> {
        let (h, linear, remainder) = (self.dt, &mut self.linear, &mut remainder);
        let [stage, r1, r2, r3, r4, slope, curvature] = &mut self.vectors;
        check_state(t, y, stage.len())?;
        evaluate(remainder, t, y, r1)?;
        linear.combine(h, if self.scheme == Scheme::Krogstad { Span::Half } else { Span::Whole }, &[y, r1], stage)?;
        match self.scheme {
            Scheme::Euler => {}
            Scheme::PredictorCorrector => {
                evaluate(remainder, t + h, stage, r2)?;
                mix(r3, &[(0.5, r1), (0.5, r2)]);
                linear.combine(h, Span::Whole, &[y, r3], stage)?;
            }
            Scheme::Etd2Rk => {
                evaluate(remainder, t + h, stage, r2)?;
                mix(slope, &[(-1.0 / h, r1), (1.0 / h, r2)]);
                linear.combine(h, Span::Whole, &[y, r1, slope], stage)?;
            }
            Scheme::Krogstad => {
                evaluate(remainder, t + h / 2.0, stage, r2)?;
                mix(slope, &[(-4.0 / h, r1), (4.0 / h, r2)]);
                linear.combine(h, Span::Half, &[y, r1, slope], stage)?;
                evaluate(remainder, t + h / 2.0, stage, r3)?;
                mix(slope, &[(-2.0 / h, r1), (2.0 / h, r3)]);
                linear.combine(h, Span::Whole, &[y, r1, slope], stage)?;
                evaluate(remainder, t + h, stage, r4)?;
                mix(slope, &[(-3.0 / h, r1), (2.0 / h, r2), (2.0 / h, r3), (-1.0 / h, r4)]);
                mix(curvature, &[(4.0 / h, r1), (-4.0 / h, r2), (-4.0 / h, r3), (4.0 / h, r4)]);
                curvature.mapv_inplace(|entry| entry.times(1.0 / h));
                linear.combine(h, Span::Whole, &[y, r1, slope, curvature], stage)?;
            }
        }
        y.assign(stage);
        Ok(())
    }
}

impl<T: Scalar> fmt::Debug for Integrator<'_, T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Integrator").field("scheme", &self.scheme).field("dt", &self.dt).finish_non_exhaustive()
    }
}
