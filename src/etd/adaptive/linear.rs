//! The linear part J, prepared for one step size.

use super::vector::Vector;
use crate::MAX_ORDER;
use crate::action::{Plan, Settings, Workspace};
use crate::banded::{Banded, Bandwidths, Lu};
use crate::error::Result;
use crate::scalar::Scalar;
use ndarray::ArrayRef1;

/// Each order of φ may be this much less accurate than the one before, since its vector is smaller.
pub(super) const FALLOFF: f64 = 4.0;
/// About so many steps share one preparation.
const EXPECTED_STEPS: usize = 6;
/// The corrector's matrix is factored again if its γ is off by this factor.
const GAMMA_DRIFT: f64 = 1.3;

/// What a plan is prepared for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub h: f64,
    pub highest_order: usize,
    pub tolerance: f64,
}

/// Σ_k φ_k(hJ)·vectors[k − 1]
#[derive(Clone, Debug, Default)]
pub(super) struct Exponential<T: Scalar> {
    plan: Plan<T>,
    prepared: Option<Demand>,
}

impl<T: Scalar> Exponential<T> {
    pub fn clear(&mut self) {
        self.prepared = None;
    }

    pub fn serves(&self, demand: Demand) -> bool {
        self.prepared.is_some_and(|prepared| {
            let error = prepared.tolerance.min(self.plan.report().error);
            prepared.h == demand.h
                && prepared.highest_order >= demand.highest_order
                && error <= demand.tolerance.max(T::PRECISION)
        })
    }

    pub fn prepare(
        &mut self,
        matrix: &Banded<T>,
        demand: Demand,
        steps: usize,
        workspace: &mut Workspace<T>,
    ) -> Result<()> {
        self.clear();
        let tolerance = demand.tolerance.max(T::PRECISION);
        let settings = Settings::default().tolerance(tolerance).falloff(FALLOFF).expected_vectors(steps);
        self.plan.prepare(1..=demand.highest_order, demand.h, matrix, &settings, workspace)?;
        self.prepared = Some(Demand { tolerance, ..demand });
        Ok(())
    }

    pub fn sum(&self, vectors: &[Vector<T>], x: &mut Vector<T>, workspace: &mut Workspace<T>) -> Result<()> {
        let views: [_; MAX_ORDER] = std::array::from_fn(|k| vectors[k.min(vectors.len() - 1)].view());
        let terms: [&ArrayRef1<T>; MAX_ORDER] = std::array::from_fn(|k| &*views[k]);
        self.plan.sum(1, &terms[..vectors.len()], &mut x.view_mut(), workspace)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Linear<T: Scalar> {
    pub matrix: Banded<T>,
    pub exponential: Exponential<T>,
    pub workspace: Workspace<T>,
    /// I − shift·J and its factors. The shift is 0 while there are none.
    shifted: Banded<T>,
    lu: Lu<T>,
    pub shift: f64,
}

/// target = constant·I + Σ weight·matrix, for matrices of one shape.
fn mix<T: Scalar>(target: &mut Banded<T>, constant: f64, terms: &[(f64, &Banded<T>)]) -> Result<()> {
    use crate::number::Arithmetic;
    let Bandwidths { lower, upper } = terms[0].1.bandwidths();
    target.reset(terms[0].1.size(), lower, upper)?;
    for offset in -(lower as isize)..=upper as isize {
        let Some(mut sums) = target.diagonal_mut(offset) else { continue };
        for (weight, entries) in terms.iter().filter_map(|&(weight, matrix)| Some((weight, matrix.diagonal(offset)?))) {
            sums.zip_mut_with(&entries, |sum, entry| *sum += entry.times(weight));
        }
        if offset == 0 {
            sums.mapv_inplace(|sum| sum + T::of_real(constant));
        }
    }
    Ok(())
}

impl<T: Scalar> Linear<T> {
    /// Swaps J for `new`, and returns by how much it has grown.
    pub fn replace(&mut self, new: &mut Banded<T>) -> Result<&Banded<T>> {
        self.exponential.clear();
        self.shift = 0.0;
        mix(&mut self.shifted, 0.0, &[(1.0, new), (-1.0, &self.matrix)])?;
        std::mem::swap(&mut self.matrix, new);
        Ok(&self.shifted)
    }

    pub fn prepare(&mut self, demand: Demand) -> Result<()> {
        self.exponential.prepare(&self.matrix, demand, EXPECTED_STEPS, &mut self.workspace)
    }

    /// Factors I − shift·J, unless the factors at hand are close enough.
    pub fn factor_near(&mut self, shift: f64) -> Result<()> {
        if (1.0 / GAMMA_DRIFT..GAMMA_DRIFT).contains(&(self.shift / shift)) {
            return Ok(());
        }
        self.shift = 0.0;
        mix(&mut self.shifted, 1.0, &[(-shift, &self.matrix)])?;
        self.lu.factor(&self.shifted)?;
        self.shift = shift;
        Ok(())
    }

    /// Replaces x by (I − shift·J)⁻¹·x, which leaves its slow modes and damps its stiff ones.
    pub fn damp(&mut self, x: &mut Vector<T>) -> Result<()> {
        self.lu.solve_in_place(&mut x.view_mut())
    }
}
