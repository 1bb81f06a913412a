//! The volume budget of one column: w, the new thickness, and how near the explicit part is to its limit.

use super::column::Column;
use super::lines::{FINITE, Lanes, POSITIVE, Rule, read, total};
use crate::error::{Error, Result};
use crate::number::larger;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::horizontal::check_neighbours;
use crate::tracer::{Coordinate, Fields, Report};
use std::ops::Range;

const WET: Rule = Rule { expected: "positive: the layer would dry out", ..POSITIVE };
/// A flow that empties a cell exactly may pass 1 by rounding.
const LIMITED: Rule = Rule { lowest: 0.0, highest: 1.0 + 1e-14, expected: "at most 1 for the limiter" };
/// Two stages amplify a wave unless c⁴ ≤ these times β·c and the diffusion number. See `docs/mathematics.md`.
const UPWIND_DAMPING: f64 = 0.6;
const DIFFUSIVE_DAMPING: f64 = 2.0;

/// Lines of one column, per area and time.
#[derive(Clone, Debug)]
pub struct Continuity {
    /// The volume that enters sideways, through openings and through the surface. In the end it has that from above and below too.
    /// That is the growth again, but rounded as in the operator, so that a constant cancels to the last bit.
    pub convergence: Buffer,
    /// The rate of change of the thickness.
    pub growth: Buffer,
    /// Δt/h′, and 0 in dry cells.
    pub scale: Buffer,
    outflow: Buffer,
    /// The volume that horizontal diffusion exchanges.
    exchange: Buffer,
    /// One face's inflow. Between faces it is zero.
    face: Buffer,
}

/// A column's horizontal diffusion, per area and time.
#[derive(Clone, Copy)]
struct Mixing {
    total: f64,
    /// Through the face that has least.
    least: f64,
}

impl Continuity {
    pub fn new(lanes: usize) -> Result<Self> {
        let line = || Buffer::zeros(lanes);
        Ok(Self {
            convergence: line()?,
            growth: line()?,
            scale: line()?,
            outflow: line()?,
            exchange: line()?,
            face: line()?,
        })
    }

    /// Sets `w`, which holds the flux through the surface at the top wet level, and `next`, the new thickness.
    pub fn solve(&mut self, column: &Column<'_>, old: &Fields<'_>, w: &mut Lanes, next: &mut Lanes) -> Result<Report> {
        let (dt, top, n) = (column.step.flow.dt, column.wet.start, column.lanes);
        let thickness = &old.thickness_lanes(column.index)[..n];
        let mixing = self.gather(column, old)?;
        for opening in column.openings(0.0) {
            self.admit(opening.level, opening.inflow / column.area);
        }
        let surface = self.set_motion(column, thickness.as_flattened(), w)?;
        self.admit(top, -surface);

        let (growth, exchange, outflow) = (&self.growth[..n], &self.exchange[..n], &mut self.outflow[..n]);
        let (convergence, scale, inner_w, new) =
            (&mut self.convergence[..n], &mut self.scale[..n], &w[..n], &mut next[..n]);
        let [thinnest, horizontal_cfl, vertical_cfl, advected, emptied] = vectorized!(isa => {
            let [mut horizontal, mut vertical, mut advected, mut emptied, mut witness] = [isa.eight(0.0); 5];
            let mut thinnest = isa.eight(1.0);
            for lane in 0..n {
                let h = isa.eight(thickness[lane]);
                let after = h + isa.eight(growth[lane]) * dt;
                new[lane] = after.lane();
                thinnest = thinnest.smaller(h.if_positive(after, 1.0));
                witness = witness + after * 0.0;

                let per_volume = h.if_positive(isa.eight(dt) / h, 0.0);
                scale[lane] = h.if_positive(isa.eight(dt) / after, 0.0).lane();
                let per_least_volume = per_volume.larger(scale[lane]);
                let leaving = isa.eight(outflow[lane]);
                let above = isa.eight(inner_w[lane]);
                let below = above.slide::<1>(isa.eight_or_zero(inner_w, lane + 1));
                convergence[lane] = (below - above + convergence[lane]).lane();
                outflow[lane] = (leaving * per_volume).lane();
                horizontal = horizontal.larger(outflow[lane]);
                vertical = vertical.larger((above.larger(0.0) - below.smaller(0.0)) * per_volume);
                advected = advected.larger(leaving * per_least_volume);
                emptied = emptied.larger((leaving + exchange[lane]) * per_least_volume);
            }
            [thinnest.smallest() + witness.sum(), horizontal.largest(), vertical.largest(), advected.largest(), emptied.largest()]
        });
        w.as_flattened_mut()[top] = surface;
        if !(WET.lowest..).contains(&thinnest) {
            column.check("the thickness after the step", None, next, WET)?;
        }
        if column.step.settings.limiter && horizontal_cfl > 1.0 {
            column.check("the horizontal CFL number", None, &self.outflow, LIMITED)?;
        }
        let amplified =
            column.step.flow.horizontal.upwind_share().filter(|_| advected > 0.0).map_or(0.0, |upwinding| {
                advected.powi(4) / (UPWIND_DAMPING * upwinding * advected + DIFFUSIVE_DAMPING * 2.0 * dt * mixing.least)
            });
        // That ratio grows with the cube of the step.
        let stability = if amplified > emptied.powi(3) { amplified.cbrt() } else { emptied };
        Ok(Report {
            horizontal_cfl,
            vertical_cfl,
            horizontal_diffusion_number: dt * mixing.total,
            stability,
            ..Report::default()
        })
    }

