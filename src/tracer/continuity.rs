//! The volume budget of one column: w, the new thickness and the CFL numbers.

use super::buffer::Buffer;
use super::column::Column;
use super::horizontal::check_neighbours;
use super::lines::{FINITE, POSITIVE, Place, Rule, read};
use super::{Coordinate, Report};
use crate::error::{Error, Result};
use crate::kernels::Isa;
use crate::number::larger;
use std::ops::Range;

const WET: Rule = Rule { expected: "positive: the layer would dry out", ..POSITIVE };
/// A flow that empties a cell exactly may pass 1 by rounding.
const LIMITED: Rule = Rule { lowest: 0.0, highest: 1.0 + 1e-14, expected: "at most 1 for the limiter" };

/// Lines of one column, per area and time.
#[derive(Clone, Debug)]
pub(super) struct Continuity {
    /// The volume that enters sideways and through the surface.
    pub convergence: Buffer,
    /// The rate of change of the thickness.
    pub growth: Buffer,
    outflow: Buffer,
    /// One face's inflow. Between faces it is zero.
    face: Buffer,
}

impl Continuity {
    pub fn new(stride: usize) -> Result<Self> {
        let line = || Buffer::zeros(stride);
        Ok(Self { convergence: line()?, growth: line()?, outflow: line()?, face: line()? })
    }

    /// Sets `w`, which holds the flux through the surface at the top wet level, and `next`, the new thickness.
    /// Reports the CFL and diffusion numbers.
    #[inline(always)]
    pub fn solve(
        &mut self,
        column: &Column<'_, impl Isa>,
        thickness: &[f64],
        w: &mut [f64],
        next: &mut [f64],
    ) -> Result<Report> {
        let isa = column.isa;
        let (dt, top) = (column.flow.dt, column.wet.start);
        let horizontal_diffusion_number = dt * self.gather(column)?;
        let surface = self.set_motion(column, thickness, w)?;
        if surface != 0.0 {
            self.convergence[top] -= surface;
            self.outflow[top] += larger(surface, 0.0);
        }
        let (old, growth, inner_w) = (column.lanes(thickness), column.lanes(&self.growth), column.lanes(w));
        let (new, outflow) = (column.lanes_mut(next), column.lanes_mut(&mut self.outflow));
        let ([mut horizontal, mut vertical, mut witness], mut thinnest) = ([isa.eight(0.0); 3], isa.eight(1.0));
        for lane in 0..column.lane_count() {
            let (h, above) = (isa.eight(old[lane]), isa.eight(inner_w[lane]));
            let below = above.slide::<1>(isa.eight_or_zero(inner_w, lane + 1));
            let per_volume = h.if_positive(isa.eight(dt) / h, 0.0);
            let (after, leaving) = (h + isa.eight(growth[lane]) * dt, isa.eight(outflow[lane]) * per_volume);
            (new[lane], outflow[lane]) = (after.lane(), leaving.lane());
            horizontal = horizontal.larger(leaving);
            vertical = vertical.larger((above.larger(0.0) - below.smaller(0.0)) * per_volume);
            (thinnest, witness) = (thinnest.smaller(h.if_positive(after, 1.0)), witness + after * 0.0);
        }
        w[top] = surface;
        if !(WET.lowest..).contains(&(thinnest.smallest() + witness.sum())) {
            column.check("the thickness after the step", None, next, WET)?;
        }
        let (horizontal_cfl, vertical_cfl) = (horizontal.largest(), vertical.largest());
        if column.settings.limiter && horizontal_cfl > 1.0 {
            column.check("the horizontal CFL number", None, &self.outflow, LIMITED)?;
        }
        Ok(Report { horizontal_cfl, vertical_cfl, horizontal_diffusion_number, ..Report::default() })
    }

