//! Finite-volume advection and diffusion between the columns of a [`Mesh`].

use super::curvature::Term;
use super::lines::{NON_NEGATIVE, Place};
use super::{Advection, Face, Fields, Grid, Horizontal, Mesh};
use crate::error::{Error, Result, check_shape};
use crate::kernels::{LANES, Lane, vectorized};
use ndarray::{ArrayRef2, CowArray, Ix2};
use std::ops::Range;

/// The horizontal terms of one step. Making one is free if its arrays are in standard layout; others are copied.
#[derive(Clone, Debug)]
#[must_use]
pub struct FiniteVolume<'a> {
    mesh: &'a Mesh,
    transport: CowArray<'a, f64, Ix2>,
    advection: Advection,
    upwinding: f64,
    diffusivity: f64,
    diffusivity_field: Option<CowArray<'a, f64, Ix2>>,
}

impl<'a> FiniteVolume<'a> {
    /// Advection without diffusion. `transport[[edge, level]]` is the volume that crosses the edge in
    /// unit time (velocity × thickness × length). It is read only where both columns are wet.
    pub fn new(mesh: &'a Mesh, transport: &'a ArrayRef2<f64>, advection: Advection) -> Self {
        Self {
            mesh,
            transport: transport.as_standard_layout(),
            advection,
            upwinding: 1.0,
            diffusivity: 0.0,
            diffusivity_field: None,
        }
    }

    /// Adds diffusion with one diffusivity everywhere. It is explicit: on a square mesh 4·κ·Δt/Δx² must stay below 1.
    pub fn diffusivity(mut self, diffusivity: f64) -> Self {
        (self.diffusivity, self.diffusivity_field) = (diffusivity, None);
        self
    }

    /// Adds diffusion with a diffusivity for each (edge, level), in place of a uniform one.
    pub fn diffusivity_field(mut self, diffusivity: &'a ArrayRef2<f64>) -> Self {
        (self.diffusivity, self.diffusivity_field) = (0.0, Some(diffusivity.as_standard_layout()));
        self
    }

    /// The share β of upwinding in third-order advection, from 0 to 1. The default is 1; MPAS uses 0.25.
    pub fn upwinding(mut self, share: f64) -> Self {
        self.upwinding = share;
        self
    }
}

#[inline(always)]
fn row<'a>(array: &'a CowArray<'_, f64, Ix2>, edge: usize) -> &'a [f64] {
    &array.as_slice().unwrap_or_default()[edge * array.ncols()..][..array.ncols()]
}

impl Horizontal for FiniteVolume<'_> {
    fn check(&self, grid: &Grid) -> Result<()> {
        let shape = [self.mesh.edges().len(), grid.levels()];
        check_shape("the mesh (columns)", &[self.mesh.columns()], &[grid.columns()])?;
        check_shape("the transport (edges, levels)", self.transport.shape(), &shape)?;
        self.diffusivity_field
            .iter()
            .try_for_each(|field| check_shape("the horizontal diffusivity (edges, levels)", field.shape(), &shape))?;
        if !(0.0..f64::INFINITY).contains(&self.diffusivity) {
            return Err(Error::invalid("the horizontal diffusivity", self.diffusivity, NON_NEGATIVE.expected));
        }
        if !(0.0..=1.0).contains(&self.upwinding) {
            return Err(Error::invalid("upwinding", self.upwinding, "from 0 to 1"));
        }
        if self.advection == Advection::ThirdOrder && !self.mesh.has_stencils() {
            return Err(Error::invalid(
                "the horizontal advection",
                "third order",
                "of lower order unless every edge has angles",
            ));
        }
        Ok(())
    }

    fn halo_width(&self) -> usize {
        if self.advection == Advection::ThirdOrder { 2 } else { 1 }
    }

    fn neighbours(&self, column: usize) -> &[usize] {
        self.mesh.neighbours(column)
    }

    fn volume_inflow(&self, face: &Face, inflow: &mut [f64]) -> Result<()> {
        let edge = self.mesh.edge_of(face.column, face.index);
        let sign = if self.mesh.edges()[edge].columns[1] == face.column { 1.0 } else { -1.0 };
        let transport = &row(&self.transport, edge)[face.levels.clone()];
        vectorized(
            #[inline(always)]
            || inflow.iter_mut().zip(transport).for_each(|(inflow, transport)| *inflow = sign * transport),
        );
        let Some(field) = &self.diffusivity_field else { return Ok(()) };
        Place::new(face.column, face.levels.start).check(
            "the horizontal diffusivity",
            &row(field, edge)[face.levels.clone()],
            NON_NEGATIVE,
        )
    }

    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) {
        let index = self.mesh.edge_of(face.column, face.index);
        let edge = &self.mesh.edges()[index];
        let [first, second] = edge.columns;
        let stencil = if self.advection == Advection::ThirdOrder { self.mesh.stencil(index) } else { &[] };
        let reached = if stencil.is_empty() { 0..0 } else { face.levels.clone() };
        let flux = Flux {
            fields,
            sign: if second == face.column { 1.0 } else { -1.0 },
            levels: face.levels.clone(),
            inner: stencil.iter().fold(reached, |levels, term| fields.grid.wet_within(term.column, &levels)),
            transport: row(&self.transport, index),
            upwinding: [if self.advection == Advection::Upwind { 0.5 } else { 0.0 }, self.upwinding],
            diffusivity: self.diffusivity,
            diffusivity_field: self.diffusivity_field.as_ref().map(|field| row(field, index)),
            aspect: 0.5 * edge.length / edge.distance,
        };
        let inflow = inflow.as_chunks_mut().0;
        vectorized(
            #[inline(always)]
            || {
                if flux.inner.is_empty() {
                    return flux.add([first, second].map(|column| Term { column, even: 0.0, odd: 0.0 }), true, inflow);
                }
                for (position, terms) in stencil.chunks(4).enumerate() {
                    let unused = Term { even: 0.0, odd: 0.0, ..terms[0] };
                    flux.add::<4>(
                        std::array::from_fn(|slot| *terms.get(slot).unwrap_or(&unused)),
                        position == 0,
                        inflow,
                    );
                }
            },
        );
    }
}

