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
use super::lines::{larger, read, smaller, write};
use super::stages::Record;
use super::vertical::Vertical;
use super::{Face, Fields};
use crate::error::Result;

/// The shares of incoming and outgoing corrections that a cell has room for.
///
/// Two `f32`, rounded down, travel in the bits of one finite `f64`, which halves their memory and messages.
#[inline(always)]
fn pack_shares(gain: f64, loss: f64) -> f64 {
    let bits = |share: f64| {
        u64::from((if share < 1.0 { share * (1.0 - f64::from(f32::EPSILON)) } else { 1.0 } as f32).to_bits())
    };
    f64::from_bits(bits(gain) << 32 | bits(loss))
}

#[inline(always)]
fn unpack_shares(packed: f64) -> (f64, f64) {
    (f32::from_bits((packed.to_bits() >> 32) as u32).into(), f32::from_bits(packed.to_bits() as u32).into())
}

#[derive(Clone, Debug)]
pub(super) struct Limiter {
    vertical: Vertical,
    implicit: ImplicitUpwind,
    /// Blocks of content: after sideways upwinding, one face's correction, and two sums of corrections.
    upwind: Buffer,
    correction: Buffer,
    sums: [Buffer; 2],
    /// Blocks: the range of each cell.
    lowest: Buffer,
    highest: Buffer,
    /// Lines: the volume after the sideways step, one face's inflow, and scratch.
    volume: Buffer,
    inflow: Buffer,
    line: Buffer,
    /// For each tracer, what sources and the surface add.
    inputs: Vec<f64>,
}

impl Limiter {
    pub fn new(tracers: usize, stride: usize) -> Result<Self> {
        let (block, line) = (|| Buffer::zeros(tracers * stride), || Buffer::zeros(stride));
        Ok(Self {
            vertical: Vertical::new(stride)?,
            implicit: ImplicitUpwind::new(stride),
            upwind: block()?,
            correction: block()?,
            sums: [block()?, block()?],
            lowest: block()?,
            highest: block()?,
            volume: line()?,
            inflow: line()?,
            line: line()?,
            inputs: vec![0.0; tracers],
        })
    }

