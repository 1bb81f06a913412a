//! How near a step is to the limits of its explicit part. `docs/mathematics.md` has the reasons for each limit.

use super::column::Column;
use super::lines::{Lanes, Rule};
use super::operator::{Conductance, Motion};
use crate::error::Result;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::{Advection, Face, Fields, Opening, Report};

/// A flow that empties a cell exactly may pass 1 by rounding.
const LIMITED: Rule = Rule { lowest: 0.0, highest: 1.0 + 1e-14, expected: "at most 1 for the limiter" };
/// Two stages amplify a wave unless c⁴ is at most these times β·c and the diffusion number. Derived.
const UPWIND_DAMPING: f64 = 0.6;
const DIFFUSIVE_DAMPING: f64 = 2.0;
/// This share of the vertical CFL number adds to the speed of a horizontal wave. Tuned on random seas.
const VERTICAL_SHARE: f64 = 0.15;
/// The [`feeding`] of waves is harmless up to this share of what a step takes out of a cell. Tuned on random seas.
const HARMLESS_FEEDING: f64 = 0.01;
/// The layers that a vertical wave may cross in a step. Beyond that, the explicit terms act on it out of phase. Tuned on random seas.
const CENTRED_TRAVEL: f64 = 1.0;
const THIRD_ORDER_TRAVEL: f64 = 1.5;

/// Lines of one column, in volumes per area and time.
#[derive(Clone, Debug)]
pub struct Stability {
    /// What leaves sideways, through openings and through the surface.
    outflow: Buffer,
    /// What horizontal diffusion exchanges.
    exchange: Buffer,
    /// What enters and what leaves through faces at which third order falls back on centred values.
    centred: [Buffer; 2],
    /// The horizontal diffusion through all faces and through the weakest, per area and time.
    total_mixing: f64,
    least_mixing: f64,
    conductance: Conductance,
}

impl Stability {
    pub fn new(lanes: usize) -> Result<Self> {
        let line = Buffer::zeros(lanes)?;
        let centred = [line.clone(), line.clone()];
        Ok(Self {
            outflow: line.clone(),
            exchange: line,
            centred,
            total_mixing: 0.0,
            least_mixing: 0.0,
            conductance: Conductance::new(lanes)?,
        })
    }

    pub fn clear(&mut self) {
        self.centred.iter_mut().chain([&mut self.outflow, &mut self.exchange]).for_each(|line| line.fill([0.0; LANES]));
        self.total_mixing = 0.0;
        self.least_mixing = f64::MAX;
    }

    /// `inflow` is the volume that enters through the face in unit time.
    pub fn add_face(&mut self, column: &Column<'_>, face: &Face, old: &Fields<'_>, inflow: &Lanes) {
        let horizontal = column.step.flow.horizontal;
        let per_area = 1.0 / column.area;
        let mixing = horizontal.mixing(face) * per_area;
        self.total_mixing += mixing;
        self.least_mixing = self.least_mixing.min(horizontal.least_mixing(face) * per_area);
        let [ours, theirs] = [face.column, face.neighbour].map(|index| old.thickness_lanes(index));
        let [outflow, exchange] = [&mut *self.outflow, &mut *self.exchange];
        vectorized!(isa => for lane in face.lanes() {
            outflow[lane] = (isa.eight(outflow[lane]) - (isa.eight(inflow[lane]) * per_area).smaller(0.0)).lane();
            if mixing > 0.0 {
                exchange[lane] = isa.eight(ours[lane]).harmonic_half(theirs[lane]).mul_add(2.0 * mixing, exchange[lane]).lane();
            }
        });
        if !column.step.settings.limiter {
            let upwinded = horizontal.upwinded_levels(face, column.step.grid);
            for level in face.levels.clone().filter(|level| !upwinded.contains(level)) {
                let inflow = inflow.as_flattened()[level] * per_area;
                self.centred[usize::from(inflow < 0.0)].as_flattened_mut()[level] += inflow.abs();
            }
        }
    }

