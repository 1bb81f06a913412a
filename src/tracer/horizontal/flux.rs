//! The content that crosses one edge, as a weighted sum of the columns around it.

use super::Fields;
use super::curvature::{TERMS, Term};
use crate::simd::{Eight, Isa, LANES, Lane, vectorized};
use crate::tracer::step::lines::Lanes;
use std::ops::Range;

/// The lanes of a block that is read level by level, and those whose weights a larger one works out at a time.
const SMALL_BLOCK: usize = 96;
const TILE: usize = 16;

/// The flux through one edge, in the direction of one of its columns.
pub(super) struct Flux<'a> {
    pub sign: f64,
    pub levels: Range<usize>,
    /// The levels at which the whole third-order stencil is wet. The others use the edge's two columns alone.
    pub inner: Range<usize>,
    /// The edge's row and all after it, like `diffusivity_field`.
    pub transport: &'a [f64],
    /// The weight of |transport| outside `inner`, and β inside it.
    pub upwinding: [f64; 2],
    pub diffusivity: f64,
    pub diffusivity_field: Option<&'a [f64]>,
    /// Twice the length over the distance.
    pub aspect: f64,
}

/// One lane of a row, with zeros outside `levels`.
#[inline(always)]
fn masked<S: Isa>(isa: S, rows: &[f64], levels: &Range<usize>, lane: usize) -> Eight<S> {
    let rest = &rows[lane * LANES..];
    let values = match rest.first_chunk() {
        Some(&values) => isa.eight(values),
        None => isa.eight(padded(rest)),
    };
    if levels.start <= lane * LANES && (lane + 1) * LANES <= levels.end {
        return values;
    }
    isa.eight(mask(levels.end.saturating_sub(lane * LANES))).if_above(
        mask(levels.start.saturating_sub(lane * LANES)),
        values,
        0.0,
    )
}

#[cold]
fn padded(rest: &[f64]) -> Lane<f64> {
    std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0.0))
}

/// Ones in the first `count` places.
#[inline(always)]
fn mask(count: usize) -> Lane<f64> {
    static STEP: [[f64; LANES]; 2] = [[1.0; LANES], [0.0; LANES]];
    STEP.as_flattened()[LANES - count.min(LANES)..].as_chunks().0[0]
}

impl Flux<'_> {
    /// Adds the flux in each of the `stages`.
    #[inline]
    pub fn add_all<const STAGES: usize>(
        &self,
        stages: [&Fields<'_>; STAGES],
        columns: [usize; 2],
        stencil: &[Term],
        inflow: &mut Lanes,
    ) {
        if self.inner.is_empty() {
            return self.add(stages, &columns.map(|column| Term { column, even: 0.0, odd: 0.0 }), true, inflow);
        }
        for (position, terms) in stencil.as_chunks::<TERMS>().0.iter().enumerate() {
            self.add(stages, terms, position == 0, inflow);
        }
    }

    /// Adds the advection by `terms`. If they lead the stencil, it adds the rest of the flux too.
    #[inline]
    fn add<const STAGES: usize, const N: usize>(
        &self,
        stages: [&Fields<'_>; STAGES],
        terms: &[Term; N],
        leads: bool,
        inflow: &mut Lanes,
    ) {
        let (line, len) = (stages[0].shape.line, inflow.len());
        let lanes = self.levels.start / LANES..self.levels.end.div_ceil(LANES);
        if len <= SMALL_BLOCK {
            return vectorized!(isa => {
                let tracers = blocks(stages, terms, len);
                for lane in lanes {
                    let (weights, mut cell) = (self.weights(isa, stages, terms, leads, lane), lane);
                    while cell < len {
                        add_weighted(isa, &weights, &tracers, cell, &mut inflow[..len]);
                        cell += line;
                    }
                }
            });
        }
        // A large block is read in the order in which it is stored, which the processor can prefetch.
        vectorized!(isa => {
            let tracers = blocks(stages, terms, len);
            let mut weights = [[[isa.eight(0.0); N]; STAGES]; TILE];
            for first in lanes.clone().step_by(TILE) {
                let weights = &mut weights[..TILE.min(lanes.end - first)];
                for (lane, weights) in (first..).zip(weights.iter_mut()) {
                    *weights = self.weights(isa, stages, terms, leads, lane);
                }
                for start in (first..len).step_by(line) {
                    for (cell, weights) in (start..len).zip(&*weights) {
                        add_weighted(isa, weights, &tracers, cell, &mut inflow[..len]);
                    }
                }
            }
        });
    }

    /// The weight of each term's column in one lane of the flux.
    #[inline(always)]
    fn weights<S: Isa, const STAGES: usize, const N: usize>(
        &self,
        isa: S,
        stages: [&Fields<'_>; STAGES],
        terms: &[Term; N],
        leads: bool,
        lane: usize,
    ) -> [[Eight<S>; N]; STAGES] {
        let mut inner = isa.eight(0.0);
        let mut advection = [inner; N];
        if N > 2 {
            inner = masked(isa, self.transport, &self.inner, lane);
            let [even, odd] = [inner * self.sign, inner.abs() * (self.sign * self.upwinding[1])];
            for term in 0..N {
                advection[term] = even.mul_add(terms[term].even, odd * terms[term].odd);
            }
        }
        let mut weights = [advection; STAGES];
        if !leads {
            return weights;
        }
        let outer = masked(isa, self.transport, &self.levels, lane) - inner;
        let diffusivity = match self.diffusivity_field {
            Some(field) => masked(isa, field, &self.levels, lane),
            None => isa.eight(self.diffusivity),
        };
        for stage in 0..STAGES {
            // With the harmonic mean, a thin cell beside a thick one needs at most twice as short a step.
            let (thickness, row) = stages[stage].thickness;
            let height = isa
                .eight(thickness[terms[0].column * row + lane])
                .harmonic_half(thickness[terms[1].column * row + lane]);
            let mixing = (diffusivity * self.aspect).mul_add(height, outer.abs() * self.upwinding[0]);
            weights[stage][0] = outer.mul_add(0.5, mixing).mul_add(self.sign, advection[0]);
            weights[stage][1] = outer.mul_add(0.5, -mixing).mul_add(self.sign, advection[1]);
        }
        weights
    }
}

#[inline(always)]
fn add_weighted<S: Isa, const STAGES: usize, const N: usize>(
    isa: S,
    weights: &[[Eight<S>; N]; STAGES],
    tracers: &[[&Lanes; N]; STAGES],
    cell: usize,
    inflow: &mut Lanes,
) {
    let mut sum = isa.eight(inflow[cell]);
    for stage in 0..STAGES {
        for term in 0..N {
            sum = weights[stage][term].mul_add(tracers[stage][term][cell], sum);
        }
    }
    inflow[cell] = sum.lane();
}

#[inline(always)]
fn blocks<'a, const STAGES: usize, const N: usize>(
    stages: [&Fields<'a>; STAGES],
    terms: &[Term; N],
    len: usize,
) -> [[&'a Lanes; N]; STAGES] {
    let mut blocks = [[&[][..]; N]; STAGES];
    for stage in 0..STAGES {
        let (tracers, row) = stages[stage].tracers;
        for term in 0..N {
            blocks[stage][term] = &tracers[terms[term].column * row..][..len];
        }
    }
    blocks
}
