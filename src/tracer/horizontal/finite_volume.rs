//! Finite-volume advection and diffusion between the columns of a [`Mesh`].

use super::flux::Flux;
use super::mesh::Side;
use super::{Face, Fields, Horizontal, Mesh};
use crate::error::{Error, Result, check_shape};
use crate::number::{larger, smaller};
use crate::tracer::step::lines::{NON_NEGATIVE, Place};
use crate::tracer::{Advection, Grid};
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
    checks_coasts: bool,
}

impl<'a> FiniteVolume<'a> {
    /// Advection without diffusion. `transport[[edge, level]]` is the volume that crosses the edge in
    /// unit time (velocity × thickness × length). It is read only where both columns are wet, unless the
    /// [coasts are checked](Self::check_coasts).
    pub fn new(mesh: &'a Mesh, transport: &'a ArrayRef2<f64>, advection: Advection) -> Self {
        Self {
            mesh,
            transport: transport.as_standard_layout(),
            advection,
            upwinding: 1.0,
            diffusivity: 0.0,
            diffusivity_field: None,
            checks_coasts: false,
        }
    }

    /// Adds diffusion with one diffusivity everywhere. It is explicit, so watch
    /// [`Report::stability`](crate::tracer::Report::stability).
    pub fn diffusivity(mut self, diffusivity: f64) -> Self {
        self.diffusivity = diffusivity;
        self.diffusivity_field = None;
        self
    }

    /// Adds diffusion with a diffusivity for each (edge, level), in place of a uniform one.
    pub fn diffusivity_field(mut self, diffusivity: &'a ArrayRef2<f64>) -> Self {
        self.diffusivity = 0.0;
        self.diffusivity_field = Some(diffusivity.as_standard_layout());
        self
    }

    /// The share β of upwinding in third-order advection, from 0 to 1. The default is 1; MPAS uses 0.25.
    pub fn upwinding(mut self, share: f64) -> Self {
        self.upwinding = share;
        self
    }

    /// Whether a transport between a wet cell and land is an error. By default it is not read, so it may be a fill value.
    /// Water that should leave there needs an [`Opening`](crate::tracer::Opening).
    pub fn check_coasts(mut self, checks: bool) -> Self {
        self.checks_coasts = checks;
        self
    }

    fn find_leak(&self, grid: &Grid) -> Result<()> {
        for (edge, transport) in self.mesh.edges().iter().zip(self.transport.rows()) {
            let [first, second] = edge.columns;
            for (column, other) in
                [(first, second), (second, first)].into_iter().filter(|&(column, _)| column < grid.owned_columns())
            {
                if let Some(level) = grid.wet()[column]
                    .clone()
                    .find(|level| !grid.wet()[other].contains(level) && transport[*level] != 0.0)
                {
                    let (what, value) = ("the transport into land", transport[level]);
                    return Err(Error::InvalidCell { what, column, level, tracer: None, value, expected: "0" });
                }
            }
        }
        Ok(())
    }

    /// The face's length over its distance, times the diffusivity that `pick` leaves of its levels'.
    #[inline]
    fn conductance(&self, face: &Face, pick: impl Fn(f64, f64) -> f64) -> f64 {
        let side = self.mesh.side(face);
        let picked = self
            .diffusivity_field
            .as_ref()
            .and_then(|field| rows_from(field, side.edge)[face.levels.clone()].iter().copied().reduce(pick));
        picked.unwrap_or(self.diffusivity) * side.aspect
    }
}

/// One edge's row, and all after it.
#[inline(always)]
fn rows_from<'a>(array: &'a CowArray<'_, f64, Ix2>, edge: usize) -> &'a [f64] {
    &array.as_slice().unwrap_or_default()[edge * array.ncols()..]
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
        if self.checks_coasts { self.find_leak(grid) } else { Ok(()) }
    }

    fn halo_width(&self) -> usize {
        if self.advection == Advection::ThirdOrder { 2 } else { 1 }
    }

    fn neighbours(&self, column: usize) -> &[usize] {
        self.mesh.neighbours(column)
    }

    fn volume_inflow(&self, face: &Face, inflow: &mut [f64]) -> Result<()> {
        let &Side { edge, sign, .. } = self.mesh.side(face);
        for (inflow, transport) in inflow.iter_mut().zip(&rows_from(&self.transport, edge)[face.levels.clone()]) {
            *inflow = sign * transport;
        }
        let Some(field) = &self.diffusivity_field else { return Ok(()) };
        let place = Place { column: face.column, level: face.levels.start, tracer: None };
        place.check("the horizontal diffusivity", &rows_from(field, edge)[face.levels.clone()], NON_NEGATIVE)
    }

    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) -> Result<()> {
        let side = self.mesh.side(face);
        let is_third_order = self.advection == Advection::ThirdOrder;
        let flux = Flux {
            face,
            sign: side.sign,
            inner: if is_third_order { self.upwinded_levels(face, fields.grid) } else { 0..0 },
            transport: rows_from(&self.transport, side.edge),
            outer_upwinding: if self.advection == Advection::Upwind { 0.5 } else { 0.0 },
            inner_upwinding: self.upwinding,
            diffusivity: self.diffusivity,
            diffusivity_field: self.diffusivity_field.as_ref().map(|field| rows_from(field, side.edge)),
            aspect: 2.0 * side.aspect,
        };
        flux.add_all(fields, self.mesh.stencil(side), inflow.as_chunks_mut().0);
        Ok(())
    }

    fn mixing(&self, face: &Face) -> f64 {
        self.conductance(face, larger)
    }

    fn least_mixing(&self, face: &Face) -> f64 {
        self.conductance(face, smaller)
    }

    fn upwind_share(&self) -> Option<f64> {
        match self.advection {
            Advection::Upwind => None,
            Advection::Centred => Some(0.0),
            Advection::ThirdOrder => Some(self.upwinding),
        }
    }

    #[inline]
    fn upwinded_levels(&self, face: &Face, grid: &Grid) -> Range<usize> {
        match self.mesh.stencil(self.mesh.side(face)) {
            _ if self.advection != Advection::ThirdOrder => face.levels.clone(),
            [_, _, beyond @ ..] => {
                beyond.iter().fold(face.levels.clone(), |levels, term| grid.wet_within(term.column, &levels))
            }
            _ => 0..0,
        }
    }
}
