//! What the error estimate cannot see: how F depends on the time between the ends of a step.
//!
//! The lookout evaluates F at later times and at the current state.

use super::adams::Adams;
use super::equation::Equation;
use crate::error::Result;
use crate::number::Arithmetic;
use crate::scalar::Scalar;

/// F is evaluated at least this many times over the whole interval, so that long steps do not miss a pulse. Tuned.
const SAMPLES: f64 = 50.0;
/// Once F has depended on the time, its pauses are sampled as finely as this many times over the whole interval. Tuned.
const SAMPLES_OF_PAUSES: f64 = 1000.0;
/// Samples are this share of their longest allowed distance apart. No simple fraction is near it, so they do not line up with a
/// period that divides the interval. Derived: it is 2·(√2 − 1).
const UNEVEN_SHARE: f64 = 0.828_427_124_746_190_1;
/// A change in F is plain to the error estimate if, over the step, it moves the state by this many times the tolerance. Tuned.
const PLAIN_CHANGE: f64 = 10.0;
/// While F seems not to depend on the time, that is tested again once the steps have grown by this factor. Tuned.
const GROWTH_BETWEEN_TESTS: f64 = 2.0;
/// Such a test takes at least so many samples. Tuned.
const SAMPLES_OF_LONGER_STEP: f64 = 4.0;
/// F is abrupt if its second difference in time passes this share of the first. Tuned.
const ABRUPT_BEND: f64 = 0.25;
/// An abrupt change in F matters if it would move the state by this share of the tolerance. Tuned.
const LEAST_ABRUPT_ERROR: f64 = 0.5;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lookout {
    /// The length of the whole interval.
    span: f64,
    has_seen_dependence: bool,
    /// The length of the last step that was tested for a dependence on the time.
    tested_length: f64,
}

impl Lookout {
    pub fn new(span: f64) -> Self {
        Self { span: span.abs(), ..Self::default() }
    }

    /// The longest step while F depends on the time.
    pub fn longest_step(&self) -> f64 {
        UNEVEN_SHARE * self.span / SAMPLES
    }

    /// Has the next step tested, since a change in the forcing may have caused the rejection.
    pub fn note_rejection(&mut self) {
        self.tested_length = 0.0;
    }

    /// The length of a step of `h`. It is cut short where F changes, unless the error estimate will see a change at its end.
    pub fn safe_length<T: Scalar>(
        &mut self,
        equation: &mut Equation<'_, T>,
        adams: &mut Adams<T>,
        t: f64,
        h: f64,
    ) -> f64 {
        let longest = self.longest_step();
        let spacing = longest * SAMPLES / SAMPLES_OF_PAUSES;
        let later = |offset: f64| t + offset.copysign(h);
        let mut length = h.abs();
        if self.has_seen_dependence {
            let capped = length.min(longest);
            if length <= spacing || capped * change_at(equation, adams, later(capped)) > PLAIN_CHANGE {
                return capped;
            }
        } else {
            let Some(coarse_spacing) = self.spacing_of_test(length) else { return length };
            let mut offsets = samples(coarse_spacing.max(spacing), length);
            let Some(offset) = offsets.find(|&offset| change_at(equation, adams, later(offset)) != 0.0) else {
                return length;
            };
            self.has_seen_dependence = true;
            length = offset;
        }
        let mut offsets = samples(spacing, length);
        offsets.find(|&offset| offset * change_at(equation, adams, later(offset)) > 1.0).unwrap_or(length)
    }

    /// How far apart the samples of a step are while F seems not to depend on the time, or `None` if it needs none.
    fn spacing_of_test(&mut self, length: f64) -> Option<f64> {
        let longest = self.longest_step();
        if length <= GROWTH_BETWEEN_TESTS * self.tested_length {
            return (length > longest).then_some(longest);
        }
        self.tested_length = length;
        Some(longest.min(length / SAMPLES_OF_LONGER_STEP))
    }
}

/// The multiples of `spacing` below `length`, and then `length`.
fn samples(spacing: f64, length: f64) -> impl Iterator<Item = f64> {
    let multiples = (1..).map(move |count| f64::from(count) * spacing);
    multiples.take_while(move |&offset| 0.0 < offset && offset < length).chain([length])
}

/// The weighted norm of F at the time `t`, less its current value. It is infinite if F fails there.
fn change_at<T: Scalar>(equation: &mut Equation<'_, T>, adams: &mut Adams<T>, t: f64) -> f64 {
    if equation.evaluate(t.into(), &adams.y, &mut adams.scratch).is_err() {
        return f64::INFINITY;
    }
    adams.scratch.add(-1.0, &adams.f);
    adams.scratch.weighted_norm(&adams.weights)
}

/// Whether F has a jump, a kink or a pole that matters within two steps of `h` from the time `t`.
pub(super) fn is_abrupt<T: Scalar>(
    equation: &mut Equation<'_, T>,
    adams: &mut Adams<T>,
    t: f64,
    h: f64,
) -> Result<bool> {
    let Adams { y, weights, scratch, second_scratch, departure, .. } = adams;
    let mut slope_after = |steps: f64, slope: &mut _| equation.evaluate((t + steps * h).into(), y, slope);
    slope_after(0.0, scratch)?;
    slope_after(2.0, second_scratch)?;
    departure.mix([(h, &*second_scratch), (-h, scratch)]);
    let first_difference = departure.weighted_norm(weights);
    slope_after(1.0, second_scratch)?;
    let halfway_error = departure.entries_mut().iter_mut().zip(second_scratch.entries()).zip(scratch.entries());
    halfway_error.for_each(|((change, &middle), &first)| *change -= (middle - first).times(2.0 * h));
    Ok(first_difference > LEAST_ABRUPT_ERROR && departure.weighted_norm(weights) > ABRUPT_BEND * first_difference)
}
