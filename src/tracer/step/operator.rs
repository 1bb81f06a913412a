//! The column operator A = Δt·L_z/h′, from the fluxes through the interfaces. Interface k is the top of layer k.

use super::column::{Column, Step};
use super::lines::{FINITE, Lanes, NON_NEGATIVE, Rule, read};
use crate::Banded;
use crate::error::Result;
use crate::simd::{Buffer, Eight, Isa, LANES, vectorized};
use crate::tracer::{Advection, VerticalTerms};
use ndarray::ArrayRef2;

/// The third-order fit takes the neighbours of the upwind layer to be at least this share of its thickness.
/// With the true shape of much thinner ones the operator has growing modes; real grids stretch by less.
const THINNEST_NEIGHBOUR: f64 = 1.0 / 1.5;
/// A layer has vanished if it is this share of the column's thickest, and of what flows through it in a step. Its
/// interfaces then take upwind values, since any others would make it oscillate without end.
const VANISHED: [f64; 2] = [1e-3, 1e-2];
const PLAUSIBLE: Rule = Rule { highest: 1e25, expected: "below 1e25: it looks like a fill value", ..NON_NEGATIVE };

/// The lines of one column that its operator is built from.
#[derive(Clone, Copy)]
pub struct Motion<'a> {
    pub thickness: &'a Lanes,
    pub next: &'a Lanes,
    pub w: &'a Lanes,
}

/// Rounding costs ε for each layer that a tracer sinks through in a step.
const FARTHEST_SINKING: f64 = 1e6;

/// The diagonals of A on each side.
#[inline(always)]
pub fn reach(advection: Advection) -> usize {
    if advection == Advection::ThirdOrder { 2 } else { 1 }
}

/// The vertical diffusion of one column.
#[derive(Clone, Debug)]
pub struct Conductance {
    /// Diffusivity over distance at each interface.
    pub values: Buffer,
    /// The thickness at the middle of the step, which keeps the step second order, and its largest value.
    pub middle: Buffer,
    thickest: f64,
}

impl Conductance {
    pub fn new(lanes: usize) -> Result<Self> {
        Ok(Self { values: Buffer::zeros(lanes)?, middle: Buffer::zeros(lanes)?, thickest: 0.0 })
    }

