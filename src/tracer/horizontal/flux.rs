//! The content that crosses one edge, as a weighted sum of the columns around it.

use super::curvature::{TERMS, Term};
use super::{Face, Fields};
use crate::simd::{Eight, Isa, LANES, Lane, vectorized};
use crate::tracer::step::lines::Lanes;
use std::ops::Range;

/// The flux through one edge, in the direction of one of its columns.
pub(super) struct Flux<'a> {
    pub face: &'a Face,
    pub sign: f64,
    /// The levels at which the whole third-order stencil is wet. The others use the edge's two columns alone.
    pub inner: Range<usize>,
    /// The edge's row and all after it, like `diffusivity_field`.
    pub transport: &'a [f64],
    /// The weight of |transport| outside `inner`, and β inside it.
    pub outer_upwinding: f64,
    pub inner_upwinding: f64,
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
    /// Adds the flux to a block. The `stencil` counts only on the inner levels.
    #[inline]
    pub fn add_all(&self, fields: &Fields<'_>, stencil: &[Term], inflow: &mut Lanes) {
        if self.inner.is_empty() {
            let &Face { column, neighbour, .. } = self.face;
            let columns = if self.sign > 0.0 { [neighbour, column] } else { [column, neighbour] };
            return self.add(fields, &columns.map(|column| Term { column, even: 0.0, odd: 0.0 }), true, inflow);
        }
        for (position, terms) in stencil.as_chunks::<TERMS>().0.iter().enumerate() {
            self.add(fields, terms, position == 0, inflow);
        }
    }

    /// Adds the advection by `terms`. If they lead the stencil, this adds the rest of the flux too.
    #[inline]
    fn add<const N: usize>(&self, fields: &Fields<'_>, terms: &[Term; N], leads: bool, inflow: &mut Lanes) {
        let line = fields.shape.line;
        vectorized!(isa => {
            let mut blocks = [&[][..]; N];
            for term in 0..N {
                blocks[term] = &fields.tracer_lanes(terms[term].column)[..inflow.len()];
            }
            for lane in self.face.lanes() {
                let weights = self.weights(isa, fields, terms, leads, lane);
                let mut cell = lane;
                while cell < inflow.len() {
                    let mut sum = isa.eight(inflow[cell]);
                    for term in 0..N {
                        sum = weights[term].mul_add(blocks[term][cell], sum);
                    }
                    inflow[cell] = sum.lane();
                    cell += line;
                }
            }
        });
    }

    /// The weight of each term's column in one lane of the flux.
    #[inline(always)]
    fn weights<S: Isa, const N: usize>(
        &self,
        isa: S,
        fields: &Fields<'_>,
        terms: &[Term; N],
        leads: bool,
        lane: usize,
    ) -> [Eight<S>; N] {
        let mut inner = isa.eight(0.0);
        let mut weights = [inner; N];
        if N > 2 {
            inner = masked(isa, self.transport, &self.inner, lane);
            let even = inner * self.sign;
            let odd = inner.abs() * (self.sign * self.inner_upwinding);
            for term in 0..N {
                weights[term] = even.mul_add(terms[term].even, odd * terms[term].odd);
            }
        }
        if leads {
            let outer = masked(isa, self.transport, &self.face.levels, lane) - inner;
            let diffusivity = match self.diffusivity_field {
                Some(field) => masked(isa, field, &self.face.levels, lane),
                None => isa.eight(self.diffusivity),
            };
            // With the harmonic mean, a thin cell beside a thick one needs at most twice as short a step.
            let first = isa.eight(fields.thickness_lanes(terms[0].column)[lane]);
            let height = first.harmonic_half(fields.thickness_lanes(terms[1].column)[lane]);
            let mixing = (diffusivity * self.aspect).mul_add(height, outer.abs() * self.outer_upwinding);
            weights[0] = outer.mul_add(0.5, mixing).mul_add(self.sign, weights[0]);
            weights[1] = outer.mul_add(0.5, -mixing).mul_add(self.sign, weights[1]);
        }
        weights
    }
}
