//! Bandwidth, time and error against the scaling level M.

use crate::plot::{self, Plot};
use crate::programs::Outcome;
use crate::support::{exact, largest};
use crate::timing::{contender, pretty, print_table, race};
use ndarray::Array1;
use num_complex::Complex64;
use phiband::bounds::Approximant;
use phiband::squaring::{Settings, Workspace};
use phiband::{Banded, Bandwidths, Norm};

/// One point of the sweep. Widths count all diagonals, and errors are relative to ‖φ₁‖∞.
struct Point {
    n: usize,
    reach: usize,
    norm: f64,
    degree: usize,
    scaling: usize,
    bandwidths: [Bandwidths; 3],
    time: f64,
    error: f64,
    bound: f64,
    prior_bound: f64,
}

/// Random walks of up to `reach` steps, three times as likely up as down, that leave at the ends.
pub fn walk(n: usize, reach: usize, norm: f64) -> Banded<f64> {
    let rate = |row: usize, column: usize| if column > row { 0.75 } else { 0.25 } / reach as f64;
    Banded::from_fn(n, reach, reach, |row, column| if row == column { -1.0 } else { rate(row, column) }) * (norm / 2.0)
}

fn width(band: Bandwidths) -> f64 {
    (band.lower + band.upper + 1) as f64
}

fn sweep(n: usize, reach: usize, norm: f64, points: &mut Vec<Point>) -> Outcome {
    let (a, mut workspace) = (walk(n, reach, norm), Workspace::new());
    let exact_row =
        |row: usize| (row, exact::action(1, 1.0, &a.transpose(), &Array1::from_shape_fn(n, |i| f64::from(i == row))));
    let (rows, size) = ([0, n / 2, n - 1].map(exact_row), phiband::phi(1, &a)?.norm(Norm::Infinity));
    let lowest = (norm / 4.0).log2().ceil().max(0.0) as usize;
    for (degree, scaling) in
        [4, 8, 16, 30].into_iter().flat_map(|degree| (lowest..lowest + 9).map(move |scaling| (degree, scaling)))
    {
        let (approximant, settings) =
            (Approximant::new(degree, scaling)?, Settings::default().degree(degree).scaling(scaling));
        let phis = workspace.compute(1..=1, 1.0, &a, &settings)?.clone();
        let row_error = |(row, expected): &(usize, Array1<Complex64>)| {
            expected.iter().enumerate().map(|(column, entry)| (phis[1][(*row, column)] - entry.re).abs()).sum()
        };
        points.push(Point {
            n,
            reach,
            norm,
            degree,
            scaling,
            bandwidths: [
                approximant.formal_bandwidths(1, &a)?,
                approximant.predicted_bandwidths(1, &a, f64::EPSILON)?,
                phis.report().bandwidths,
            ],
            time: race(0.01, &mut [contender(|| workspace.compute(1..=1, 1.0, &a, &settings).is_ok())])[0],
            error: largest(rows.iter().map(row_error)) / size,
            bound: phis.report().error_bound,
            prior_bound: approximant.log_norm_bound(1, a.norm(Norm::Infinity), a.log_norm(Norm::Infinity))? / size,
        });
    }
    Ok(())
}

pub fn run() -> Outcome {
    let mut points = Vec::new();
    for (n, reach, norm) in [100, 1000]
        .into_iter()
        .flat_map(|n| [1, 2, 4].into_iter().flat_map(move |reach| [1.0, 30.0, 300.0].map(|norm| (n, reach, norm))))
    {
        sweep(n, reach, norm, &mut points)?;
    }
    let line = |point: &Point| {
        let Point { n, reach, norm, degree, scaling, time, error, bound, prior_bound, .. } = point;
        let bandwidths = point.bandwidths.map(|band| format!("{},{}", band.lower, band.upper)).join(",");
        format!(
            "{n},{reach},{norm},{degree},{scaling},{bandwidths},{time:.3e},{error:.3e},{bound:.3e},{prior_bound:.3e}"
        )
    };
    let header = "n,input_bandwidth,norm,degree,scaling,formal_lower,formal_upper,predicted_lower,predicted_upper,\
                  kept_lower,kept_upper,seconds,error,reported_bound,log_norm_bound";
    plot::write_csv("bandwidth.csv", header, &points.iter().map(line).collect::<Vec<_>>())?;

    let shown = |degree: usize| {
        points.iter().filter(move |point| (point.n, point.reach, point.norm, point.degree) == (1000, 1, 30.0, degree))
    };
    let series = |name: &str, degree: usize, value: &dyn Fn(&Point) -> f64| {
        (name.to_string(), shown(degree).map(|point| (point.scaling as f64, value(point))).collect())
    };
    let widths = ["formal", "predicted", "kept"]
        .into_iter()
        .enumerate()
        .map(|(kind, name)| series(name, 8, &|point| width(point.bandwidths[kind])));
    let times = [4, 8, 16, 30].map(|degree| series(&format!("degree {degree}"), degree, &|point| 1e6 * point.time));
    let errors = [8, 16].map(|degree| {
        [
            series(&format!("error, degree {degree}"), degree, &|point| point.error),
            series(&format!("bound, degree {degree}"), degree, &|point| point.bound),
        ]
    });
    let plots = [
        Plot { title: "Diagonals of φ₁ at degree 8", labels: ["M", "diagonals"], series: widths.collect() },
        Plot { title: "Time", labels: ["M", "µs"], series: times.into() },
        Plot { title: "Error and reported bound", labels: ["M", "relative error"], series: errors.concat() },
    ];
    plot::draw("bandwidth.png", &plots)?;
    let row = |point: &Point| {
        let [formal, predicted, kept] = point.bandwidths.map(width);
        format!(
            "{} | {formal} | {predicted} | {kept} | {} | {:.0e} | {:.0e}",
            point.scaling,
            pretty(point.time),
            point.error,
            point.bound
        )
    };
    print_table(
        "φ₁ at degree 8, n = 1000, ‖A‖ = 30",
        "M | formal | predicted | kept | time | error | bound",
        &shown(8).step_by(2).map(row).collect::<Vec<_>>(),
    );
    Ok(())
}