    pub fn set(&mut self, column: &Column<'_>, motion: Motion<'_>, diffusivity: Option<&ArrayRef2<f64>>) -> Result<()> {
        let n = column.lanes;
        let [values, middle] = [&mut self.values[..n], &mut self.middle[..n]];
        values.fill([0.0; LANES]);
        if let Some(diffusivity) = diffusivity {
            let inner = column.wet.start + 1..column.wet.end;
            read(diffusivity.row(column.index), inner.clone(), values);
            let given = &values.as_flattened()[inner.clone()];
            let check = |rule| column.place(None, inner.start).check("the vertical diffusivity", given, rule);
            check(PLAUSIBLE).or_else(|error| check(NON_NEGATIVE).and(Err(error.within("column", column.index))))?;
        }
        self.thickest = vectorized!(isa => {
            let [mut before, mut thickest] = [isa.eight(0.0); 2];
            for lane in 0..n {
                let below = (isa.eight(motion.thickness[lane]) + motion.next[lane]) * 0.5;
                let above = std::mem::replace(&mut before, below).slide::<7>(below);
                let diffusivity = isa.eight(values[lane]);
                middle[lane] = below.lane();
                values[lane] = diffusivity.if_positive(diffusivity * 2.0 / (above + below), 0.0).lane();
                thickest = thickest.larger(below);
            }
            thickest.largest()
        });
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub struct Operator {
    conductance: Conductance,
    /// What the targets of the last terms that were built add to their tracer in a step.
    pub pull: Buffer,
}

impl Operator {
    pub fn new(lanes: usize) -> Result<Self> {
        Ok(Self { conductance: Conductance::new(lanes)?, pull: Buffer::zeros(lanes)? })
    }

    /// Sets a line of `band` for each diagonal of A, with the sums of the rows in place of the main one, and one more to h′.
    pub fn build(
        &mut self,
        column: &Column<'_>,
        motion: Motion<'_>,
        terms: Option<&VerticalTerms<'_>>,
        band: &mut Lanes,
    ) -> Result<()> {
        let step = column.step;
        let n = column.lanes;
        self.conductance.set(
            column,
            motion,
            terms.and_then(|terms| terms.diffusivity).or(step.flow.vertical_diffusivity),
        )?;
        let Conductance { values, middle, thickest } = &self.conductance;
        let [middle, conductance, w, next] = [middle, values, motion.w, motion.next].map(|line| &line[..n]);
        let lines = Interfaces { middle, conductance, w, next, thickest: *thickest, dt: step.flow.dt };
        let target = &mut *band;
        vectorized!(isa => match step.settings.advection {
            Advection::Upwind => lines.assemble(isa, Advection::Upwind, step.shape.line, target),
            Advection::Centred => lines.assemble(isa, Advection::Centred, step.shape.line, target),
            Advection::ThirdOrder => lines.assemble(isa, Advection::ThirdOrder, step.shape.line, target),
        });
        terms.map_or(Ok(()), |terms| self.add_terms(column, motion, terms, band))
    }

    /// Adds one tracer's sinking and relaxation to its `band`, and sets `pull` to the rest of them.
    fn add_terms(
        &mut self,
        column: &Column<'_>,
        motion: Motion<'_>,
        terms: &VerticalTerms<'_>,
        band: &mut Lanes,
    ) -> Result<()> {
        let step = column.step;
        let diagonals = band[(reach(step.settings.advection) - 1) * step.shape.line..].as_flattened_mut();
        let (below, sums) = diagonals.split_at_mut(step.grid.stride());
        self.pull.fill([0.0; LANES]);
        let pull = self.pull.as_flattened_mut();
        let plausible_speed = Rule {
            highest: FARTHEST_SINKING * self.conductance.thickest / step.flow.dt,
            expected: "at most a million of the thickest layers in a step",
            ..NON_NEGATIVE
        };
        let mut from_above = 0.0;
        for level in column.wet.clone() {
            let checked = |what: &'static str, value: f64, rule: Rule| {
                column.place(Some(terms.tracer), level).check(what, &[value], rule).map(|()| value)
            };
            let cell = [column.index, level];
            let scale = step.flow.dt / motion.next.as_flattened()[level];
            let speed = checked("the sinking speed", terms.speed(cell, &column.wet), NON_NEGATIVE)?;
            checked("the sinking speed", speed, plausible_speed)?;
            below[level] += scale * from_above;
            sums[level] += scale * (from_above - speed);
            from_above = speed;
            let mut relax = |velocity: f64, target: f64| {
                sums[level] -= scale * velocity;
                pull[level] +=
                    if velocity > 0.0 { scale * velocity * checked("the target", target, FINITE)? } else { 0.0 };
                Ok::<(), crate::Error>(())
            };
            if let Some([rate, target]) = terms.relaxation {
                let thickness = self.conductance.middle.as_flattened()[level];
                relax(thickness * checked("the rate of relaxation", rate[cell], NON_NEGATIVE)?, target[cell])?;
            }
            if let Some([velocity, target]) = terms.exchange.filter(|_| level == column.wet.start) {
                relax(
                    checked("the velocity of exchange", velocity[column.index], NON_NEGATIVE)?,
                    target[column.index],
                )?;
            }
        }
        Ok(())
    }
}

/// Lines of one length, and what else the fluxes depend on.
#[derive(Clone, Copy)]
struct Interfaces<'a> {
    middle: &'a Lanes,
    conductance: &'a Lanes,
    w: &'a Lanes,
    next: &'a Lanes,
    thickest: f64,
    dt: f64,
}

impl Interfaces<'_> {
    /// Each layer gains the upward flux through its bottom and loses that through its top.
    #[inline(always)]
    fn assemble<S: Isa>(self, isa: S, advection: Advection, line: usize, band: &mut Lanes) {
        let (middle, reach) = (self.middle, reach(advection));
        let mut deeper = [isa.eight(0.0); 5];
        for lane in (0..middle.len()).rev() {
            let [before, here, after] = [
                isa.eight_or_zero(middle, lane.wrapping_sub(1)),
                isa.eight(middle[lane]),
                isa.eight_or_zero(middle, lane + 1),
            ];
            let layers = [before.slide::<6>(here), before.slide::<7>(here), here, here.slide::<1>(after)];
            let w = layers[1].smaller(here).if_positive(self.w[lane], 0.0);
            let vanished = (w.abs() * (self.dt * VANISHED[1])).smaller(self.thickest * VANISHED[0]);
            let [far_above, above, below, far_below] =
                flux_weights(isa, advection, layers, [w, vanished], isa.eight(self.conductance[lane]));
            let top = [far_above, above, below, far_below, w];
            let mut bottom = top;
            for slot in 0..5 {
                bottom[slot] = top[slot].slide::<1>(deeper[slot]);
            }
            deeper = top;
            let next = isa.eight(self.next[lane]);
            let scale = next.if_positive(isa.eight(self.dt) / next, 0.0);
            let row = [-top[0], bottom[0] - top[1], bottom[4] - top[4], bottom[2] - top[3], bottom[3]];
            for slot in 0..=2 * reach {
                band[slot * line + lane] = (row[slot + 2 - reach] * scale).lane();
            }
            band[(2 * reach + 1) * line + lane] = next.lane();
        }
    }
}

