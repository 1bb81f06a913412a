//! A polygon around the field of values, from Gershgorin's box and a few Cholesky factorisations.

use crate::action::right_end::{HARMLESS_RIGHT_END, RIGHT_END_RESOLUTION};
use crate::error::Result;
use crate::kernels::{HALF_PLANES, HalfPlanes, HasStiffKernels, Pencil};
use crate::simd::Aligned;

/// The right ends that are tried first. Beyond the last of them, exp overflows. Tuned.
const RIGHT_ENDS: [f64; HALF_PLANES] =
    [0.2, 0.6, 1.0, 1.5, 2.0, 2.5, 3.2, 4.0, 5.0, 6.2, 7.6, 9.0, 20.0, 44.0, 200.0, 700.0];
/// A box up to this height fits the approximants without slanted sides. Tuned.
const HARMLESS_HEIGHT: f64 = 4.0;
/// How far to the right of the region its three slanted sides cross the real axis. If the field of values is a
/// parabola, each side touches it at the same distance to the left. Tuned.
const OFFSETS: [f64; 3] = [8.0, 2.5, 24.0];
/// The largest slope that is tried. A side of this slope is close enough to the real axis. Tuned.
const STEEPEST: f64 = 32.0;
/// The slopes that are tried start from at least this. Tuned.
const LEAST_SLOPE: f64 = 1e-4;
/// For a loose fit, one slanted side is enough if it has this slope. Tuned.
const SUFFICIENT_SLOPE: f64 = 2.0;
/// A box up to this height needs no slanted sides even for a tight fit. Tuned.
const HARMLESS_TIGHT_HEIGHT: f64 = 1.0;

/// How closely the slanted sides must follow the field of values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SlantFit {
    Loose,
    /// The region must keep to the core of an approximant.
    Tight,
}

impl SlantFit {
    /// The height up to which a box needs no slanted sides.
    pub fn harmless_height(self) -> f64 {
        match self {
            Self::Loose => HARMLESS_HEIGHT,
            Self::Tight => HARMLESS_TIGHT_HEIGHT,
        }
    }
}

/// A polygon that holds the field of values, and is symmetric about the real axis.
#[derive(Clone, Copy, Debug)]
pub(super) struct FieldPolygon {
    pub right: f64,
    pub left: f64,
    pub height: f64,
    /// For each of the offsets, Re z + slope·|Im z| ≤ right + offset. A slope of zero stands for no side.
    slopes: [f64; 3],
}

impl FieldPolygon {
    pub fn boxed(left: f64, right: f64, height: f64) -> Self {
        Self { right, left, height, slopes: [0.0; 3] }
    }

    /// The largest imaginary part at `depth` to the left of the right end.
    pub fn height_at(&self, depth: f64) -> f64 {
        OFFSETS.iter().zip(self.slopes).map(|(offset, slope)| (offset + depth) / slope).fold(self.height, f64::min)
    }
}

/// Tests half-planes on one matrix.
pub(super) struct Prover<'a, W> {
    pub pencil: Pencil<'a, W>,
    /// What rounding in a factorisation may hide.
    pub slack: f64,
    pub scratch: &'a mut Aligned<f64>,
}

impl<W: HasStiffKernels> Prover<'_, W> {
    /// Which half-planes hold the field of values, and its mirror image.
    fn test(&mut self, slopes: [f64; HALF_PLANES], bounds: [f64; HALF_PLANES]) -> Result<[bool; HALF_PLANES]> {
        self.scratch.resize_expecting(2 * self.pencil.scratch_len(), || 0)?;
        let scratch = self.scratch.lanes_mut().as_chunks_mut().0;
        let mut holds = W::stiff_kernels().contain(&self.pencil, &HalfPlanes { slopes, bounds }, scratch);
        if W::IS_COMPLEX && slopes[0] != 0.0 {
            let mirrored = HalfPlanes { slopes: slopes.map(|slope| -slope), bounds };
            let below = W::stiff_kernels().contain(&self.pencil, &mirrored, scratch);
            holds = std::array::from_fn(|plane| holds[plane] && below[plane]);
        }
        Ok(holds)
    }

    /// Moves the right end in. Returns false if the end stays where exp overflows.
    pub fn sharpen_right(&mut self, region: &mut FieldPolygon) -> Result<bool> {
        let mut ends = RIGHT_ENDS;
        // The largest end that is known to fail, or that would be no gain.
        let mut failed = 0.0;
        while region.right > HARMLESS_RIGHT_END && region.right - failed > RIGHT_END_RESOLUTION + self.slack {
            let holds = self.test([0.0; HALF_PLANES], ends)?;
            let first = holds.iter().position(|&holds| holds).unwrap_or(HALF_PLANES);
            failed = first.checked_sub(1).map_or(failed, |last_failure| ends[last_failure]);
            region.right = ends.get(first).map_or(region.right, |end| region.right.min(end + self.slack));
            if region.right > RIGHT_ENDS[HALF_PLANES - 1] + self.slack {
                return Ok(false);
            }
            let step = (region.right - self.slack - failed) / (HALF_PLANES + 1) as f64;
            ends = std::array::from_fn(|plane| failed + step * (plane + 1) as f64);
        }
        Ok(true)
    }

    /// Adds the slanted sides. For a loose `fit`, one side is enough where it is close to the real axis.
    pub fn add_slants(&mut self, region: &mut FieldPolygon, fit: SlantFit) -> Result<()> {
        if region.height <= fit.harmless_height() {
            return Ok(());
        }
        let ladder =
            |low: f64, high: f64, rungs: usize, rung: usize| low * (high / low).powf((rung + 1) as f64 / rungs as f64);
        let steepest = |slopes: &[f64], holds: &[bool], known: f64| {
            slopes.iter().zip(holds).filter(|&(_, &holds)| holds).map(|(&slope, _)| slope).fold(known, f64::max)
        };
        let bound = |side: usize| region.right + OFFSETS[side];
        let first_bound = bound(0);
        let near_bound = bound(1);
        let far_bound = bound(2);

        // The box gives the first rung.
        let known = OFFSETS[0] / region.height;
        let slopes = std::array::from_fn(|rung| ladder(known.max(LEAST_SLOPE), STEEPEST, HALF_PLANES, rung));
        let slope = steepest(&slopes, &self.test(slopes, [first_bound; HALF_PLANES])?, known);
        region.slopes[0] = slope;
        if slope == known || (slope >= SUFFICIENT_SLOPE && fit == SlantFit::Loose) {
            return Ok(());
        }
        // The slope is a concave function of the offset, which limits the slopes of the other two sides.
        // Each of those sides gets half of the planes in one test.
        let half = HALF_PLANES / 2;
        let slopes = std::array::from_fn(|rung| match rung.checked_sub(half) {
            None => ladder(0.3 * slope, 1.2 * slope, half, rung),
            Some(rung) => ladder(1.1 * slope, 4.0 * slope, half, rung),
        });
        let holds = self.test(slopes, std::array::from_fn(|rung| if rung < half { near_bound } else { far_bound }))?;
        region.slopes[1] = steepest(&slopes[..half], &holds[..half], 0.0);
        region.slopes[2] = steepest(&slopes[half..], &holds[half..], 0.0);
        Ok(())
    }
}
