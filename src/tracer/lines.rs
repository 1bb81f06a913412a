//! Lines of values along a column: copying them to and from the caller's arrays, and checking them.

use crate::error::{Error, Result};
use ndarray::{ArrayView1, ArrayViewMut1};
use std::ops::Range;

/// Copies `levels` from the caller's array.
#[inline(always)]
pub(super) fn read(source: ArrayView1<'_, f64>, levels: Range<usize>, target: &mut [f64]) {
    match source.as_slice() {
        Some(source) => target[levels.clone()].copy_from_slice(&source[levels]),
        None => levels.for_each(|level| target[level] = source[level]),
    }
}

/// Copies `levels` to the caller's array.
#[inline(always)]
pub(super) fn write(source: &[f64], mut target: ArrayViewMut1<'_, f64>, levels: Range<usize>) {
    match target.as_slice_mut() {
        Some(target) => target[levels.clone()].copy_from_slice(&source[levels]),
        None => levels.for_each(|level| target[level] = source[level]),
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
