//! What the error estimate cannot see: how F depends on the state between the ends of a step.
//!
//! Where F is almost linear, one step can move the state a long way. It could then leap over a narrow feature of F, such as a
//! freezing point. So F is sampled on the chord from the old state to the new one. Third differences of the samples show such a
//! feature, and hide the linear and quadratic terms that the step has accounted for.

use super::clock::Instant;
use super::equation::Equation;
use super::series::Series;
use super::vector::{Sum, Vector};
use crate::error::Result;
use crate::scalar::Scalar;

/// A chord is cut into no more intervals than this. Tuned.
const MOST_INTERVALS: f64 = 50.0;
/// The fewest samples that have a third difference. Derived.
const FEWEST_SAMPLES: usize = 4;
/// A third difference shows a feature if it would move the state by this many times the tolerance. Tuned.
const PLAIN_FEATURE: f64 = 10.0;

/// The line from a state to the next one.
#[derive(Clone, Copy)]
pub(super) struct Chord<'a, T: Scalar> {
    pub start: &'a Vector<T>,
    pub change: &'a Vector<T>,
    pub weights: &'a Vector<f64>,
    /// The time at which F is sampled.
    pub time: Instant,
    /// The time over which a difference in F acts on the state.
    pub duration: f64,
}

impl<T: Scalar> Chord<'_, T> {
    /// More digits call for finer samples. With this cube root, the third differences of a smooth F are near the tolerance.
    fn intervals(&self) -> usize {
        self.change.weighted_norm(self.weights).cbrt().min(MOST_INTERVALS) as usize
    }
}

/// The storage for sampling F on a chord.
#[derive(Clone, Debug, Default)]
pub(super) struct ChordSampler<T: Scalar> {
    state: Vector<T>,
    /// The latest samples, from the newest to the oldest.
    samples: [Vector<T>; FEWEST_SAMPLES],
    difference: Vector<T>,
}

impl<T: Scalar> ChordSampler<T> {
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.samples.iter_mut().chain([&mut self.state, &mut self.difference]).try_for_each(|vector| vector.reset(n))
    }

    /// Whether F has a feature on the `chord` that matters, even after the `series` has damped its stiff modes.
    pub fn finds_feature(
        &mut self,
        equation: &mut Equation<'_, T>,
        chord: Chord<'_, T>,
        series: &mut Series<T>,
    ) -> Result<bool> {
        let intervals = chord.intervals();
        if intervals < FEWEST_SAMPLES {
            return Ok(false);
        }
        let limit = PLAIN_FEATURE / chord.duration.abs();
        for index in 0..=intervals {
            self.state.mix([(index as f64 / intervals as f64, chord.change), (1.0, chord.start)]);
            self.samples.rotate_right(1);
            // The solution does not follow the chord, so F need not be defined there.
            if equation.evaluate_freely(chord.time, &self.state, &mut self.samples[0]).is_err() {
                return Ok(false);
            }
            if index + 1 < FEWEST_SAMPLES {
                continue;
            }
            self.difference.mix([1.0, -3.0, 3.0, -1.0].into_iter().zip(&self.samples));
            if self.difference.weighted_norm(chord.weights) > limit
                && series.damped_norm(&Sum::of([(1.0, &self.difference)]), chord.weights)? > limit
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
