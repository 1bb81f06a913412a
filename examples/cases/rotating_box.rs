//! The rotating box of the paper's section 5.1: 10 m × 10 m in 12 columns of 100 layers.

use super::Ocean;
use ndarray::{Array2, Array3};
use phiband::tracer::{Advection, Coordinate, Grid, Mesh};

pub const COLUMNS: usize = 12;
pub const LEVELS: usize = 100;
pub const SPACING: [f64; 2] = [10.0 / COLUMNS as f64, 10.0 / LEVELS as f64];

/// The first tracer is 5 °C on the left and 30 °C on the right; each further one is a degree warmer.
pub fn new(tracers: usize) -> phiband::Result<Ocean> {
    // Differences of a stream function at the corners make the flow exactly free of divergence.
    let stream = |corner: usize, interface: usize| {
        (1.0 - (2.0 * corner as f64 / COLUMNS as f64 - 1.0).powi(4))
            * (1.0 - (2.0 * interface as f64 / LEVELS as f64 - 1.0).powi(2))
    };
    Ok(Ocean {
        mesh: Mesh::rectangle([COLUMNS, 1], [SPACING[0], 1.0])?,
        grid: Grid::uniform(COLUMNS, LEVELS, SPACING[0])?,
        coordinate: Coordinate::ZLevel,
        transport: Array2::from_shape_fn((COLUMNS - 1, LEVELS), |(edge, level)| {
            stream(edge + 1, level + 1) - stream(edge + 1, level)
        }),
        horizontal_advection: Advection::Upwind,
        horizontal_diffusivity: 1e-4,
        vertical_diffusivity: Array2::from_elem((COLUMNS, LEVELS), 2.5e-5),
        thickness: Array2::from_elem((COLUMNS, LEVELS), SPACING[1]),
        tracers: Array3::from_shape_fn((COLUMNS, tracers, LEVELS), |(column, tracer, _)| {
            tracer as f64 + if column < COLUMNS / 2 { 5.0 } else { 30.0 }
        }),
    })
}
