//! The volume budget of one column: w, the new thickness and the CFL numbers.

use super::Coordinate;
use super::buffer::Buffer;
use super::column::Column;
use super::horizontal::check_neighbours;
use super::lines::{FINITE, POSITIVE, Place, Rule, larger, read};
use crate::error::{Error, Result};
use crate::kernels::HasKernels;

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
    face: Buffer,
}

impl Continuity {
    pub fn new(levels: usize) -> Result<Self> {
        let line = || Buffer::zeros(levels);
        Ok(Self { convergence: line()?, growth: line()?, outflow: line()?, face: line()? })
    }

    /// Sets `w`, whose first entry is the flux through the surface, and `next`, the new thickness.
    /// Returns the horizontal and the vertical CFL number.
    #[inline(always)]
    pub fn solve(
        &mut self,
        column: &Column<'_>,
        thickness: &[f64],
        w: &mut [f64],
        next: &mut [f64],
    ) -> Result<[f64; 2]> {
        let (n, dt, place) = (thickness.len(), column.flow.dt, column.place());
        self.gather(column)?;
        let (convergence, growth, outflow) =
            (&mut self.convergence[..n], &mut self.growth[..n], &mut self.outflow[..n]);
        let (w, next) = (&mut w[..n], &mut next[..n]);
        let mut surface = column.flow.surface_outflow.map_or(0.0, |outflow| outflow[column.index]);
        place.check("the surface outflow", &[surface], FINITE)?;
        growth.fill(0.0);
        match column.flow.coordinate {
            Coordinate::ZLevel => growth[0] = integrate(convergence, growth, w) - surface,
            Coordinate::Fixed => surface = integrate(convergence, growth, w),
            Coordinate::ZStar => {
                let rate = (convergence.iter().sum::<f64>() - surface) / thickness.iter().sum::<f64>();
                growth.iter_mut().zip(thickness).for_each(|(growth, thickness)| *growth = rate * thickness);
                integrate(convergence, growth, w);
            }
            Coordinate::Isopycnal | Coordinate::Given(_) => {
                w.fill(0.0);
                if let Coordinate::Given(given) = column.flow.coordinate {
                    read(given.row(column.index), column.wet.start + 1..column.wet.end, &mut w[1..]);
                    place.check("w", w, FINITE)?;
                }
                w[0] = surface;
                (0..n).for_each(|k| growth[k] = convergence[k] + (w.get(k + 1).unwrap_or(&0.0) - w[k]));
            }
        }
        (w[0], convergence[0], outflow[0]) = (surface, convergence[0] - surface, outflow[0] + larger(surface, 0.0));
        let vertical = &mut self.face[..n];
        vertical[n - 1] = 0.0;
        vertical.iter_mut().zip(&w[1..]).for_each(|(leaving, below)| *leaving = larger(-below, 0.0));
        vertical[1..].iter_mut().zip(&w[1..]).for_each(|(leaving, &above)| *leaving += larger(above, 0.0));
        for k in 0..n {
            let per_volume = dt / thickness[k];
            (next[k], outflow[k], vertical[k]) =
                (thickness[k] + dt * growth[k], outflow[k] * per_volume, vertical[k] * per_volume);
        }
        place.check("the thickness after the step", next, WET)?;
        if column.settings.limiter {
            place.check("the horizontal CFL number", outflow, LIMITED)?;
        }
        Ok([f64::kernels().max_magnitude(outflow), f64::kernels().max_magnitude(vertical)])
    }

    #[inline(always)]
    fn gather(&mut self, column: &Column<'_>) -> Result<()> {
        let (horizontal, per_area) = (column.flow.horizontal, 1.0 / column.area());
        check_neighbours(column.grid, horizontal, column.index)?;
        self.convergence[..column.len()].fill(0.0);
        self.outflow[..column.len()].fill(0.0);
        for face in column.faces() {
            if face.neighbour < column.grid.owned() && !horizontal.neighbours(face.neighbour).contains(&column.index) {
                return Err(Error::InvalidColumn {
                    column: column.index,
                    reason: "has a neighbour that does not name it in return",
                });
            }
            let inflow = &mut self.face[..face.levels.len()];
            horizontal.volume_inflow(&face, inflow)?;
            Place::new(column.index, face.levels.start).check("the transport", inflow, FINITE)?;
            let lines = self.convergence[column.along(&face)].iter_mut().zip(&mut self.outflow[column.along(&face)]);
            for ((convergence, outflow), inflow) in lines.zip(&*inflow) {
                *convergence += inflow * per_area;
                *outflow += larger(-inflow * per_area, 0.0);
            }
        }
        Ok(())
    }
}

/// Sums w upwards from the closed bottom, and returns it at the top.
#[inline(always)]
fn integrate(convergence: &[f64], growth: &[f64], w: &mut [f64]) -> f64 {
    let mut sum = 0.0;
    for ((w, convergence), growth) in w.iter_mut().zip(convergence).zip(growth).rev() {
        sum += convergence - growth;
        *w = sum;
    }
    sum
}
