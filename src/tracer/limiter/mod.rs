//! Flux correction that makes no new extrema at any vertical CFL number.
//!
//! A monotone step exists: half the sources, upwinding sideways, an implicit step in the vertical, and the other half.
//!
//! 1. Sideways, Zalesak's limiter admits as much of the step's mean flux, beyond upwinding, as keeps each cell within the range
//!    of the old values that can reach it. The second stage takes only what was admitted.
//! 2. The exponential step then differs from the monotone one by vertical fluxes alone. Of these, as much is admitted as fits the range.
//!
//! What runs along the levels does so on groups of eight columns.

mod corrections;
mod monotone;
mod shares;
mod sources;
mod vertical;

pub use sources::add_first_half;

use super::Fields;
use super::step::column::{Chunk, Column};
use super::step::fluxes::Fluxes;
use super::step::lines::{Lanes, add_scaled};
use super::step::operator::{Conductance, Motion};
use super::step::partition::Partition;
use super::step::shape::Shape;
use crate::error::Result;
use crate::simd::{Buffer, LANES, gather, scatter};
use corrections::Corrections;
use monotone::Monotone;
use vertical::Vertical;

/// The tracers of all columns, at the points of a step that the limiter reads.
pub struct States<'a> {
    pub old: Fields<'a>,
    pub predicted: Fields<'a>,
    /// T̃, the old tracers plus half a step of their sources. The monotone step carries these.
    pub carried: Fields<'a>,
}

impl<'a> States<'a> {
    pub fn motion(&self, column: usize, w: &'a Lanes) -> Motion<'a> {
        Motion { thickness: self.old.thickness_lanes(column), next: self.predicted.thickness_lanes(column), w }
    }
}

#[derive(Clone, Debug)]
pub struct Limiter {
    pub fluxes: Fluxes,
    corrections: Corrections,
    /// A block for each column of a chunk, with the content per area of the corrections that were admitted.
    admitted: Buffer,
    /// For each column of a group: its monotone step sideways, its conductance, and a block with the gains from its sources.
    monotone: Vec<Monotone>,
    conductances: Vec<Conductance>,
    gains: Buffer,
    sources: sources::Sources,
    vertical: Vertical,
}

impl Limiter {
    pub fn new(shape: Shape, chunk_len: usize) -> Result<Self> {
        let group_len = chunk_len.min(LANES);
        Ok(Self {
            fluxes: Fluxes::default(),
            corrections: Corrections::new(shape)?,
            admitted: Buffer::zeros(chunk_len * shape.block)?,
            monotone: vec![Monotone::new(shape)?; group_len],
            conductances: vec![Conductance::new(shape.line)?; group_len],
            gains: Buffer::zeros(group_len * shape.block)?,
            sources: sources::Sources::new(shape)?,
            vertical: Vertical::new(shape.line * LANES)?,
        })
    }

    /// Sets each column's output to the shares of the corrections that its cells have room for.
    pub fn measure(&mut self, chunk: Chunk<'_>, states: &States<'_>, part: &mut Partition<'_>) -> Result<()> {
        for group in chunk.groups() {
            self.start_group(group, states, part)?;
            for tracer in 0..chunk.step.shape.tracers {
                self.set_ranges(group, tracer);
                for (side, rows) in self.vertical.extremes.iter().enumerate() {
                    let blocks = self.monotone.iter_mut().map(|column| &mut *column.extremes[side]);
                    scatter_lines(group, tracer, &rows[..self.vertical.rows], blocks);
                }
            }
            for (column, monotone) in group.columns().zip(&self.monotone) {
                self.fluxes.add(&column, &states.predicted)?;
                let record = part.record(column.index);
                self.corrections.add_up(&column, states, &self.fluxes, record.w)?;
                self.corrections.set_shares(&column, monotone, shares::from_lanes_mut(record.output));
            }
        }
        Ok(())
    }

    /// Sets `inflow` to the sum of both stages' horizontal inflow, less what the `shares` refuse. What they refuse at the openings
    /// is taken off `added`.
    #[allow(clippy::too_many_arguments, reason = "they are the column's parts in three different stores")]
    pub fn admit_sideways(
        &mut self,
        slot: usize,
        column: &Column<'_>,
        states: &States<'_>,
        shares: &Lanes,
        w: &Lanes,
        inflow: &mut Lanes,
        added: &mut [f64],
    ) -> Result<()> {
        let admitted = &mut self.admitted[slot * inflow.len()..][..inflow.len()];
        self.corrections.admit(column, states, &self.fluxes, shares, admitted, inflow)?;
        corrections::admit_at_openings(column, states, w, shares, admitted, inflow, added);
        Ok(())
    }

