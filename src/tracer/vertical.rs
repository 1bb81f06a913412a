//! The column operator A = Δt·L_z/h′, from the fluxes through the interfaces.

use super::Advection;
use super::buffer::Buffer;
use super::column::Column;
use super::lines::{NON_NEGATIVE, Place, read};
use crate::banded::Banded;
use crate::error::Result;
use crate::kernels::{Eight, Isa, LANES, Lane};

/// The third-order fit takes the neighbours of the upwind layer to be at least this share of its thickness.
/// With the true shape of much thinner ones the operator has growing modes; real grids stretch by less.
const THINNEST_NEIGHBOUR: f64 = 1.0 / 1.5;

/// Interface k is the top of layer k. It is open if both of its layers are wet.
#[derive(Clone, Debug)]
pub(super) struct Vertical {
    /// Diffusivity over distance at each interface.
    pub conductance: Buffer,
    /// The thickness at the middle of the step, which keeps the step second order.
    middle: Buffer,
    /// Δt/h′, and 0 in dry cells.
    pub scale: Buffer,
}

impl Vertical {
    pub fn new(stride: usize) -> Result<Self> {
        let line = || Buffer::zeros(stride);
        Ok(Self { conductance: line()?, middle: line()?, scale: line()? })
    }

    #[inline(always)]
    pub fn set_scale(&mut self, column: &Column<'_, impl Isa>, next: &[f64]) {
        let isa = column.isa;
        for (scale, &next) in column.lanes_mut(&mut self.scale).iter_mut().zip(column.lanes(next)) {
            *scale = isa.eight(next).if_positive(isa.eight(column.flow.dt) / next, 0.0).lane();
        }
    }

    #[inline(always)]
    pub fn set_conductance(&mut self, column: &Column<'_, impl Isa>, thickness: &[f64], next: &[f64]) -> Result<()> {
        let isa = column.isa;
        let inner = column.wet.start + 1..column.wet.end;
        match column.flow.vertical_diffusivity {
            Some(diffusivity) => read(diffusivity.row(column.index), inner.clone(), &mut self.conductance),
            None => self.conductance[inner.clone()].fill(0.0),
        }
        let (old, new, middle) = (column.lanes(thickness), column.lanes(next), column.lanes_mut(&mut self.middle));
        let [mut before, mut lowest, mut witness] = [isa.eight(0.0); 3];
        for (lane, conductance) in column.lanes_mut(&mut self.conductance).iter_mut().enumerate() {
            let below = (isa.eight(old[lane]) + new[lane]) * 0.5;
            let above = std::mem::replace(&mut before, below).slide::<7>(below);
            let given = above.smaller(below).if_positive(isa.eight(*conductance), 0.0);
            (lowest, witness) = (lowest.smaller(given), witness + given * 0.0);
            (middle[lane], *conductance) = (below.lane(), given.if_positive(given * 2.0 / (above + below), 0.0).lane());
        }
        match column.flow.vertical_diffusivity {
            Some(diffusivity) if lowest.smallest() + witness.sum() != 0.0 => {
                read(diffusivity.row(column.index), inner.clone(), &mut self.conductance);
                let place = Place::new(column.index, inner.start);
                place.check("the vertical diffusivity", &self.conductance[inner], NON_NEGATIVE)
            }
            _ => Ok(()),
        }
    }

    /// Builds A on the column's lanes, after `set_scale`.
    #[inline(always)]
    pub fn build(
        &mut self,
        column: &Column<'_, impl Isa>,
        thickness: &[f64],
        next: &[f64],
        w: &[f64],
        a: &mut Banded<f64>,
    ) -> Result<()> {
        self.set_conductance(column, thickness, next)?;
        let (n, advection) = (column.lane_count(), column.settings.advection);
        let reach = if advection == Advection::ThirdOrder { 2 } else { 1 };
        if (a.size(), a.bandwidths().lower) != (n * LANES, reach) {
            a.reset(n * LANES, reach, reach)?;
        }
        let diagonals = a.storage_mut().as_chunks_mut().0;
        match advection {
            Advection::Upwind => self.assemble::<1>(column, w, diagonals, Advection::Upwind),
            Advection::Centred => self.assemble::<1>(column, w, diagonals, Advection::Centred),
            Advection::ThirdOrder => self.assemble::<2>(column, w, diagonals, Advection::ThirdOrder),
        }
        Ok(())
    }

