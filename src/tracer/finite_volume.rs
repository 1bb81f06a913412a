//! Finite-volume advection and diffusion between the columns of a [`Mesh`].

use super::curvature::Term;
use super::lines::{NON_NEGATIVE, Place};
use super::{Advection, Face, Fields, Grid, Horizontal, Mesh};
use crate::error::{Error, Result, check_shape};
use crate::kernels::vectorized;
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
        let flux = Flux {
            fields,
            sign: if second == face.column { 1.0 } else { -1.0 },
            transport: row(&self.transport, index),
            diffusivity: self.diffusivity,
            diffusivity_field: self.diffusivity_field.as_ref().map(|field| row(field, index)),
            aspect: 0.5 * edge.length / edge.distance,
            thickness: [fields.thickness(first), fields.thickness(second)],
        };
        let stencil = if self.advection == Advection::ThirdOrder { self.mesh.stencil(index) } else { &[] };
        let odd = if self.advection == Advection::Upwind { 0.5 } else { 0.0 };
        let pair = [Term { column: first, even: 0.5, odd }, Term { column: second, even: 0.5, odd: -odd }];
        let nowhere = face.levels.end..face.levels.end;
        let start = if stencil.is_empty() { nowhere } else { face.levels.clone() };
        let inner = stencil.iter().fold(start, |levels, term| fields.grid.wet_within(term.column, &levels));
        vectorized(
            #[inline(always)]
            || {
                for levels in [face.levels.start..inner.start, inner.end..face.levels.end] {
                    flux.add(&pair, 1.0, true, levels, inflow);
                }
                let (fours, rest) = stencil.as_chunks::<4>();
                for (position, terms) in fours.iter().enumerate() {
                    flux.add(terms, self.upwinding, position == 0, inner.clone(), inflow);
                }
                for (position, terms) in rest.chunks(2).enumerate() {
                    let unused = Term { even: 0.0, odd: 0.0, ..terms[0] };
                    flux.add(
                        &[terms[0], *terms.get(1).unwrap_or(&unused)],
                        self.upwinding,
                        fours.len() + position == 0,
                        inner.clone(),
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
    transport: &'a [f64],
    diffusivity: f64,
    diffusivity_field: Option<&'a [f64]>,
    /// Half the length over the distance.
    aspect: f64,
    thickness: [&'a [f64]; 2],
}

#[inline(always)]
fn chunk<const W: usize>(values: &[f64], start: usize) -> [f64; W] {
    values[start..start + W].as_chunks().0[0]
}

impl Flux<'_> {
    /// Adds the advection by `terms`. If they lead the stencil, it adds diffusion too.
    #[inline(always)]
    fn add<const N: usize>(
        &self,
        terms: &[Term; N],
        upwinding: f64,
        leads: bool,
        levels: Range<usize>,
        inflow: &mut [f64],
    ) {
        if levels.is_empty() {
            return;
        }
        let mut tracers = [&[][..]; N];
        for (tracers, term) in tracers.iter_mut().zip(terms) {
            *tracers = &self.fields.tracers(term.column)[..inflow.len()];
        }
        let mut level = levels.start;
        macro_rules! in_chunks_of {
            ($($width:literal)*) => {$(
                while level + $width <= levels.end {
                    self.add_chunk::<N, $width>(terms, tracers, upwinding, leads, level, inflow);
                    level += $width;
                }
            )*};
        }
        in_chunks_of!(8 4 1);
    }

    /// The weights of a few levels stay in registers while all the tracers pass.
    #[inline(always)]
    fn add_chunk<const N: usize, const W: usize>(
        &self,
        terms: &[Term; N],
        tracers: [&[f64]; N],
        upwinding: f64,
        leads: bool,
        level: usize,
        inflow: &mut [f64],
    ) {
        let transport = chunk::<W>(self.transport, level);
        let (mut weights, mut conductance) = ([[0.0; W]; N], [0.0; W]);
        for (weights, term) in weights.iter_mut().zip(terms) {
            let (even, odd) = (self.sign * term.even, self.sign * upwinding * term.odd);
            for i in 0..W {
                weights[i] = transport[i] * even + transport[i].abs() * odd;
            }
        }
        if leads {
            let diffusivity = self.diffusivity_field.map_or([self.diffusivity; W], |field| chunk(field, level));
            let (first, second) = (chunk::<W>(self.thickness[0], level), chunk::<W>(self.thickness[1], level));
            for i in 0..W {
                conductance[i] = self.sign * self.aspect * diffusivity[i] * (first[i] + second[i]);
            }
        }
        for i in 0..W {
            (weights[0][i], weights[1][i]) = (weights[0][i] + conductance[i], weights[1][i] - conductance[i]);
        }
        let mut start = level;
        while start + W <= inflow.len() {
            let mut sum = chunk::<W>(inflow, start);
            for (weights, tracers) in weights.iter().zip(tracers) {
                let values = chunk::<W>(tracers, start);
                for i in 0..W {
                    sum[i] += weights[i] * values[i];
                }
            }
            inflow[start..start + W].copy_from_slice(&sum);
            start += self.fields.grid.levels();
        }
    }
}
