//! The Thomas algorithm on eight systems at a time, one to a SIMD lane.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x8};

type Lane = [f64; 8];

#[derive(Clone, Debug, Default)]
pub struct Tridiagonal {
    /// The three diagonals, which become the factors, and the solution.
    lanes: [Vec<Lane>; 4],
}

impl Tridiagonal {
    /// Solves in place for each row of `values`, whose length `n` is a multiple of 8.
    /// Every `shared` rows have one matrix, whose
    /// lower, main and upper diagonals are rows of `diagonals`.
    #[inline(always)]
    pub fn solve<S: Simd>(&mut self, simd: S, n: usize, diagonals: [&[f64]; 3], shared: usize, values: &mut [f64]) {
        self.lanes.iter_mut().for_each(|lanes| lanes.resize(n, [0.0; 8]));
        let [below, main, above, x] = self.lanes.each_mut().map(|lanes| &mut lanes[..n]);
        let (systems, mut factored) = (values.len() / n, [usize::MAX; 8]);
        let load = |lane: &Lane| f64x8::load_array_ref(simd, lane);
        for first in (0..systems).step_by(8) {
            let rows: [usize; 8] = std::array::from_fn(|lane| (first + lane).min(systems - 1));
            let matrices = rows.map(|row| row / shared);
            if matrices != factored {
                factored = matrices;
                for (source, target) in diagonals.into_iter().zip([&mut *below, &mut *main, &mut *above]) {
                    gather(simd, source, matrices, target);
                }
                let mut previous = f64x8::splat(simd, 0.0);
                for k in 0..n {
                    let inverse = f64x8::splat(simd, 1.0) / load(&below[k]).mul_add(previous, load(&main[k]));
                    previous = -load(&above[k]) * inverse;
                    (below[k], main[k], above[k]) = (*(-load(&below[k]) * inverse), *inverse, *previous);
                }
            }
            gather(simd, values, rows, x);
            let mut carried = f64x8::splat(simd, 0.0);
            for k in 0..n {
                carried = load(&below[k]).mul_add(carried, load(&x[k]) * load(&main[k]));
                x[k] = *carried;
            }
            for k in (0..n).rev() {
                carried = load(&above[k]).mul_add(carried, load(&x[k]));
                x[k] = *carried;
            }
            scatter(simd, x, rows, values);
        }
    }
}

#[inline(always)]
fn transposed<S: Simd>(mut block: [f64x8<S>; 8]) -> [f64x8<S>; 8] {
    for _ in 0..3 {
        let before = block;
        for i in 0..4 {
            (block[2 * i], block[2 * i + 1]) = before[i].interleave(before[i + 4]);
        }
    }
    block
}

#[inline(always)]
fn gather<S: Simd>(simd: S, source: &[f64], rows: [usize; 8], lanes: &mut [Lane]) {
    let n = lanes.len();
    for start in (0..n).step_by(8) {
        let mut block = [f64x8::splat(simd, 0.0); 8];
        for i in 0..8 {
            block[i] = f64x8::from_slice(simd, &source[rows[i] * n + start..][..8]);
        }
        lanes[start..start + 8].iter_mut().zip(transposed(block)).for_each(|(lane, values)| *lane = *values);
    }
}

#[inline(always)]
fn scatter<S: Simd>(simd: S, lanes: &[Lane], rows: [usize; 8], target: &mut [f64]) {
    let n = lanes.len();
    for start in (0..n).step_by(8) {
        let mut block = [f64x8::splat(simd, 0.0); 8];
        block
            .iter_mut()
            .zip(&lanes[start..start + 8])
            .for_each(|(values, lane)| *values = f64x8::load_array_ref(simd, lane));
        let block = transposed(block);
        for i in 0..8 {
            block[i].store_slice(&mut target[rows[i] * n + start..][..8]);
        }
    }
}