    fn admit(&mut self, level: usize, inflow: f64) {
        if inflow != 0.0 {
            self.convergence.as_flattened_mut()[level] += inflow;
            self.outflow.as_flattened_mut()[level] += larger(-inflow, 0.0);
        }
    }

    /// Sums what crosses the faces.
    fn gather(&mut self, column: &Column<'_>, old: &Fields<'_>) -> Result<Mixing> {
        let (grid, horizontal) = (column.step.grid, column.step.flow.horizontal);
        let (n, per_area) = (column.lanes, 1.0 / column.area);
        check_neighbours(grid, horizontal, column.index)?;
        let [convergence, outflow, exchange, inflow] =
            [&mut self.convergence, &mut self.outflow, &mut self.exchange, &mut self.face].map(|line| &mut line[..n]);
        for lane in 0..n {
            [convergence[lane], outflow[lane], exchange[lane], inflow[lane]] = [[0.0; LANES]; 4];
        }
        let ours = &old.thickness_lanes(column.index)[..n];
        let mut mixing = Mixing { total: 0.0, least: f64::MAX };
        for face in column.faces() {
            if face.neighbour < grid.owned_columns() && !horizontal.neighbours(face.neighbour).contains(&column.index) {
                return Err(Error::InvalidColumn {
                    column: column.index,
                    reason: "has a neighbour that does not name it in return",
                });
            }
            horizontal.volume_inflow(&face, &mut inflow.as_flattened_mut()[face.levels.clone()])?;
            let rate = horizontal.mixing(&face) * per_area;
            mixing.total += rate;
            mixing.least = mixing.least.min(horizontal.least_mixing(&face) * per_area);
            let theirs = &old.thickness_lanes(face.neighbour)[..n];
            let [convergence, outflow, exchange, inflow] =
                [&mut *convergence, &mut *outflow, &mut *exchange, &mut *inflow];
            vectorized!(isa => for lane in 0..n {
                let entering = isa.eight(std::mem::take(&mut inflow[lane])) * per_area;
                convergence[lane] = (entering + convergence[lane]).lane();
                outflow[lane] = (isa.eight(outflow[lane]) - entering.smaller(0.0)).lane();
                if rate > 0.0 {
                    let height = isa.eight(ours[lane]).harmonic_half(theirs[lane]);
                    exchange[lane] = height.mul_add(2.0 * rate, exchange[lane]).lane();
                }
            });
        }
        if !total(convergence).is_finite() {
            for face in column.faces() {
                let inflow = &mut inflow.as_flattened_mut()[face.levels.clone()];
                horizontal.volume_inflow(&face, inflow)?;
                column.place(None, face.levels.start).check("the transport", inflow, FINITE)?;
            }
        }
        Ok(mixing)
    }

    /// Sets the growth, and w inside the column. Returns the outflow through the surface, and leaves 0 in its place.
    fn set_motion(&mut self, column: &Column<'_>, thickness: &[f64], w: &mut Lanes) -> Result<f64> {
        let (flow, top) = (column.step.flow, column.wet.start);
        let wet = || column.wet.clone();
        let mut surface = flow.surface_outflow.map_or(0.0, |outflow| outflow[column.index]);
        column.place(None, top).check("the surface outflow", &[surface], FINITE)?;
        if let Coordinate::Given(given) = flow.coordinate {
            w.as_flattened_mut()[top] = 0.0;
            read(given.row(column.index), top + 1..column.wet.end, w);
            column.check("w", None, w, FINITE)?;
        }
        let w = w.as_flattened_mut();
        let convergence = self.convergence.as_flattened();
        let growth = self.growth[..column.lanes].as_flattened_mut();
        growth.fill(0.0);
        match flow.coordinate {
            Coordinate::ZLevel => growth[top] = integrate(wet(), convergence, growth, w) - surface,
            Coordinate::Fixed => surface = integrate(wet(), convergence, growth, w),
            Coordinate::ZStar => {
                let rate = (total(&self.convergence[..column.lanes]) - surface) / total(thickness.as_chunks().0);
                for (growth, thickness) in growth.iter_mut().zip(thickness) {
                    *growth = thickness * rate;
                }
                integrate(wet(), convergence, growth, w);
            }
            Coordinate::Isopycnal | Coordinate::Given(_) => {
                if matches!(flow.coordinate, Coordinate::Isopycnal) {
                    w[wet()].fill(0.0);
                }
                w[top] = surface;
                for k in wet() {
                    growth[k] = convergence[k] + (w.get(k + 1).unwrap_or(&0.0) - w[k]);
                }
            }
        }
        w[top] = 0.0;
        Ok(surface)
    }
}

/// Sums w upwards from the closed bottom, and returns it at the top. Pairs of levels halve the chain of additions.
fn integrate(wet: Range<usize>, convergence: &[f64], growth: &[f64], w: &mut [f64]) -> f64 {
    for ((w, convergence), growth) in w[wet.clone()].iter_mut().zip(&convergence[wet.clone()]).zip(&growth[wet.clone()])
    {
        *w = convergence - growth;
    }
    let (odd_top, pairs) = w[wet].as_rchunks_mut();
    let mut sum = 0.0;
    for [above, below] in pairs.iter_mut().rev() {
        *above = sum + (*above + *below);
        *below += sum;
        sum = *above;
    }
    if let [top] = odd_top {
        *top += sum;
        sum = *top;
    }
    sum
}
