//! φ_k(tA)·b through the matrix φ_k(tA).

use super::problem::{Cost, Problem};
use super::{Method, Report};
use crate::banded::Strips;
use crate::error::Result;
use crate::scalar::Scalar;
use crate::squaring::{self, Engine, Model, Request, Scale};

/// No run of scaling and squaring costs less than this for each lane of rows.
pub(super) const LEAST_COST: f64 = 400.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Formed<T: Scalar> {
    lowest: usize,
    matrices: Vec<Strips<T>>,
}

/// The cost, which is infinite if the matrices are not expected to fit in memory.
pub(super) fn cost<T: Scalar>(problem: &Problem<'_, T>) -> Cost {
    let model = Model::new(problem.band, problem.t, problem.survey, problem.orders, problem.tolerance);
    let fits = model.bytes(size_of::<T>()) <= problem.limits.memory as f64;
    let prepare = if fits { 1500.0 + problem.lanes() * model.cost() } else { f64::INFINITY };
    Cost { prepare, per_vector: problem.lanes() * (8.0 + 1.1 * model.columns()) }
}

impl<T: Scalar> Formed<T> {
    pub fn bytes(&self) -> usize {
        self.matrices.iter().map(Strips::bytes).sum()
    }

    pub fn prepare(&mut self, problem: &Problem<'_, T>, engine: &mut Engine<T>) -> Result<Report> {
        let Problem { orders, t, band, survey, .. } = *problem;
        let mut settings = squaring::Settings::default().tolerance(problem.tolerance);
        settings.limits = problem.limits;
        let outcome = engine.run(&Request { orders, t, band, survey, settings: &settings, scale: Scale::Action })?;
        self.lowest = orders.lowest;
        self.matrices.resize_with(self.matrices.len().max(orders.count()), Strips::default);
        let mut error = 0.0f64;
        for (k, matrix) in orders.iter().zip(&mut self.matrices) {
            engine.claim(engine.phi(k).bytes())?;
            matrix.copy_from(engine.phi(k))?;
            error = error.max(engine.relative(k, outcome.errors[k], Scale::Action));
        }
        Ok(Report {
            method: Method::Squaring,
            degree: outcome.degree,
            scaling: outcome.scaling,
            products: 1,
            error,
            is_bound: true,
            rounding_estimate: outcome.rounding,
        })
    }

    pub fn matrix(&self, k: usize) -> &Strips<T> {
        &self.matrices[k - self.lowest]
    }
}
