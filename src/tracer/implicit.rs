//! The vertical half of the limiter: a monotone implicit step, and the corrections that fit on top of it.

use crate::number::{larger, smaller};

#[derive(Clone, Debug)]
pub(super) struct ImplicitUpwind {
    /// For each layer, the weights of its own value and of the running value above it, and then of the result below it.
    weights: Vec<[f64; 3]>,
    /// For each interface, the correction that is wanted, and the range that the layers above it can bear.
    corrections: Vec<[f64; 3]>,
}

impl ImplicitUpwind {
    pub fn new(levels: usize) -> Self {
        Self { weights: vec![[0.0; 3]; levels], corrections: vec![[0.0; 3]; levels] }
    }

    /// Factors backward Euler for upwinding and diffusion, from layers of the given `volume`.
    /// Written as weighted means, the elimination never subtracts, so it is accurate however stiff the column is.
    #[inline(always)]
    pub fn factor(&mut self, dt: f64, w: &[f64], conductance: &[f64], volume: &[f64], area: f64) {
        let mut passed = 0.0;
        for (k, (weights, volume)) in self.weights.iter_mut().zip(volume).enumerate() {
            let from_above = if k == 0 { 0.0 } else { dt * area * (conductance[k] + larger(-w[k], 0.0)) };
            let from_below = w.get(k + 1).map_or(0.0, |&w| dt * area * (conductance[k + 1] + larger(w, 0.0)));
            let held = volume + from_above * passed;
            let inverse = 1.0 / (held + from_below);
            *weights = [volume * inverse, from_above * inverse, from_below * inverse];
            passed = held * inverse;
        }
    }

    #[inline(always)]
    pub fn solve(&self, values: &mut [f64]) {
        let (mut carried, mut lowest, mut highest) = (0.0, values[0], values[0]);
        for (value, [own, above, _]) in values.iter_mut().zip(&self.weights) {
            (lowest, highest) = (smaller(lowest, *value), larger(highest, *value));
            carried = own * *value + above * carried;
            *value = carried;
        }
        for (value, [_, _, below]) in values.iter_mut().zip(&self.weights).rev() {
            carried = *value + below * carried;
            // Rounding alone could creep past the range, a little in each step.
            *value = smaller(larger(carried, lowest), highest);
        }
    }

    /// Moves `accurate` towards `monotone`, which has the same content, until it lies within the ranges.
    ///
    /// The two differ by a flux through each interface. A pass down finds how much of it the layers above can
    /// bear, and a pass up takes the most that fits. Zalesak's shares would refuse large fluxes that only pass through.
    #[inline(always)]
    pub fn admit(
        &mut self,
        monotone: &[f64],
        thickness: &[f64],
        lowest: &mut [f64],
        highest: &mut [f64],
        accurate: &mut [f64],
    ) {
        let n = monotone.len();
        let (thickness, lowest, highest, accurate) =
            (&thickness[..n], &mut lowest[..n], &mut highest[..n], &mut accurate[..n]);
        let mut fits = true;
        for k in 0..n {
            (lowest[k], highest[k]) = (smaller(lowest[k], monotone[k]), larger(highest[k], monotone[k]));
            fits &= (accurate[k] >= lowest[k]) & (accurate[k] <= highest[k]);
        }
        if fits {
            return;
        }
        let room = |k: usize| ((lowest[k] - monotone[k]) * thickness[k], (highest[k] - monotone[k]) * thickness[k]);
        let [mut wanted, mut least, mut most] = [0.0; 3];
        for (k, correction) in self.corrections[..n].iter_mut().enumerate() {
            *correction = [wanted, least, most];
            wanted += (accurate[k] - monotone[k]) * thickness[k];
            (least, most) =
                (larger(least + room(k).0, smaller(wanted, 0.0)), smaller(most + room(k).1, larger(wanted, 0.0)));
        }
        let mut below = 0.0;
        for (k, &[wanted, least, most]) in self.corrections[..n].iter().enumerate().rev() {
            let above = smaller(larger(smaller(larger(wanted, below - room(k).1), below - room(k).0), least), most);
            accurate[k] = smaller(larger(monotone[k] + (below - above) / thickness[k], lowest[k]), highest[k]);
            below = above;
        }
    }
}
