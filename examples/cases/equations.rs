//! Four stiff partial differential equations, by centred second-order differences.

use ndarray::{Array1, ArrayRef1};
use phiband::{Reordered, etd};
use std::f64::consts::PI;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// u′ = 1 + u²v − 4u + 0.02u″ and v′ = 3u − u²v + 0.02v″ on (0, 1), interleaved, with (1, 3) at the ends.
    Brusselator,
    /// u′ = 0.01u″ + u − u³ on (−1, 1), with −1 and 1 at the ends.
    AllenCahn,
    /// u′ = 0.01u″ − (u²/2)′ on (0, 1), with 0 at the ends.
    Burgers,
    /// u′ = −u″ − u⁗ − (u²/2)′ on a ring of length 32π.
    Kuramoto,
}

#[derive(Clone, Copy, Debug)]
pub struct Equation {
    pub name: &'static str,
    pub kind: Kind,
    /// The number of unknowns.
    pub n: usize,
    pub end: f64,
}

pub const EQUATIONS: [Equation; 4] = [
    Equation { name: "brusselator", kind: Kind::Brusselator, n: 1000, end: 10.0 },
    Equation { name: "allen_cahn", kind: Kind::AllenCahn, n: 1000, end: 3.0 },
    Equation { name: "burgers", kind: Kind::Burgers, n: 1000, end: 1.0 },
    Equation { name: "kuramoto", kind: Kind::Kuramoto, n: 1024, end: 30.0 },
];

/// Sets each of `f` from its point of `y` and the two beside it, with `ends` beyond the first and the last.
fn stencil<P: Copy>(y: &[P], ends: [P; 2], f: &mut [P], rule: impl Fn(P, P, P) -> P) {
    let last = y.len() - 1;
    f[0] = rule(ends[0], y[0], y[1]);
    for (f, near) in f[1..].iter_mut().zip(y.windows(3)) {
        *f = rule(near[0], near[1], near[2]);
    }
    f[last] = rule(y[last - 1], y[last], ends[1]);
}

impl Equation {
    pub fn spacing(self) -> f64 {
        match self.kind {
            Kind::Brusselator => 1.0 / (self.n / 2 + 1) as f64,
            Kind::AllenCahn => 2.0 / (self.n + 1) as f64,
            Kind::Burgers => 1.0 / (self.n + 1) as f64,
            Kind::Kuramoto => 32.0 * PI / self.n as f64,
        }
    }

    /// The diagonals on each side of the Jacobian's main one, apart from periodic corners.
    pub fn reach(self) -> usize {
        if matches!(self.kind, Kind::Brusselator | Kind::Kuramoto) { 2 } else { 1 }
    }

    pub fn start(self) -> Array1<f64> {
        let x = |point: usize| point as f64 * self.spacing();
        Array1::from_shape_fn(self.n, |i| match self.kind {
            Kind::Brusselator if i % 2 == 0 => 1.0 + 0.5 * (2.0 * PI * x(i / 2 + 1)).sin(),
            Kind::Brusselator => 3.0,
            Kind::AllenCahn => 0.53 * (x(i + 1) - 1.0) - 0.47 * (1.5 * PI * (x(i + 1) - 1.0)).sin(),
            Kind::Burgers => (PI * x(i + 1)).sin(),
            Kind::Kuramoto => (x(i) / 16.0).cos() * (1.0 + (x(i) / 16.0).sin()),
        })
    }

    pub fn slope(self, y: &[f64], f: &mut [f64]) {
        let (second, first) = (self.spacing().powi(-2), 0.25 / self.spacing());
        match self.kind {
            Kind::Brusselator => {
                stencil(y.as_chunks().0, [[1.0, 3.0]; 2], f.as_chunks_mut().0, |left, [u, v], right| {
                    [
                        1.0 + u * u * v - 4.0 * u + 0.02 * second * (left[0] - 2.0 * u + right[0]),
                        3.0 * u - u * u * v + 0.02 * second * (left[1] - 2.0 * v + right[1]),
                    ]
                })
            }
            Kind::AllenCahn => {
                stencil(y, [-1.0, 1.0], f, |left, u, right| 0.01 * second * (left - 2.0 * u + right) + u - u * u * u)
            }
            Kind::Burgers => stencil(y, [0.0; 2], f, |left, u, right| {
                0.01 * second * (left - 2.0 * u + right) - first * (right * right - left * left)
            }),
            Kind::Kuramoto => {
                let rule = |[a, b, c, d, e]: [f64; 5]| {
                    -second * (b - 2.0 * c + d)
                        - second * second * (a - 4.0 * b + 6.0 * c - 4.0 * d + e)
                        - first * (d * d - b * b)
                };
                let n = self.n;
                for (f, near) in f[2..].iter_mut().zip(y.windows(5)) {
                    *f = rule([near[0], near[1], near[2], near[3], near[4]]);
                }
                for i in [0, 1, n - 2, n - 1] {
                    f[i] = rule(std::array::from_fn(|j| y[(i + j + n - 2) % n]));
                }
            }
        }
    }

    /// The Jacobian at `y` times `v`, for the three equations that are not periodic.
    pub fn derivative(self, y: &[f64], v: &[f64], image: &mut [f64]) {
        let (second, first) = (self.spacing().powi(-2), 0.5 / self.spacing());
        let gap = self.reach();
        for (i, image) in image.iter_mut().enumerate() {
            let [left, right] =
                [i.wrapping_sub(gap), i + gap].map(|j| if j < self.n { (y[j], v[j]) } else { (0.0, 0.0) });
            let bend = second * (left.1 - 2.0 * v[i] + right.1);
            *image = match self.kind {
                Kind::Brusselator => {
                    let point = i - i % 2;
                    let reaction =
                        (2.0 * y[point] * y[point + 1] - 3.0) * v[point] + y[point] * y[point] * v[point + 1];
                    0.02 * bend + if i == point { reaction - v[point] } else { -reaction }
                }
                Kind::AllenCahn => 0.01 * bend + (1.0 - 3.0 * y[i] * y[i]) * v[i],
                Kind::Burgers | Kind::Kuramoto => 0.01 * bend - first * (right.0 * right.1 - left.0 * left.1),
            };
        }
    }

    pub fn rhs(self) -> impl Fn(f64, &ArrayRef1<f64>, &mut ArrayRef1<f64>) -> phiband::Result<()> + Copy {
        move |_, y, f| {
            self.slope(y.as_slice().unwrap_or_default(), f.as_slice_mut().unwrap_or_default());
            Ok(())
        }
    }

    pub fn solver(self, settings: &etd::SolverSettings) -> phiband::Result<etd::Solver<f64>> {
        if self.kind != Kind::Kuramoto {
            return Ok(etd::Solver::new([self.reach(); 2], settings));
        }
        let n = self.n;
        let entries = (0..n).flat_map(|i| (0..5).map(move |j| (i, (i + j + n - 2) % n, 1.0)));
        Ok(etd::Solver::reordered(&Reordered::from_entries(n, entries)?, settings))
    }
}
