//! The tracer stepper. Tests on real data read it from the folder in `PHIBAND_DATA`.

mod accuracy;
mod errors;
mod invariants;
#[cfg(feature = "mpas")]
mod mpas;
mod real_ocean;
mod rotating_box;
mod sections;
mod split;

use crate::cases::Ocean;
use crate::support::{assert_at_most, distance};
use ndarray::{Array1, Axis};
use phiband::tracer::{Advection, Settings, Stepper};
use std::path::PathBuf;

const ADVECTIONS: [Advection; 3] = [Advection::Upwind, Advection::Centred, Advection::ThirdOrder];

fn limited() -> Settings {
    Settings::default().advection(Advection::ThirdOrder).limiter(true)
}

fn data_path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("PHIBAND_DATA").expect("PHIBAND_DATA names the data folder")).join(name)
}

/// Runs one step, and asserts that content changes by the reported inputs to 1e-13.
fn conserving<R>(ocean: &mut Ocean, stepper: &mut Stepper, step: impl FnOnce(&mut Ocean, &mut Stepper) -> R) -> R {
    let size = |ocean: &Ocean| ocean.grid.content(&ocean.tracers.abs(), &ocean.thickness).unwrap();
    let (before, size_before) = (ocean.content().unwrap(), size(ocean));
    let result = step(ocean, stepper);
    let residual = ocean.content().unwrap() - before - stepper.added_content().sum_axis(Axis(0));
    for ((residual, before), after) in residual.iter().zip(size_before).zip(size(ocean)) {
        assert_at_most!(residual.abs(), 1e-13 * before.max(after));
    }
    result
}

/// The order of convergence in the maximum norm, from three runs that each halve the step.
fn observed_order(run: impl Fn(usize) -> Array1<f64>, steps: usize) -> f64 {
    let [coarse, middle, fine] = [steps, 2 * steps, 4 * steps].map(run);
    (distance(&coarse, &middle) / distance(&middle, &fine)).log2()
}