    /// Limits `values`, which have a block for each column with the result of the exponential step.
    pub fn admit_vertically(
        &mut self,
        chunk: Chunk<'_>,
        states: &States<'_>,
        values: &mut Lanes,
        part: &mut Partition<'_>,
    ) -> Result<()> {
        let Shape { tracers, block, .. } = chunk.step.shape;
        let has_sources = chunk.step.flow.sources.is_some();
        for (index, (group, values)) in chunk.groups().zip(values.chunks_mut(LANES * block)).enumerate() {
            self.start_group(group, states, part)?;
            for (monotone, admitted) in
                self.monotone.iter_mut().zip(self.admitted[index * LANES * block..].chunks_exact(block))
            {
                add_scaled(&mut monotone.content, 1.0, admitted);
            }
            if has_sources {
                self.find_gains(group, states, values, part)?;
            }
            for tracer in 0..tracers {
                self.set_ranges(group, tracer);
                let terms = chunk.step.flow.terms_of(tracer);
                let vertical = &mut self.vertical;
                let rows = vertical.rows;
                gather_lines(group, tracer, values.chunks_exact(block), &mut vertical.accurate[..rows]);
                let contents = self.monotone.iter().map(|column| &*column.content);
                if has_sources {
                    gather_lines(group, tracer, contents.clone(), &mut vertical.monotone[..rows]);
                    gather_lines(group, tracer, self.gains.chunks_exact(block), &mut vertical.gains[0][..rows]);
                    vertical.add_gains(terms.is_some());
                }
                if vertical.fits() {
                    continue;
                }
                if !has_sources {
                    gather_lines(group, tracer, contents, &mut vertical.monotone[..rows]);
                    vertical.carry();
                }
                if terms.is_some_and(|terms| terms.is_open()) {
                    // A tracer that exchanges with the outside may have to exchange less.
                    let before = vertical.content();
                    vertical.match_content();
                    vertical.admit();
                    for ((column, before), after) in group.columns().zip(before).zip(vertical.content()) {
                        part.record(column.index).added[tracer] += column.area * (after - before);
                    }
                } else {
                    vertical.admit();
                }
                scatter_lines(group, tracer, &vertical.accurate[..rows], values.chunks_exact_mut(block));
            }
        }
        Ok(())
    }

    /// Completes the monotone transport, which leaves values in place of the contents, and finds what the sources then add.
    fn find_gains(
        &mut self,
        group: Chunk<'_>,
        states: &States<'_>,
        values: &mut Lanes,
        part: &mut Partition<'_>,
    ) -> Result<()> {
        let Shape { tracers, block, .. } = group.step.shape;
        let rows = self.vertical.rows;
        for tracer in 0..tracers {
            self.set_ranges(group, tracer);
            gather_lines(
                group,
                tracer,
                self.monotone.iter().map(|column| &*column.content),
                &mut self.vertical.monotone[..rows],
            );
            self.vertical.carry();
            scatter_lines(
                group,
                tracer,
                &self.vertical.monotone[..rows],
                self.monotone.iter_mut().map(|column| &mut *column.content),
            );
        }
        let blocks = self.gains.chunks_exact_mut(block).zip(values.chunks_exact_mut(block));
        for ((column, monotone), (gains, values)) in group.columns().zip(&self.monotone).zip(blocks) {
            self.sources.run(&column, states, &monotone.content, gains, values, part.record(column.index).added)?;
        }
        Ok(())
    }

    /// Takes the monotone step sideways in each column of a group, and factors their implicit step in the vertical.
    fn start_group(&mut self, group: Chunk<'_>, states: &States<'_>, part: &Partition<'_>) -> Result<()> {
        for ((column, monotone), conductance) in group.columns().zip(&mut self.monotone).zip(&mut self.conductances) {
            let motion = states.motion(column.index, part.w_of(column.index));
            monotone.step(&column, states, motion.w)?;
            conductance.set(&column, motion, group.step.flow.vertical_diffusivity)?;
        }
        let vertical = &mut self.vertical;
        let rows = LANES * group.columns().map(|column| column.lanes).max().unwrap_or(0);
        vertical.rows = rows;
        let indices = group.columns.iter();
        gather_lines(
            group,
            0,
            indices.clone().map(|&column| states.predicted.thickness_lanes(column)),
            &mut vertical.next[..rows],
        );
        gather_lines(group, 0, indices.map(|&column| part.w_of(column)), &mut vertical.up[..rows]);
        gather_lines(group, 0, self.monotone.iter().map(|column| &*column.volume), &mut vertical.volume[..rows]);
        gather_lines(group, 0, self.conductances.iter().map(|column| &*column.values), &mut vertical.down[..rows]);
        vertical.factor(group.step.flow.dt);
        Ok(())
    }

    /// Sets the vertical's extremes to the range of the values that can reach each cell, and of those that the caller allows.
    fn set_ranges(&mut self, group: Chunk<'_>, tracer: usize) {
        let rows = self.vertical.rows;
        for (side, extremes) in self.vertical.extremes.iter_mut().enumerate() {
            gather_lines(
                group,
                tracer,
                self.monotone.iter().map(|column| &*column.extremes[side]),
                &mut extremes[..rows],
            );
        }
        let flow = group.step.flow;
        self.vertical.widen_ranges(flow.terms_of(tracer), flow.allowed_ranges.map(|ranges| &ranges[tracer]));
    }
}

/// Sets `rows` to one tracer's line from a block of each column of a group.
fn gather_lines<'a>(group: Chunk<'_>, tracer: usize, blocks: impl Iterator<Item = &'a Lanes>, rows: &mut Lanes) {
    let mut lines = group.columns().zip(blocks).map(|(column, block)| &block[column.line(tracer)]);
    gather(&std::array::from_fn(|_| lines.next().unwrap_or_default()), rows);
}

fn scatter_lines<'a>(group: Chunk<'_>, tracer: usize, rows: &Lanes, blocks: impl Iterator<Item = &'a mut Lanes>) {
    let mut lines = group.columns().zip(blocks).map(|(column, block)| &mut block[column.line(tracer)]);
    scatter(rows, &mut std::array::from_fn(|_| lines.next().unwrap_or_default()));
}
