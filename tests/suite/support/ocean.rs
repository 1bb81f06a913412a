//! What the tests of the tracer stepper and of the mesh reader share.

use super::assert_at_most;
use crate::cases::Ocean;
use ndarray::Axis;
use phiband::tracer::{Advection, Settings, Stepper};
use std::path::PathBuf;

pub fn limited() -> Settings {
    Settings::default().advection(Advection::ThirdOrder).limiter(true)
}

pub fn data_path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("PHIBAND_DATA").expect("PHIBAND_DATA names the data folder")).join(name)
}

/// Runs one step, and asserts that content changes by the reported inputs to 1e-13.
pub fn conserving<R>(ocean: &mut Ocean, stepper: &mut Stepper, step: impl FnOnce(&mut Ocean, &mut Stepper) -> R) -> R {
    let size = |ocean: &Ocean| ocean.grid.content(&ocean.tracers.abs(), &ocean.thickness).unwrap();
    let (before, size_before) = (ocean.content().unwrap(), size(ocean));
    let result = step(ocean, stepper);
    let residual = ocean.content().unwrap() - before - stepper.added_content().sum_axis(Axis(0));
    for ((residual, before), after) in residual.iter().zip(size_before).zip(size(ocean)) {
        assert_at_most!(residual.abs(), 1e-13 * before.max(after));
    }
    result
}
