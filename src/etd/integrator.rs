//! Schemes with a fixed linear part. Every stage is one combination Σ h^k·φ_k(hA)·b_k.
//!
//! exp(hA)·y equals y + h·φ₁(hA)·Ay. A step takes the second form where h·(Ay + R) is smaller than y. The error of φ then
//! scales with the change and not with the state, so a steady state stays where it is.

use super::{Report, check_entries, check_state, check_step, increment, mix, size};
use crate::action;
use crate::banded::Banded;
use crate::combination::try_zeros;
use crate::error::{Error, Result};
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

#[derive(Clone)]
enum Linear<T: Scalar, A> {
    Banded { matrix: Banded<T>, plans: Box<[action::Plan<T>; 2]>, workspace: Box<action::Workspace<T>> },
    Free { operator: A, settings: krylov::Settings, workspace: Box<krylov::Workspace<T>> },
}

impl<T: Scalar, A: Operator<T>> Linear<T, A> {
    /// Sets `image` = A·y.
    fn multiply(&self, y: &ArrayRef1<T>, image: &mut ArrayRef1<T>) -> Result<()> {
        match self {
            Self::Banded { matrix, .. } => matrix.mul_vector_into(y, image),
            Self::Free { operator, .. } => {
                image.fill(T::zero());
                operator.multiply(y, image)
            }
        }
    }

    /// Sets x = Σ s^k·φ_k(s·dt·A)·vectors[k], where s is the span's share of the step, and counts the products.
    fn combine(&mut self, dt: f64, span: Span, vectors: &[&ArrayRef1<T>], x: &mut ArrayRef1<T>) -> Result<usize> {
        let share = [0.5, 1.0][span as usize];
        match self {
            Self::Banded { plans, workspace, .. } => {
                let plan = &plans[span as usize];
                plan.sum(0, share, vectors, Some(0), x, workspace).map(|()| plan.report().products)
            }
            Self::Free { operator, settings, workspace } => workspace
                .evaluate(krylov::Sum { first: 0, t: share * dt, weight: share, vectors }, operator, x, settings)
                .map(|report| report.products),
        }
    }
}

/// Takes steps of one size with one linear part. A warm step allocates nothing.
///
/// `A` is the operator of a [matrix-free](Self::matrix_free) integrator.
#[derive(Clone)]
pub struct Integrator<T: Scalar, A = Banded<T>> {
    scheme: Scheme,
    dt: f64,
    linear: Linear<T, A>,
    vectors: [Array1<T>; 9],
}

impl<T: Scalar> Integrator<T> {
    /// Prepares the φ-functions of a banded A for steps of `dt`, which may be negative.
    ///
    /// For a long run, tell [`action::Settings::expected_vectors`] about how many steps there will be.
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
        Self::with_linear(scheme, dt, a.size(), Linear::Banded { matrix: a.clone(), plans, workspace })
    }
}

impl<T: Scalar, A: Operator<T>> Integrator<T, A> {
    /// Uses restarted Krylov on any operator, or a reference to one, for steps of `dt`, which may be negative.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`](crate::Error::InvalidArgument) for `dt` or a setting,
    /// [`Error::OutOfMemory`](crate::Error::OutOfMemory), and those of [`Operator::check`].
    pub fn matrix_free(scheme: Scheme, dt: f64, a: A, settings: &krylov::Settings) -> Result<Self> {
        check_step(dt)?;
        settings.check()?;
        a.check()?;
        let (n, settings) = (a.size(), settings.clone());
        Self::with_linear(scheme, dt, n, Linear::Free { operator: a, settings, workspace: Box::default() })
    }

    fn with_linear(scheme: Scheme, dt: f64, n: usize, linear: Linear<T, A>) -> Result<Self> {
        let zeros = try_zeros(n)?;
        Ok(Self { scheme, dt, linear, vectors: std::array::from_fn(|_| zeros.clone()) })
    }

    /// Advances `y` from t to t + dt. `remainder(t, y, r)` sets r = R(t, y); `r` arrives as zeros.
    ///
    /// # Errors
    /// [`Error::Shape`](crate::Error::Shape), [`Error::NonFinite`](crate::Error::NonFinite) for an entry of y or R,
    /// [`Error::Overflow`](crate::Error::Overflow), and those of the action or of Krylov.
    pub fn step(
        &mut self,
        t: f64,
        y: &mut ArrayRef1<T>,
        mut remainder: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    ) -> Result<Report> {
        let h = self.dt;
        let mut report = Report { products: 1 };
        // The r's are h·R, so no power of h can overflow or vanish.
        let [start, forcing, stage, r1, r2, r3, r4, slope, curvature] = &mut self.vectors;
        check_state(t, y, stage.len())?;
        let mut evaluate = |t: f64, y: &ArrayRef1<T>, r: &mut ArrayRef1<T>| increment(&mut remainder, t, h, y, r);
        start.assign(y);
        evaluate(t, start, r1)?;
        self.linear.multiply(start, stage)?;
        mix(forcing, &[(h, stage), (1.0, r1)]);
        let steps_the_change = size(forcing) <= size(start);
        if steps_the_change {
            start.fill(T::zero());
        } else {
            forcing.assign(r1);
        }
        let mut combine = |span: Span, vectors: &[&ArrayRef1<T>], x: &mut ArrayRef1<T>| {
            report.products += self.linear.combine(h, span, vectors, x)?;
            if steps_the_change {
                *x += &*y;
                check_entries("y", x).map_err(|_| Error::Overflow { what: "the new state" })?;
            }
            Ok::<(), Error>(())
        };
        combine(if self.scheme == Scheme::Krogstad { Span::Half } else { Span::Whole }, &[start, forcing], stage)?;
        match self.scheme {
            Scheme::Euler => {}
            Scheme::PredictorCorrector => {
                evaluate(t + h, stage, r2)?;
                mix(r3, &[(-0.5, r1), (0.5, r2), (1.0, forcing)]);
                combine(Span::Whole, &[start, r3], stage)?;
            }
            Scheme::Etd2Rk => {
                evaluate(t + h, stage, r2)?;
                mix(slope, &[(-1.0, r1), (1.0, r2)]);
                combine(Span::Whole, &[start, forcing, slope], stage)?;
            }
            Scheme::Krogstad => {
                evaluate(t + h / 2.0, stage, r2)?;
                mix(slope, &[(-4.0, r1), (4.0, r2)]);
                combine(Span::Half, &[start, forcing, slope], stage)?;
                evaluate(t + h / 2.0, stage, r3)?;
                mix(slope, &[(-2.0, r1), (2.0, r3)]);
                combine(Span::Whole, &[start, forcing, slope], stage)?;
                evaluate(t + h, stage, r4)?;
                mix(slope, &[(-3.0, r1), (2.0, r2), (2.0, r3), (-1.0, r4)]);
                mix(curvature, &[(4.0, r1), (-4.0, r2), (-4.0, r3), (4.0, r4)]);
                combine(Span::Whole, &[start, forcing, slope, curvature], stage)?;
            }
        }
        y.assign(stage);
        Ok(report)
    }
}

impl<T: Scalar, A> fmt::Debug for Integrator<T, A> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Integrator").field("scheme", &self.scheme).field("dt", &self.dt).finish_non_exhaustive()
    }
}
