//! The tracer stepper. Tests on real data read it from the folder in `PHIBAND_DATA`.

mod accuracy;
mod errors;
mod forcing;
mod invariants;
mod limiter;
mod random_seas;
mod real_ocean;
mod rotating_box;
mod sections;
mod split;
mod stability;
mod stiff_limiting;
mod stiffness;

use crate::cases::Ocean;
use crate::support::distance;
use crate::support::ocean::{conserving, data_path, limited};
use ndarray::{Array1, Array2, Array3};
use phiband::tracer::{Advection, Coordinate, Grid, Mesh, Settings};

const ADVECTIONS: [Advection; 3] = [Advection::Upwind, Advection::Centred, Advection::ThirdOrder];

/// A line or a ring of columns of unit area with the same layers, at rest and empty.
fn channel(columns: usize, is_ring: bool, layers: &[f64], tracers: usize) -> Ocean {
    let (mesh, levels) = (Mesh::periodic_rectangle([columns, 1], [1.0; 2], [is_ring; 2]).unwrap(), layers.len());
    Ocean {
        grid: Grid::uniform(columns, levels, 1.0).unwrap(),
        coordinate: Coordinate::ZLevel,
        transport: Array2::zeros((mesh.edges().len(), levels)),
        horizontal_advection: Advection::Upwind,
        horizontal_diffusivity: 0.0,
        vertical_diffusivity: Array2::zeros((columns, levels)),
        thickness: Array2::from_shape_fn((columns, levels), |(_, level)| layers[level]),
        tracers: Array3::zeros((columns, tracers, levels)),
        mesh,
    }
}

/// Every vertical scheme, with the limiter off and on.
fn all_settings() -> impl Iterator<Item = Settings> {
    [false, true]
        .into_iter()
        .flat_map(|limiter| ADVECTIONS.map(|advection| Settings::default().advection(advection).limiter(limiter)))
}

/// The order of convergence in the maximum norm, from three runs that each halve the step.
fn observed_order(run: impl Fn(usize) -> Array1<f64>, steps: usize) -> f64 {
    let [coarse, middle, fine] = [steps, 2 * steps, 4 * steps].map(run);
    (distance(&coarse, &middle) / distance(&middle, &fine)).log2()
}
