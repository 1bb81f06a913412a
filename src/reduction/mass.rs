//! φ_k(tM⁻¹K), for finite elements and compact schemes.

use crate::action::{self, Mass, Method, Plan, Report, Settings, Workspace};
use crate::banded::{Banded, Lu};
use crate::doubling::Limits;
use crate::error::{Error, Result, check_shape};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use ndarray::{Array1, ArrayRef1};
use std::ops::RangeInclusive;

/// The first guess at how far the columns of M⁻¹ reach, in bandwidths of M. It suits linear elements.
const FIRST_REACH: usize = 32;

/// The matrix M⁻¹K of the equation M·y′ = K·y, from its banded mass and stiffness matrices.
///
/// If M is Hermitian and positive definite, the [rational method](Method::Rational) solves with M and K themselves, and
/// M⁻¹K is never formed. For any other M, for waves at full precision, or for another forced method, the band of M⁻¹K is found as far as it is above
/// rounding. That is exact for a diagonal M, but otherwise some 30 times wider than K, and far slower.
///
/// ```
/// use phiband::{Banded, WithMass, ndarray::Array1};
///
/// // Linear finite elements for the heat equation, up to t = 0.1.
/// let (n, h) = (999, 0.001);
/// let mass = Banded::from_fn(n, 1, 1, |i, j| if i == j { 4.0 } else { 1.0 } * h / 6.0);
/// let stiffness = Banded::from_fn(n, 1, 1, |i, j| if i == j { -2.0 } else { 1.0 } * 0.1 / h);
/// let mode = Array1::from_shape_fn(n, |i| (std::f64::consts::PI * (i + 1) as f64 * h).sin());
/// let x = WithMass::new(mass, stiffness)?.phi_action(0, &mode)?;
/// assert!((x[499] - (-0.1 * std::f64::consts::PI.powi(2)).exp()).abs() < 1e-6);
/// # Ok::<(), phiband::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct WithMass<T: Scalar> {
    mass: Banded<T>,
    stiffness: Banded<T>,
    /// Present if M is Hermitian and positive definite.
    definite: Option<Mass<T>>,
}

impl<T: Scalar> WithMass<T> {
    /// Checks both matrices, and that M has an inverse.
    ///
    /// # Errors
    /// [`Error::Shape`] if the sizes differ, [`Error::NonFinite`] for an entry, and [`Error::Singular`].
    pub fn new(mass: Banded<T>, stiffness: Banded<T>) -> Result<Self> {
        check_shape("the stiffness matrix", &[stiffness.size(); 2], &[mass.size(); 2])?;
        mass.check_entries().map_err(|error| error.naming("the mass matrix"))?;
        stiffness.check_entries().map_err(|error| error.naming("the stiffness matrix"))?;
        let definite = if mass.occupied_band().width() > 1 { Mass::analyse(&mass, &stiffness)? } else { None };
        let pair = Self { mass, stiffness, definite };
        if pair.definite.is_none() {
            pair.factor_mass()?;
        }
        Ok(pair)
    }

    /// The number of rows, and of columns.
    pub fn size(&self) -> usize {
        self.mass.size()
    }

    /// φ_k(M⁻¹K)·b, like [`phi_action`](crate::phi_action).
    ///
    /// # Errors
    /// Those of `phi_action`.
    pub fn phi_action(&self, k: usize, b: &ArrayRef1<T>) -> Result<Array1<T>> {
        action::once(k, self.size(), b, |plan, workspace| {
            self.prepare(plan, k..=k, 1.0, &Settings::default(), workspace)
        })
    }

    /// Like [`Plan::new`], for φ_k(tM⁻¹K). A load f in M·y′ = K·y + f enters a combination as M⁻¹f.
    ///
    /// # Errors
    /// Those of `Plan::new`.
    pub fn plan(&self, orders: RangeInclusive<usize>, t: f64, settings: &Settings) -> Result<Plan<T>> {
        let mut plan = Plan::default();
        self.prepare(&mut plan, orders, t, settings, &mut Workspace::new()).map(|_| plan)
    }

    /// Like [`plan`](Self::plan), but reuses the storage of `plan`. It allocates if the band of M⁻¹K must be found.
    ///
    /// # Errors
    /// Those of [`Plan::prepare`].
    pub fn prepare(
        &self,
        plan: &mut Plan<T>,
        orders: RangeInclusive<usize>,
        t: f64,
        settings: &Settings,
        workspace: &mut Workspace<T>,
    ) -> Result<Report> {
        plan.clear();
        if let Some(definite) = self.definite.as_ref().filter(|_| settings.allows(Method::Rational)) {
            match plan.prepare_with_mass(
                orders.clone(),
                t,
                &self.stiffness,
                Some((&self.mass, definite)),
                settings,
                workspace,
            ) {
                Err(Error::UnsuitableMethod { .. } | Error::PrecisionLost { .. }) => {}
                result => return result,
            }
        }
        let quotient = self.quotient(settings.limits()).map_err(|error| {
            error.with_limit_remedy(
                "M⁻¹K has no narrow band, so use `phiband::krylov` with a closure that solves with M",
            )
        })?;
        plan.prepare(orders, t, &quotient, settings, workspace)
    }

    fn factor_mass(&self) -> Result<Lu<T>> {
        self.mass.lu().map_err(|error| error.naming("the mass matrix"))
    }

    /// The band of M⁻¹K. Columns that are far enough apart do not overlap, so one solve gives many.
    fn quotient(&self, limits: Limits) -> Result<Banded<T>> {
        let (n, mut lu) = (self.size(), self.factor_mass()?);
        let spread = self.mass.occupied_band().reach();
        let mut reach = self.stiffness.occupied_band().reach() + FIRST_REACH * spread;
        let (mut comb, mut image) = (Array1::<T>::zeros(n), Array1::<T>::zeros(n));
        loop {
            let spacing = n.min(2 * reach + 1);
            limits.check_memory(n.saturating_mul((2 * reach.min(n) + 1) * size_of::<T>()))?;
            let mut quotient = Banded::zeros(n, reach, reach)?;
            let mut has_decayed = true;
            for first in 0..spacing {
                comb.iter_mut()
                    .enumerate()
                    .for_each(|(row, entry)| *entry = T::of_real(f64::from(row % spacing == first)));
                self.stiffness.mul_vector_into(&comb, &mut image)?;
                lu.solve_in_place(&mut image).map_err(|_| Error::Overflow { what: "M⁻¹K" })?;
                for column in (first..n).step_by(spacing) {
                    let rows = column.saturating_sub(reach)..n.min(column + reach + 1);
                    let peak = rows.clone().map(|row| image[row].magnitude()).fold(0.0, f64::max);
                    for row in rows {
                        // Lone columns overlap with nothing, but may still be cut short.
                        let is_at_edge = row.abs_diff(column) + spread > reach && reach + 1 < n;
                        has_decayed &= !is_at_edge || image[row].magnitude() <= T::PRECISION / 8.0 * peak;
                        quotient[(row, column)] = image[row];
                    }
                }
            }
            if has_decayed {
                return Ok(quotient);
            }
            reach *= 2;
        }
    }
}