    /// Sets the block `shares` to the room that each cell has for sideways corrections.
    #[inline(always)]
    pub fn measure_room(
        &mut self,
        column: &Column<'_>,
        fields: &[Fields<'_>; 2],
        w: &[f64],
        shares: &mut [f64],
    ) -> Result<()> {
        self.upwind_step(column, fields, w)?;
        for face in column.faces() {
            self.set_correction(column, &face, fields)?;
            let [gains, losses] = &mut self.sums;
            for cells in (0..column.tracers).map(|tracer| column.cells_at(tracer, &face.levels)) {
                for ((gain, loss), &correction) in
                    gains[cells.clone()].iter_mut().zip(&mut losses[cells.clone()]).zip(&self.correction[cells])
                {
                    (*gain, *loss) = (*gain + larger(correction, 0.0), *loss + larger(-correction, 0.0));
                }
            }
        }
        let n = column.len();
        for cells in (0..column.tracers).map(|tracer| column.cells(tracer)) {
            let [upwind, lowest, highest, gains, losses] =
                [&self.upwind, &self.lowest, &self.highest, &self.sums[0], &self.sums[1]]
                    .map(|block| &block[cells.clone()][..n]);
            let (shares, volume) = (&mut shares[cells][..n], &self.volume[..n]);
            for k in 0..n {
                // With no correction the share is NaN or infinite, which packs as 1.
                let room = |to: f64| (to * volume[k] - upwind[k]).abs();
                shares[k] = pack_shares(room(highest[k]) / gains[k], room(lowest[k]) / losses[k]);
            }
        }
        Ok(())
    }

    /// Limits the caller's tracers, which hold the exponential step. `shares` holds the blocks of all columns.
    #[inline(always)]
    pub fn limit(
        &mut self,
        column: &Column<'_>,
        fields: &[Fields<'_>; 2],
        shares: &[f64],
        record: &mut Record<'_>,
    ) -> Result<()> {
        self.upwind_step(column, fields, record.w)?;
        let block = |index: usize| &shares[index * self.upwind.len()..][..self.upwind.len()];
        let (ours, stride) = (block(column.index), self.upwind.len());
        for face in column.faces() {
            self.set_correction(column, &face, fields)?;
            let ([admitted, refused], theirs) = (&mut self.sums, &shares[face.neighbour * stride..]);
            for cells in (0..column.tracers).map(|tracer| column.cells_at(tracer, &face.levels)) {
                let sums = admitted[cells.clone()].iter_mut().zip(&mut refused[cells.clone()]);
                for (((admitted, refused), &correction), (&ours, &theirs)) in
                    sums.zip(&self.correction[cells.clone()]).zip(ours[cells.clone()].iter().zip(&theirs[cells]))
                {
                    let (ours, theirs) = (unpack_shares(ours), unpack_shares(theirs));
                    let share = if correction > 0.0 { smaller(ours.0, theirs.1) } else { smaller(ours.1, theirs.0) };
                    (*admitted, *refused) = (*admitted + share * correction, *refused + (1.0 - share) * correction);
                }
            }
        }
        let (n, area, next) = (column.len(), column.area(), column.thickness(&fields[1]));
        self.implicit.factor(column.flow.dt, record.w, &self.vertical.conductance, &self.volume[..n], area);
        for tracer in 0..column.tracers {
            let cells = column.cells(tracer);
            let (lowest, highest) = (&mut self.lowest[cells.clone()][..n], &mut self.highest[cells.clone()][..n]);
            let (admitted, refused) = (&self.sums[0][cells.clone()][..n], &self.sums[1][cells.clone()][..n]);
            let (monotone, accurate, volume) = (&mut self.upwind[cells][..n], &mut self.line[..n], &self.volume[..n]);
            read(record.tracers.row(tracer), column.wet.clone(), accurate);
            for k in 0..n {
                monotone[k] = smaller(larger((monotone[k] + admitted[k]) / volume[k], lowest[k]), highest[k]);
                accurate[k] -= refused[k] / (area * next[k]);
            }
            self.implicit.solve(monotone);
            self.implicit.admit(monotone, next, lowest, highest, accurate);
            write(accurate, record.tracers.row_mut(tracer), column.wet.clone());
        }
        record.inputs.copy_from_slice(&self.inputs);
        Ok(())
    }

    /// Sets `upwind`, `volume` and the ranges, and starts the sums. Every old value enters with a
    /// non-negative weight, so not even rounding makes a negative one.
    #[inline(always)]
    fn upwind_step(&mut self, column: &Column<'_>, fields: &[Fields<'_>; 2], w: &[f64]) -> Result<()> {
        let (n, dt, area, old) = (column.len(), column.flow.dt, column.area(), &fields[0]);
        let (thickness, start) = (column.thickness(old), old.tracers(column.index));
        let (volume, staying) = (&mut self.volume[..n], &mut self.line[..n]);
        volume.fill(0.0);
        staying.iter_mut().zip(thickness).for_each(|(staying, thickness)| *staying = area * thickness);
        staying[0] -= dt * area * w[0];
        self.upwind.fill(0.0);
        self.lowest.copy_from_slice(start);
        self.highest.copy_from_slice(start);
        for face in column.faces() {
            let entering = &mut self.inflow[..face.levels.len()];
            column.flow.horizontal.volume_inflow(&face, entering)?;
            for ((entering, volume), staying) in
                entering.iter_mut().zip(&mut volume[column.along(&face)]).zip(&mut staying[column.along(&face)])
            {
                (*staying, *entering) = (*staying + dt * smaller(*entering, 0.0), dt * larger(*entering, 0.0));
                *volume += *entering;
            }
            for cells in (0..column.tracers).map(|tracer| column.cells_at(tracer, &face.levels)) {
                let ranges = self.lowest[cells.clone()].iter_mut().zip(&mut self.highest[cells.clone()]);
                let theirs = old.tracers(face.neighbour)[cells.clone()].iter().zip(&*entering);
                for ((content, (lowest, highest)), (&value, entering)) in
                    self.upwind[cells].iter_mut().zip(ranges).zip(theirs)
                {
                    (*content, *lowest, *highest) =
                        (*content + entering * value, smaller(*lowest, value), larger(*highest, value));
                }
            }
        }
        for ((staying, volume), thickness) in staying.iter_mut().zip(volume.iter_mut()).zip(thickness) {
            *staying = larger(*staying, 1e-20 * area * thickness);
            *volume += *staying;
        }
        for tracer in 0..column.tracers {
            let cells = column.cells(tracer);
            self.inputs[tracer] = -dt * area * w[0] * start[cells.start];
            self.upwind[cells.clone()]
                .iter_mut()
                .zip(&start[cells])
                .zip(&*staying)
                .for_each(|((content, value), staying)| *content += staying * value);
        }
        self.add_forcing(column, fields)?;
        self.vertical.set_conductance(column, thickness, column.thickness(&fields[1]))?;
        self.widen_ranges(column, thickness, w);
        Ok(())
    }

    /// Adds the forcing to `upwind`. Its second stage is cut where it would take more than a cell holds,
    /// and `sums[1]` starts with what was cut.
    #[inline(always)]
    fn add_forcing(&mut self, column: &Column<'_>, [old, predicted]: &[Fields<'_>; 2]) -> Result<()> {
        self.sums.iter_mut().for_each(|sum| sum.fill(0.0));
        if column.flow.sources.is_none() && column.flow.surface_fluxes.is_none() {
            return Ok(());
        }
        let (dt, [first, second]) = (column.flow.dt, &mut self.sums);
        column.add_forcing(old, 0.0, (0.0, old), &mut self.correction, first, &mut [])?;
        column.add_forcing(predicted, dt, (0.0, old), &mut self.correction, second, &mut [])?;
        for (tracer, input) in self.inputs.iter_mut().enumerate() {
            for cell in column.cells(tracer) {
                let (euler, change) = (self.upwind[cell] + dt * first[cell], 0.5 * dt * (second[cell] - first[cell]));
                let allowed = if euler >= 0.0 { larger(change, -euler) } else { change };
                *input += dt * first[cell] + allowed;
                (self.upwind[cell], first[cell], second[cell]) = (euler + allowed, 0.0, change - allowed);
            }
        }
        Ok(())
    }

