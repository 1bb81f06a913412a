//! What the limiter falls back on: a sideways upwind step with the forcing, and the range that each cell may take.

use super::Fields;
use super::buffer::Buffer;
use super::column::Column;
use super::vertical::Vertical;
use crate::error::Result;
use crate::kernels::{HasKernels, Isa};
use crate::number::{larger, smaller};

#[derive(Clone, Debug)]
pub(super) struct Upwind {
    /// A block of content after the step, and the line of volumes that hold it.
    pub content: Buffer,
    pub volume: Buffer,
    /// Blocks: the range of each cell.
    pub lowest: Buffer,
    pub highest: Buffer,
    /// For each tracer, what forcing and the surface add.
    pub added: Vec<f64>,
    pub vertical: Vertical,
    /// Scratch.
    blocks: [Buffer; 3],
    lines: [Buffer; 2],
}

impl Upwind {
    pub fn new(tracers: usize, stride: usize) -> Result<Self> {
        let (block, line) = (|| Buffer::zeros(tracers * stride), || Buffer::zeros(stride));
        Ok(Self {
            content: block()?,
            volume: line()?,
            lowest: block()?,
            highest: block()?,
            added: vec![0.0; tracers],
            vertical: Vertical::new(stride)?,
            blocks: [block()?, block()?, block()?],
            lines: [line()?, line()?],
        })
    }

