//! Third-order edge values on any mesh (Skamarock and Gassmann, 2011).
//!
//! With Dᵢ the second derivative across the edge of a quadratic fitted around column i, the value is
//! (T₁ + T₂)/2 − d²(D₁ + D₂)/12 + sign(u)·β·d²(D₂ − D₁)/12.

/// A neighbour, with its distance and direction.
pub(super) type Spoke = (usize, f64, f64);

/// A column's weight in an edge value is `even + sign(u)·β·odd`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub column: usize,
    pub even: f64,
    pub odd: f64,
}

/// A stencil comes in sets of so many terms, which are summed at a time.
pub(super) const TERMS: usize = 4;
/// What counts as zero among numbers of size 1.
const NEGLIGIBLE: f64 = 1e-9;
/// On a regular mesh the weights sum to 2 or 3 in size. Far more means a nearly singular fit.
const LARGEST_WEIGHT_SUM: f64 = 12.0;

/// The terms of one edge, or none if a fit does not determine its derivative.
pub(super) fn edge_stencil(columns: [usize; 2], distance: f64, angles: [f64; 2], fans: [&[Spoke]; 2]) -> Vec<Term> {
    let mut terms = columns.map(|column| Term { column, even: 0.5, odd: 0.0 }).to_vec();
    for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
        let Some(weights) = second_difference(fans[side], distance, angles[side]) else { return Vec::new() };
        for (&(neighbour, ..), weight) in fans[side].iter().zip(weights).filter(|(_, weight)| weight.abs() > NEGLIGIBLE)
        {
            for (column, share) in [(neighbour, weight / 12.0), (columns[side], -weight / 12.0)] {
                match terms.iter_mut().find(|term| term.column == column) {
                    Some(term) => *term = Term { column, even: term.even - share, odd: term.odd + sign * share },
                    None => terms.push(Term { column, even: -share, odd: sign * share }),
                }
            }
        }
    }
    terms.resize(terms.len().next_multiple_of(TERMS), Term { column: columns[0], even: 0.0, odd: 0.0 });
    terms
}

/// The weights on (neighbour − centre) that give `distance`² times the second derivative along `angle`.
///
/// Least squares gives the shortest weights that are exact on x, y, x², xy and y². Building them one condition at a
/// time also serves lines and rectangles, where the quadratic is undetermined but this derivative is not.
fn second_difference(fan: &[Spoke], distance: f64, angle: f64) -> Option<Vec<f64>> {
    let monomials = |&(_, length, direction): &Spoke| {
        let (y, x) = (direction - angle).sin_cos();
        let (x, y) = (x * length / distance, y * length / distance);
        [x, y, x * x, x * y, y * y]
    };
    let points: Vec<[f64; 5]> = fan.iter().map(monomials).collect();
    let (mut weights, mut met) = (vec![0.0; fan.len()], Vec::<Vec<f64>>::new());
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    for (monomial, exact) in [0.0, 0.0, 2.0, 0.0, 0.0].into_iter().enumerate() {
        let mut condition: Vec<f64> = points.iter().map(|point| point[monomial]).collect();
        let missing = exact - dot(&condition, &weights);
        for earlier in &met {
            let overlap = dot(&condition, earlier);
            condition.iter_mut().zip(earlier).for_each(|(entry, earlier)| *entry -= overlap * earlier);
        }
        let length = dot(&condition, &condition).sqrt();
        if length > NEGLIGIBLE.sqrt() {
            condition.iter_mut().for_each(|entry| *entry /= length);
            weights.iter_mut().zip(&condition).for_each(|(weight, entry)| *weight += missing / length * entry);
            met.push(condition);
        } else if missing.abs() > 10.0 * NEGLIGIBLE.sqrt() {
            return None;
        }
    }
    (weights.iter().map(|weight| weight.abs()).sum::<f64>() <= LARGEST_WEIGHT_SUM).then_some(weights)
}
