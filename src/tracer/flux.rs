//! The content that crosses one edge, as a weighted sum of the columns around it.

use super::Fields;
use super::curvature::Term;
use crate::kernels::{Eight, Isa, LANES, Lane};
use std::ops::Range;

/// The lanes whose weights are worked out before the tracers pass.
const TILE: usize = 16;

/// The flux through one edge, in the direction of one of its columns.
pub(super) struct Flux<'a> {
    pub fields: &'a Fields<'a>,
    pub sign: f64,
    pub levels: Range<usize>,
    /// The levels at which the whole third-order stencil is wet. The others use the edge's two columns alone.
    pub inner: Range<usize>,
    pub transport: &'a [f64],
    /// The weight of |transport| outside `inner`, and β inside it.
    pub upwinding: [f64; 2],
    pub diffusivity: f64,
    pub diffusivity_field: Option<&'a [f64]>,
    /// Twice the length over the distance.
    pub aspect: f64,
}

/// One lane of a line, with zeros outside `levels`, where the line is not read.
#[inline(always)]
fn masked(line: &[f64], levels: &Range<usize>, lane: usize) -> Lane<f64> {
    let start = lane * LANES;
    if levels.start <= start && start + LANES <= levels.end {
        return line.as_chunks().0[lane];
    }
    let mut values = [0.0; LANES];
    for (level, value) in (start..).zip(&mut values) {
        *value = if levels.contains(&level) { line[level] } else { 0.0 };
    }
    values
}

impl Flux<'_> {
    #[inline(always)]
    pub fn add_all<S: Isa>(&self, isa: S, columns: [usize; 2], stencil: &[Term], inflow: &mut [Lane<f64>]) {
        if self.inner.is_empty() {
            return self.add(isa, columns.map(|column| Term { column, even: 0.0, odd: 0.0 }), true, inflow);
        }
        for (position, terms) in stencil.chunks(4).enumerate() {
            let unused = Term { even: 0.0, odd: 0.0, ..terms[0] };
            self.add::<S, 4>(
                isa,
                std::array::from_fn(|slot| *terms.get(slot).unwrap_or(&unused)),
                position == 0,
                inflow,
            );
        }
    }

    /// Adds the advection by `terms`. If they lead the stencil, it adds the rest of the flux too.
    #[inline(always)]
    fn add<S: Isa, const N: usize>(&self, isa: S, terms: [Term; N], leads: bool, inflow: &mut [Lane<f64>]) {
        let (stride, lanes) =
            (self.fields.grid.stride() / LANES, self.levels.start / LANES..self.levels.end.div_ceil(LANES));
        let (mut tracers, mut thickness) = ([&[][..]; N], [&[][..]; 2]);
        for (tracers, term) in tracers.iter_mut().zip(terms) {
            *tracers = &self.fields.tracers(term.column).as_chunks::<LANES>().0[..inflow.len()];
        }
        for (thickness, term) in thickness.iter_mut().zip(terms) {
            *thickness = self.fields.thickness(term.column).as_chunks::<LANES>().0;
        }
        let thickness = leads.then_some(thickness);
        if inflow.len() == stride {
            for lane in lanes {
                add_weighted(isa, &self.weights(isa, &terms, thickness, lane), &tracers, lane, &mut inflow[lane]);
            }
            return;
        }
        // Many tracers are read in the order in which they are stored, which the processor can prefetch.
        let mut weights = [[isa.eight(0.0); N]; TILE];
        for first in lanes.clone().step_by(TILE) {
            let weights = &mut weights[..TILE.min(lanes.end - first)];
            for (lane, weights) in (first..).zip(weights.iter_mut()) {
                *weights = self.weights(isa, &terms, thickness, lane);
            }
            for start in (first..inflow.len()).step_by(stride) {
                let (inflow, mut lines) = (&mut inflow[start..][..weights.len()], tracers);
                lines.iter_mut().for_each(|line| *line = &line[start..][..weights.len()]);
                for lane in 0..weights.len() {
                    add_weighted(isa, &weights[lane], &lines, lane, &mut inflow[lane]);
                }
            }
        }
    }

    /// The weight of each term's column in one lane of the flux. With the `thickness` of the edge's own two columns,
    /// they include all but the third-order advection.
    #[inline(always)]
    fn weights<S: Isa, const N: usize>(
        &self,
        isa: S,
        terms: &[Term; N],
        thickness: Option<[&[Lane<f64>]; 2]>,
        lane: usize,
    ) -> [Eight<S>; N] {
        let (mut weights, mut inner) = ([isa.eight(0.0); N], isa.eight(0.0));
        if N > 2 {
            inner = isa.eight(masked(self.transport, &self.inner, lane));
            for (weight, term) in weights.iter_mut().zip(terms) {
                *weight = inner * (self.sign * term.even) + inner.abs() * (self.sign * self.upwinding[1] * term.odd);
            }
        }
        let Some([first, second]) = thickness else { return weights };
        let outer = isa.eight(masked(self.transport, &self.levels, lane)) - inner;
        let diffusivity = match self.diffusivity_field {
            Some(field) => isa.eight(masked(field, &self.levels, lane)),
            None => isa.eight(self.diffusivity),
        };
        // With the harmonic mean, a thin cell beside a thick one needs no shorter step.
        let (first, second) = (isa.eight(first[lane]), isa.eight(second[lane]));
        let height = first * (second / (first + second).larger(f64::MIN_POSITIVE));
        let mixing = diffusivity * self.aspect * height + outer.abs() * self.upwinding[0];
        weights[0] = weights[0] + (outer * 0.5 + mixing) * self.sign;
        weights[1] = weights[1] + (outer * 0.5 - mixing) * self.sign;
        weights
    }
}

#[inline(always)]
fn add_weighted<S: Isa, const N: usize>(
    isa: S,
    weights: &[Eight<S>; N],
    lines: &[&[Lane<f64>]; N],
    lane: usize,
    inflow: &mut Lane<f64>,
) {
    let mut sum = isa.eight(*inflow);
    for term in 0..N {
        sum = sum + weights[term] * lines[term][lane];
    }
    *inflow = sum.lane();
}
