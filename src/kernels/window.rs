//! Horner's rule on eight rows of a matrix polynomial: P ← P·X + c·I.
//!
//! Multiplying from the right keeps rows apart, so a strip stays in the first-level cache
//! through all the steps however long the matrix is.

use super::aligned::Aligned;
use super::pack::{Pack, Packable, largest};
use super::{LANES, Lane};
use crate::error::Result;
use crate::number::Number;
use fearless_simd::Simd;
use std::ops::Range;

/// A band stored by columns: column j holds rows `j − upper ..= j + lower`, zero outside the matrix.
#[derive(Clone, Debug, Default)]
pub struct ColumnBand<T> {
    pub size: usize,
    pub lower: usize,
    pub upper: usize,
    pub columns: Vec<T>,
}

/// One step of Horner's rule.
#[derive(Clone, Copy, Debug)]
pub struct HornerStep<T> {
    /// The multiple of the identity to add.
    pub constant: T,
    /// Columns at either end are dropped while all their entries are below this.
    pub threshold: f64,
    /// What a unit dropped here adds to the error.
    pub weight: f64,
}

/// Eight rows of a matrix, as one lane per column.
#[derive(Clone, Debug, Default)]
pub struct Window<T: Number> {
    buffers: [Aligned<T>; 2],
    current: usize,
    /// Column j is at lane `j + margin − origin`.
    origin: usize,
    margin: usize,
    first_row: usize,
    columns: Range<usize>,
    /// The weighted ∞-norm of all that was dropped.
    pub dropped: f64,
}

impl<T: Number> Window<T> {
    /// Starts on the rows from `first_row`, with room for `steps` steps. `values` are the
    /// columns from `first_column`; they must include those of the diagonal.
    pub fn start(
        &mut self,
        x: &ColumnBand<T>,
        steps: usize,
        first_row: usize,
        first_column: usize,
        values: &[Lane<T>],
    ) -> Result<()> {
        let end = (first_column + values.len()).min(x.size);
        self.origin = first_column.saturating_sub(steps * x.lower);
        self.margin = x.lower + x.upper + LANES;
        let len = (end + steps * x.upper).min(x.size) - self.origin + 2 * self.margin;
        self.buffers.iter_mut().try_for_each(|buffer| buffer.resize(len))?;
        (self.current, self.first_row, self.columns, self.dropped) = (0, first_row, first_column..end, 0.0);
        let lanes = self.lanes_of(first_column..end);
        self.buffers[0].lanes_mut()[lanes].copy_from_slice(&values[..end - first_column]);
        Ok(())
    }

    #[inline(always)]
    fn lanes_of(&self, columns: Range<usize>) -> Range<usize> {
        columns.start + self.margin - self.origin..columns.end + self.margin - self.origin
    }

    /// The first block column and the lanes of whole blocks that cover the rows.
    pub fn blocks(&mut self) -> (usize, &[super::Block<T>]) {
        let first = self.columns.start / LANES;
        let filled = self.lanes_of(self.columns.clone());
        let whole = self.lanes_of(first * LANES..self.columns.end.next_multiple_of(LANES));
        let lanes = self.buffers[self.current].lanes_mut();
        lanes[whole.start..filled.start].fill([T::zero(); LANES]);
        lanes[filled.end..whole.end].fill([T::zero(); LANES]);
        (first, lanes[whole].as_chunks().0)
    }
}

