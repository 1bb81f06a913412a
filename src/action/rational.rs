//! φ_k(tA)·b as a sum of resolvents, for stiff matrices that pass the admission test.

use super::admission::Admission;
use super::contour::{CONTOURS, Contour, Node};
use super::problem::{Cost, Problem};
use super::{Method, Report};
use crate::error::Result;
use crate::kernels::{Aligned, ComplexLane, FactorShape, LANES, Lane, Resolvents};
use crate::number::Arithmetic;
use crate::rounding::ROUNDING_LIMIT;
use crate::scalar::Scalar;
use num_complex::Complex;

#[derive(Clone, Debug, Default)]
pub(super) struct Rational<T: Scalar> {
    shape: FactorShape,
    factors: Aligned<T::Part>,
    /// The poles, and then their weights for each order from 0.
    nodes: Vec<ComplexLane<T>>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Scratch<T: Scalar> {
    admission: Admission,
    solution: Aligned<T::Part>,
}

/// The error that a contour may have. Below the rounding level more poles would gain nothing.
fn target<T: Scalar>(problem: &Problem<'_, T>, contour: &Contour) -> f64 {
    let rounding = T::PRECISION * problem.survey.norm.max(contour.gain);
    if problem.is_tolerance_given { problem.tolerance } else { rounding }
}

fn scalar_error<T>(problem: &Problem<'_, T>, contour: &Contour) -> f64 {
    problem.orders.iter().map(|k| contour.errors[k]).fold(0.0, f64::max)
}

/// The contours that could do. Unless the method is `forced`, their rounding must not pass that of the others.
fn candidates<T: Scalar>(problem: &Problem<'_, T>, forced: bool) -> impl Iterator<Item = &'static Contour> {
    let rounding = T::PRECISION * problem.survey.norm;
    let least_amplification = 2.4 * (problem.band.size as f64).sqrt();
    CONTOURS.iter().filter(move |contour| {
        rounding <= ROUNDING_LIMIT
            && match forced {
                true => !problem.is_tolerance_given || T::PRECISION * contour.gain <= problem.tolerance,
                false => T::PRECISION * contour.gain <= problem.tolerance.max(4.0 * rounding) / 4.0,
            }
            && least_amplification * scalar_error(problem, contour) <= target(problem, contour)
    })
}

/// The cost if the cheapest contour that could do is admitted.
pub(super) fn cost<T: Scalar>(problem: &Problem<'_, T>) -> Option<Cost> {
    let groups = (candidates(problem, false).next()?.poles / LANES) as f64;
    let (band, rows) = (problem.band, problem.band.size as f64);
    let (width, fill) = (band.width() as f64, (band.lower * band.upper) as f64);
    let solve =
        if (band.lower, band.upper) == (1, 1) { 10.0 + 9.0 * groups } else { 20.0 + groups * (8.0 + 6.0 * width) };
    Some(Cost { prepare: 500.0 + rows * (25.0 * width + 10.0 * groups * (width + fill)), per_vector: rows * solve })
}

impl<T: Scalar> Rational<T> {
    pub fn bytes(&self) -> usize {
        self.factors.bytes()
    }

    /// `None` if the matrix is not admitted.
    pub fn prepare(
        &mut self,
        problem: &Problem<'_, T>,
        forced: bool,
        scratch: &mut Scratch<T>,
    ) -> Result<Option<Report>> {
        // A shift factors out of exp, which then keeps its relative accuracy where all of it decays.
        let shift = if problem.orders.highest == 0 { problem.survey.right.min(0.0) } else { 0.0 };
        let mut tested = (0.0, None);
        for contour in candidates(problem, forced) {
            if tested.0 != contour.margin {
                tested = (contour.margin, scratch.admission.amplification(problem, shift, contour.margin)?);
            }
            let error = tested.1.map(|amplification| amplification * scalar_error(problem, contour));
            if let Some(error) = error.filter(|&error| error <= target(problem, contour)) {
                self.factor(problem, contour, shift)?;
                return Ok(Some(Report {
                    method: Method::Rational,
                    degree: 2 * contour.poles,
                    scaling: 0,
                    products: self.shape.groups * LANES,
                    error,
                    is_bound: true,
                    rounding_estimate: T::PRECISION * (problem.survey.norm + 4.0 * contour.gain),
                }));
            }
        }
        Ok(None)
    }

    fn factor(&mut self, problem: &Problem<'_, T>, contour: &Contour, shift: f64) -> Result<()> {
        let band = problem.band;
        let groups = contour.poles / LANES * if T::IS_COMPLEX { 2 } else { 1 };
        self.shape = FactorShape { size: band.size, lower: band.lower, upper: band.upper, groups };
        let needed =
            self.shape.len().saturating_add(self.shape.scratch_len()).saturating_mul(size_of::<ComplexLane<T>>());
        problem.limits.check_memory(needed)?;
        self.nodes.clear();
        self.nodes.reserve(groups * (problem.orders.highest + 2));
        self.push_nodes(contour, |node| node.pole + shift);
        // For a real matrix the conjugate poles give the conjugate sum.
        let factor = shift.exp() * if T::IS_COMPLEX { 1.0 } else { 2.0 };
        (0..=problem.orders.highest).for_each(|k| self.push_nodes(contour, |node| node.weights[k] * factor));
        self.factors.resize_expecting(2 * self.shape.len(), || 0)?;
        T::kernels().factor(band, problem.t, &self.nodes[..groups], self.factors.lanes_mut().as_chunks_mut().0);
        Ok(())
    }

    fn push_nodes(&mut self, contour: &Contour, value: impl Fn(&Node) -> Complex<f64>) {
        for sign in [1.0, -1.0].into_iter().take(if T::IS_COMPLEX { 2 } else { 1 }) {
            for group in contour.nodes().as_chunks::<LANES>().0 {
                let values = group.each_ref().map(&value);
                self.nodes
                    .push([values.map(|z| T::Part::of_real(z.re)), values.map(|z| T::Part::of_real(sign * z.im))]);
            }
        }
    }

    /// x = Σ_v φ_(first+v)(tA)·vectors_v
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut Scratch<T>,
    ) -> Result<()> {
        let groups = self.shape.groups;
        scratch.solution.resize_expecting(2 * self.shape.scratch_len(), || 0)?;
        let weights = &self.nodes[(1 + first) * groups..][..vectors.len() / x.len() * groups];
        let sum = Resolvents { shape: self.shape, factors: self.factors.lanes().as_chunks().0, weights };
        T::kernels().solve(sum, vectors, x, scratch.solution.lanes_mut().as_chunks_mut().0);
        Ok(())
    }
}
