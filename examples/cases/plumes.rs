//! A made-up overturning flow for any mesh: water wells up in a few columns and sinks around them.

use super::Ocean;
use ndarray::{Array2, Array3};
use phiband::tracer::{Advection, Coordinate, Grid, Mesh, Settings};
use std::f64::consts::PI;

pub const NAMES: [&str; 3] = ["depth marker", "dye", "constant"];
const HORIZONTAL_CFL: f64 = 0.8;

/// The ocean, with layers of unit thickness, and the step that gives it a horizontal CFL number of 0.8.
pub fn new(mesh: Mesh, grid: Grid) -> phiband::Result<(Ocean, f64)> {
    let (columns, levels) = (grid.columns(), grid.levels());
    // The potential falls by a third with each edge away from the nearest plume.
    let spacing = (columns / 12).max(60) + 1;
    let mut potential: Vec<f64> =
        (0..columns).map(|column| f64::from(column % spacing == spacing / 2 % columns)).collect();
    for [a, b] in (0..16).flat_map(|_| mesh.edges()).map(|edge| edge.columns) {
        (potential[a], potential[b]) = (potential[a].max(potential[b] / 1.5), potential[b].max(potential[a] / 1.5));
    }
    let transport = Array2::from_shape_fn((mesh.edges().len(), levels), |(index, level)| {
        let (edge, [a, b]) = (mesh.edges()[index], mesh.edges()[index].columns.map(|column| &grid.wet()[column]));
        let (top, bottom) = (a.start.max(b.start) as f64, a.end.min(b.end) as f64);
        let stream = |interface: usize| (PI * (interface as f64 - top) / (bottom - top)).sin();
        (potential[edge.columns[0]] - potential[edge.columns[1]])
            * edge.length
            * edge.distance
            * (stream(level + 1) - stream(level))
    });
    let initial = |(column, tracer, level): (usize, usize, usize)| {
        [level as f64 / levels as f64, f64::from(potential[column] > 0.4), 1.0][tracer]
    };
    let ocean = Ocean {
        horizontal_advection: if mesh.edges().iter().all(|edge| edge.angles.is_some()) {
            Advection::ThirdOrder
        } else {
            Advection::Centred
        },
        mesh,
        grid,
        coordinate: Coordinate::ZStar,
        transport,
        horizontal_diffusivity: 0.0,
        vertical_diffusivity: Array2::from_elem((columns, levels), 0.01),
        thickness: Array2::ones((columns, levels)),
        tracers: Array3::from_shape_fn((columns, NAMES.len(), levels), initial),
    };
    let cfl = ocean.clone().step(&mut ocean.stepper(&Settings::default())?, 1.0)?.horizontal_cfl;
    Ok((ocean, if cfl > 0.0 { HORIZONTAL_CFL / cfl } else { 1.0 }))
}
