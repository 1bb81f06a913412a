//! The working form of wide bands: strips of eight rows, each a run of 8 × 8 blocks.
//!
//! Each strip keeps its own run, so a matrix that is wide in some rows only costs only there.

use super::{Banded, Bandwidths};
use crate::error::{Result, try_resize};
use crate::kernels::{Aligned, Band, Block, LANES, Lane, Strided};
use crate::number::max_or_nan;
use crate::scalar::Scalar;
use std::ops::Range;

/// One strip: its blocks from block column `first` on, with their ∞-norms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Strip<'a, T> {
    pub first: usize,
    pub blocks: &'a [Block<T>],
    pub norms: &'a [f64],
}

impl<T> Strip<'_, T> {
    pub fn block_columns(&self) -> Range<usize> {
        self.first..self.first + self.blocks.len()
    }

    /// The strip without its end blocks of norm below `threshold`, and the sum of those norms.
    #[inline]
    pub fn significant(&self, threshold: f64) -> (Self, f64) {
        let (mut start, mut end, mut dropped) = (0, self.norms.len(), 0.0);
        while start < end && self.norms[start] < threshold {
            (dropped, start) = (dropped + self.norms[start], start + 1);
        }
        while start < end && self.norms[end - 1] < threshold {
            (dropped, end) = (dropped + self.norms[end - 1], end - 1);
        }
        (Self { first: self.first + start, blocks: &self.blocks[start..end], norms: &self.norms[start..end] }, dropped)
    }
}

#[derive(Clone, Debug)]
struct Run {
    first: usize,
    stored: Range<usize>,
}

/// A matrix that is built strip by strip from the top.
#[derive(Clone, Debug, Default)]
pub(crate) struct Strips<T: Scalar> {
    size: usize,
    runs: Vec<Run>,
    blocks: Aligned<T>,
    norms: Vec<f64>,
    norm: f64,
}

impl<T: Scalar> Strips<T> {
    /// Empties the matrix and sets the size that it will have.
    pub fn start(&mut self, size: usize) -> Result<()> {
        (self.size, self.norm) = (size, 0.0);
        self.runs.clear();
        self.runs.reserve(size.div_ceil(LANES));
        self.norms.clear();
        self.blocks.resize_expecting(0, || 0)
    }

    pub fn count(&self) -> usize {
        self.size.div_ceil(LANES)
    }

    /// The ∞-norm, or NaN if an entry is not finite.
    pub fn norm(&self) -> f64 {
        self.norm
    }

    /// The bytes that so many blocks take.
    pub fn bytes_of(blocks: usize) -> usize {
        blocks * (size_of::<Block<T>>() + size_of::<f64>())
    }

    pub fn bytes(&self) -> usize {
        Self::bytes_of(self.norms.len())
    }

