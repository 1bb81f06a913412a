//! One column's monotone step sideways, which carries T̃ by upwinding. Volumes and contents are per area.
//!
//! Every old value enters with a non-negative weight, so not even rounding makes a negative one.

use super::States;
use crate::error::Result;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::step::column::Column;
use crate::tracer::step::lines::Lanes;
use crate::tracer::step::shape::Shape;

/// What stays of a cell that the flow empties, as a share of it. Tuned.
const LEAST_STAYING: f64 = 1e-20;

#[derive(Clone, Debug)]
pub struct Monotone {
    /// A line with the thickness after the step, and a block with the content.
    pub volume: Buffer,
    pub content: Buffer,
    /// Blocks with the highest value that reaches each cell, and with the negative of the lowest.
    pub extremes: [Buffer; 2],
    /// Lines with the water that stays, and with what enters through one face.
    staying: Buffer,
    moved: Buffer,
}

impl Monotone {
    pub fn new(shape: Shape) -> Result<Self> {
        let line = Buffer::zeros(shape.line)?;
        let block = Buffer::zeros(shape.block)?;
        Ok(Self {
            volume: line.clone(),
            content: block.clone(),
            extremes: [block.clone(), block],
            staying: line.clone(),
            moved: line,
        })
    }

    /// `w` has the outflow through the surface at its top wet level.
    pub fn step(&mut self, column: &Column<'_>, states: &States<'_>, w: &Lanes) -> Result<()> {
        let cells = column.cells();
        let per_area = column.step.flow.dt / column.area;
        let old = states.old.tracer_lanes(column.index);
        let ours = states.carried.tracer_lanes(column.index);
        let thickness = states.old.thickness_lanes(column.index);
        self.staying.copy_from_slice(thickness);
        self.volume.fill([0.0; LANES]);
        self.content.fill([0.0; LANES]);
        let [highest, deepest] = self.extremes.each_mut().map(|block| &mut block[..cells.block]);
        vectorized!(isa => for (((high, deep), &old), &ours) in highest.iter_mut().zip(deepest).zip(old).zip(ours) {
            *high = isa.eight(ours).larger(old).lane();
            *deep = (-isa.eight(ours).smaller(old)).lane();
        });

        for face in column.faces() {
            column.set_volume_inflow(&face, &mut self.moved)?;
            let theirs = &states.carried.tracer_lanes(face.neighbour)[..cells.block];
            let is_wet = states.old.thickness_lanes(face.neighbour);
            let [highest, deepest] = self.extremes.each_mut().map(|block| &mut block[..cells.block]);
            let [moved, staying, volume] = [&mut *self.moved, &mut *self.staying, &mut *self.volume];
            let content = &mut self.content[..cells.block];
            vectorized!(isa => for lane in face.lanes() {
                let inflow = isa.eight(moved[lane]) * per_area;
                let entering = inflow.larger(0.0);
                let is_wet = isa.eight(is_wet[lane]);
                staying[lane] = (inflow.smaller(0.0) + staying[lane]).lane();
                volume[lane] = (entering + volume[lane]).lane();
                for cell in cells.across(lane) {
                    let theirs = isa.eight(theirs[cell]);
                    highest[cell] = is_wet.if_positive(theirs.larger(highest[cell]), highest[cell]).lane();
                    deepest[cell] = is_wet.if_positive((-theirs).larger(deepest[cell]), deepest[cell]).lane();
                    content[cell] = theirs.mul_add(entering, content[cell]).lane();
                }
            });
        }
        for opening in column.openings(w) {
            let line = if opening.inflow < 0.0 { &mut self.staying } else { &mut self.volume };
            line.as_flattened_mut()[opening.level] += per_area * opening.inflow;
        }
        let [staying, volume, content] = [&mut *self.staying, &mut *self.volume, &mut *self.content];
        vectorized!(isa => for lane in 0..cells.lanes {
            let staying = isa.eight(staying[lane]).larger(isa.eight(thickness[lane]) * LEAST_STAYING);
            volume[lane] = (staying + volume[lane]).lane();
            for cell in cells.across(lane) {
                content[cell] = staying.mul_add(ours[cell], content[cell]).lane();
            }
        });
        self.add_outside(column, states, w);
        Ok(())
    }

    /// Adds what openings and the surface bring, and widens the ranges by that and by the targets of relaxation.
    fn add_outside(&mut self, column: &Column<'_>, states: &States<'_>, w: &Lanes) {
        let flow = column.step.flow;
        let top = column.wet.start;
        let next = states.predicted.thickness(column.index);
        for opening in column.openings(w) {
            let moved = flow.dt / column.area * opening.inflow;
            for tracer in 0..column.step.shape.tracers {
                let cell = column.cell(tracer, opening.level);
                let ours = states.carried.tracers(column.index)[cell];
                let value = opening.concentration(tracer).unwrap_or(ours);
                if moved > 0.0 {
                    self.content.as_flattened_mut()[cell] += moved * value;
                    self.allow(cell, value);
                } else if value != ours {
                    // What replaces the water is concentrated in its turn, which needs room of second order.
                    let reach = 1.0 - moved / self.volume.as_flattened()[opening.level];
                    self.prescribe(cell, opening.level, moved * (value - ours), reach, next);
                }
            }
        }
        for (tracer, flux) in flow.surface_fluxes.iter().flat_map(|fluxes| fluxes.row(column.index)).enumerate() {
            self.prescribe(column.cell(tracer, top), top, flow.dt * flux, 1.0, next);
        }
        for terms in flow.vertical_terms {
            for level in column.wet.clone() {
                let targets = terms.targets(column.index, level, level == top);
                targets.for_each(|target| self.allow(column.cell(terms.tracer, level), target));
            }
        }
    }

    /// Takes a value into a cell's range.
    fn allow(&mut self, cell: usize, value: f64) {
        let [highest, deepest] = self.extremes.each_mut().map(|block| &mut block.as_flattened_mut()[cell]);
        *highest = highest.max(value);
        *deepest = deepest.max(-value);
    }

    /// Adds content that the caller prescribes, and moves the cell's range by `reach` times as much. The range turns negative only
    /// if the cell does.
    fn prescribe(&mut self, cell: usize, level: usize, amount: f64, reach: f64, next: &[f64]) {
        let volume = self.volume.as_flattened()[level];
        let change = reach * amount / volume.min(next[level]);
        let highest = self.extremes[0].as_flattened()[cell];
        let lowest = -self.extremes[1].as_flattened()[cell];
        let moved = if amount > 0.0 { highest + change } else { lowest + change };
        self.allow(cell, if lowest >= 0.0 { moved.max(0.0) } else { moved });
        self.content.as_flattened_mut()[cell] += amount;
        self.allow(cell, self.content.as_flattened()[cell] / volume);
    }
}
