//! The limiter along the levels, on eight columns at once: each row holds one level of them all.
//!
//! Lowest values are held as their negatives, so that both ends of a range are treated alike.

use crate::error::Result;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::step::lines::Lanes;

/// The chance that water gets somewhere within the step is at most e times that of getting there before a clock of rate 1/Δt
/// rings, which an implicit step computes.
const REACH: f64 = 3.0;

#[derive(Clone, Debug)]
pub struct Vertical {
    /// The rows in use.
    pub rows: usize,
    /// What the caller gathers: h′, the thickness after the step sideways, and the volumes that cross each interface down and up.
    pub next: Buffer,
    pub volume: Buffer,
    pub down: Buffer,
    pub up: Buffer,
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
            weights: [rows()?, rows()?, rows()?],
            from_above: rows()?,
            scratch: [rows()?, rows()?, rows()?],
        })
    }

    /// Factors backward Euler for upwinding and diffusion. Written as weighted means, the elimination never subtracts, so it
    /// is accurate however stiff a column is.
    pub fn factor(&mut self) {
        let n = self.rows;
        self.up[n] = [0.0; LANES];
        let (volume, down, up, from_above) =
            (&self.volume[..n], &self.down[..n], &self.up[..=n], &mut self.from_above[..n]);
        let [own, above, below] = self.weights.each_mut().map(|weights| &mut weights[..n]);
        vectorized!(isa => {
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

    /// Raises the `extremes` of one side to those of the levels next to it, and towards those farther off as far as their water
    /// can reach it. With `everywhere`, each gets the extreme of its column. Returns those of the columns.
    pub fn spread(&mut self, extremes: &mut Lanes, everywhere: bool) -> [f64; LANES] {
        let n = self.rows;
        let (next, from_above, from_below) = (&self.next[..n], &self.from_above[..n], &self.weights[2][..n]);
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

    /// Replaces the contents after the step sideways by the values after the implicit step.
    pub fn carry(&self, [highest, deepest]: &[Buffer; 2], values: &mut Lanes) {
        let n = self.rows;
        let (volume, highest, deepest, values) = (&self.volume[..n], &highest[..n], &deepest[..n], &mut values[..n]);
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

    /// Whether all `values` lie in their ranges.
    pub fn fits(&self, [highest, deepest]: &[Buffer; 2], values: &Lanes) -> bool {
        let n = self.rows;
        let (highest, deepest, values) = (&highest[..n], &deepest[..n], &values[..n]);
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
    pub fn admit(&mut self, extremes: &mut [Buffer; 2], monotone: &Lanes, accurate: &mut Lanes) {
        let n = self.rows;
        let [highest, deepest] = extremes.each_mut().map(|rows| &mut rows[..n]);
        let [leasts, mosts, _] = self.scratch.each_mut().map(|rows| &mut rows[..n]);
        let (next, monotone, accurate) = (&self.next[..n], &monotone[..n], &mut accurate[..n]);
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

    /// Of each column, per area.
    pub fn content(&self, values: &Lanes) -> [f64; LANES] {
        std::array::from_fn(|column| (0..self.rows).map(|k| values[k][column] * self.next[k][column]).sum())
    }

    /// Gives `monotone` the content of `accurate`, as far as moving towards that within the ranges can.
    pub fn match_content(&self, [highest, deepest]: &[Buffer; 2], accurate: &Lanes, monotone: &mut Lanes) {
        let [wanted, held] = [accurate, monotone].map(|values| self.content(values));
        for column in 0..LANES {
            let lacking = wanted[column] - held[column];
            let way = |k: usize, value: f64| {
                let gap = accurate[k][column].max(-deepest[k][column]).min(highest[k][column]) - value;
                if gap * lacking.signum() > 0.0 { gap } else { 0.0 }
            };
            let room: f64 = (0..self.rows).map(|k| way(k, monotone[k][column]) * self.next[k][column]).sum();
            let share = if room == 0.0 { 0.0 } else { (lacking / room).min(1.0) };
            for (k, values) in monotone[..self.rows].iter_mut().enumerate() {
                values[column] += share * way(k, values[column]);
            }
        }
    }
}