    #[inline]
    pub fn strip(&self, index: usize) -> Strip<'_, T> {
        let Run { first, stored } = &self.runs[index];
        Strip { first: *first, blocks: &self.blocks.blocks()[stored.clone()], norms: &self.norms[stored.clone()] }
    }

    /// Appends a strip over `block_columns`, which `write` must set whole. No more than `room`
    /// bytes are reserved ahead.
    pub fn push(
        &mut self,
        block_columns: Range<usize>,
        room: usize,
        write: impl FnOnce(&mut [Block<T>]),
    ) -> Result<()> {
        let stored = self.norms.len()..self.norms.len() + block_columns.len();
        let remaining = self.count() - self.runs.len();
        // The strips to come are taken to be like this one, and the first ones are cut by the edge.
        let expected = (stored.end + (remaining - 1) * (stored.len() + 1)).max(stored.end + stored.end / 8);
        self.blocks.resize_expecting(stored.end * LANES, || expected.min(room / size_of::<Block<T>>()) * LANES)?;
        if self.norms.capacity() == 0 {
            self.norms.reserve(2 * expected.min(1024));
        }
        try_resize(&mut self.norms, stored.end, 0.0)?;
        let blocks = &mut self.blocks.blocks_mut()[stored.clone()];
        write(blocks);
        self.norm = max_or_nan(self.norm, T::kernels().block_norms(blocks, &mut self.norms[stored.clone()]));
        self.runs.push(Run { first: block_columns.start, stored });
        Ok(())
    }

    pub fn copy_from(&mut self, source: &Self) -> Result<()> {
        (self.size, self.norm) = (source.size, source.norm);
        self.runs.clone_from(&source.runs);
        self.norms.clone_from(&source.norms);
        self.blocks.copy_from(&source.blocks)
    }

    /// Replaces each entry by `change(row, column, entry)`.
    pub fn map_entries(&mut self, change: impl Fn(usize, usize, T) -> T) {
        self.norm = 0.0;
        for (index, run) in self.runs.iter().enumerate() {
            let blocks = &mut self.blocks.blocks_mut()[run.stored.clone()];
            for (column, lane) in (run.first * LANES..self.size).zip(blocks.as_flattened_mut()) {
                (index * LANES..self.size).zip(lane).for_each(|(row, entry)| *entry = change(row, column, *entry));
            }
            self.norm = max_or_nan(self.norm, T::kernels().block_norms(blocks, &mut self.norms[run.stored.clone()]));
        }
    }

    /// Adds this matrix times each of `count` consecutive vectors to as many sums.
    pub fn add_products(&self, count: usize, vectors: &[Lane<T>], sums: &mut [Lane<T>]) {
        let (kernels, stride) = (T::kernels(), self.count());
        for index in 0..stride {
            let strip = self.strip(index);
            let vectors = Strided { lanes: &vectors[strip.first..], stride };
            kernels.add_strip_products(strip.blocks, count, vectors, Strided { lanes: &mut sums[index..], stride });
        }
    }

    /// The narrowest band outside which every row sums to at most `allowance` on each side,
    /// and the largest sum outside it.
    pub fn bandwidths(&self, allowance: f64) -> (Bandwidths, f64) {
        let (mut reach, mut outside) = ([0; 2], [0.0f64; 2]);
        for index in 0..self.runs.len() {
            let strip = self.strip(index);
            let (lanes, start) = (strip.blocks.as_flattened(), strip.first * LANES);
            let first_row = index * LANES;
            let farthest =
                [(first_row + LANES - 1).saturating_sub(start), (start + lanes.len()).saturating_sub(first_row + 1)];
            for side in 0..2 {
                // Each diagonal is charged its largest entry in the strip.
                let mut sum = 0.0;
                for distance in (reach[side] + 1..=farthest[side]).rev() {
                    let offset = if side == 0 { distance.wrapping_neg() } else { distance };
                    let base = first_row.wrapping_add(offset).wrapping_sub(start);
                    let entry = |i: usize| lanes.get(base.wrapping_add(i)).map_or(0.0, |lane| lane[i].magnitude());
                    let peak = (0..LANES).map(entry).fold(0.0, |peak, size| if size > peak { size } else { peak });
                    if sum + peak > allowance {
                        reach[side] = distance;
                        break;
                    }
                    sum += peak;
                }
                outside[side] = outside[side].max(sum);
            }
        }
        (Bandwidths { lower: reach[0], upper: reach[1] }, outside[0] + outside[1])
    }

    /// Copies what lies inside the band of `target`, which must be zero.
    pub fn export(&self, target: &mut Banded<T>) {
        for index in 0..self.runs.len() {
            let strip = self.strip(index);
            export_strip(index, strip.first, strip.blocks, target);
        }
    }

    /// Sets `product`, which must be zero, to left·right.
    pub fn multiply_bands(left: Band<'_, T>, right: Band<'_, T>, product: &mut Banded<T>) -> Result<()> {
        // Only the strips of `right` that one strip of `left` meets are held, in a ring.
        let (count, kernels) = (left.size.div_ceil(LANES), T::kernels());
        let widest = |band: Band<'_, T>| (band.lower.div_ceil(LANES) + 1 + band.upper.div_ceil(LANES)).min(count);
        let (slots, slot_len) = (widest(left), widest(right));
        let [mut ring, mut left_strip, mut sums] = [(); 3].map(|()| Aligned::<T>::default());
        ring.resize(slots * slot_len * LANES)?;
        left_strip.resize(slots * LANES)?;
        sums.resize((slots + slot_len) * LANES)?;
        let mut imported = 0;
        for index in 0..count {
            let inner = block_columns(left, index);
            for next in imported..inner.end {
                import_strip(right, next, &mut ring.blocks_mut()[next % slots * slot_len..]);
            }
            imported = inner.end;
            import_strip(left, index, left_strip.blocks_mut());
            let outer = block_columns(right, inner.start).start..block_columns(right, inner.end - 1).end;
            let sums = &mut sums.blocks_mut()[..outer.len()];
            sums.as_flattened_mut().fill([T::zero(); LANES]);
            for (middle, block) in inner.zip(left_strip.blocks()) {
                let columns = block_columns(right, middle);
                let row = &ring.blocks()[middle % slots * slot_len..][..columns.len()];
                kernels.add_block_products(block, row, &mut sums[columns.start - outer.start..]);
            }
            export_strip(index, outer.start, sums, product);
        }
        Ok(())
    }
}

