//! One request, as every method sees it.

use super::Mass;
use crate::costs;
use crate::doubling::Limits;
use crate::kernels::{Band, Survey};
use crate::number::binary_exponent;
use crate::orders::{INVERSE_FACTORIAL, Orders};
use crate::scalar::{Scalar, phi_wide};
use crate::simd::LANES;

#[derive(Clone, Copy, Debug)]
pub(super) struct Problem<'a, T: Scalar> {
    pub orders: Orders,
    pub t: f64,
    pub band: Band<'a, T>,
    /// With one, the matrix is M⁻¹·band, and only the rational method applies.
    pub mass: Option<(Band<'a, T>, &'a Mass<T>)>,
    /// Of t·band, or of what stands for it beside a mass matrix.
    pub survey: Survey,
    pub tolerance: f64,
    /// Each order may have this many times the error of the one before.
    pub falloff: f64,
    pub is_tolerance_given: bool,
    pub rounding_allowance: Option<f64>,
    pub is_forced: bool,
    /// Whether a hump must be looked for.
    pub checks_growth: bool,
    /// How many vectors there will be.
    pub vectors: f64,
    pub limits: Limits,
}

impl<T: Scalar> Problem<'_, T> {
    pub fn rows(&self) -> f64 {
        self.band.size as f64
    }

    /// How many times the tolerance order k may take.
    pub fn leeway(&self, k: usize) -> f64 {
        self.falloff.powi(k as i32 - self.orders.lowest as i32)
    }

    /// The lanes in one vector.
    pub fn lanes(&self) -> f64 {
        self.band.size.div_ceil(LANES) as f64
    }

    /// ln(1/tolerance), roughly.
    pub fn digits(&self) -> f64 {
        -f64::from(binary_exponent(self.tolerance.max(T::PRECISION / 1024.0))) * std::f64::consts::LN_2
    }

    /// The cycles for one step of the general recurrence, and for laying it out.
    pub fn recurrence_costs(&self) -> [f64; 2] {
        let diagonals = self.band.written().count() as f64;
        let lanes = self.lanes() * costs::scalar_weight::<T>();
        [
            costs::RECURRENCE_START + lanes * costs::RECURRENCE_LANE.at(diagonals),
            lanes * costs::RECURRENCE_LAYOUT * diagonals,
        ]
    }
}

/// k!·φ_k(`right`), at least 1: how large a normal matrix whose spectrum ends there makes k!·φ_k.
pub(super) fn natural_size(k: usize, right: f64) -> f64 {
    if right <= 0.0 { 1.0 } else { phi_wide(k, right.into()).re / INVERSE_FACTORIAL[k] }
}

/// In the cycles of [`costs`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Cost {
    pub prepare: f64,
    pub per_vector: f64,
}

impl Cost {
    pub fn total<T: Scalar>(self, problem: &Problem<'_, T>) -> f64 {
        self.prepare + problem.vectors * self.per_vector
    }

    /// Whether one vector stays within the work limit.
    pub fn check<T: Scalar>(self, problem: &Problem<'_, T>) -> crate::Result<Self> {
        problem.limits.check_work(costs::OPERATIONS_PER_CYCLE * self.per_vector).map(|()| self)
    }
}
