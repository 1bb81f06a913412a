//! Partial differential equations, by differences in space. The species of one point stand together.

use super::Problem;
use ndarray::Array1;
use std::f64::consts::PI;

fn on_points<const SPECIES: usize>(points: usize, values: impl Fn(usize) -> [f64; SPECIES]) -> Array1<f64> {
    (0..points).flat_map(values).collect()
}

/// The cells on the two sides of `cell`, between walls that let nothing through.
fn neighbours(cell: usize, cells: usize) -> [usize; 2] {
    [cell.saturating_sub(1), (cell + 1).min(cells - 1)]
}

/// Antibodies that enter a tumour until t = 5, from the Bari test set (Mazzia and Magherini, 2008).
pub fn medical_akzo() -> Problem {
    let slope = Box::new(|t: f64, y: &[f64], f: &mut [f64]| {
        let supply = if t <= 5.0 { 2.0 } else { 0.0 };
        for j in 0..200 {
            let z = (j + 1) as f64 / 200.0 - 1.0;
            let u = y[2 * j];
            let left = if j > 0 { y[2 * j - 2] } else { supply };
            let right = y[2 * (j + 1).min(199)];
            let binding = 100.0 * u * y[2 * j + 1];
            f[2 * j] = z * z * z * (12.5 * (right - left) + 2500.0 * z * (left - 2.0 * u + right)) - binding;
            f[2 * j + 1] = -binding;
        }
    });
    Problem { name: "medakzo", slope, reach: 2, start: on_points(200, |_| [0.0, 1.0]), end: 20.0, scale: 1.0 }
}

/// The example `cvAdvDiff_bnd` of SUNDIALS, on 40 × 20 points in place of 10 × 5.
pub fn advection_diffusion() -> Problem {
    const COLUMNS: usize = 40;
    const ROWS: usize = 20;
    const DX: f64 = 2.0 / (COLUMNS + 1) as f64;
    const DY: f64 = 1.0 / (ROWS + 1) as f64;
    let start = on_points(COLUMNS * ROWS, |k| {
        let x = (k / ROWS + 1) as f64 * DX;
        let y = (k % ROWS + 1) as f64 * DY;
        [x * (2.0 - x) * y * (1.0 - y) * (5.0 * x * y).exp()]
    });
    let slope = Box::new(|_, u: &[f64], f: &mut [f64]| {
        for (i, j) in (0..COLUMNS).flat_map(|i| (0..ROWS).map(move |j| (i, j))) {
            let k = i * ROWS + j;
            let left = if i > 0 { u[k - ROWS] } else { 0.0 };
            let right = if i + 1 < COLUMNS { u[k + ROWS] } else { 0.0 };
            let below = if j > 0 { u[k - 1] } else { 0.0 };
            let above = if j + 1 < ROWS { u[k + 1] } else { 0.0 };
            let across = 1.0 / (DX * DX) * (left - 2.0 * u[k] + right) + 0.25 / DX * (right - left);
            f[k] = across + 1.0 / (DY * DY) * (below - 2.0 * u[k] + above);
        }
    });
    Problem { name: "advdiff", slope, reach: ROWS, start, end: 1.0, scale: 1e-4 }
}

/// The example `cvDiurnal_kry` of SUNDIALS: atomic oxygen and ozone on 10 × 10 points, for a day.
pub fn diurnal() -> Problem {
    const SPACING: f64 = 20.0 / 9.0;
    let bump = |j: usize| {
        let square = (0.1 * (j as f64 * SPACING - 10.0)).powi(2);
        1.0 - square + 0.5 * square * square
    };
    let start = on_points(100, |k| [1e6, 1e12].map(|size| size * bump(k % 10) * bump(k / 10)));
    let mixing: [f64; 11] =
        std::array::from_fn(|j| 1e-8 / (SPACING * SPACING) * (0.2 * (30.0 + (j as f64 - 0.5) * SPACING)).exp());
    let slope = Box::new(move |t: f64, c: &[f64], f: &mut [f64]| {
        let sun = (PI * t / 43200.0).sin();
        let [of_oxygen, of_ozone] = [22.62, 7.601].map(|depth| if sun > 0.0 { (-depth / sun).exp() } else { 0.0 });
        let mirrored = |j: usize| [j.abs_diff(1), 9 - j.abs_diff(8)];
        for (j, i) in (0..10).flat_map(|j| (0..10).map(move |i| (j, i))) {
            let k = 20 * j + 2 * i;
            let [down, up] = mirrored(j);
            let [left, right] = mirrored(i);
            let forming = 1.63e-16 * 3.7e16 * c[k];
            let loss = 4.66e-16 * c[k] * c[k + 1];
            let splitting = of_ozone * c[k + 1];
            let reactions = [-forming - loss + 7.4e16 * of_oxygen + splitting, forming - loss - splitting];
            for (species, reaction) in reactions.into_iter().enumerate() {
                let at = |j: usize, i: usize| c[20 * j + 2 * i + species];
                let u = at(j, i);
                let vertical = mixing[j + 1] * (at(up, i) - u) - mixing[j] * (u - at(down, i));
                let horizontal = 4e-6 / (SPACING * SPACING) * (at(j, left) - 2.0 * u + at(j, right));
                f[k + species] = vertical + horizontal + 5e-4 / SPACING * (at(j, right) - at(j, left)) + reaction;
            }
        }
    });
    Problem { name: "diurnal", slope, reach: 20, start, end: 86400.0, scale: 100.0 }
}

