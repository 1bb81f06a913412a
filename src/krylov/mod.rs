//! φ_k(tA)·b by restarted Arnoldi (Eiermann and Ernst, 2006), for any [`Operator`].
//!
//! Use it when A is not banded, or not at hand as a matrix. For banded A, [`action`](crate::action) is faster.
//! The result meets the tolerance by its error estimate, or the call fails. The estimate cannot see a growing mode
//! of which b holds less than the tolerance.
//!
//! ```
//! use ndarray::Array1;
//! use phiband::krylov;
//!
//! // Diffusion on a ring, which has no narrow band.
//! let n = 64;
//! let ring = krylov::from_fn(n, |x, y| {
//!     for i in 0..n {
//!         y[i] = x[(i + n - 1) % n] - 2.0 * x[i] + x[(i + 1) % n];
//!     }
//! });
//! let spike = Array1::from_shape_fn(n, |i| if i == 0 { 1.0f64 } else { 0.0 });
//! let mut x = Array1::zeros(n);
//! let settings = krylov::Settings::default().restart(10);
//! let report = krylov::Workspace::new().apply(0, 5.0, &ring, &spike, &mut x, &settings)?;
//! assert!((x.sum() - 1.0).abs() < 1e-11 && report.cycles > 1);
//! # Ok::<(), phiband::Error>(())
//! ```
//!
//! Orthogonalising mixes large entries with small ones. So where the solution grows about 16-fold, or ε·‖tA‖ is
//! not negligible, the work is repeated once or twice in shorter pieces, until two answers agree to
//! 4e-10 (3e-3 in single precision) plus twice the tolerance. The call is refused if ε·‖tA‖ is above 3e-3,
//! or passes the tolerance by 1e-10 while the solution has not decayed.

mod arnoldi;
mod augmented;
mod driver;
mod operator;
mod settings;
mod substep;

pub use operator::{FromFn, Operator, from_fn};
pub use settings::{Report, Settings};

use crate::combination::{check_lengths, copy_out, try_zeros};
use crate::error::{Result, check_finite, check_shape};
use crate::marching::{Hump, march};
use crate::orders::{Orders, check_order};
use crate::scalar::Scalar;
use ndarray::{Array1, Array2, ArrayRef1};

/// φ_k(A)·b with the default [`Settings`].
///
/// # Errors
/// Those of [`Workspace::apply`].
pub fn phi_action<T: Scalar>(k: usize, a: &(impl Operator<T> + ?Sized), b: &ArrayRef1<T>) -> Result<Array1<T>> {
    check_shape("b", b.shape(), &[a.size()])?;
    let mut x = try_zeros(b.len())?;
    crate::spare::with_spare(b.len(), |workspace: &mut Workspace<T>| {
        workspace.apply(k, 1.0, a, b, &mut x, &Settings::default())
    })?;
    Ok(x)
}

/// Storage for repeated evaluations. A call allocates only if it needs more room than all before it.
#[derive(Clone, Debug, Default)]
pub struct Workspace<T: Scalar> {
    driver: driver::Driver<T>,
}

impl<T: Scalar> Workspace<T> {
    /// An empty workspace.
    pub fn new() -> Self {
        Self::default()
    }

    /// x = φ_k(tA)·b.
    ///
    /// # Errors
    /// - [`Error::NotConverged`](crate::Error::NotConverged) when the products run out.
    /// - [`Error::PrecisionLost`](crate::Error::PrecisionLost) if rounding spoils the answer.
    /// - [`Error::NonFinite`](crate::Error::NonFinite) for an entry of A, of b or of a product.
    /// - Whatever the operator returns.
    /// - [`Error::Overflow`](crate::Error::Overflow) if the result or the square of ‖tA‖ overflows.
    /// - [`Error::Shape`](crate::Error::Shape), [`Error::OrderTooHigh`](crate::Error::OrderTooHigh), and
    ///   [`Error::InvalidArgument`](crate::Error::InvalidArgument) for `t` or a setting.
    pub fn apply(
        &mut self,
        k: usize,
        t: f64,
        a: &(impl Operator<T> + ?Sized),
        b: &ArrayRef1<T>,
        x: &mut ArrayRef1<T>,
        settings: &Settings,
    ) -> Result<Report> {
        check_order(k)?;
        self.sum(k, [t; 2], &a, &[b], x, settings)
    }

    /// x = Σ_k t^k·φ_k(tA)·`vectors[k]`, for about the cost of one action.
    ///
    /// # Errors
    /// Those of [`apply`](Self::apply), and [`Error::InvalidArgument`](crate::Error::InvalidArgument) if there are no vectors.
    pub fn combine(
        &mut self,
        t: f64,
        a: &(impl Operator<T> + ?Sized),
        vectors: &[&ArrayRef1<T>],
        x: &mut ArrayRef1<T>,
        settings: &Settings,
    ) -> Result<Report> {
        Orders::of_combination(vectors.len())?;
        self.sum(0, [t; 2], &a, vectors, x, settings)
    }

    /// [`combine`](Self::combine) at each of `times`, which may have any order and sign.
    ///
    /// Column i of the result and report i belong to `times[i]`. Each time is reached from the one before
    /// it on its side of 0, so the errors in the reports add up along the way, and stay within the tolerance
    /// together. The limit on products holds for each stretch.
    ///
    /// # Errors
    /// Those of `combine`.
    pub fn combine_at(
        &mut self,
        times: &[f64],
        a: &(impl Operator<T> + ?Sized),
        vectors: &[&ArrayRef1<T>],
        settings: &Settings,
    ) -> Result<(Array2<T>, Vec<Report>)> {
        settings.check()?;
        let settings = settings.clone().tolerance(settings.tolerance_for::<T>() / times.len().max(1) as f64);
        march(
            times,
            a.size(),
            vectors,
            |_| Hump::Unknown,
            |stretch, vectors, x| self.combine(stretch.interval, a, vectors, x, &settings),
        )
    }

    /// x = Σ_v weight^v·φ_(first+v)(tA)·vectors[v]
    pub(crate) fn sum(
        &mut self,
        first: usize,
        [t, weight]: [f64; 2],
        a: &dyn Operator<T>,
        vectors: &[&ArrayRef1<T>],
        x: &mut ArrayRef1<T>,
        settings: &Settings,
    ) -> Result<Report> {
        settings.check()?;
        check_finite("t", t)?;
        a.check()?;
        check_lengths(a.size(), vectors, x)?;
        let (answer, report) = self.driver.sum(first, [t, weight], a, vectors, settings)?;
        copy_out(answer, x);
        Ok(report)
    }
}
