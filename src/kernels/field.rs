//! Gershgorin's view of the field of values, from the parts of A = H + iK with H and K Hermitian.

use super::survey::Band;
use crate::number::{Arithmetic, Number, larger, smaller};

/// Rows summed at a time, on the stack.
const TILE: usize = 128;

/// Added to each Hermitian coupling, so that a purely skew one gives the parabola about its own height where exp ends.
const PARABOLA_DAMPING: f64 = 12.0;

/// The entries of a diagonal D and of its inverse.
#[derive(Clone, Copy, Debug)]
pub struct Similarity<'a> {
    pub scales: &'a [f64],
    pub inverses: &'a [f64],
}

/// A box around the field of values of D⁻¹·tA·D.
#[derive(Clone, Copy, Debug, Default)]
pub struct Field {
    pub left: f64,
    pub right: f64,
    pub bottom: f64,
    pub top: f64,
    /// The logarithmic 1-norm.
    pub column_log_norm: f64,
    /// With c this, the couplings add about √(c·d) to the imaginary part at a distance d from the right side.
    /// For advection and diffusion it is velocity²/diffusivity.
    pub parabola: f64,
    /// The largest sum over a row of how much its couplings differ in size from their mirror images.
    pub imbalance: f64,
}

impl Field {
    /// The largest imaginary part in size.
    pub fn height(&self) -> f64 {
        self.top.max(-self.bottom)
    }
}

/// Sums over the couplings of each row in a tile.
struct Radii {
    hermitian: [f64; TILE],
    skew: [f64; TILE],
    column: [f64; TILE],
    parabola: [f64; TILE],
    imbalance: [f64; TILE],
}

/// |z|, or infinity where its square overflows.
#[inline(always)]
fn size<T: Number>(z: num_complex::Complex<f64>) -> f64 {
    if T::IS_COMPLEX { z.norm_sqr().sqrt() } else { z.re.abs() }
}

#[inline(always)]
pub fn field<T: Number>(band: Band<'_, T>, t: f64, similarity: Option<Similarity<'_>>) -> Field {
    // Negated where the least is wanted.
    let mut peaks = [[f64::NEG_INFINITY; 8]; 7];
    let (zeros, ones) = ([T::zero(); TILE], [1.0; TILE]);
    for first in (0..band.size).step_by(TILE) {
        let end = band.size.min(first + TILE);
        let mut radii = Radii {
            hermitian: [0.0; TILE],
            skew: [0.0; TILE],
            column: [0.0; TILE],
            parabola: [0.0; TILE],
            imbalance: [0.0; TILE],
        };
        for distance in 1..=band.lower.max(band.upper) {
            let above = (distance <= band.upper).then(|| band.lower + distance).filter(|&index| !band.is_blank(index));
            let below = band.lower.checked_sub(distance).filter(|&index| !band.is_blank(index));
            if above.is_none() && below.is_none() {
                continue;
            }
            // Each row meets the row `distance` after it, and the one as far before it.
            for looks_back in [false, true] {
                let rows = if looks_back { first.max(distance)..end } else { first..end.min(band.size - distance) };
                if rows.is_empty() {
                    continue;
                }
                let (len, other) = (rows.len(), if looks_back { rows.start - distance } else { rows.start + distance });
                let (in_row, in_column) = if looks_back { (below, above) } else { (above, below) };
                let in_row = &in_row.map_or(&zeros[..], |index| &band.diagonal(index)[rows.start..])[..len];
                let in_column = &in_column.map_or(&zeros[..], |index| &band.diagonal(index)[other..])[..len];
                let [scale, inverse, other_scale, other_inverse] = match similarity {
                    Some(Similarity { scales, inverses }) => {
                        [&scales[rows.start..], &inverses[rows.start..], &scales[other..], &inverses[other..]]
                    }
                    None => [&ones[..]; 4],
                };
                let (scale, inverse) = (&scale[..len], &inverse[..len]);
                let (other_scale, other_inverse) = (&other_scale[..len], &other_inverse[..len]);
                let slots = rows.start - first..rows.start - first + len;
                let (hermitians, skews) = (&mut radii.hermitian[slots.clone()], &mut radii.skew[slots.clone()]);
                let imbalances = &mut radii.imbalance[slots.clone()];
                let (columns, parabolas) = (&mut radii.column[slots.clone()], &mut radii.parabola[slots]);
                for i in 0..len {
                    let ours = in_row[i].widen() * (0.5 * t) * (other_scale[i] * inverse[i]);
                    let theirs = in_column[i].widen().conj() * (0.5 * t) * (scale[i] * other_inverse[i]);
                    let (hermitian, skew) = (size::<T>(ours + theirs), size::<T>(ours - theirs));
                    hermitians[i] += hermitian;
                    skews[i] += skew;
                    columns[i] += 2.0 * size::<T>(theirs);
                    imbalances[i] += 2.0 * (size::<T>(ours) - size::<T>(theirs)).abs();
                    parabolas[i] += 2.0 * skew * skew / (hermitian + PARABOLA_DAMPING);
                }
            }
        }
        let centres = &band.diagonal(band.lower)[first..end];
        for start in (0..centres.len()).step_by(8) {
            for slot in 0..8 {
                // At the end one row repeats, which no maximum notices.
                let i = (start + slot).min(centres.len() - 1);
                let (centre, hermitian, skew) = (centres[i].widen() * t, radii.hermitian[i], radii.skew[i]);
                let ends = [hermitian - centre.re, hermitian + centre.re, skew - centre.im, skew + centre.im];
                let values = [
                    ends[0],
                    ends[1],
                    ends[2],
                    ends[3],
                    radii.column[i] + centre.re,
                    radii.parabola[i],
                    radii.imbalance[i],
                ];
                for (peak, value) in peaks.iter_mut().zip(values) {
                    peak[slot] = larger(peak[slot], smaller(value, f64::INFINITY));
                }
            }
        }
    }
    let [left, right, bottom, top, column_log_norm, parabola, imbalance] =
        peaks.map(|peak| peak.into_iter().fold(peak[0], larger));
    Field { left: -left, right, bottom: -bottom, top, column_log_norm, parabola, imbalance }
}
