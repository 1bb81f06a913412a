//! The flux through each edge of a partition, summed over the stages. The limiter needs it twice more, so it is stored.
//!
//! An edge is evaluated by the earlier of its two columns, and the later one reads it with the other sign.

use super::column::{Column, Step};
use super::lines::{Lanes, add_scaled};
use crate::error::Result;
use crate::simd::{Buffer, LANES};
use crate::tracer::horizontal::check_neighbours;
use crate::tracer::{Face, Fields};
use std::ops::Range;

/// Where the flux through one face is stored.
#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    block: usize,
    /// Whether the column behind the face evaluates it.
    is_borrowed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Fluxes {
    first_column: usize,
    /// For each column, the place of its first face in `entries`.
    starts: Vec<usize>,
    entries: Vec<Entry>,
    blocks: Buffer,
}

impl Fluxes {
    /// Gives each edge of these `columns` a block.
    pub fn lay_out(&mut self, step: &Step<'_>, columns: Range<usize>) -> Result<()> {
        let horizontal = step.flow.horizontal;
        self.first_column = columns.start;
        self.starts.clear();
        self.entries.clear();
        let mut blocks = 0;
        for column in columns.map(|index| step.column(index)) {
            let start = self.entries.len();
            self.starts.push(start);
            if column.wet.is_empty() {
                continue;
            }
            check_neighbours(step.grid, horizontal, column.index)?;
            self.entries.resize(start + horizontal.neighbours(column.index).len(), Entry::default());
            for face in column.faces() {
                let borrowed = self.other_side(step, &face).map(|entry| Entry { is_borrowed: true, ..entry });
                self.entries[start + face.index] = borrowed.unwrap_or(Entry { block: blocks, is_borrowed: false });
                blocks += usize::from(borrowed.is_none());
            }
        }
        self.blocks.resize(blocks * step.shape.block)
    }

    /// The entry of the same edge in an earlier column. Two edges between the same columns cannot be told apart, and get none.
    fn other_side(&self, step: &Step<'_>, face: &Face) -> Option<Entry> {
        let start = self.starts.get(face.neighbour.checked_sub(self.first_column)?)?;
        let neighbours = step.flow.horizontal.neighbours(face.neighbour);
        let index = neighbours.iter().position(|&other| other == face.column)?;
        (!neighbours[index + 1..].contains(&face.column)).then(|| self.entries[start + index])
    }

    fn entry(&self, face: &Face) -> Entry {
        self.entries[self.starts[face.column - self.first_column] + face.index]
    }

    /// The stored block of a face, and the sign that makes it an inflow.
    pub fn of(&self, face: &Face, block_len: usize) -> (&Lanes, f64) {
        let entry = self.entry(face);
        (&self.blocks[entry.block * block_len..][..block_len], if entry.is_borrowed { -1.0 } else { 1.0 })
    }

    /// Stores the first stage's fluxes of a column, and sets `inflow` to their sum. Columns must come in their order.
    pub fn start(&mut self, column: &Column<'_>, old: &Fields<'_>, inflow: &mut Lanes) -> Result<()> {
        inflow.fill([0.0; LANES]);
        for face in column.faces() {
            if let Some(block) = self.own_block(&face, inflow.len()) {
                block.fill([0.0; LANES]);
                column.step.flow.horizontal.add_tracer_inflow(&face, old, block.as_flattened_mut())?;
            }
            let (block, sign) = self.of(&face, inflow.len());
            add_scaled(inflow, sign, block);
        }
        Ok(())
    }

    /// Adds the second stage's fluxes of a column.
    pub fn add(&mut self, column: &Column<'_>, predicted: &Fields<'_>) -> Result<()> {
        column.faces().try_for_each(|face| match self.own_block(&face, column.step.shape.block) {
            Some(block) => column.step.flow.horizontal.add_tracer_inflow(&face, predicted, block.as_flattened_mut()),
            None => Ok(()),
        })
    }

    fn own_block(&mut self, face: &Face, block_len: usize) -> Option<&mut Lanes> {
        let entry = self.entry(face);
        (!entry.is_borrowed).then(|| &mut self.blocks[entry.block * block_len..][..block_len])
    }
}
