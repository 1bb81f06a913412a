//! The public calls, which check their arguments and hand over to the driver.

use super::driver::{Driver, Sum};
use super::operator::Operator;
use super::settings::{Report, Settings};
use crate::error::{Result, check_finite, check_shape};
use crate::number::orders::{Orders, check_order};
use crate::scalar::Scalar;
use crate::support::output_times::{Hump, march};
use crate::support::packing::{check_lengths, copy_out, try_zeros};
use crate::support::thread_cache::with_cached;
use ndarray::{Array1, Array2, ArrayRef1};

/// φ_k(A)·b from products with A, with the default [`Settings`].
///
/// ```
/// use phiband::{krylov, ndarray::array};
///
/// // The operator turns a vector in the plane, so its exponential is a rotation by one radian.
/// let turn = krylov::from_fn::<f64, _>(2, |x, y| y.assign(&array![-x[1], x[0]]));
/// let x = krylov::phi_action(0, &turn, &array![1.0f64, 0.0])?;
/// approx::assert_abs_diff_eq!(x[1], 1f64.sin(), epsilon = 1e-12);
/// # Ok::<(), phiband::Error>(())
/// ```
///
/// # Errors
/// - [`Error::Shape`](crate::Error::Shape) if b does not have the operator's size.
/// - [`Error::OrderTooHigh`](crate::Error::OrderTooHigh) if k is above [`MAX_ORDER`](crate::MAX_ORDER).
/// - [`Error::NonFinite`](crate::Error::NonFinite) for an entry of A, of b or of a product.
/// - [`Error::NotConverged`](crate::Error::NotConverged) when the products run out.
/// - [`Error::PrecisionLost`](crate::Error::PrecisionLost) if rounding spoils the answer.
/// - [`Error::Overflow`](crate::Error::Overflow) if the result or the square of ‖A‖ overflows. Far from normal, the error of
///   Arnoldi's method can overflow too. The message names both causes if the products did not suffice to tell them apart.
/// - Whatever the operator returns, and [`Error::FalseDeclaration`](crate::Error::FalseDeclaration).
#[doc(alias("expv", "phiv", "expm_multiply", "arnoldi"))]
pub fn phi_action<T: Scalar>(k: usize, a: &(impl Operator<T> + ?Sized), b: &ArrayRef1<T>) -> Result<Array1<T>> {
    check_shape("b", b.shape(), &[a.size()])?;
    let mut x = try_zeros(b.len())?;
    with_cached(b.len(), |workspace: &mut Workspace<T>| workspace.apply(k, 1.0, a, b, &mut x, &Settings::default()))?;
    Ok(x)
}

/// Storage for repeated evaluations. A call allocates only if it needs more room than all before it.
#[derive(Clone, Debug, Default)]
pub struct Workspace<T: Scalar> {
    driver: Driver<T>,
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
    /// - [`Error::UnsuitableMethod`](crate::Error::UnsuitableMethod) if a forced method does not suit the operator.
    /// - Whatever the operator returns, and [`Error::FalseDeclaration`](crate::Error::FalseDeclaration).
    /// - [`Error::Overflow`](crate::Error::Overflow) as for [`phi_action`].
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
        self.evaluate(Sum { first: k, t, weight: t, vectors: &[b] }, &a, x, settings)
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
        self.evaluate(Sum { first: 0, t, weight: t, vectors }, &a, x, settings)
    }

    /// x = Σ_v φ_(first+v)(tA)·`vectors[v]`: like [`combine`](Self::combine), but from any order and with no powers of t.
    ///
    /// # Errors
    /// Those of `combine`.
    pub fn sum(
        &mut self,
        first: usize,
        t: f64,
        a: &(impl Operator<T> + ?Sized),
        vectors: &[&ArrayRef1<T>],
        x: &mut ArrayRef1<T>,
        settings: &Settings,
    ) -> Result<Report> {
        check_order(first.saturating_add(Orders::of_combination(vectors.len())?.highest))?;
        self.evaluate(Sum { first, t, weight: 1.0, vectors }, &a, x, settings)
    }

    /// [`combine`](Self::combine) at each of `times`, which may have any order and sign.
    ///
    /// Column i of the result and report i belong to `times[i]`. Each time is reached from the one before
    /// it on its side of 0, and its report covers only that stretch. So the error at a time is the sum over the stretches
    /// that lead to it, and that sum is within the tolerance. The limit on products holds for each stretch.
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
            |t| a.growth_bound(t).map_or(Hump::Unknown, Hump::of_log_norm),
            |stretch, vectors, x| self.combine(stretch.interval, a, vectors, x, &settings),
        )
    }

    fn evaluate(
        &mut self,
        sum: Sum<'_, T>,
        a: &dyn Operator<T>,
        x: &mut ArrayRef1<T>,
        settings: &Settings,
    ) -> Result<Report> {
        settings.check()?;
        check_finite("t", sum.t)?;
        a.check()?;
        check_lengths(a.size(), sum.vectors, x)?;
        let (answer, report) = self.driver.evaluate(sum, a, settings)?;
        copy_out(answer, x);
        Ok(report)
    }
}
