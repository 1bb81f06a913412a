//! The explicit terms R of one column, as the content that enters each cell in unit time.

use super::column::Column;
use super::lines::{FINITE, Lanes};
use crate::error::Result;
use crate::simd::{Isa, LANES, vectorized};
use crate::tracer::{Fields, Stage};
use ndarray::{ArrayView2, ArrayViewMut2, ShapeBuilder};

/// One column at one stage.
#[derive(Clone, Copy)]
pub struct State<'a> {
    pub tracers: &'a Lanes,
    pub thickness: &'a Lanes,
    pub elapsed: f64,
}

impl<'a> State<'a> {
    pub fn of(column: &Column<'_>, fields: &Fields<'a>, elapsed: f64) -> Self {
        Self { tracers: fields.tracer_lanes(column.index), thickness: fields.thickness_lanes(column.index), elapsed }
    }
}

/// Sets the block `inflow` to what crosses the faces.
pub fn set_horizontal(column: &Column<'_>, fields: &Fields<'_>, inflow: &mut Lanes) -> Result<()> {
    inflow.fill([0.0; LANES]);
    column
        .faces()
        .try_for_each(|face| column.step.flow.horizontal.add_tracer_inflow(&face, fields, inflow.as_flattened_mut()))
}

/// Sets the block `rates` to the caller's sources. Its dry cells may get anything.
pub fn set_sources(column: &Column<'_>, state: State<'_>, rates: &mut Lanes) -> Result<()> {
    let Some(sources) = column.step.flow.sources else { return Ok(()) };
    let grid = column.step.grid;
    rates.fill([0.0; LANES]);
    let shape = (column.step.shape.tracers, grid.levels()).strides((grid.stride(), 1));
    let tracers = ArrayView2::from_shape(shape, state.tracers.as_flattened()).expect("a block has this shape");
    let thickness = state.thickness.as_flattened()[..grid.levels()].into();
    let stage = Stage { column: column.index, wet: column.wet.clone(), elapsed: state.elapsed, tracers, thickness };
    sources(&stage, ArrayViewMut2::from_shape(shape, rates.as_flattened_mut()).expect("a block has this shape"));
    column.check_block("the source", rates, FINITE)
}

/// Adds to `inflow` what comes from outside: through openings, through the surface, and from the sources. Half a step of
/// each tracer's sum goes to `added`. `rates` gets the sources.
pub fn add_forcing(
    column: &Column<'_>,
    state: State<'_>,
    w: &Lanes,
    rates: &mut Lanes,
    inflow: &mut Lanes,
    added: &mut [f64],
) -> Result<()> {
    let flow = column.step.flow;
    let top = column.wet.start;
    let half_step = 0.5 * flow.dt;
    let mut add = |tracer: usize, level: usize, content: f64| {
        inflow.as_flattened_mut()[column.cell(tracer, level)] += content;
        added[tracer] += half_step * content;
    };
    for opening in column.openings(w) {
        for tracer in 0..column.step.shape.tracers {
            let own = state.tracers.as_flattened()[column.cell(tracer, opening.level)];
            add(tracer, opening.level, opening.inflow * opening.concentration(tracer).unwrap_or(own));
        }
    }
    for (tracer, &flux) in flow.surface_fluxes.iter().flat_map(|fluxes| fluxes.row(column.index)).enumerate() {
        column.place(Some(tracer), top).check("the surface flux", &[flux], FINITE)?;
        add(tracer, top, column.area * flux);
    }
    if flow.sources.is_none() {
        return Ok(());
    }
    set_sources(column, state, rates)?;
    vectorized!(isa => for (tracer, added) in added.iter_mut().enumerate() {
        let mut total = isa.eight(0.0);
        for ((inflow, &rate), &thickness) in inflow[column.line(tracer)].iter_mut().zip(&rates[column.line(tracer)]).zip(state.thickness) {
            let content = isa.eight(thickness).if_positive(isa.eight(thickness) * column.area * rate, 0.0);
            *inflow = (content + *inflow).lane();
            total = total + content;
        }
        *added += half_step * total.sum();
    });
    Ok(())
}
