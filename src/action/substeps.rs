//! A sum Σ_v φ_(first+v)(A)·b_v in equal substeps.
//!
//! The solution so far leads a chain of vectors. From time s, b_k acts on a substep of length h through
//! Σ_(l<k) s^l/l!·h^(k−l)·φ_(k−l)(hA).

use crate::error::Result;
use crate::number::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};

/// The substeps between two checks for overflow, which end a hopeless run early. Tuned.
const OVERFLOW_CHECK_INTERVAL: usize = 64;
/// A change of up to this many times ε of the solution is less than a substep rounds. Tuned.
const SETTLED_ROUNDING: f64 = 4.0;

/// `factor`·φ_order(hA) times vector `slot`.
#[derive(Clone, Copy, Debug)]
pub(super) struct SubstepTerm {
    pub slot: usize,
    pub order: usize,
    pub factor: f64,
}

/// The sum of terms that makes one substep.
#[derive(Clone, Copy, Debug)]
pub(super) struct SubstepSum {
    /// The order of the first vector that was given.
    first: usize,
    /// One more than the order of the last vector.
    end: usize,
    index: usize,
    substeps: usize,
}

impl SubstepSum {
    /// The vectors in the sum.
    pub fn slots(self) -> usize {
        if self.substeps == 1 { self.end - self.first } else { 1 + self.end - self.first.max(1) }
    }

    /// Whether its terms differ from those of the substep before.
    pub fn is_new(self) -> bool {
        self.index == 0 || self.end > 2
    }

    pub fn for_each_term(self, mut visit: impl FnMut(SubstepTerm)) {
        if self.substeps == 1 {
            return (0..self.slots())
                .for_each(|slot| visit(SubstepTerm { slot, order: self.first + slot, factor: 1.0 }));
        }
        visit(SubstepTerm { slot: 0, order: 0, factor: 1.0 });
        let length = 1.0 / self.substeps as f64;
        let time = self.index as f64 * length;
        for (slot, k) in (1..).zip(self.first.max(1)..self.end) {
            for (l, inverse_factorial) in INVERSE_FACTORIAL[..k].iter().enumerate() {
                let factor = time.powi(l as i32) * inverse_factorial * length.powi((k - l) as i32);
                visit(SubstepTerm { slot, order: k - l, factor });
            }
        }
    }
}

/// How the time is split.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Substeps {
    pub count: usize,
    /// Under a constant forcing, the run ends once a substep changes the solution by at most this share of the largest vector.
    /// The later changes are this one times powers of exp(hA), so only a method that bounds those powers may set it.
    pub settled_change: Option<f64>,
}

impl From<usize> for Substeps {
    fn from(count: usize) -> Self {
        Self { count, settled_change: None }
    }
}

/// Sets x = Σ_v φ_(first+v)(A)·vectors_v, where `advance(substep, vectors, x)` sets x to the sum of one substep.
#[inline]
pub(super) fn run<T: Scalar>(
    first: usize,
    Substeps { count: substeps, settled_change }: Substeps,
    vectors: &[Lane<T>],
    x: &mut [Lane<T>],
    chain: &mut Aligned<T>,
    mut advance: impl FnMut(SubstepSum, &[Lane<T>], &mut [Lane<T>]) -> Result<()>,
) -> Result<()> {
    let len = x.len();
    let start = SubstepSum { first, end: first + vectors.len() / len, index: 0, substeps };
    if substeps == 1 {
        return advance(start, vectors, x);
    }
    chain.resize_expecting(start.slots() * len, || 0)?;
    chain.lanes_mut()[..len].fill([T::zero(); LANES]);
    chain.lanes_mut()[if first == 0 { 0 } else { len }..].copy_from_slice(vectors);
    let size = |lanes: &[Lane<T>]| T::kernels().max_magnitude(lanes.as_flattened());
    let settled_change = settled_change.filter(|_| start.end <= 2).map(|share| share * size(vectors));
    for index in 0..substeps {
        advance(SubstepSum { index, ..start }, chain.lanes(), x)?;
        if let Some(settled_change) = settled_change {
            let change = &mut chain.lanes_mut()[..len];
            T::kernels().add_combination(x, &[-T::one()], change);
            if size(change) <= settled_change.max(SETTLED_ROUNDING * T::PRECISION * size(x)) {
                break;
            }
        }
        chain.lanes_mut()[..len].copy_from_slice(x);
        if (index + 1).is_multiple_of(OVERFLOW_CHECK_INTERVAL) && !size(x).is_finite() {
            break;
        }
    }
    Ok(())
}