/// u_t = (|u|·u)_xx on [−6, 6], from Barenblatt's profile at t = 1 to t = 4.
pub fn porous_medium() -> Problem {
    let start = on_points(400, |i| [(1.0 - (0.03 * (i as f64 - 199.5)).powi(2) / 12.0).max(0.0)]);
    let slope = Box::new(|_, u: &[f64], f: &mut [f64]| {
        let pressure = |i: usize| u[i] * u[i].abs();
        for (i, f) in f.iter_mut().enumerate() {
            let [left, right] = neighbours(i, 400);
            *f = (pressure(left) - 2.0 * pressure(i) + pressure(right)) / 9e-4;
        }
    });
    Problem { name: "porous", slope, reach: 1, start, end: 3.0, scale: 1.0 }
}

/// The flame of Dwyer and Sanders (1978): density and temperature, lit by a wall that heats up.
pub fn flame() -> Problem {
    let slope = Box::new(|t: f64, y: &[f64], f: &mut [f64]| {
        let wall = 0.2 + (t / 2e-4).min(1.0);
        for i in 0..400 {
            let [left, right] = neighbours(i, 400);
            let density = y[2 * i];
            let heat = y[2 * i + 1];
            let burning = 3.52e6 * (-4.0 / heat).exp() * density;
            let beyond = if i == 399 { 2.0 * wall - heat } else { y[2 * right + 1] };
            f[2 * i] = 16e4 * (y[2 * left] - 2.0 * density + y[2 * right]) - burning;
            f[2 * i + 1] = 16e4 * (y[2 * left + 1] - 2.0 * heat + beyond) + burning;
        }
    });
    Problem { name: "flame", slope, reach: 2, start: on_points(400, |_| [1.0, 0.2]), end: 0.006, scale: 1.0 }
}

/// u_t = (u³ − u − 0.02²·u_xx)_xx on [0, 1], through separation and the first coarsening.
pub fn cahn_hilliard() -> Problem {
    let wave = |i: usize, number: f64| (number * PI * (i as f64 + 0.5) / 256.0).cos();
    let start = on_points(256, |i| [0.1 * wave(i, 3.0) + 0.05 * wave(i, 8.0) + 0.02 * wave(i, 13.0)]);
    let slope = Box::new(|_, u: &[f64], f: &mut [f64]| {
        let second_derivative = |v: &[f64], i: usize| {
            let [left, right] = neighbours(i, 256);
            65536.0 * (v[left] - 2.0 * v[i] + v[right])
        };
        let potential: [f64; 256] =
            std::array::from_fn(|i| u[i] * (u[i] * u[i] - 1.0) - 4e-4 * second_derivative(u, i));
        (0..256).for_each(|i| f[i] = second_derivative(&potential, i));
    });
    Problem { name: "cahn", slope, reach: 2, start, end: 0.1, scale: 1.0 }
}

/// The solitons of Zabusky and Kruskal (1965), with their differences.
///
/// The points of the ring stand in the order 0, 255, 1, 254, …, which gives the Jacobian a plain band.
pub fn korteweg_de_vries() -> Problem {
    let place_of = |point: usize| if point < 128 { 2 * point } else { 511 - 2 * point };
    let point_at = |place: usize| if place.is_multiple_of(2) { place / 2 } else { 255 - place / 2 };
    let start = on_points(256, |place| [(PI * point_at(place) as f64 / 128.0).cos()]);
    let slope = Box::new(move |_, y: &[f64], f: &mut [f64]| {
        let ring: [f64; 260] = std::array::from_fn(|i| y[place_of((i + 254) % 256)]);
        for (point, u) in ring.windows(5).enumerate() {
            let dispersion = 0.022 * 0.022 * 1048576.0 * (u[4] - 2.0 * u[3] + 2.0 * u[1] - u[0]);
            f[place_of(point)] = -128.0 / 6.0 * (u[1] + u[2] + u[3]) * (u[3] - u[1]) - dispersion;
        }
    });
    Problem { name: "kdv", slope, reach: 4, start, end: 3.6 / PI, scale: 1.0 }
}
