//! The limiter along the levels, on eight columns at once: each row holds one level of them all.
//!
//! Lowest values are held as their negatives, so that both ends of a range are treated alike.

use crate::error::Result;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::VerticalTerms;
use crate::tracer::step::lines::Lanes;
use std::ops::RangeInclusive;

/// The chance that water gets somewhere within the step is at most e times that of getting there before a clock of rate 1/Δt
/// rings, which an implicit step computes.
const REACH: f64 = 3.0;
/// Stands for an infinite end of a range. It may be multiplied by zero.
const UNBOUNDED: f64 = f64::MAX / 8.0;

#[derive(Clone, Debug)]
pub struct Vertical {
    /// The rows in use.
    pub rows: usize,
    /// h′, and the thickness after the step sideways.
    pub next: Buffer,
    pub volume: Buffer,
    /// The conductance and w, which `factor` turns into the volumes that cross each interface downwards and upwards.
    pub down: Buffer,
    pub up: Buffer,
    /// One tracer's highest and deepest values, the gains and losses from its sources, and its results by the two steps.
    pub extremes: [Buffer; 2],
    pub gains: [Buffer; 2],
    pub monotone: Buffer,
    pub accurate: Buffer,
    /// The weights of the implicit step: of a layer's own value, of the running value above it, and of the result below it.
    weights: [Buffer; 3],
    /// The chance that a layer's water came from the one above.
    from_above: Buffer,
    scratch: [Buffer; 3],
}

impl Vertical {
    pub fn new(levels: usize) -> Result<Self> {
        // One more row spares the loops a last case.
        let rows = || Buffer::zeros(levels + 1);
        Ok(Self {
            rows: 0,
            next: rows()?,
            volume: rows()?,
            down: rows()?,
            up: rows()?,
            extremes: [rows()?, rows()?],
            gains: [rows()?, rows()?],
            monotone: rows()?,
            accurate: rows()?,
            weights: [rows()?, rows()?, rows()?],
            from_above: rows()?,
            scratch: [rows()?, rows()?, rows()?],
        })
    }

    /// Factors backward Euler for upwinding and diffusion. Written as weighted means, the elimination never subtracts, so it
    /// is accurate however stiff a column is.
    pub fn factor(&mut self, dt: f64) {
        let n = self.rows;
        self.up[n] = [0.0; LANES];
        let [next, volume] = [&self.next[..n], &self.volume[..n]];
        let [down, up, from_above] = [&mut self.down[..n], &mut self.up[..=n], &mut self.from_above[..n]];
        let [own, above, below] = self.weights.each_mut().map(|weights| &mut weights[..n]);
        vectorized!(isa => {
            for k in 0..n {
                let w = isa.eight_or_zero(next, k.wrapping_sub(1)).if_positive(up[k], 0.0);
                up[k] = ((w.larger(0.0) + down[k]) * dt).lane();
                down[k] = ((isa.eight(down[k]) - w.smaller(0.0)) * dt).lane();
            }
            let [mut kept_above, mut kept_below] = [isa.eight(0.0); 2];
            for k in 0..n {
                let held = kept_above.mul_add(down[k], volume[k]);
                let inverse = isa.eight(1.0) / (held + up[k + 1]).larger(f64::MIN_POSITIVE);
                [own[k], above[k], below[k]] = [(inverse * volume[k]).lane(), (inverse * down[k]).lane(), (inverse * up[k + 1]).lane()];
                kept_above = held * inverse;

                // The same from the bottom.
                let j = n - 1 - k;
                let held = kept_below.mul_add(up[j + 1], volume[j]);
                let inverse = isa.eight(1.0) / (held + down[j]).larger(f64::MIN_POSITIVE);
                from_above[j] = (inverse * down[j]).lane();
                kept_below = held * inverse;
            }
        });
    }

    /// Widens the ranges by the values that can reach each cell from other levels, and by those that the caller has `allowed`.
    pub fn widen_ranges(&mut self, terms: Option<&VerticalTerms<'_>>, allowed: Option<&RangeInclusive<f64>>) {
        let sinks = terms.is_some_and(|terms| terms.sinking.is_some());
        for side in 0..2 {
            let mut extremes = std::mem::take(&mut self.extremes[side]);
            let overall = self.spread(&mut extremes, terms.is_some());
            if sinks || allowed.is_some() {
                let allowed = allowed.map_or(f64::MIN, |range| [*range.end(), -range.start()][side].min(UNBOUNDED));
                // Sinking empties some cells and piles up in others, so it keeps only the sign.
                let of_sign = |extreme: f64| if extreme > 0.0 { UNBOUNDED } else { 0.0 };
                let least = overall.map(|extreme| if sinks { allowed.max(of_sign(extreme)) } else { allowed });
                let rows = extremes[..self.rows].iter_mut().zip(&*self.next);
                vectorized!(isa => for (extreme, &h) in rows {
                    *extreme = isa.eight(h).if_positive(isa.eight(*extreme).larger(least), 0.0).lane();
                });
            }
            self.extremes[side] = extremes;
        }
    }