/// The weights of layers k − 2 to k + 1 in the upward flux through interface k, from their thicknesses.
#[inline(always)]
fn flux_weights<S: Isa>(
    isa: S,
    advection: Advection,
    h: [Eight<S>; 4],
    [w, vanished]: [Eight<S>; 2],
    conductance: Eight<S>,
) -> [Eight<S>; 4] {
    let zero = isa.eight(0.0);
    let upwind = [zero, w.smaller(0.0) - conductance, w.larger(0.0) + conductance, zero];
    if advection == Advection::Upwind {
        return upwind;
    }
    // Linear interpolation is the mean plus a diffusion, which is negative towards a thinner layer. A total
    // below zero would make waves grow.
    let is_thick = h[1].smaller(h[2]) - vanished;
    let mixing = (conductance + w * 0.5 * (h[1] - h[2]) / (h[1] + h[2])).larger(0.0);
    let centred = [
        zero,
        is_thick.if_positive(w * 0.5 - mixing, upwind[1]),
        is_thick.if_positive(w * 0.5 + mixing, upwind[2]),
        zero,
    ];
    if advection == Advection::Centred {
        return centred;
    }
    // The parabola with the means of the layer downwind, the one upwind, and the one behind that.
    let (upwind, behind) = (w.if_positive(h[2], h[1]), w.if_positive(h[3], h[0]));
    let fits = is_thick.smaller(behind - vanished);
    let least = upwind * THINNEST_NEIGHBOUR;
    let (downwind, behind) = (w.if_positive(h[1], h[2]).larger(least), behind.larger(least));
    let bend = downwind * (upwind / (downwind + upwind + behind));
    let ahead = w * ((upwind - bend) / (downwind + upwind));
    let far = -w * (bend / (upwind + behind));
    let near = w - ahead - far;
    [
        fits.if_positive(w.if_positive(0.0, far), 0.0),
        fits.if_positive(w.if_positive(ahead, near) - conductance, centred[1]),
        fits.if_positive(w.if_positive(near, ahead) + conductance, centred[2]),
        fits.if_positive(w.if_positive(far, 0.0), 0.0),
    ]
}

/// One column's part of what [`Operator::build`] sets.
#[derive(Clone, Copy)]
pub struct Band<'a> {
    values: &'a [f64],
    stride: usize,
    pub reach: usize,
}

impl<'a> Band<'a> {
    pub fn of(step: &Step<'_>, bands: &'a Lanes, slot: usize) -> Self {
        let (stride, reach) = (step.grid.stride(), reach(step.settings.advection));
        Self { values: &bands.as_flattened()[slot * (2 * reach + 2) * stride..], stride, reach }
    }

    fn diagonal(self, slot: usize, size: usize) -> &'a [f64] {
        &self.values[slot * self.stride..][..size]
    }

    /// Sets `matrix` to A, with its true diagonal.
    pub fn copy_to(self, size: usize, matrix: &mut Banded<f64>) -> Result<()> {
        matrix.reset(size, self.reach, self.reach)?;
        for row in 0..size {
            for other in row.saturating_sub(self.reach)..size.min(row + self.reach + 1) {
                let entry = self.diagonal(other + self.reach - row, size)[row];
                matrix[(row, other)] += entry;
                matrix[(row, row)] -= if other == row { 0.0 } else { entry };
            }
        }
        Ok(())
    }

    /// sum += A·values
    pub fn add_product(self, values: &[f64], sum: &mut [f64]) {
        let size = sum.len();
        for slot in 0..=2 * self.reach {
            let row = self.reach.saturating_sub(slot).min(size);
            let other = slot.saturating_sub(self.reach).min(size);
            let pairs = values[row..size].iter().zip(&values[other..size]);
            // Off the diagonal, an entry multiplies a difference.
            let taken_off = f64::from(slot != self.reach);
            for ((sum, entry), (ours, theirs)) in
                sum[row..].iter_mut().zip(&self.diagonal(slot, size)[row..]).zip(pairs)
            {
                *sum += entry * (theirs - taken_off * ours);
            }
        }
    }

    /// Bounds the ∞-norm of the difference.
    pub fn distance(self, other: Self, size: usize) -> f64 {
        let (ours, theirs) = (self.values.as_chunks().0, other.values.as_chunks().0);
        let (line, width) = (self.stride / LANES, 2 * self.reach + 1);
        vectorized!(isa => {
            let mut largest = isa.eight(0.0);
            for lane in 0..size.div_ceil(LANES) {
                let mut sum = isa.eight(0.0);
                for cell in (lane..width * line).step_by(line) {
                    sum = sum + (isa.eight(ours[cell]) - isa.eight(theirs[cell])).abs();
                }
                largest = largest.larger(sum);
            }
            2.0 * largest.largest()
        })
    }
}
