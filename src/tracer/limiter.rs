//! Flux correction that makes no new extrema at any vertical CFL number.
//!
//! 1. Sideways, Zalesak's limiter admits as much of the step's mean flux, beyond upwinding, as keeps
//!    each cell within the range of the old values that can reach it.
//! 2. An implicit upwind step carries that result vertically. It is monotone, and it has the same
//!    content in each column as the exponential step without the fluxes that were refused.
//! 3. The difference between the two is a set of vertical fluxes, of which as much is admitted as fits the range.
//!
//! Where no cell leaves its range, the exponential step comes through unchanged.

use super::buffer::Buffer;
use super::column::Column;
use super::implicit::ImplicitUpwind;
use super::lines::{read, write};
use super::stages::Record;
use super::upwind::Upwind;
use super::{Face, Fields};
use crate::error::Result;
use crate::kernels::Isa;
use crate::number::{larger, smaller};

/// The shares of incoming and outgoing corrections that a cell has room for.
///
/// Two `f32`, rounded down, travel in the bits of one finite `f64`, which halves their memory and messages.
#[inline(always)]
fn pack_shares(gain: f64, loss: f64) -> f64 {
    let bits = |share: f64| {
        // Among subnormal numbers the factor would not make the conversion round down.
        let reduced = if share < 1e-30 { 0.0 } else { share * (1.0 - f64::from(f32::EPSILON)) };
        u64::from((if share < 1.0 { reduced } else { 1.0 } as f32).to_bits())
    };
    f64::from_bits(bits(gain) << 32 | bits(loss))
}

#[inline(always)]
fn unpack_shares(packed: f64) -> (f64, f64) {
    (f32::from_bits((packed.to_bits() >> 32) as u32).into(), f32::from_bits(packed.to_bits() as u32).into())
}

/// The content that the step let in through the surface at the cell `top`, beyond what the old value carries.
#[inline(always)]
fn surface_correction(column: &Column<'_, impl Isa>, [old, predicted]: &[Fields<'_>; 2], w: &[f64], top: usize) -> f64 {
    let change = predicted.tracers(column.index)[top] - old.tracers(column.index)[top];
    -0.5 * column.flow.dt * column.area() * w[column.wet.start] * change
}

#[derive(Clone, Debug)]
pub(super) struct Limiter {
    upwind: Upwind,
    implicit: ImplicitUpwind,
    /// Blocks of content: one face's correction, and two sums of corrections.
    correction: Buffer,
    sums: [Buffer; 2],
    line: Buffer,
}

impl Limiter {
    pub fn new(tracers: usize, stride: usize) -> Result<Self> {
        let block = || Buffer::zeros(tracers * stride);
        Ok(Self {
            upwind: Upwind::new(tracers, stride)?,
            implicit: ImplicitUpwind::new(stride),
            correction: block()?,
            sums: [block()?, block()?],
            line: Buffer::zeros(stride)?,
        })
    }