#[inline(always)]
pub fn horner_steps<T: Packable, S: Simd>(
    simd: S,
    x: &ColumnBand<T>,
    scale: f64,
    steps: &[HornerStep<T>],
    window: &mut Window<T>,
) {
    let width = x.lower + x.upper + 1;
    let diagonal = window.first_row..(window.first_row + LANES).min(x.size);
    let mut units = [[T::zero(); LANES]; LANES];
    for (i, unit) in units.iter_mut().enumerate() {
        unit[i] = T::one();
    }
    for step in steps {
        let old = window.columns.clone();
        let mut new = old.start.saturating_sub(x.lower)..(old.end + x.upper).min(x.size);
        let (filled, written, ones) =
            (window.lanes_of(old), window.lanes_of(new.clone()), window.lanes_of(diagonal.clone()));
        let [first, second] = &mut window.buffers;
        let (source, target) = if window.current == 0 { (first, second) } else { (second, first) };
        let (source, target) = (source.lanes_mut(), target.lanes_mut());
        let coefficients = &x.columns[new.start * width..new.end * width];
        let read = written.start - x.upper..written.end + x.lower;
        for gap in 1..width {
            source[filled.start - gap] = [T::zero(); LANES];
            source[filled.end + gap - 1] = [T::zero(); LANES];
        }
        let out = &mut target[written.clone()];
        match width {
            2 => convolve::<T, S, 2>(simd, &source[read], coefficients, out),
            3 => convolve::<T, S, 3>(simd, &source[read], coefficients, out),
            4 => convolve::<T, S, 4>(simd, &source[read], coefficients, out),
            5 => convolve::<T, S, 5>(simd, &source[read], coefficients, out),
            _ => convolve_wide(simd, &source[read], coefficients, width, out),
        }
        if scale != 1.0 {
            super::vectors::scale(simd, scale, out);
        }
        let constant = Pack::splat(simd, step.constant);
        for (lane, unit) in target[ones].iter_mut().zip(&units) {
            *lane = Pack::load(simd, lane).add_mul(Pack::load(simd, unit), constant).lane();
        }
        let (kept, base) = (&target[written], new.start);
        while new.start < diagonal.start {
            let size = largest::<T, S>(Pack::<T, S>::load(simd, &kept[new.start - base]).magnitude(simd));
            if size >= step.threshold || size.is_nan() {
                break;
            }
            (window.dropped, new.start) = (window.dropped + size * step.weight, new.start + 1);
        }
        while new.end > diagonal.end {
            let size = largest::<T, S>(Pack::<T, S>::load(simd, &kept[new.end - 1 - base]).magnitude(simd));
            if size >= step.threshold || size.is_nan() {
                break;
            }
            (window.dropped, new.end) = (window.dropped + size * step.weight, new.end - 1);
        }
        (window.columns, window.current) = (new, 1 - window.current);
    }
}

/// out[j] = Σ_m source[j + m] · coefficients[j·W + m], with the sources kept in registers.
#[inline(always)]
fn convolve<T: Packable, S: Simd, const W: usize>(
    simd: S,
    source: &[Lane<T>],
    coefficients: &[T],
    out: &mut [Lane<T>],
) {
    let mut recent = [Pack::zero(simd); W];
    for m in 1..W {
        recent[m] = Pack::load(simd, &source[m - 1]);
    }
    for ((out, next), column) in out.iter_mut().zip(&source[W - 1..]).zip(coefficients.as_chunks::<W>().0) {
        for m in 1..W {
            recent[m - 1] = recent[m];
        }
        recent[W - 1] = Pack::load(simd, next);
        let mut sum = recent[0].mul(Pack::splat(simd, column[0]));
        for m in 1..W {
            sum = sum.add_mul(recent[m], Pack::splat(simd, column[m]));
        }
        *out = sum.lane();
    }
}

#[inline(always)]
fn convolve_wide<T: Packable, S: Simd>(
    simd: S,
    source: &[Lane<T>],
    coefficients: &[T],
    width: usize,
    out: &mut [Lane<T>],
) {
    for ((out, source), column) in out.iter_mut().zip(source.windows(width)).zip(coefficients.chunks_exact(width)) {
        let ((lanes, last_lanes), (entries, last_entries)) = (source.as_chunks::<4>(), column.as_chunks::<4>());
        let mut sums = [Pack::zero(simd); 4];
        for (lanes, entries) in lanes.iter().zip(entries) {
            for m in 0..4 {
                sums[m] = sums[m].add_mul(Pack::load(simd, &lanes[m]), Pack::splat(simd, entries[m]));
            }
        }
        let mut sum = sums[0].add(sums[1]).add(sums[2].add(sums[3]));
        for (lane, &entry) in last_lanes.iter().zip(last_entries) {
            sum = sum.add_mul(Pack::load(simd, lane), Pack::splat(simd, entry));
        }
        *out = sum.lane();
    }
}
