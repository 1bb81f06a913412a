//! The solution within the last step.
//!
//! It is the step's own Ŷ + e, with the correction spread over the step. The polynomial through the states up to the new one has
//! already taken in e(1) and the correction. So what is left to add is e(θ), less that polynomial's share of e(1).

use super::adams::{Adams, AdamsStep, PhiSource};
use super::long_step::{Demand, LongStep};
use super::vector::Vector;
use crate::error::Result;
use crate::scalar::Scalar;

/// The storage for the solution between the ends of a step.
#[derive(Clone, Debug, Default)]
pub(super) struct DenseOutput<T: Scalar> {
    part_of_long_step: LongStep<T>,
    pub result: Vector<T>,
}

impl<T: Scalar> DenseOutput<T> {
    /// Sets `result` to the solution at `offset` from the end of `step`.
    pub fn evaluate(&mut self, adams: &mut Adams<T>, step: AdamsStep, offset: f64) -> Result<()> {
        let Adams { history, y, departure, scratch, .. } = adams;
        let theta = (1.0 + offset / step.h).max(0.0);
        let share: f64 = (1..=step.points).map(|i| 1.0 + offset / step.h / history.age(i, step.h)).product();
        match adams.source {
            PhiSource::Series => scratch.set(&adams.series.sum(theta)),
            PhiSource::Plan => {
                let demand = Demand {
                    jacobian: &adams.jacobian,
                    h: theta * step.h,
                    weights: &adams.weights,
                    series_steps: f64::INFINITY,
                };
                self.part_of_long_step.load_part(&adams.long_step, theta)?;
                self.part_of_long_step.evaluate(demand, scratch)?;
            }
        }
        let of_departure = [(1.0, &*scratch), (-share, departure)];
        self.result
            .mix(of_departure.into_iter().chain(history.state_change(step.points + 1, offset)).chain([(1.0, &*y)]));
        if adams.is_non_negative {
            self.result.raise_to_zero(scratch, &adams.weights);
        }
        Ok(())
    }
}