    /// Sets the block `shares` to the room that each cell has for sideways corrections.
    #[inline(always)]
    pub fn measure_room(
        &mut self,
        column: &Column<'_, impl Isa>,
        fields: &[Fields<'_>; 2],
        w: &[f64],
        shares: &mut [f64],
    ) -> Result<()> {
        self.upwind.step(column, fields, w, &mut self.sums[1])?;
        self.sums.iter_mut().for_each(|sum| sum.fill(0.0));
        for top in (0..column.tracers).map(|tracer| column.cells(tracer).start) {
            let correction = surface_correction(column, fields, w, top);
            self.sums[usize::from(correction < 0.0)][top] = correction.abs();
        }
        for face in column.faces() {
            self.set_correction(column, &face, fields)?;
            let [gains, losses] = &mut self.sums;
            for ((gain, loss), &correction) in gains.iter_mut().zip(losses.iter_mut()).zip(&*self.correction) {
                (*gain, *loss) = (*gain + larger(correction, 0.0), *loss + larger(-correction, 0.0));
            }
        }
        let (Upwind { content, lowest, highest, volume, .. }, [gains, losses]) = (&self.upwind, &self.sums);
        for line in (0..column.tracers).map(|tracer| column.line(tracer)) {
            let [content, lowest, highest, gains, losses] = [content, lowest, highest, gains, losses]
                .map(|block| column.lanes(&block[line.clone()]).as_flattened());
            let (shares, volume) = (column.lanes_mut(&mut shares[line]), column.lanes(volume).as_flattened());
            for (k, share) in shares.as_flattened_mut().iter_mut().enumerate() {
                // With no correction the share is NaN or infinite, which packs as 1.
                let room = |to: f64| (to * volume[k] - content[k]).abs();
                *share = pack_shares(room(highest[k]) / gains[k], room(lowest[k]) / losses[k]);
            }
        }
        Ok(())
    }

    /// Limits the caller's tracers, which hold the exponential step. `shares` holds the blocks of all columns.
    #[inline(always)]
    pub fn limit(
        &mut self,
        column: &Column<'_, impl Isa>,
        fields: &[Fields<'_>; 2],
        shares: &[f64],
        record: &mut Record<'_>,
    ) -> Result<()> {
        self.upwind.step(column, fields, record.w, &mut self.sums[1])?;
        self.sums[0].fill(0.0);
        let len = self.correction.len();
        let ours = &shares[column.index * len..][..len];
        for (tracer, added) in record.added.iter_mut().enumerate() {
            let top = column.cells(tracer).start;
            let (correction, (gain, loss)) =
                (surface_correction(column, fields, record.w, top), unpack_shares(ours[top]));
            self.sums[0][top] = correction * if correction > 0.0 { gain } else { loss };
            self.sums[1][top] += correction - self.sums[0][top];
            *added = self.upwind.added[tracer] + self.sums[0][top];
        }
        for face in column.faces() {
            self.set_correction(column, &face, fields)?;
            let ([admitted, refused], theirs) = (&mut self.sums, &shares[face.neighbour * len..][..len]);
            let (admitted, refused, corrections) = (&mut admitted[..len], &mut refused[..len], &self.correction[..len]);
            for cell in 0..len {
                let (ours, theirs, correction) =
                    (unpack_shares(ours[cell]), unpack_shares(theirs[cell]), corrections[cell]);
                let share = if correction > 0.0 { smaller(ours.0, theirs.1) } else { smaller(ours.1, theirs.0) };
                admitted[cell] += share * correction;
                refused[cell] += (1.0 - share) * correction;
            }
        }
        self.limit_vertically(column, fields[1].thickness(column.index), record);
        Ok(())
    }

    #[inline(always)]
    fn limit_vertically(&mut self, column: &Column<'_, impl Isa>, next: &[f64], record: &mut Record<'_>) {
        let (n, area, wet, mut is_factored) = (column.wet.len(), column.area(), || column.wet.clone(), false);
        let Upwind { content, lowest, highest, volume, vertical, .. } = &mut self.upwind;
        let (next, volume) = (&next[wet()][..n], &volume[wet()][..n]);
        for tracer in 0..column.tracers {
            let cells = || column.cells(tracer);
            let (lowest, highest) = (&mut lowest[cells()][..n], &mut highest[cells()][..n]);
            let (admitted, refused) = (&self.sums[0][cells()][..n], &self.sums[1][cells()][..n]);
            read(record.tracers.row(tracer), wet(), &mut self.line);
            let (accurate, mut fits) = (&mut self.line[wet()][..n], true);
            for k in 0..n {
                accurate[k] -= refused[k] / (area * next[k]);
                fits &= (accurate[k] >= lowest[k]) & (accurate[k] <= highest[k]);
            }
            if !fits {
                if !std::mem::replace(&mut is_factored, true) {
                    self.implicit.factor(column.flow.dt, &record.w[wet()], &vertical.conductance[wet()], volume, area);
                }
                let monotone = &mut content[cells()][..n];
                for k in 0..n {
                    monotone[k] = smaller(larger((monotone[k] + admitted[k]) / volume[k], lowest[k]), highest[k]);
                }
                self.implicit.solve(monotone);
                self.implicit.admit(monotone, next, lowest, highest, accurate);
            }
            write(&self.line, record.tracers.row_mut(tracer), wet());
        }
    }

    /// Sets `correction` to the content that the step brought in through a face, beyond upwinding.
    #[inline(always)]
    fn set_correction(&mut self, column: &Column<'_, impl Isa>, face: &Face, fields: &[Fields<'_>; 2]) -> Result<()> {
        let isa = column.isa;
        let (dt, horizontal) = (column.flow.dt, column.flow.horizontal);
        self.correction.fill(0.0);
        fields.iter().try_for_each(|fields| horizontal.add_tracer_inflow(face, fields, &mut self.correction))?;
        self.line.fill(0.0);
        horizontal.volume_inflow(face, &mut self.line[face.levels.clone()])?;
        let (ours, theirs) = (fields[0].tracers(column.index), fields[0].tracers(face.neighbour));
        for line in (0..column.tracers).map(|tracer| column.line(tracer)) {
            let (ours, theirs) = (column.lanes(&ours[line.clone()]), column.lanes(&theirs[line.clone()]));
            let (corrections, inflow) = (column.lanes_mut(&mut self.correction[line]), column.lanes(&self.line));
            for lane in 0..column.lane_count() {
                let inflow = isa.eight(inflow[lane]);
                let upwind = inflow * inflow.if_positive(theirs[lane], ours[lane]);
                corrections[lane] = ((isa.eight(corrections[lane]) * 0.5 - upwind) * dt).lane();
            }
        }
        Ok(())
    }
}
