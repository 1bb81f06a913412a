//! The column operator A = Δt·L_z/h′, from the fluxes through the interfaces.

use super::Advection;
use super::buffer::Buffer;
use super::column::Column;
use super::lines::{NON_NEGATIVE, larger, read, smaller};
use crate::banded::Banded;
use crate::error::Result;

/// Interface k is the top of layer k. The first and the last are closed.
#[derive(Clone, Debug)]
pub(super) struct Vertical {
    /// Diffusivity over distance at each interface.
    pub conductance: Buffer,
    /// The weights of layers k − 2 to k + 1 in the upward flux through interface k.
    weights: [Buffer; 4],
    /// The thickness at the middle of the step, which keeps the step second order.
    middle: Buffer,
    /// Δt/h′
    pub scale: Buffer,
}

impl Vertical {
    pub fn new(levels: usize) -> Result<Self> {
        let line = || Buffer::zeros(levels + 1);
        Ok(Self {
            conductance: line()?,
            weights: [line()?, line()?, line()?, line()?],
            middle: line()?,
            scale: line()?,
        })
    }

    #[inline(always)]
    pub fn set_scale(&mut self, dt: f64, next: &[f64]) {
        self.scale.iter_mut().zip(next).for_each(|(scale, next)| *scale = dt / next);
    }

    #[inline(always)]
    pub fn set_conductance(&mut self, column: &Column<'_>, thickness: &[f64], next: &[f64]) -> Result<()> {
        let n = column.len();
        let (middle, conductance) = (&mut self.middle[..n], &mut self.conductance[..=n]);
        middle.iter_mut().zip(thickness).zip(next).for_each(|((middle, old), new)| *middle = 0.5 * (old + new));
        conductance.fill(0.0);
        if let Some(diffusivity) = column.flow.diffusivity {
            read(diffusivity.row(column.index), column.wet.start + 1..column.wet.end, &mut conductance[1..n]);
            column.place().check("the vertical diffusivity", conductance, NON_NEGATIVE)?;
            for ((conductance, above), below) in conductance[1..].iter_mut().zip(&*middle).zip(&middle[1..]) {
                *conductance *= 2.0 / (above + below);
            }
        }
        Ok(())
    }

    /// Builds A, after `set_scale`.
    #[inline(always)]
    pub fn build(
        &mut self,
        column: &Column<'_>,
        thickness: &[f64],
        next: &[f64],
        w: &[f64],
        a: &mut Banded<f64>,
    ) -> Result<()> {
        self.set_conductance(column, thickness, next)?;
        let (n, advection) = (column.len(), column.settings.advection);
        self.set_weights(advection, &w[..n]);
        let reach = if advection == Advection::ThirdOrder { 2 } else { 1 };
        a.reset(n, reach, reach)?;
        let (reach, scale) = (a.bandwidths().lower, &self.scale[..n]);
        for (index, diagonal) in a.storage_mut().chunks_exact_mut(n).enumerate() {
            // Layer k + offset feeds layer k through the interface below it, and drains it through the one above.
            let above = index + 2 - reach;
            let used = |slot: &usize| advection == Advection::ThirdOrder && *slot < 4 || (1..=2).contains(slot);
            match (above.checked_sub(1).filter(used), Some(above).filter(used)) {
                (Some(feeds), Some(drains)) => {
                    let (feeds, drains) = (&self.weights[feeds][1..=n], &self.weights[drains][..n]);
                    (0..n).for_each(|k| diagonal[k] = scale[k] * (feeds[k] - drains[k]));
                }
                (Some(feeds), None) => diagonal
                    .iter_mut()
                    .zip(scale)
                    .zip(&self.weights[feeds][1..])
                    .for_each(|((entry, scale), feeds)| *entry = scale * feeds),
                (None, Some(drains)) => diagonal
                    .iter_mut()
                    .zip(scale)
                    .zip(&*self.weights[drains])
                    .for_each(|((entry, scale), drains)| *entry = -scale * drains),
                (None, None) => {}
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn set_weights(&mut self, advection: Advection, w: &[f64]) {
        let n = w.len();
        let (h, conductance) = (&self.middle[..n], &self.conductance[..n]);
        let [far_above, above, below, far_below] = self.weights.each_mut().map(|line| &mut line[..=n]);
        (above[0], below[0], above[n], below[n]) = (0.0, 0.0, 0.0, 0.0);
        if advection == Advection::Upwind {
            for k in 1..n {
                (above[k], below[k]) = (smaller(w[k], 0.0) - conductance[k], larger(w[k], 0.0) + conductance[k]);
            }
            return;
        }
        for k in 1..n {
            let share = w[k] / (h[k - 1] + h[k]);
            (above[k], below[k]) = (share * h[k] - conductance[k], share * h[k - 1] + conductance[k]);
        }
        if advection == Advection::Centred {
            return;
        }
        // The parabola with the means of three layers differs from the line through the nearer two by a
        // multiple of the change in slope at the upwind layer.
        far_above.fill(0.0);
        far_below.fill(0.0);
        for k in 1..n - 1 {
            let bend = larger(w[k], 0.0) * h[k - 1] * h[k] / (h[k - 1] + h[k] + h[k + 1]);
            let (near, far) = (bend / (h[k - 1] + h[k]), bend / (h[k] + h[k + 1]));
            (above[k], below[k], far_below[k]) = (above[k] - near, below[k] + (near + far), -far);
        }
        for k in 2..n {
            let bend = smaller(w[k], 0.0) * h[k - 1] * h[k] / (h[k - 2] + h[k - 1] + h[k]);
            let (near, far) = (bend / (h[k - 1] + h[k]), bend / (h[k - 2] + h[k - 1]));
            (far_above[k], above[k], below[k]) = (-far, above[k] + (near + far), below[k] - near);
        }
    }
}

/// Adds Σ_(j≠k) a_kj·(T_j − T_k) to `sum`. Unlike A·T this is exactly zero on a constant, however stiff A is.
#[inline(always)]
pub(super) fn add_differences(a: &Banded<f64>, values: &[f64], sum: &mut [f64]) {
    let (band, n) = (a.band(), values.len());
    for distance in 1..=band.lower {
        let (near, far) = (&values[..n - distance], &values[distance..]);
        for (((sum, entry), near), far) in sum.iter_mut().zip(band.diagonal(band.lower + distance)).zip(near).zip(far) {
            *sum += entry * (far - near);
        }
        for (((sum, entry), near), far) in
            sum[distance..].iter_mut().zip(&band.diagonal(band.lower - distance)[distance..]).zip(near).zip(far)
        {
            *sum += entry * (near - far);
        }
    }
}