    /// Takes the step, and sets the block `refused` to the forcing that it leaves out.
    #[inline(always)]
    pub fn step(
        &mut self,
        column: &Column<'_, impl Isa>,
        fields: &[Fields<'_>; 2],
        w: &[f64],
        refused: &mut [f64],
    ) -> Result<()> {
        self.carry(column, &fields[0], w[column.wet.start])?;
        refused.fill(0.0);
        if column.flow.sources.is_some() || column.flow.surface_fluxes.is_some() {
            self.add_forcing(column, fields, refused)?;
        }
        let [thickness, next] = fields.each_ref().map(|fields| fields.thickness(column.index));
        self.vertical.set_conductance(column, thickness, next)?;
        self.widen_ranges(column, thickness, w);
        Ok(())
    }

    /// Every old value enters with a non-negative weight, so not even rounding makes a negative one.
    #[inline(always)]
    fn carry(&mut self, column: &Column<'_, impl Isa>, old: &Fields<'_>, surface: f64) -> Result<()> {
        let isa = column.isa;
        let (n, dt, area, start) = (column.lane_count(), column.flow.dt, column.area(), old.tracers(column.index));
        let ([staying, inflow], thickness) = (&mut self.lines, old.thickness(column.index));
        staying.iter_mut().zip(thickness).for_each(|(staying, thickness)| *staying = area * thickness);
        staying[column.wet.start] -= dt * area * surface;
        self.volume.fill(0.0);
        self.content.fill(0.0);
        self.lowest.copy_from_slice(start);
        self.highest.copy_from_slice(start);
        let (staying, volume) = (column.lanes_mut(staying), column.lanes_mut(&mut self.volume));
        for face in column.faces() {
            inflow.fill(0.0);
            column.flow.horizontal.volume_inflow(&face, &mut inflow[face.levels.clone()])?;
            let (entering, is_wet) = (column.lanes_mut(inflow), column.lanes(old.thickness(face.neighbour)));
            for lane in 0..n {
                let moved = isa.eight(entering[lane]) * dt;
                (staying[lane], entering[lane]) =
                    ((isa.eight(staying[lane]) + moved.smaller(0.0)).lane(), moved.larger(0.0).lane());
                volume[lane] = (isa.eight(volume[lane]) + moved.larger(0.0)).lane();
            }
            for line in (0..column.tracers).map(|tracer| column.line(tracer)) {
                let theirs = column.lanes(&old.tracers(face.neighbour)[line.clone()]);
                let content = column.lanes_mut(&mut self.content[line.clone()]);
                let lowest = column.lanes_mut(&mut self.lowest[line.clone()]);
                let highest = column.lanes_mut(&mut self.highest[line]);
                for lane in 0..n {
                    let value = isa.eight(is_wet[lane]).if_positive(theirs[lane], lowest[lane]);
                    content[lane] = (isa.eight(content[lane]) + isa.eight(entering[lane]) * theirs[lane]).lane();
                    (lowest[lane], highest[lane]) =
                        (value.smaller(lowest[lane]).lane(), value.larger(highest[lane]).lane());
                }
            }
        }
        for (lane, &thickness) in column.lanes(thickness).iter().enumerate() {
            staying[lane] = isa.eight(staying[lane]).larger(isa.eight(thickness) * (1e-20 * area)).lane();
            volume[lane] = (isa.eight(volume[lane]) + staying[lane]).lane();
        }
        for (tracer, added) in self.added.iter_mut().enumerate() {
            *added = -dt * area * surface * start[column.cells(tracer).start];
            let terms = column.lanes(&start[column.line(tracer)]).iter().zip(&*staying);
            for (content, (&value, &staying)) in
                column.lanes_mut(&mut self.content[column.line(tracer)]).iter_mut().zip(terms)
            {
                *content = (isa.eight(*content) + isa.eight(staying) * value).lane();
            }
        }
        Ok(())
    }

    /// Adds the mean of both stages' forcing. Where that would overdraw a cell, the sources are asked about the water
    /// that is in it now. If they would leave that non-negative, as a decay does and a prescribed cooling does
    /// not, the cell is only emptied.
    #[inline(always)]
    fn add_forcing(
        &mut self,
        column: &Column<'_, impl Isa>,
        fields: &[Fields<'_>; 2],
        refused: &mut [f64],
    ) -> Result<()> {
        let (dt, [rates, forcing, values]) = (column.flow.dt, &mut self.blocks);
        forcing.fill(0.0);
        for (fields, elapsed) in fields.iter().zip([0.0, dt]) {
            let state = [fields.tracers(column.index), fields.thickness(column.index)];
            column.add_forcing(state, elapsed, rates, forcing, &mut [])?;
        }
        let overdraws = |content: f64, forcing: f64| (content >= 0.0) & (content + 0.5 * dt * forcing < 0.0);
        let is_asked = self.content.iter().zip(&**forcing).fold(false, |any, (&a, &b)| any | overdraws(a, b));
        if is_asked {
            let thickness = &mut self.lines[0];
            thickness.iter_mut().zip(&*self.volume).for_each(|(thickness, volume)| *thickness = volume / column.area());
            for ((value, content), &volume) in values.iter_mut().zip(&*self.content).zip(self.volume.iter().cycle()) {
                *value = if volume > 0.0 { content / volume } else { 0.0 };
            }
            column.add_forcing([values, thickness], 0.0, rates, refused, &mut [])?;
        }
        for (tracer, added) in self.added.iter_mut().enumerate() {
            for cell in column.cells(tracer) {
                let (content, wanted) = (self.content[cell], 0.5 * dt * forcing[cell]);
                let is_cut = overdraws(content, forcing[cell]) && content + dt * refused[cell] >= 0.0;
                let allowed = if is_cut { -content } else { wanted };
                (self.content[cell], refused[cell], *added) = (content + allowed, wanted - allowed, *added + allowed);
            }
        }
        Ok(())
    }

    /// Takes in what the forcing has made, what the caller allows, and the levels that the column's fastest
    /// transport spans in a step.
    #[inline(always)]
    fn widen_ranges(&mut self, column: &Column<'_, impl Isa>, thickness: &[f64], w: &[f64]) {
        let (n, dt, wet) = (column.wet.len(), column.flow.dt, || column.wet.clone());
        let (conductance, w, thickness) =
            (&self.vertical.conductance[wet()][..n], &w[wet()][..n], &thickness[wet()][..n]);
        let spans = &mut self.lines[0][..n];
        spans[0] = 0.0;
        for k in 1..n {
            let per_thickness = dt / smaller(thickness[k - 1], thickness[k]);
            spans[k] = w[k].abs() * per_thickness + 2.0 * (conductance[k] * per_thickness).sqrt();
        }
        let reach = (f64::kernels().max_magnitude(spans).ceil() as usize).clamp(1, n);
        for (tracer, cells) in (0..column.tracers).map(|tracer| column.cells(tracer)).enumerate() {
            let (least, most) =
                column.flow.allowed_ranges.map_or((f64::MAX, f64::MIN), |ranges| ranges[tracer].clone().into_inner());
            let (lowest, highest) = (&mut self.lowest[cells.clone()][..n], &mut self.highest[cells.clone()][..n]);
            let (content, volume) = (&self.content[cells][..n], &self.volume[wet()][..n]);
            for k in 0..n {
                let value = content[k] / volume[k];
                (lowest[k], highest[k]) =
                    (smaller(lowest[k], smaller(value, least)), larger(highest[k], larger(value, most)));
            }
            spread(lowest, reach, spans, smaller);
            spread(highest, reach, spans, larger);
        }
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
