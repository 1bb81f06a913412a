//! Lines of values along a column: copying them to and from the caller's arrays, and checking them.
//!
//! A line has a value for each level, padded with zeros to whole lanes. A block has a line for each tracer.

use crate::error::{Error, Result};
use crate::simd::{Isa, LANES, Lane, vectorized};
use ndarray::{ArrayView1, ArrayView2, ArrayViewMut1, ArrayViewMut2};
use std::ops::Range;

pub type Lanes = [Lane<f64>];

/// Copies `levels` from the caller's array.
#[inline]
pub fn read(source: ArrayView1<'_, f64>, levels: Range<usize>, line: &mut Lanes) {
    let target = &mut line.as_flattened_mut()[levels.clone()];
    match source.as_slice() {
        Some(source) => target.copy_from_slice(&source[levels]),
        None => target.iter_mut().zip(levels).for_each(|(value, level)| *value = source[level]),
    }
}

/// Copies `levels` to the caller's array.
#[inline]
pub fn write(line: &Lanes, mut target: ArrayViewMut1<'_, f64>, levels: Range<usize>) {
    let source = &line.as_flattened()[levels.clone()];
    match target.as_slice_mut() {
        Some(target) => target[levels].copy_from_slice(source),
        None => source.iter().zip(levels).for_each(|(&value, level)| target[level] = value),
    }
}

pub fn read_block(source: ArrayView2<'_, f64>, levels: &Range<usize>, block: &mut Lanes) {
    let lines = block.chunks_exact_mut(source.ncols().div_ceil(LANES));
    source.outer_iter().zip(lines).for_each(|(values, line)| read(values, levels.clone(), line));
}

pub fn write_block(block: &Lanes, mut target: ArrayViewMut2<'_, f64>, levels: &Range<usize>) {
    let lines = block.chunks_exact(target.ncols().div_ceil(LANES));
    target.outer_iter_mut().zip(lines).for_each(|(values, line)| write(line, values, levels.clone()));
}

pub fn total(lanes: &Lanes) -> f64 {
    vectorized!(isa => isa.total(lanes).sum())
}

/// sums += factor·terms
pub fn add_scaled(sums: &mut Lanes, factor: f64, terms: &Lanes) {
    vectorized!(isa => for (sum, &term) in sums.iter_mut().zip(terms) {
        *sum = isa.eight(term).mul_add(factor, *sum).lane();
    });
}

/// The closed range that a quantity must lie in, and how to say so.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub lowest: f64,
    pub highest: f64,
    pub expected: &'static str,
}

pub const FINITE: Rule = Rule { lowest: f64::MIN, highest: f64::MAX, expected: "finite" };
pub const POSITIVE: Rule = Rule { lowest: f64::MIN_POSITIVE, highest: f64::MAX, expected: "positive and finite" };
pub const NON_NEGATIVE: Rule = Rule { lowest: 0.0, highest: f64::MAX, expected: "at least 0 and finite" };

/// Where a run of values starts.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub column: usize,
    pub level: usize,
    pub tracer: Option<usize>,
}

impl Place {
    pub fn check(self, what: &'static str, values: &[f64], rule: Rule) -> Result<()> {
        // Without an early exit the common case is vectorised.
        if values.iter().fold(true, |holds, &value| holds & (value >= rule.lowest) & (value <= rule.highest)) {
            return Ok(());
        }
        let Self { column, tracer, .. } = self;
        let broken = (self.level..).zip(values).find(|(_, value)| !(rule.lowest..=rule.highest).contains(value));
        broken.map_or(Ok(()), |(level, &value)| {
            Err(Error::InvalidCell { what, column, level, tracer, value, expected: rule.expected })
        })
    }
}
