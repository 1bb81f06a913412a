//! Products and norms of 8 × 8 blocks, which are stored by columns.

use super::pack::{Pack, Packable, largest, largest_if_finite, real};
use super::{Block, LANES, Lane};
use fearless_simd::{Simd, SimdBase};

/// How many packs of accumulators fit beside their operands in the registers.
#[inline(always)]
fn accumulators<T: Packable, S: Simd>() -> usize {
    let register_bytes = S::u8s::LEN;
    let spare_registers = if register_bytes == 64 || cfg!(target_arch = "aarch64") { 16 } else { 8 };
    spare_registers / size_of::<Lane<T>>().div_ceil(register_bytes).max(1 + usize::from(T::IS_COMPLEX))
}

#[inline(always)]
pub fn add_block_products<T: Packable, S: Simd>(simd: S, left: &Block<T>, right: &[Block<T>], sums: &mut [Block<T>]) {
    let (right, sums) = (right.as_flattened(), sums.as_flattened_mut());
    match accumulators::<T, S>() {
        8.. => add_tiles::<T, S, 8>(simd, left, right, sums),
        4.. => add_tiles::<T, S, 4>(simd, left, right, sums),
        _ => add_tiles::<T, S, 2>(simd, left, right, sums),
    }
}

#[inline(always)]
fn add_tiles<T: Packable, S: Simd, const N: usize>(simd: S, left: &Block<T>, right: &[Lane<T>], sums: &mut [Lane<T>]) {
    for (right, sums) in right.as_chunks::<N>().0.iter().zip(sums.as_chunks_mut::<N>().0) {
        let mut tile = [Pack::zero(simd); N];
        for j in 0..N {
            tile[j] = Pack::load(simd, &sums[j]);
        }
        for (k, column) in left.iter().enumerate() {
            let column = Pack::load(simd, column);
            for j in 0..N {
                tile[j] = tile[j].add_mul(column, Pack::splat(simd, right[j][k]));
            }
        }
        for j in 0..N {
            sums[j] = tile[j].lane();
        }
    }
}

#[inline(always)]
pub fn block_norms<T: Packable, S: Simd>(simd: S, blocks: &[Block<T>], norms: &mut [f64]) -> f64 {
    let mut total = real::<T, S>(simd, 0.0);
    for (block, norm) in blocks.iter().zip(norms) {
        let mut halves = [real::<T, S>(simd, 0.0); 2];
        for (j, column) in block.iter().enumerate() {
            halves[j % 2] += Pack::<T, S>::load(simd, column).magnitude(simd);
        }
        let rows = halves[0] + halves[1];
        *norm = largest::<T, S>(rows);
        total += rows;
    }
    largest_if_finite::<T, S>(simd, total, total)
}

/// Vectors stored one after another, `stride` lanes apart.
#[derive(Clone, Copy, Debug)]
pub struct Strided<Slice> {
    pub lanes: Slice,
    pub stride: usize,
}

#[inline(always)]
pub fn add_strip_products<T: Packable, S: Simd>(
    simd: S,
    strip: &[Block<T>],
    count: usize,
    vectors: Strided<&[Lane<T>]>,
    mut sums: Strided<&mut [Lane<T>]>,
) {
    let mut done = 0;
    while accumulators::<T, S>() >= 8 && done + 4 <= count {
        add_strip_tile::<T, S, 4>(simd, strip, done, vectors, &mut sums);
        done += 4;
    }
    while done + 2 <= count {
        add_strip_tile::<T, S, 2>(simd, strip, done, vectors, &mut sums);
        done += 2;
    }
    if done < count {
        add_strip_tile::<T, S, 1>(simd, strip, done, vectors, &mut sums);
    }
}

/// Every tile width sums in the same order, so a vector's bits do not depend on its company.
#[inline(always)]
fn add_strip_tile<T: Packable, S: Simd, const N: usize>(
    simd: S,
    strip: &[Block<T>],
    first: usize,
    vectors: Strided<&[Lane<T>]>,
    sums: &mut Strided<&mut [Lane<T>]>,
) {
    let members: [&[Lane<T>]; N] =
        std::array::from_fn(|m| &vectors.lanes[(first + m) * vectors.stride..][..strip.len()]);
    let mut tile = [[Pack::zero(simd); 2]; N];
    for (b, block) in strip.iter().enumerate() {
        for pair in 0..LANES / 2 {
            for half in 0..2 {
                let column = Pack::load(simd, &block[2 * pair + half]);
                for m in 0..N {
                    tile[m][half] = tile[m][half].add_mul(column, Pack::splat(simd, members[m][b][2 * pair + half]));
                }
            }
        }
    }
    for (m, [even, odd]) in tile.into_iter().enumerate() {
        let sum = &mut sums.lanes[(first + m) * sums.stride];
        *sum = Pack::load(simd, sum).add(even.add(odd)).lane();
    }
}
