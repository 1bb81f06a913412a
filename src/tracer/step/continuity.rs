//! The volume budget of one column: w and the new thickness.

use super::column::Column;
use super::lines::{FINITE, Lanes, POSITIVE, Rule, add_scaled, read, total};
use super::operator::Motion;
use super::stability::Stability;
use crate::error::{Error, Result};
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::horizontal::check_neighbours;
use crate::tracer::{Coordinate, Fields, Report};
use std::ops::Range;

const WET: Rule = Rule { expected: "positive: the layer would dry out", ..POSITIVE };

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
    /// The volume that enters through one face in unit time.
    inflow: Buffer,
    stability: Stability,
}

impl Continuity {
    pub fn new(lanes: usize) -> Result<Self> {
        let line = Buffer::zeros(lanes)?;
        Ok(Self {
            convergence: line.clone(),
            growth: line.clone(),
            scale: line.clone(),
            inflow: line,
            stability: Stability::new(lanes)?,
        })
    }

    /// Sets `w`, which holds the flux through the surface at the top wet level, and `next`, the new thickness.
    pub fn solve(&mut self, column: &Column<'_>, old: &Fields<'_>, w: &mut Lanes, next: &mut Lanes) -> Result<Report> {
        let dt = column.step.flow.dt;
        let n = column.lanes;
        let thickness = &old.thickness_lanes(column.index)[..n];
        self.add_faces(column, old)?;
        for opening in column.openings(&[]) {
            self.convergence.as_flattened_mut()[opening.level] += opening.inflow / column.area;
        }
        let surface = self.set_motion(column, thickness.as_flattened(), w)?;
        self.convergence.as_flattened_mut()[column.wet.start] -= surface;

        let [convergence, scale, new] = [&mut self.convergence[..n], &mut self.scale[..n], &mut next[..n]];
        let [growth, inner_w] = [&self.growth[..n], &w[..n]];
        vectorized!(isa => for lane in 0..n {
            let h = isa.eight(thickness[lane]);
            let after = h + isa.eight(growth[lane]) * dt;
            let above = isa.eight(inner_w[lane]);
            let below = above.slide::<1>(isa.eight_or_zero(inner_w, lane + 1));
            new[lane] = after.lane();
            scale[lane] = h.if_positive(isa.eight(dt) / after, 0.0).lane();
            convergence[lane] = (below - above + convergence[lane]).lane();
        });
        w.as_flattened_mut()[column.wet.start] = surface;
        column.check("the thickness after the step", None, next, WET)?;
        self.stability.report(column, Motion { thickness, next, w }, &self.scale)
    }

    /// Sets the convergence to what crosses the faces.
    fn add_faces(&mut self, column: &Column<'_>, old: &Fields<'_>) -> Result<()> {
        let grid = column.step.grid;
        let horizontal = column.step.flow.horizontal;
        check_neighbours(grid, horizontal, column.index)?;
        self.convergence.fill([0.0; LANES]);
        self.stability.clear();
        for face in column.faces() {
            if face.neighbour < grid.owned_columns() && !horizontal.neighbours(face.neighbour).contains(&column.index) {
                return Err(Error::InvalidColumn {
                    column: column.index,
                    reason: "has a neighbour that does not name it in return",
                });
            }
            column.set_volume_inflow(&face, &mut self.inflow)?;
            column.place(None, face.levels.start).check(
                "the transport",
                &self.inflow.as_flattened()[face.levels.clone()],
                FINITE,
            )?;
            add_scaled(&mut self.convergence[face.lanes()], 1.0 / column.area, &self.inflow[face.lanes()]);
            self.stability.add_face(column, &face, old, &self.inflow);
        }
        Ok(())
    }

    /// Sets the growth, and w inside the column. Returns the outflow through the surface, and leaves 0 in its place.
    fn set_motion(&mut self, column: &Column<'_>, thickness: &[f64], w: &mut Lanes) -> Result<f64> {
        let flow = column.step.flow;
        let top = column.wet.start;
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