/// The flux through one edge, in the direction of one of its columns.
struct Flux<'a> {
    fields: &'a Fields<'a>,
    sign: f64,
    levels: Range<usize>,
    /// The levels at which the whole third-order stencil is wet. The others use the edge's two columns alone.
    inner: Range<usize>,
    transport: &'a [f64],
    /// The weight of |transport| outside `inner`, and β inside it.
    upwinding: [f64; 2],
    diffusivity: f64,
    diffusivity_field: Option<&'a [f64]>,
    /// Half the length over the distance.
    aspect: f64,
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
    /// Adds the advection by `terms`. If they lead the stencil, it adds the rest of the flux too.
    #[inline(always)]
    fn add<const N: usize>(&self, terms: [Term; N], leads: bool, inflow: &mut [Lane<f64>]) {
        let (len, lanes) = (inflow.len(), self.fields.grid.stride() / LANES);
        let mut tracers = [&[][..]; N];
        for (tracers, term) in tracers.iter_mut().zip(terms) {
            *tracers = &self.fields.tracers(term.column).as_chunks::<LANES>().0[..len];
        }
        let thickness = [self.fields.thickness(terms[0].column), self.fields.thickness(terms[1].column)];
        for lane in self.levels.start / LANES..self.levels.end.div_ceil(LANES) {
            let mut weights = [[0.0; LANES]; N];
            let inner = if N > 2 { masked(self.transport, &self.inner, lane) } else { [0.0; LANES] };
            for (weights, term) in weights.iter_mut().zip(terms).filter(|_| N > 2) {
                let (even, odd) = (self.sign * term.even, self.sign * self.upwinding[1] * term.odd);
                for i in 0..LANES {
                    weights[i] = inner[i] * even + inner[i].abs() * odd;
                }
            }
            if leads {
                let transport = masked(self.transport, &self.levels, lane);
                let diffusivity = match self.diffusivity_field {
                    Some(field) => masked(field, &self.levels, lane),
                    None => [self.diffusivity; LANES],
                };
                let (first, second) =
                    (thickness[0].as_chunks::<LANES>().0[lane], thickness[1].as_chunks::<LANES>().0[lane]);
                for i in 0..LANES {
                    let (outer, is_wet) = (transport[i] - inner[i], (first[i] > 0.0) & (second[i] > 0.0));
                    let conductance = self.aspect * diffusivity[i] * if is_wet { first[i] + second[i] } else { 0.0 };
                    let mixing = conductance + self.upwinding[0] * outer.abs();
                    weights[0][i] += self.sign * (0.5 * outer + mixing);
                    weights[1][i] += self.sign * (0.5 * outer - mixing);
                }
            }
            // The weights of eight levels stay in registers while all the tracers pass.
            let mut at = lane;
            while at < len {
                let mut sum = inflow[at];
                for (weights, tracers) in weights.iter().zip(tracers) {
                    for i in 0..LANES {
                        sum[i] += weights[i] * tracers[at][i];
                    }
                }
                (inflow[at], at) = (sum, at + lanes);
            }
        }
    }
}
