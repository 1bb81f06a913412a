//! Small loops along one column, written so that they vectorise.

use crate::error::{Error, Result};
use crate::kernels::LANES;
use ndarray::{ArrayView1, ArrayViewMut1};
use std::ops::Range;

/// Σ a·b, summed in an order that does not depend on the processor.
#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_lanes, a_tail), (b_lanes, b_tail)) = (a.as_chunks::<LANES>(), b[..a.len()].as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_lanes.iter().zip(b_lanes) {
        for i in 0..LANES {
            sums[i] += a[i] * b[i];
        }
    }
    let tail: f64 = a_tail.iter().zip(b_tail).map(|(a, b)| a * b).sum();
    ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7])) + tail
}

/// The larger value, in the one instruction that `f64::max` is not.
#[inline(always)]
pub(super) fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
pub(super) fn smaller(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
pub(super) fn read(source: ArrayView1<'_, f64>, levels: Range<usize>, target: &mut [f64]) {
    match source.as_slice() {
        Some(source) => target.copy_from_slice(&source[levels]),
        None => target.iter_mut().zip(levels).for_each(|(target, level)| *target = source[level]),
    }
}

#[inline(always)]
pub(super) fn write(source: &[f64], mut target: ArrayViewMut1<'_, f64>, levels: Range<usize>) {
    match target.as_slice_mut() {
        Some(target) => target[levels].copy_from_slice(source),
        None => source.iter().zip(levels).for_each(|(&source, level)| target[level] = source),
    }
}

/// The closed range that a quantity must lie in, and how to say so.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rule {
    pub lowest: f64,
    pub highest: f64,
    pub expected: &'static str,
}

pub(super) const FINITE: Rule = Rule { lowest: f64::MIN, highest: f64::MAX, expected: "finite" };
pub(super) const POSITIVE: Rule =
    Rule { lowest: f64::MIN_POSITIVE, highest: f64::MAX, expected: "positive and finite" };
pub(super) const NON_NEGATIVE: Rule = Rule { lowest: 0.0, highest: f64::MAX, expected: "at least 0 and finite" };

/// Where a line of values starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub column: usize,
    pub level: usize,
    pub tracer: Option<usize>,
}

impl Place {
    pub fn new(column: usize, level: usize) -> Self {
        Self { column, level, tracer: None }
    }

    pub fn of(self, tracer: usize) -> Self {
        Self { tracer: Some(tracer), ..self }
    }

    #[inline(always)]
    pub fn check(self, what: &'static str, values: &[f64], rule: Rule) -> Result<()> {
        // Without an early exit the common case vectorises.
        let all_hold =
            values.iter().fold(true, |holds, &value| holds & (value >= rule.lowest) & (value <= rule.highest));
        if all_hold { Ok(()) } else { self.locate(what, values, rule) }
    }

    #[cold]
    fn locate(self, what: &'static str, values: &[f64], rule: Rule) -> Result<()> {
        let Self { column, tracer, .. } = self;
        let broken = (self.level..).zip(values).find(|(_, value)| !(rule.lowest..=rule.highest).contains(value));
        broken.map_or(Ok(()), |(level, &value)| {
            Err(Error::InvalidCell { what, column, level, tracer, value, expected: rule.expected })
        })
    }
}
