//! One scheme, factored and ready for vectors. It works in double precision for every scalar type.

use super::scheme::Scheme;
use crate::action::problem::Problem;
use crate::action::shifted_system::{EliminationScratch, ShiftedSystem, SolveScratch, add_vectors};
use crate::action::substeps;
use crate::error::Result;
use crate::scalar::Scalar;
use crate::simd::{Aligned, Lane};
use crate::support::packing::convert;

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct SinglePole<T: Scalar> {
    pub(super) system: ShiftedSystem<T>,
    scheme: Scheme,
    /// The polynomial's coefficients for each order from 0.
    rows: Vec<f64>,
    /// The result for the vectors that the scheme was checked on, if those were the caller's. Otherwise it is empty.
    pub(super) answer: Aligned<T>,
}

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct StepScratch<T: Scalar> {
    /// For each power of the Cayley transform, the weight of each vector.
    weights: Vec<f64>,
    /// The result, and then the vectors.
    promoted: Aligned<T::Promoted>,
    chain: Aligned<T::Promoted>,
    pub solves: SolveScratch<T>,
}

impl<T: Scalar> SinglePole<T> {
    /// With a `shift` σ, the steps approximate e^σ·exp(tA − σ), which suits a result that grows by e^σ.
    pub(super) fn factor(
        &mut self,
        problem: &Problem<'_, T>,
        scheme: Scheme,
        shift: f64,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<()> {
        self.scheme = scheme;
        self.rows.clear();
        scheme.polynomial().tabulate(problem.orders.highest, shift / scheme.steps as f64, &mut self.rows);
        self.system.factor_for_pole(problem, scheme.polynomial().pole * scheme.steps as f64, shift, scratch)
    }

    /// The result that checking the scheme on the caller's vectors has already found.
    pub fn answer(&self) -> Option<&[Lane<T>]> {
        Some(self.answer.lanes()).filter(|lanes| !lanes.is_empty())
    }

    /// x = Σ_v φ_(first+v)(tA)·vectors_v
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut StepScratch<T>,
    ) -> Result<()> {
        let StepScratch { weights, promoted, chain, solves } = scratch;
        let terms = self.scheme.polynomial().coefficients.len();
        promoted.resize_expecting(x.len() + vectors.len(), || 0)?;
        let (result, converted) = promoted.lanes_mut().split_at_mut(x.len());
        convert(vectors, converted);
        substeps::run(first, self.scheme.steps.into(), converted, result, chain, |substep, vectors, sum| {
            let slots = substep.slots();
            if substep.is_new() {
                weights.clear();
                weights.resize(terms * slots, 0.0);
                substep.for_each_term(|term| {
                    for (weights, coefficient) in weights.chunks_exact_mut(slots).zip(&self.rows[term.order * terms..])
                    {
                        weights[term.slot] += term.factor * coefficient;
                    }
                });
            }
            // This is Horner's rule in the Cayley transform 2·(I − hA/γ)⁻¹ − I.
            sum.fill(Default::default());
            let (earlier, last) = weights.split_at((terms - 1) * slots);
            add_vectors(last, vectors, sum);
            earlier
                .chunks_exact(slots)
                .rev()
                .try_for_each(|weights| self.system.transform(sum, weights, vectors, solves))
        })?;
        convert(result, x);
        Ok(())
    }
}
