//! What all columns of a step share, and one wet column.

use super::lines::{Lanes, Place, Rule};
use super::shape::Shape;
use crate::error::Result;
use crate::simd::LANES;
use crate::tracer::forcing::OpeningIndex;
use crate::tracer::horizontal::faces;
use crate::tracer::{Face, Flow, Grid, Opening, Settings};
use std::ops::Range;

pub struct Step<'a> {
    pub grid: &'a Grid,
    pub flow: &'a Flow<'a>,
    pub settings: &'a Settings,
    pub openings: &'a OpeningIndex,
    pub shape: Shape,
}

impl<'a> Step<'a> {
    #[inline]
    pub fn column(&'a self, index: usize) -> Column<'a> {
        let wet = self.grid.wet()[index].clone();
        Column { step: self, index, area: self.grid.areas()[index], lanes: wet.end.div_ceil(LANES), wet }
    }
}

/// Wet columns that pass through φ together.
#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    pub step: &'a Step<'a>,
    /// Its place in its partition.
    pub index: usize,
    pub columns: &'a [usize],
}

impl<'a> Chunk<'a> {
    #[inline]
    pub fn columns(self) -> impl Iterator<Item = Column<'a>> {
        self.columns.iter().map(|&index| self.step.column(index))
    }

    /// Its parts of eight columns.
    pub fn groups(self) -> impl Iterator<Item = Self> {
        self.columns.chunks(LANES).map(move |columns| Self { columns, ..self })
    }
}

/// Loops run over whole lanes, from the first to the last that is wet. Dry cells in them have no thickness and no tracer.
#[derive(Clone)]
pub struct Column<'a> {
    pub step: &'a Step<'a>,
    pub index: usize,
    pub wet: Range<usize>,
    pub lanes: usize,
    pub area: f64,
}

impl<'a> Column<'a> {
    /// The lanes of one tracer in a block.
    #[inline(always)]
    pub fn line(&self, tracer: usize) -> Range<usize> {
        tracer * self.step.shape.line..tracer * self.step.shape.line + self.lanes
    }

    /// Where the wet lanes lie in a block.
    #[inline(always)]
    pub fn cells(&self) -> Cells {
        Cells { lanes: self.lanes, line: self.step.shape.line, block: self.step.shape.block }
    }

    /// Where one cell lies in a flattened block.
    #[inline(always)]
    pub fn cell(&self, tracer: usize, level: usize) -> usize {
        tracer * self.step.shape.line * LANES + level
    }

    pub fn place(&self, tracer: Option<usize>, level: usize) -> Place {
        Place { column: self.index, level, tracer }
    }

    /// Checks the wet cells of a line.
    pub fn check(&self, what: &'static str, tracer: Option<usize>, line: &Lanes, rule: Rule) -> Result<()> {
        self.place(tracer, self.wet.start).check(what, &line.as_flattened()[self.wet.clone()], rule)
    }

    pub fn check_block(&self, what: &'static str, block: &Lanes, rule: Rule) -> Result<()> {
        (0..self.step.shape.tracers)
            .try_for_each(|tracer| self.check(what, Some(tracer), &block[self.line(tracer)], rule))
    }

    #[inline]
    pub fn faces(&self) -> impl Iterator<Item = Face> + use<'a> {
        faces(self.step.grid, self.step.flow.horizontal, self.index)
    }

    /// Sets the face's lanes of a `line` to the volume that enters in unit time, which is zero at a closed level.
    #[inline]
    pub fn set_volume_inflow(&self, face: &Face, line: &mut Lanes) -> Result<()> {
        line[face.lanes().start] = [0.0; LANES];
        line[face.lanes().end - 1] = [0.0; LANES];
        self.step.flow.horizontal.volume_inflow(face, &mut line.as_flattened_mut()[face.levels.clone()])
    }

    /// The caller's openings, after one for the surface. The top wet level of `w` has the outflow there, and may be left out.
    #[inline]
    pub fn openings(&self, w: &Lanes) -> impl Iterator<Item = Opening<'a>> + use<'a> {
        let outflow = w.as_flattened().get(self.wet.start).copied().unwrap_or(0.0);
        let surface = (outflow != 0.0).then(|| Opening::new(self.index, self.wet.start, -self.area * outflow));
        let given = self.step.flow.openings;
        surface.into_iter().chain(self.step.openings.of(self.index).iter().map(|&index| given[index]))
    }
}

#[derive(Clone, Copy)]
pub struct Cells {
    pub lanes: usize,
    pub line: usize,
    pub block: usize,
}

impl Cells {
    /// The first lane of each tracer.
    #[inline(always)]
    pub fn starts(self) -> impl Iterator<Item = usize> {
        self.across(0)
    }

    /// One lane of each tracer.
    #[inline(always)]
    pub fn across(self, lane: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(lane), move |cell| Some(cell + self.line)).take_while(move |&cell| cell < self.block)
    }
}
