//! What the error estimate cannot see: a Jacobian that is far stiffer than F.
//!
//! Such a Jacobian is left behind when a switch opens, and a caller's closure can give one by mistake. It damps the change of a
//! component and the estimate of its error alike, so the component freezes. The sign of this is a mismatch that the correction
//! did not remove. Rounding can leave the same sign, so one more evaluation of F decides.

use super::clock::Instant;
use super::equation::Equation;
use super::vector::{Vector, larger_part};
use crate::banded::Banded;
use crate::error::Result;
use crate::number::Arithmetic;
use crate::scalar::Scalar;

/// A component is suspect if the correction has left this share of its mismatch. Tuned.
const SUSPECT_SHARE: f64 = 0.5;
/// Only a diagonal entry of γhJ above this can freeze a component. Below it, the test of the contraction suffices. Tuned.
const LEAST_STIFFNESS: f64 = 10.0;
/// The stiffness is false if F changes by less than this share of what J predicts. Tuned.
const LEAST_TRUE_SHARE: f64 = 0.1;

/// The end of a step that is about to be taken. The names are those of [`adams`](super::adams).
#[derive(Clone, Copy)]
pub(super) struct StepEnd<'a, T: Scalar> {
    pub time: Instant,
    pub h: f64,
    /// γh
    pub tau: f64,
    pub state: &'a Vector<T>,
    pub slope: &'a Vector<T>,
    /// γh·δ
    pub mismatch: &'a Vector<T>,
    /// The part of δ that is left after the correction.
    pub residual: &'a Vector<T>,
    pub weights: &'a Vector<f64>,
    pub jacobian: &'a Banded<T>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct StiffnessTest<T: Scalar> {
    /// For how long a component could have been frozen.
    untested_time: f64,
    /// One tolerance in each suspect component, in the direction of its residual.
    probe: Vector<T>,
    scratch: Vector<T>,
    probed_slope: Vector<T>,
}

impl<T: Scalar> StiffnessTest<T> {
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.untested_time = 0.0;
        [&mut self.probe, &mut self.scratch, &mut self.probed_slope].into_iter().try_for_each(|vector| vector.reset(n))
    }

    /// Whether J holds back a component that F would move by more than its tolerance.
    pub fn finds_frozen_component(&mut self, equation: &mut Equation<'_, T>, end: StepEnd<'_, T>) -> Result<bool> {
        let time = self.untested_time + end.h.abs();
        if time * end.residual.weighted_norm(end.weights) <= 1.0 || !self.choose_probe(end, time) {
            self.untested_time = time;
            return Ok(false);
        }
        self.scratch.mix([(1.0, end.state), (1.0, &self.probe)]);
        // If F is undefined within one tolerance, the component cannot have further to go.
        if equation.evaluate_freely(end.time, &self.scratch, &mut self.probed_slope).is_ok() {
            end.jacobian.mul_vector_into(&self.probe.view(), &mut self.scratch.view_mut())?;
            let is_frozen = |row: usize| {
                let change = larger_part(self.probed_slope.entries()[row] - end.slope.entries()[row]);
                change < SUSPECT_SHARE * larger_part(end.residual.entries()[row])
                    && change < LEAST_TRUE_SHARE * larger_part(self.scratch.entries()[row])
            };
            if self.probe.entries().iter().enumerate().any(|(row, step)| !step.is_zero() && is_frozen(row)) {
                return Ok(true);
            }
        }
        self.untested_time = 0.0;
        Ok(false)
    }

    /// Sets `probe` for the components whose residual matters over this `time`, and tells whether there are any.
    fn choose_probe(&mut self, end: StepEnd<'_, T>, time: f64) -> bool {
        let tau = end.tau.abs();
        let mut has_suspect = false;
        self.probe.clear();
        let rows = end.residual.entries().iter().zip(end.mismatch.entries()).zip(end.weights.entries());
        for (row, ((&residual, &mismatch), &weight)) in rows.enumerate() {
            let size = larger_part(residual);
            if tau * size > SUSPECT_SHARE * larger_part(mismatch)
                && time * size * weight > 1.0
                && tau * larger_part(end.jacobian[(row, row)]) > LEAST_STIFFNESS
            {
                self.probe.entries_mut()[row] = residual.times(end.h.signum() / (size * weight));
                has_suspect = true;
            }
        }
        has_suspect
    }
}