    /// `scale` is Δt/h′.
    pub fn report(&mut self, column: &Column<'_>, motion: Motion<'_>, scale: &Lanes) -> Result<Report> {
        let dt = column.step.flow.dt;
        let mut flushed = 0.0f64;
        for opening in column.openings(motion.w) {
            let inflow = opening.inflow / column.area;
            self.outflow.as_flattened_mut()[opening.level] += (-inflow).max(0.0);
            flushed = flushed.max(inflow * scale.as_flattened()[opening.level]);
        }
        let n = column.lanes;
        let top = column.wet.start as f64;
        let [outflow, exchange, w] = [&self.outflow[..n], &self.exchange[..n], &motion.w[..n]];
        let [horizontal_cfl, vertical_cfl, advected, emptied] = vectorized!(isa => {
            let [mut horizontal, mut vertical, mut advected, mut emptied] = [isa.eight(0.0); 4];
            for lane in 0..n {
                let h = isa.eight(motion.thickness[lane]);
                let per_volume = h.if_positive(isa.eight(dt) / h, 0.0);
                let per_least_volume = per_volume.larger(scale[lane]);
                let leaving = isa.eight(outflow[lane]);
                let above = isa.indices(lane).if_above(top, w[lane], 0.0);
                let below = above.slide::<1>(isa.eight_or_zero(w, lane + 1));
                horizontal = horizontal.larger(leaving * per_volume);
                vertical = vertical.larger((above.larger(0.0) - below.smaller(0.0)) * per_volume);
                advected = advected.larger(leaving * per_least_volume);
                emptied = emptied.larger((leaving + exchange[lane]) * per_least_volume);
            }
            [horizontal.largest(), vertical.largest(), advected.largest(), emptied.largest()]
        });
        let mut stability = emptied.max(flushed).max(self.amplified(column, advected, advected));
        if !column.step.settings.limiter {
            let scale = scale.as_flattened();
            let is_monotone = column.step.flow.horizontal.upwind_share().is_none()
                && column.step.settings.advection == Advection::Upwind;
            // Without horizontal advection or diffusion, nothing is explicit and no wave can leave the column.
            if !is_monotone && emptied > 0.0 {
                let with_vertical = advected + VERTICAL_SHARE * vertical_cfl.min(advected);
                stability = stability.max(self.amplified(column, with_vertical, advected));
                stability = stability.max(self.amplified_by_fallback(column, scale));
                if vertical_cfl > CENTRED_TRAVEL * stability {
                    stability = stability.max(self.of_vertical_waves(column, motion, scale)?);
                }
                // Such growth is in the equations that the step solves, so a shorter step does not help.
                if feeding(column, motion.w, scale) > HARMLESS_FEEDING * emptied {
                    stability = f64::INFINITY;
                }
            }
        } else if horizontal_cfl > 1.0 {
            for level in column.wet.clone() {
                let cfl = self.outflow.as_flattened()[level] * (dt / motion.thickness.as_flattened()[level]);
                column.place(None, level).check("the horizontal CFL number", &[cfl], LIMITED)?;
            }
        }
        let horizontal_diffusion_number = dt * self.total_mixing;
        Ok(Report { horizontal_cfl, vertical_cfl, horizontal_diffusion_number, stability, ..Report::default() })
    }

    /// The step over the longest at which two stages amplify no horizontal wave. Of the `cfl` number, the part `upwinded` damps.
    fn amplified(&self, column: &Column<'_>, cfl: f64, upwinded: f64) -> f64 {
        let Some(upwinding) = column.step.flow.horizontal.upwind_share().filter(|_| cfl > 0.0) else { return 0.0 };
        let diffusion_number = 2.0 * column.step.flow.dt * self.least_mixing;
        // This ratio grows with the cube of the step.
        (cfl.powi(4) / (UPWIND_DAMPING * upwinding * upwinded + DIFFUSIVE_DAMPING * diffusion_number)).cbrt()
    }

    /// The same for the cells that water both enters and leaves with centred values, since third order does not fit there.
    fn amplified_by_fallback(&self, column: &Column<'_>, scale: &[f64]) -> f64 {
        let of_level = |level: usize| {
            let centred = self.centred[0].as_flattened()[level].min(self.centred[1].as_flattened()[level]);
            let outflow = self.outflow.as_flattened()[level];
            (centred > 0.0)
                .then(|| self.amplified(column, scale[level] * outflow, scale[level] * (outflow - centred).max(0.0)))
        };
        column.wet.clone().filter_map(of_level).fold(0.0, f64::max)
    }

    /// The stability number of vertical waves. Diffusion that outweighs the flow through an interface leaves it none.
    fn of_vertical_waves(&mut self, column: &Column<'_>, motion: Motion<'_>, scale: &[f64]) -> Result<f64> {
        let flow = column.step.flow;
        let longest_travel = match column.step.settings.advection {
            Advection::Upwind => return Ok(0.0),
            Advection::Centred => CENTRED_TRAVEL,
            Advection::ThirdOrder => THIRD_ORDER_TRAVEL,
        };
        let mut travel = 0.0f64;
        for diffusivity in flow
            .vertical_terms
            .iter()
            .filter_map(|terms| terms.diffusivity)
            .map(Some)
            .chain([flow.vertical_diffusivity])
        {
            self.conductance.set(column, motion, diffusivity)?;
            for level in column.wet.clone().skip(1) {
                let speed = motion.w.as_flattened()[level].abs() - 2.0 * self.conductance.values.as_flattened()[level];
                travel = travel.max(speed * scale[level].min(scale[level - 1]));
            }
        }
        Ok(travel / longest_travel)
    }
}

/// The largest share of a cell that arrives in a step by sinking, or with the cell's own value. Both can raise a tracer's variance.
fn feeding(column: &Column<'_>, w: &Lanes, scale: &[f64]) -> f64 {
    let has_own_value =
        |opening: &Opening<'_>| (0..column.step.shape.tracers).any(|tracer| opening.concentration(tracer).is_none());
    let inflows =
        column.openings(w).filter(has_own_value).map(|opening| scale[opening.level] * opening.inflow / column.area);
    let sinking = column.step.flow.vertical_terms.iter().flat_map(|terms| {
        column.wet.clone().skip(1).map(|level| scale[level] * terms.speed([column.index, level - 1], &column.wet))
    });
    inflows.chain(sinking).fold(0.0, f64::max)
}