    /// Takes in what the forcing has made, and the levels that the column's fastest transport spans in a step.
    #[inline(always)]
    fn widen_ranges(&mut self, column: &Column<'_>, thickness: &[f64], w: &[f64]) {
        let (n, dt) = (column.len(), column.flow.dt);
        let (conductance, w, spans) = (&self.vertical.conductance[..n], &w[..n], &mut self.line[..n]);
        spans[0] = 0.0;
        for k in 1..n {
            let per_thickness = dt / smaller(thickness[k - 1], thickness[k]);
            spans[k] = w[k].abs() * per_thickness + 2.0 * (conductance[k] * per_thickness).sqrt();
        }
        let reach = (<f64 as crate::kernels::HasKernels>::kernels().max_magnitude(spans).ceil() as usize).clamp(1, n);
        for cells in (0..column.tracers).map(|tracer| column.cells(tracer)) {
            let (lowest, highest) = (&mut self.lowest[cells.clone()], &mut self.highest[cells.clone()]);
            for (((lowest, highest), content), volume) in
                lowest.iter_mut().zip(highest.iter_mut()).zip(&self.upwind[cells]).zip(&*self.volume)
            {
                (*lowest, *highest) = (smaller(*lowest, content / volume), larger(*highest, content / volume));
            }
            spread(lowest, reach, spans, smaller);
            spread(highest, reach, spans, larger);
        }
    }

    /// Sets `correction` to the content that the step brought in through a face, beyond upwinding.
    #[inline(always)]
    fn set_correction(&mut self, column: &Column<'_>, face: &Face, fields: &[Fields<'_>; 2]) -> Result<()> {
        let (dt, horizontal, inflow) = (column.flow.dt, column.flow.horizontal, &mut self.inflow[..face.levels.len()]);
        self.correction.fill(0.0);
        fields.iter().for_each(|fields| horizontal.add_tracer_inflow(face, fields, &mut self.correction));
        horizontal.volume_inflow(face, inflow)?;
        let (ours, theirs) = (fields[0].tracers(column.index), fields[0].tracers(face.neighbour));
        for cells in (0..column.tracers).map(|tracer| column.cells_at(tracer, &face.levels)) {
            for ((correction, &inflow), (&ours, &theirs)) in self.correction[cells.clone()]
                .iter_mut()
                .zip(&*inflow)
                .zip(ours[cells.clone()].iter().zip(&theirs[cells]))
            {
                *correction = dt * (0.5 * *correction - inflow * if inflow > 0.0 { theirs } else { ours });
            }
        }
        Ok(())
    }
}

/// Replaces each value by the most extreme within `reach` levels, in about log₂(reach) passes.
#[inline(always)]
fn spread(values: &mut [f64], reach: usize, scratch: &mut [f64], extreme: impl Fn(f64, f64) -> f64) {
    let mut covered = 0;
    while covered < reach {
        let step = (covered + 1).min(reach - covered);
        scratch.copy_from_slice(values);
        values.iter_mut().zip(&scratch[step..]).for_each(|(value, &below)| *value = extreme(*value, below));
        values[step..].iter_mut().zip(&*scratch).for_each(|(value, &above)| *value = extreme(*value, above));
        covered += step;
    }
}
