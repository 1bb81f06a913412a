//! Zalesak's limiter on the corrections: the content that the step's mean flux brings into a cell, beyond what upwinding does.

use super::States;
use super::monotone::Monotone;
use super::shares::{self, Shares};
use crate::error::Result;
use crate::simd::{Buffer, Eight, Isa, LANES, vectorized};
use crate::tracer::Face;
use crate::tracer::step::column::Column;
use crate::tracer::step::fluxes::Fluxes;
use crate::tracer::step::lines::Lanes;
use crate::tracer::step::shape::Shape;

#[derive(Clone, Debug)]
pub struct Corrections {
    /// A line with the volume that enters through one face.
    moved: Buffer,
    /// Blocks with the sums of each cell's positive corrections, and of its negative ones.
    gains: Buffer,
    losses: Buffer,
}

/// The corrections of one face, per area of its column.
#[derive(Clone, Copy)]
struct FaceCorrections<'a> {
    /// The sum of both stages' fluxes is `sign` times this.
    fluxes: &'a Lanes,
    sign: f64,
    moved: &'a Lanes,
    ours: &'a Lanes,
    theirs: &'a Lanes,
    /// Δt over the area.
    per_area: f64,
}

impl<'a> FaceCorrections<'a> {
    fn new(
        column: &Column<'_>,
        face: &Face,
        states: &States<'a>,
        fluxes: &'a Fluxes,
        moved: &'a mut Lanes,
    ) -> Result<Self> {
        column.set_volume_inflow(face, moved)?;
        let (fluxes, sign) = fluxes.of(face, column.step.shape.block);
        let [ours, theirs] = [face.column, face.neighbour].map(|index| states.carried.tracer_lanes(index));
        Ok(Self { fluxes, sign, moved, ours, theirs, per_area: column.step.flow.dt / column.area })
    }

    #[inline(always)]
    fn at<S: Isa>(self, isa: S, lane: usize, cell: usize) -> Eight<S> {
        let moved = isa.eight(self.moved[lane]);
        let upwind = moved * moved.if_positive(self.theirs[cell], self.ours[cell]);
        (isa.eight(self.fluxes[cell]) * (0.5 * self.sign) - upwind) * self.per_area
    }
}

/// Calls `visit(tracer, cell, correction)` for each tracer at each opening that carries the cell's own value.
fn visit_openings(column: &Column<'_>, states: &States<'_>, w: &Lanes, mut visit: impl FnMut(usize, usize, f64)) {
    for opening in column.openings(w) {
        let [old, predicted, carried] =
            [states.old, states.predicted, states.carried].map(|state| state.tracers(column.index));
        let moved = column.step.flow.dt / column.area * opening.inflow;
        for tracer in (0..column.step.shape.tracers).filter(|&tracer| opening.concentration(tracer).is_none()) {
            let cell = column.cell(tracer, opening.level);
            visit(tracer, cell, moved * (0.5 * (old[cell] + predicted[cell]) - carried[cell]));
        }
    }
}

impl Corrections {
    pub fn new(shape: Shape) -> Result<Self> {
        Ok(Self {
            moved: Buffer::zeros(shape.line)?,
            gains: Buffer::zeros(shape.block)?,
            losses: Buffer::zeros(shape.block)?,
        })
    }

    /// Sets the gains and the losses of a column.
    pub fn add_up(&mut self, column: &Column<'_>, states: &States<'_>, fluxes: &Fluxes, w: &Lanes) -> Result<()> {
        let cells = column.cells();
        self.gains.fill([0.0; LANES]);
        self.losses.fill([0.0; LANES]);
        for face in column.faces() {
            let corrections = FaceCorrections::new(column, &face, states, fluxes, &mut self.moved)?;
            let [gains, losses] = [&mut *self.gains, &mut *self.losses];
            vectorized!(isa => for lane in face.lanes() {
                for cell in cells.across(lane) {
                    let correction = corrections.at(isa, lane, cell);
                    gains[cell] = (correction.larger(0.0) + gains[cell]).lane();
                    losses[cell] = ((-correction).larger(0.0) + losses[cell]).lane();
                }
            });
        }
        visit_openings(column, states, w, |_, cell, correction| {
            let sums = if correction > 0.0 { &mut self.gains } else { &mut self.losses };
            sums.as_flattened_mut()[cell] += correction.abs();
        });
        Ok(())
    }

    /// Sets the `shares` of those gains and losses that keep each cell within its range.
    pub fn set_shares(&self, column: &Column<'_>, monotone: &Monotone, shares: &mut Shares) {
        let cells = column.cells();
        let [highest, deepest] = monotone.extremes.each_ref().map(|block| &**block);
        let [gains, losses, content, volume] = [&*self.gains, &*self.losses, &*monotone.content, &*monotone.volume];
        vectorized!(isa => for (lane, &volume) in volume[..cells.lanes].iter().enumerate() {
            for cell in cells.across(lane) {
                let room_above = (isa.eight(highest[cell]) * volume - content[cell]).larger(0.0);
                let room_below = (isa.eight(deepest[cell]) * volume + content[cell]).larger(0.0);
                let of_gain = isa.eight(gains[cell]).if_above(room_above, room_above / gains[cell], 1.0);
                let of_loss = isa.eight(losses[cell]).if_above(room_below, room_below / losses[cell], 1.0);
                shares[cell] = shares::pack(of_gain, of_loss);
            }
        });
    }

    /// Sets `admitted` to the corrections that both sides of a face have room for, and `inflow` to the fluxes without the rest.
    pub fn admit(
        &mut self,
        column: &Column<'_>,
        states: &States<'_>,
        fluxes: &Fluxes,
        shares: &Lanes,
        admitted: &mut Lanes,
        inflow: &mut Lanes,
    ) -> Result<()> {
        let cells = column.cells();
        let to_inflow = 2.0 * column.area / column.step.flow.dt;
        admitted.fill([0.0; LANES]);
        inflow.fill([0.0; LANES]);
        for face in column.faces() {
            let corrections = FaceCorrections::new(column, &face, states, fluxes, &mut self.moved)?;
            let [ours, theirs] =
                [face.column, face.neighbour].map(|index| shares::of_column(shares, column.step.shape, index));
            let [admitted, inflow] = [&mut *admitted, &mut *inflow];
            vectorized!(isa => for lane in face.lanes() {
                for cell in cells.across(lane) {
                    let correction = corrections.at(isa, lane, cell);
                    let taken = correction * shares::common(isa, correction, &ours[cell], &theirs[cell]);
                    admitted[cell] = (taken + admitted[cell]).lane();
                    let unlimited = isa.eight(corrections.fluxes[cell]).mul_add(corrections.sign, inflow[cell]);
                    inflow[cell] = (taken - correction).mul_add(to_inflow, unlimited).lane();
                }
            });
        }
        Ok(())
    }
}

/// Adds the openings' part to what [`Corrections::admit`] has set, and takes what they refuse off the `added` content.
pub fn admit_at_openings(
    column: &Column<'_>,
    states: &States<'_>,
    w: &Lanes,
    shares: &Lanes,
    admitted: &mut Lanes,
    inflow: &mut Lanes,
    added: &mut [f64],
) {
    let shares = shares::of_column(shares, column.step.shape, column.index).as_flattened();
    visit_openings(column, states, w, |tracer, cell, correction| {
        let taken = correction * shares::own(correction, shares[cell]);
        admitted.as_flattened_mut()[cell] += taken;
        inflow.as_flattened_mut()[cell] += 2.0 * column.area / column.step.flow.dt * (taken - correction);
        added[tracer] += column.area * (taken - correction);
    });
}