/// The block columns that strip `index` of a band touches.
fn block_columns<T>(band: Band<'_, T>, index: usize) -> Range<usize> {
    (index * LANES).saturating_sub(band.lower) / LANES
        ..((index + 1) * LANES + band.upper).min(band.size).div_ceil(LANES)
}

fn import_strip<T: Scalar>(band: Band<'_, T>, index: usize, blocks: &mut [Block<T>]) {
    let columns = block_columns(band, index);
    let lanes = blocks[..columns.len()].as_flattened_mut();
    lanes.fill([T::zero(); LANES]);
    let rows = index * LANES..((index + 1) * LANES).min(band.size);
    for diagonal in 0..band.width() {
        let base = (rows.start + diagonal).wrapping_sub(band.lower + columns.start * LANES);
        let entries = &band.diagonal(diagonal)[rows.clone()];
        match (entries.first_chunk::<LANES>(), lanes.get_mut(base..).and_then(|lanes| lanes.first_chunk_mut::<LANES>()))
        {
            (Some(entries), Some(block)) => (0..LANES).for_each(|i| block[i][i] = entries[i]),
            _ => entries.iter().enumerate().for_each(|(i, &entry)| {
                if let Some(lane) = lanes.get_mut(base.wrapping_add(i)) {
                    lane[i] = entry;
                }
            }),
        }
    }
}

fn export_strip<T: Scalar>(index: usize, first: usize, blocks: &[Block<T>], target: &mut Banded<T>) {
    let (n, lower, width) = (target.size, target.lower, target.band().width());
    let rows = index * LANES..((index + 1) * LANES).min(n);
    let (start, lanes) = (first * LANES, blocks.as_flattened());
    let lanes = &lanes[..lanes.len().min(n.saturating_sub(start))];
    let diagonals = (start + lower).saturating_sub(rows.end - 1)
        ..(start + lanes.len() + lower).saturating_sub(rows.start).min(width);
    for diagonal in diagonals {
        let base = (rows.start + diagonal).wrapping_sub(lower + start);
        let entries = &mut target.diagonals[diagonal * n..][rows.clone()];
        match (entries.first_chunk_mut::<LANES>(), lanes.get(base..).and_then(|lanes| lanes.first_chunk::<LANES>())) {
            (Some(entries), Some(block)) => (0..LANES).for_each(|i| entries[i] = block[i][i]),
            _ => entries.iter_mut().enumerate().for_each(|(i, entry)| {
                if let Some(lane) = lanes.get(base.wrapping_add(i)) {
                    *entry = lane[i];
                }
            }),
        }
    }
}
