//! One wet column in one step, and its explicit terms.

use super::horizontal::faces;
use super::lines::{FINITE, Place, Rule};
use super::{Face, Fields, Flow, Grid, Settings, Stage};
use crate::error::Result;
use crate::kernels::{Isa, LANES, Lane};
use ndarray::{ArrayView1, ArrayView2, ArrayViewMut2, ShapeBuilder};
use std::ops::Range;

/// A line has a value for each level, and a block has a line for each tracer, [`Grid::stride`] apart.
///
/// The stages work on the whole lanes that hold a wet level. Dry cells in them have no thickness and no tracer,
/// and zero rows and columns in the operator.
#[derive(Clone)]
pub(super) struct Column<'a, S> {
    pub isa: S,
    pub index: usize,
    pub wet: Range<usize>,
    pub grid: &'a Grid,
    pub flow: &'a Flow<'a>,
    pub settings: &'a Settings,
    pub tracers: usize,
}

impl<'a, S: Isa> Column<'a, S> {
    #[inline(always)]
    pub fn area(&self) -> f64 {
        self.grid.areas()[self.index]
    }

    #[inline(always)]
    pub fn lane_count(&self) -> usize {
        self.wet.end.div_ceil(LANES) - self.wet.start / LANES
    }

    #[inline(always)]
    pub fn lanes<'l>(&self, line: &'l [f64]) -> &'l [Lane<f64>] {
        &line.as_chunks().0[self.wet.start / LANES..][..self.lane_count()]
    }

    #[inline(always)]
    pub fn lanes_mut<'l>(&self, line: &'l mut [f64]) -> &'l mut [Lane<f64>] {
        &mut line.as_chunks_mut().0[self.wet.start / LANES..][..self.lane_count()]
    }

    /// Where one tracer's line lies in a block.
    #[inline(always)]
    pub fn line(&self, tracer: usize) -> Range<usize> {
        tracer * self.grid.stride()..(tracer + 1) * self.grid.stride()
    }

    /// The wet cells of one tracer in a block.
    #[inline(always)]
    pub fn cells(&self, tracer: usize) -> Range<usize> {
        let start = self.line(tracer).start;
        start + self.wet.start..start + self.wet.end
    }

    /// The top wet cell, for an error.
    #[inline(always)]
    pub fn place(&self, tracer: Option<usize>) -> Place {
        Place { column: self.index, level: self.wet.start, tracer }
    }

    /// Checks the wet cells of a line.
    #[inline(always)]
    pub fn check(&self, what: &'static str, tracer: Option<usize>, line: &[f64], rule: Rule) -> Result<()> {
        self.place(tracer).check(what, &line[self.wet.clone()], rule)
    }

    #[inline(always)]
    pub fn faces(&self) -> impl Iterator<Item = Face> + use<'a, S> {
        faces(self.grid, self.flow.horizontal, self.index)
    }

    /// Sets the block `inflow` to the content that enters in unit time sideways, through the surface at the rate
    /// −`outflow`, and by forcing. Sets `totals` to the sums of the last two.
    #[inline(always)]
    pub fn set_explicit_terms(
        &self,
        fields: &Fields<'_>,
        elapsed: f64,
        outflow: f64,
        rates: &mut [f64],
        inflow: &mut [f64],
        totals: &mut [f64],
    ) -> Result<()> {
        inflow.fill(0.0);
        totals.fill(0.0);
        self.faces().try_for_each(|face| self.flow.horizontal.add_tracer_inflow(&face, fields, inflow))?;
        let state = [fields.tracers(self.index), fields.thickness(self.index)];
        for (tracer, total) in totals.iter_mut().enumerate().filter(|_| outflow != 0.0) {
            let top = self.cells(tracer).start;
            *total = -self.area() * outflow * state[0][top];
            inflow[top] += *total;
        }
        self.add_forcing(state, elapsed, rates, inflow, totals)
    }

    /// Adds the content that surface fluxes and sources bring in unit time to the block `inflow`, and its sums
    /// to `totals`, which may be empty. `rates` is a block of scratch.
    #[inline(always)]
    pub fn add_forcing(
        &self,
        [tracers, thickness]: [&[f64]; 2],
        elapsed: f64,
        rates: &mut [f64],
        inflow: &mut [f64],
        totals: &mut [f64],
    ) -> Result<()> {
        let isa = self.isa;
        let mut count = |tracer: usize, amount: f64| totals.get_mut(tracer).map(|total| *total += amount);
        if let Some(fluxes) = self.flow.surface_fluxes {
            for (tracer, &flux) in fluxes.row(self.index).iter().enumerate() {
                self.place(Some(tracer)).check("the surface flux", &[flux], FINITE)?;
                inflow[self.cells(tracer).start] += self.area() * flux;
                count(tracer, self.area() * flux);
            }
        }
        if self.flow.sources.is_none() {
            return Ok(());
        }
        self.evaluate_sources(tracers, thickness, elapsed, rates);
        for tracer in 0..self.tracers {
            let (rates, mut total) = (&rates[self.line(tracer)], isa.eight(0.0));
            self.check("the source", Some(tracer), rates, FINITE)?;
            let terms = self.lanes(rates).iter().zip(self.lanes(thickness));
            for (inflow, (&rate, &thickness)) in self.lanes_mut(&mut inflow[self.line(tracer)]).iter_mut().zip(terms) {
                let content = isa.eight(thickness).if_positive(isa.eight(thickness) * self.area() * rate, 0.0);
                (*inflow, total) = ((isa.eight(*inflow) + content).lane(), total + content);
            }
            count(tracer, total.sum());
        }
        Ok(())
    }

    fn evaluate_sources(&self, tracers: &[f64], thickness: &[f64], elapsed: f64, rates: &mut [f64]) {
        rates.fill(0.0);
        let shape = (self.tracers, self.grid.levels()).strides((self.grid.stride(), 1));
        let views = (ArrayView2::from_shape(shape, tracers), ArrayViewMut2::from_shape(shape, rates));
        if let (Some(sources), (Ok(tracers), Ok(rates))) = (self.flow.sources, views) {
            let thickness = ArrayView1::from(&thickness[..self.grid.levels()]);
            sources(&Stage { column: self.index, wet: self.wet.clone(), elapsed, tracers, thickness }, rates);
        }
    }
}