    /// Each layer gains the upward flux through its bottom and loses that through its top.
    #[inline(always)]
    fn assemble<const REACH: usize>(
        &self,
        column: &Column<'_, impl Isa>,
        w: &[f64],
        a: &mut [Lane<f64>],
        advection: Advection,
    ) {
        let isa = column.isa;
        let (h, w, n) = (column.lanes(&self.middle), column.lanes(w), column.lane_count());
        let (conductance, scale) = (column.lanes(&self.conductance), column.lanes(&self.scale));
        let mut deeper = [isa.eight(0.0); 4];
        for lane in (0..n).rev() {
            let (before, here) = (isa.eight_or_zero(h, lane.wrapping_sub(1)), isa.eight(h[lane]));
            let after = isa.eight_or_zero(h, lane + 1);
            let layers = [before.slide::<6>(here), before.slide::<7>(here), here, here.slide::<1>(after)];
            let top = flux_weights(isa, advection, layers, isa.eight(w[lane]), isa.eight(conductance[lane]));
            let mut bottom = top;
            for slot in 0..4 {
                bottom[slot] = top[slot].slide::<1>(deeper[slot]);
            }
            let row = [-top[0], bottom[0] - top[1], bottom[1] - top[2], bottom[2] - top[3], bottom[3]];
            for index in 0..=2 * REACH {
                a[index * n + lane] = (row[index + 2 - REACH] * scale[lane]).lane();
            }
            deeper = top;
        }
    }
}

/// The weights of layers k − 2 to k + 1 in the upward flux through interface k, from their thicknesses.
#[inline(always)]
fn flux_weights<S: Isa>(
    isa: S,
    advection: Advection,
    h: [Eight<S>; 4],
    w: Eight<S>,
    conductance: Eight<S>,
) -> [Eight<S>; 4] {
    let open = h[1].smaller(h[2]);
    let w = open.if_positive(w, 0.0);
    if advection == Advection::Upwind {
        return [isa.eight(0.0), w.smaller(0.0) - conductance, w.larger(0.0) + conductance, isa.eight(0.0)];
    }
    // Linear interpolation is the mean plus a diffusion, which is negative towards a thinner layer. A total
    // below zero would make waves grow.
    let mixing = open.if_positive(conductance + w * 0.5 * (h[1] - h[2]) / (h[1] + h[2]), 0.0).larger(0.0);
    let centred = [isa.eight(0.0), w * 0.5 - mixing, w * 0.5 + mixing, isa.eight(0.0)];
    if advection == Advection::Centred {
        return centred;
    }
    // The parabola with the means of the layer downwind, the one upwind, and the one behind that.
    let (upwind, behind) = (w.if_positive(h[2], h[1]), w.if_positive(h[3], h[0]));
    let fits = open.smaller(behind);
    let least = upwind * THINNEST_NEIGHBOUR;
    let (downwind, behind) = (w.if_positive(h[1], h[2]).larger(least), behind.larger(least));
    let bend = downwind * (upwind / (downwind + upwind + behind));
    let (ahead, far) = (w * ((upwind - bend) / (downwind + upwind)), -w * (bend / (upwind + behind)));
    let near = w - ahead - far;
    [
        fits.if_positive(w.if_positive(0.0, far), 0.0),
        fits.if_positive(w.if_positive(ahead, near) - conductance, centred[1]),
        fits.if_positive(w.if_positive(near, ahead) + conductance, centred[2]),
        fits.if_positive(w.if_positive(far, 0.0), 0.0),
    ]
}