    /// Adds the first of `gains` to `monotone`, and widens the ranges by the gains and losses that can reach each cell.
    pub fn add_gains(&mut self, reaches_everywhere: bool) {
        let n = self.rows;
        let mut both = std::mem::take(&mut self.gains);
        let [gains, losses] = both.each_mut().map(|rows| &mut rows[..n]);
        let monotone = &mut self.monotone[..n];
        let deepest = &self.extremes[1][..n];
        let is_signed = vectorized!(isa => {
            let mut deepest_of_all = isa.eight(0.0);
            for k in 0..n {
                let gain = isa.eight(gains[k]);
                monotone[k] = (gain + monotone[k]).lane();
                [gains[k], losses[k]] = [gain.larger(0.0).lane(), (-gain).larger(0.0).lane()];
                deepest_of_all = deepest_of_all.larger(-isa.eight(monotone[k])).larger(deepest[k]);
            }
            deepest_of_all.lane()
        });
        for rows in &mut both {
            self.spread(rows, reaches_everywhere);
        }
        self.gains = both;
        let [highest, deepest] = self.extremes.each_mut().map(|rows| &mut rows[..n]);
        let [gains, losses] = self.gains.each_ref().map(|rows| &rows[..n]);
        vectorized!(isa => for k in 0..n {
            highest[k] = (isa.eight(highest[k]) + gains[k]).lane();
            // A column that the monotone step keeps non-negative stays so.
            let deep = isa.eight(deepest[k]) + losses[k];
            deepest[k] = isa.eight(is_signed).if_positive(deep, deep.smaller(0.0)).lane();
        });
    }

    /// Raises the `extremes` of one side to those of the levels next to it, and towards those farther off as far as their water
    /// can reach it. With `everywhere`, each gets the extreme of its column. Returns those of the columns.
    fn spread(&mut self, extremes: &mut Lanes, everywhere: bool) -> [f64; LANES] {
        let n = self.rows;
        let [next, from_above, from_below] = [&self.next[..n], &self.from_above[..n], &self.weights[2][..n]];
        let [downward, upward, own] = self.scratch.each_mut().map(|rows| &mut rows[..n]);
        let extremes = &mut extremes[..n];
        vectorized!(isa => {
            // Dry cells are lower than any value, but not so low that a difference overflows.
            let dry = isa.eight(f64::MIN / 8.0);
            let [mut overall, mut above, mut below] = [dry; 3];
            let [mut falling, mut rising] = [isa.eight(0.0); 2];
            // Each rise on the way away from a cell counts with the chance that its water comes from beyond it.
            for k in 0..n {
                let here = isa.eight(next[k]).if_positive(extremes[k], dry);
                falling = ((std::mem::replace(&mut above, here) - here).larger(0.0) + falling) * from_above[k];
                overall = overall.larger(here);
                [own[k], downward[k]] = [here.lane(), falling.lane()];

                let j = n - 1 - k;
                let here = isa.eight(next[j]).if_positive(extremes[j], dry);
                rising = ((std::mem::replace(&mut below, here) - here).larger(0.0) + rising) * from_below[j];
                upward[j] = rising.lane();
            }
            let least = if everywhere { overall } else { dry };
            for k in 0..n {
                let near = least.larger(own[k.saturating_sub(1)]).larger(own[(k + 1).min(n - 1)]);
                let far = (isa.eight(downward[k]) + upward[k]).mul_add(REACH, own[k]).smaller(overall);
                extremes[k] = isa.eight(next[k]).if_positive(near.larger(far), 0.0).lane();
            }
            overall.lane()
        })
    }

