//! One wet column in one step, and its explicit terms.

use super::horizontal::faces;
use super::lines::{FINITE, Place, dot};
use super::{Face, Fields, Flow, Grid, Settings, Stage};
use crate::error::Result;
use ndarray::{ArrayView1, ArrayView2, ArrayViewMut2, ShapeBuilder};
use std::ops::Range;

/// Blocks of tracers are laid out as `[tracer * stride + level]`. Lines cover the wet levels only.
#[derive(Clone)]
pub(super) struct Column<'a> {
    pub index: usize,
    pub wet: Range<usize>,
    pub grid: &'a Grid,
    pub flow: &'a Flow<'a>,
    pub settings: &'a Settings,
    pub tracers: usize,
}

impl<'a> Column<'a> {
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.wet.len()
    }

    #[inline(always)]
    pub fn place(&self) -> Place {
        Place::new(self.index, self.wet.start)
    }

    #[inline(always)]
    pub fn area(&self) -> f64 {
        self.grid.areas()[self.index]
    }

    /// The wet cells of one tracer in a block.
    #[inline(always)]
    pub fn cells(&self, tracer: usize) -> Range<usize> {
        self.cells_at(tracer, &self.wet)
    }

    #[inline(always)]
    pub fn cells_at(&self, tracer: usize, levels: &Range<usize>) -> Range<usize> {
        let start = tracer * self.grid.stride() + levels.start;
        start..start + levels.len()
    }

    /// Where a face's levels lie in a line.
    #[inline(always)]
    pub fn along(&self, face: &Face) -> Range<usize> {
        face.levels.start - self.wet.start..face.levels.end - self.wet.start
    }

    #[inline(always)]
    pub fn faces(&self) -> impl Iterator<Item = Face> + 'a {
        faces(self.grid, self.flow.horizontal, self.index)
    }

    #[inline(always)]
    pub fn thickness<'f>(&self, fields: &Fields<'f>) -> &'f [f64] {
        &fields.thickness(self.index)[self.wet.clone()]
    }

    /// Adds the content that sources and the surface bring in unit time to the block `inflow`, and its sums to
    /// `totals`, which may be empty.
    /// `surface` is the outflow through the surface and the fields whose values it carries.
    #[inline(always)]
    pub fn add_forcing(
        &self,
        fields: &Fields<'_>,
        elapsed: f64,
        surface: (f64, &Fields<'_>),
        rates: &mut [f64],
        inflow: &mut [f64],
        totals: &mut [f64],
    ) -> Result<()> {
        let (area, thickness) = (self.area(), self.thickness(fields));
        for tracer in 0..self.tracers {
            let flux = self.flow.surface_fluxes.map_or(0.0, |fluxes| fluxes[[self.index, tracer]]);
            self.place().of(tracer).check("the surface flux", &[flux], FINITE)?;
            let top = self.cells(tracer).start;
            let entering = area * (flux - surface.0 * surface.1.tracers(self.index)[top]);
            inflow[top] += entering;
            totals.get_mut(tracer).into_iter().for_each(|total| *total = entering);
        }
        if self.flow.sources.is_none() {
            return Ok(());
        }
        self.evaluate_sources(fields, elapsed, rates);
        for tracer in 0..self.tracers {
            let rates = &rates[self.cells(tracer)];
            self.place().of(tracer).check("the source", rates, FINITE)?;
            if let Some(total) = totals.get_mut(tracer) {
                *total += area * dot(rates, thickness);
            }
            for ((inflow, rate), thickness) in inflow[self.cells(tracer)].iter_mut().zip(rates).zip(thickness) {
                *inflow += area * thickness * rate;
            }
        }
        Ok(())
    }

    fn evaluate_sources(&self, fields: &Fields<'_>, elapsed: f64, rates: &mut [f64]) {
        rates.fill(0.0);
        let shape = (self.tracers, self.grid.levels()).strides((self.grid.stride(), 1));
        let views =
            (ArrayView2::from_shape(shape, fields.tracers(self.index)), ArrayViewMut2::from_shape(shape, rates));
        if let (Some(sources), (Ok(tracers), Ok(rates))) = (self.flow.sources, views) {
            let thickness = ArrayView1::from(&fields.thickness(self.index)[..self.grid.levels()]);
            sources(&Stage { column: self.index, wet: self.wet.clone(), elapsed, tracers, thickness }, rates);
        }
    }
}