    /// Sums the faces' volume fluxes, and returns their mixing per area.
    #[inline(always)]
    fn gather(&mut self, column: &Column<'_, impl Isa>) -> Result<f64> {
        let isa = column.isa;
        let (horizontal, per_area, mut mixing) = (column.flow.horizontal, 1.0 / column.area(), 0.0);
        check_neighbours(column.grid, horizontal, column.index)?;
        let (convergence, outflow) = (column.lanes_mut(&mut self.convergence), column.lanes_mut(&mut self.outflow));
        for (lane, inflow) in column.lanes_mut(&mut self.face).iter_mut().enumerate() {
            [*inflow, convergence[lane], outflow[lane]] = [Default::default(); 3];
        }
        for face in column.faces() {
            if face.neighbour < column.grid.owned_columns()
                && !horizontal.neighbours(face.neighbour).contains(&column.index)
            {
                let reason = "has a neighbour that does not name it in return";
                return Err(Error::InvalidColumn { column: column.index, reason });
            }
            horizontal.volume_inflow(&face, &mut self.face[face.levels.clone()])?;
            mixing += horizontal.mixing(&face);
            for (lane, inflow) in column.lanes_mut(&mut self.face).iter_mut().enumerate() {
                let entering = isa.eight(std::mem::take(inflow)) * per_area;
                convergence[lane] = (isa.eight(convergence[lane]) + entering).lane();
                outflow[lane] = (isa.eight(outflow[lane]) - entering.smaller(0.0)).lane();
            }
        }
        if !isa.total(convergence).sum().is_finite() {
            for face in column.faces() {
                let inflow = &mut self.face[face.levels.clone()];
                horizontal.volume_inflow(&face, inflow)?;
                Place::new(column.index, face.levels.start).check("the transport", inflow, FINITE)?;
            }
        }
        Ok(mixing * per_area)
    }

    /// Sets the growth, and w inside the column. Returns the outflow through the surface, and leaves 0 in its place.
    #[inline(always)]
    fn set_motion(&mut self, column: &Column<'_, impl Isa>, thickness: &[f64], w: &mut [f64]) -> Result<f64> {
        let isa = column.isa;
        let (top, wet) = (column.wet.start, || column.wet.clone());
        let mut surface = column.flow.surface_outflow.map_or(0.0, |outflow| outflow[column.index]);
        column.place(None).check("the surface outflow", &[surface], FINITE)?;
        let (convergence, growth) = (&self.convergence[..], &mut self.growth[..]);
        column.lanes_mut(growth).fill(Default::default());
        match column.flow.coordinate {
            Coordinate::ZLevel => growth[top] = integrate(wet(), convergence, growth, w) - surface,
            Coordinate::Fixed => surface = integrate(wet(), convergence, growth, w),
            Coordinate::ZStar => {
                let rate =
                    (isa.total(column.lanes(convergence)).sum() - surface) / isa.total(column.lanes(thickness)).sum();
                for (growth, &thickness) in column.lanes_mut(growth).iter_mut().zip(column.lanes(thickness)) {
                    *growth = (isa.eight(thickness) * rate).lane();
                }
                integrate(wet(), convergence, growth, w);
            }
            Coordinate::Isopycnal | Coordinate::Given(_) => {
                w[wet()].fill(0.0);
                if let Coordinate::Given(given) = column.flow.coordinate {
                    read(given.row(column.index), top + 1..column.wet.end, w);
                    column.check("w", None, w, FINITE)?;
                }
                w[top] = surface;
                wet().for_each(|k| growth[k] = convergence[k] + (w.get(k + 1).unwrap_or(&0.0) - w[k]));
            }
        }
        w[top] = 0.0;
        Ok(surface)
    }
}

/// Sums w upwards from the closed bottom, and returns it at the top. Pairs of levels halve the chain of additions.
#[inline(always)]
fn integrate(wet: Range<usize>, convergence: &[f64], growth: &[f64], w: &mut [f64]) -> f64 {
    let (convergence, growth, w) = (&convergence[wet.clone()], &growth[wet.clone()], &mut w[wet]);
    w.iter_mut().zip(convergence).zip(growth).for_each(|((w, convergence), growth)| *w = convergence - growth);
    let ((top, pairs), mut sum) = (w.as_rchunks_mut(), 0.0);
    for [above, below] in pairs.iter_mut().rev() {
        (*above, *below) = (sum + (*above + *below), sum + *below);
        sum = *above;
    }
    top.iter_mut().for_each(|w| *w += sum);
    w[0]
}