    /// Turns `monotone` from the contents after the step sideways into the values after the implicit step.
    pub fn carry(&mut self) {
        let n = self.rows;
        let [volume, highest, deepest] = [&self.volume[..n], &self.extremes[0][..n], &self.extremes[1][..n]];
        let values = &mut self.monotone[..n];
        let [own, above, below] = self.weights.each_ref().map(|weights| &weights[..n]);
        vectorized!(isa => {
            let mut carried = isa.eight(0.0);
            let [mut low, mut high] = [isa.eight(f64::MAX), isa.eight(f64::MIN)];
            for k in 0..n {
                let volume = isa.eight(volume[k]);
                let value = volume.if_positive((isa.eight(values[k]) / volume).within(-isa.eight(deepest[k]), highest[k]), 0.0);
                low = low.smaller(volume.if_positive(value, f64::MAX));
                high = high.larger(volume.if_positive(value, f64::MIN));
                carried = carried.mul_add(above[k], value * own[k]);
                values[k] = carried.lane();
            }
            for k in (0..n).rev() {
                carried = carried.mul_add(below[k], values[k]);
                // Rounding alone could creep past the range, a little in each step.
                values[k] = isa.eight(volume[k]).if_positive(carried.within(low, high), 0.0).lane();
            }
        });
    }

    /// Whether all of `accurate` lies within the ranges.
    pub fn fits(&self) -> bool {
        let n = self.rows;
        let [highest, deepest, values] = [&self.extremes[0][..n], &self.extremes[1][..n], &self.accurate[..n]];
        vectorized!(isa => {
            let mut excess = isa.eight(0.0);
            for k in 0..n {
                let value = isa.eight(values[k]);
                excess = excess.larger((value - highest[k]).larger(-value - deepest[k]));
            }
            !excess.any_positive()
        })
    }

    /// Moves `accurate` towards `monotone`, which has the same content, until it lies within the ranges or reaches that.
    ///
    /// The two differ by a flux through each interface. A pass down finds how much of it the layers above need taken back, and a
    /// pass up takes back the least that fits. Zalesak's shares would refuse large fluxes that only pass through.
    pub fn admit(&mut self) {
        let n = self.rows;
        let [highest, deepest] = self.extremes.each_mut().map(|rows| &mut rows[..n]);
        let [leasts, mosts, _] = self.scratch.each_mut().map(|rows| &mut rows[..n]);
        let [next, monotone] = [&self.next[..n], &self.monotone[..n]];
        let accurate = &mut self.accurate[..n];
        vectorized!(isa => {
            let [mut whole, mut least, mut most] = [isa.eight(0.0); 3];
            for k in 0..n {
                let (value, safe) = (isa.eight(accurate[k]), isa.eight(monotone[k]));
                let (high, deep) = (safe.larger(highest[k]), (-safe).larger(deepest[k]));
                [highest[k], deepest[k], leasts[k], mosts[k]] = [high.lane(), deep.lane(), least.lane(), most.lane()];
                whole = (safe - value).mul_add(next[k], whole);
                least = (least - (deep + value) * next[k]).larger(whole.smaller(0.0));
                most = (most + (high - value) * next[k]).smaller(whole.larger(0.0));
            }
            let mut below = isa.eight(0.0);
            for k in (0..n).rev() {
                let (value, h) = (isa.eight(accurate[k]), isa.eight(next[k]));
                let (high, low) = (isa.eight(highest[k]), -isa.eight(deepest[k]));
                let needed = isa.eight(0.0).within(below - (high - value) * h, below - (low - value) * h);
                let above = h.if_positive(needed.within(leasts[k], mosts[k]), 0.0);
                accurate[k] = h.if_positive((value + (below - above) / h).within(low, high), 0.0).lane();
                below = above;
            }
        });
    }

    /// The content of `accurate` in each column, per area.
    pub fn content(&self) -> [f64; LANES] {
        std::array::from_fn(|column| (0..self.rows).map(|k| self.accurate[k][column] * self.next[k][column]).sum())
    }

    /// Gives `monotone` the content of `accurate`, as far as moving towards that within the ranges can.
    pub fn match_content(&mut self) {
        let levels = 0..self.rows;
        for column in 0..LANES {
            let content =
                |values: &dyn Fn(usize) -> f64| levels.clone().map(|k| values(k) * self.next[k][column]).sum::<f64>();
            let fitted =
                |k: usize| self.accurate[k][column].max(-self.extremes[1][k][column]).min(self.extremes[0][k][column]);
            let lacking = content(&|k| self.accurate[k][column] - self.monotone[k][column]);
            let way = |k: usize, value: f64| {
                if (fitted(k) - value) * lacking.signum() > 0.0 { fitted(k) - value } else { 0.0 }
            };
            let room = content(&|k| way(k, self.monotone[k][column]));
            let share = if room == 0.0 { 0.0 } else { (lacking / room).min(1.0) };
            levels.clone().for_each(|k| self.monotone[k][column] += share * way(k, self.monotone[k][column]));
        }
    }
}
