//! Finite-volume advection and diffusion between the columns of a [`Mesh`].

use super::flux::Flux;
use super::lines::{NON_NEGATIVE, Place};
use super::{Advection, Edge, Face, Fields, Grid, Horizontal, Mesh};
use crate::error::{Error, Result, check_shape};
use crate::kernels::{HasKernels, vectorized};
use ndarray::{ArrayRef2, CowArray, Ix2};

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

    /// Adds diffusion with one diffusivity everywhere. It is explicit, so watch
    /// [`Report::horizontal_diffusion_number`](super::Report::horizontal_diffusion_number).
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

    /// A face's edge with its index, and the sign that turns the edge's transport into an inflow.
    #[inline(always)]
    fn edge_of(&self, face: &Face) -> (usize, &Edge, f64) {
        let index = self.mesh.edges_around(face.column)[face.index];
        let edge = &self.mesh.edges()[index];
        (index, edge, if edge.columns[1] == face.column { 1.0 } else { -1.0 })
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
        let (edge, _, sign) = self.edge_of(face);
        let transport = &row(&self.transport, edge)[face.levels.clone()];
        vectorized!(isa => inflow.iter_mut().zip(transport).for_each(|(inflow, transport)| *inflow = sign * transport));
        let Some(field) = &self.diffusivity_field else { return Ok(()) };
        Place::new(face.column, face.levels.start).check(
            "the horizontal diffusivity",
            &row(field, edge)[face.levels.clone()],
            NON_NEGATIVE,
        )
    }

    fn mixing(&self, face: &Face) -> f64 {
        let (index, edge, _) = self.edge_of(face);
        let largest = |field| f64::kernels().max_magnitude(&row(field, index)[face.levels.clone()]);
        self.diffusivity_field.as_ref().map_or(self.diffusivity, largest) * edge.length / edge.distance
    }

    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) -> Result<()> {
        let (index, edge, sign) = self.edge_of(face);
        let stencil = if self.advection == Advection::ThirdOrder { self.mesh.stencil(index) } else { &[] };
        let reached = if stencil.is_empty() { 0..0 } else { face.levels.clone() };
        let flux = Flux {
            fields,
            sign,
            levels: face.levels.clone(),
            inner: stencil.iter().fold(reached, |levels, term| fields.grid.wet_within(term.column, &levels)),
            transport: row(&self.transport, index),
            upwinding: [if self.advection == Advection::Upwind { 0.5 } else { 0.0 }, self.upwinding],
            diffusivity: self.diffusivity,
            diffusivity_field: self.diffusivity_field.as_ref().map(|field| row(field, index)),
            aspect: 2.0 * edge.length / edge.distance,
        };
        vectorized!(isa => flux.add_all(isa, edge.columns, stencil, inflow.as_chunks_mut().0));
        Ok(())
    }
}
