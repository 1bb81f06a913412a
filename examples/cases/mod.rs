//! Test cases and rival schemes, shared by the examples, tests and benchmarks. They use the public API only.
#![allow(dead_code, reason = "each program uses a part of this")]

pub mod baselines;
pub mod basin;
pub mod dynamics;
pub mod equations;
pub mod global;
pub mod plumes;
pub mod rotating_box;
pub mod section;
mod tridiagonal;

use ndarray::{Array2, Array3, ArrayRef, Dimension};
use phiband::tracer::{Advection, Coordinate, FiniteVolume, Flow, Grid, Mesh, Report, Settings, Stepper};

/// An ocean with a steady flow, and its state.
#[derive(Clone, Debug)]
pub struct Ocean {
    pub mesh: Mesh,
    pub grid: Grid,
    pub coordinate: Coordinate<'static>,
    pub transport: Array2<f64>,
    pub horizontal_advection: Advection,
    pub horizontal_diffusivity: f64,
    pub vertical_diffusivity: Array2<f64>,
    pub thickness: Array2<f64>,
    pub tracers: Array3<f64>,
}

impl Ocean {
    pub fn stepper(&self, settings: &Settings) -> phiband::Result<Stepper> {
        Stepper::new(self.grid.clone(), self.tracers.dim().1, settings)
    }

    /// Lends out the state together with the flow of one step.
    pub fn with_flow<R>(&mut self, dt: f64, act: impl FnOnce(&mut Array3<f64>, &mut Array2<f64>, Flow<'_>) -> R) -> R {
        let horizontal = FiniteVolume::new(&self.mesh, &self.transport, self.horizontal_advection)
            .diffusivity(self.horizontal_diffusivity);
        let flow =
            Flow::new(dt, &horizontal).coordinate(self.coordinate).vertical_diffusivity(&self.vertical_diffusivity);
        act(&mut self.tracers, &mut self.thickness, flow)
    }

    pub fn step(&mut self, stepper: &mut Stepper, dt: f64) -> phiband::Result<Report> {
        self.with_flow(dt, |tracers, thickness, flow| stepper.step(tracers, thickness, &flow))
    }

    /// This ocean after `steps` steps.
    pub fn advanced(mut self, settings: &Settings, dt: f64, steps: usize) -> phiband::Result<Self> {
        let mut stepper = self.stepper(settings)?;
        (0..steps).try_for_each(|_| self.step(&mut stepper, dt).map(drop))?;
        Ok(self)
    }

    pub fn content(&self) -> phiband::Result<ndarray::Array1<f64>> {
        self.grid.content(&self.tracers, &self.thickness)
    }

    /// One tracer in all wet cells.
    pub fn wet_values(&self, tracer: usize) -> ndarray::Array1<f64> {
        let cells = self.grid.wet()[..self.grid.owned_columns()]
            .iter()
            .enumerate()
            .flat_map(|(column, wet)| wet.clone().map(move |level| [column, tracer, level]));
        cells.map(|cell| self.tracers[cell]).collect()
    }
}

/// The lowest and the highest value. Both are NaN if a value is not finite.
pub fn range<D: Dimension>(values: &ArrayRef<f64, D>) -> [f64; 2] {
    let widen = |([low, high], zero): ([f64; 2], f64), &value: &f64| {
        ([if value < low { value } else { low }, if value > high { value } else { high }], zero + 0.0 * value)
    };
    let (range, zero_or_nan) = values.fold(([f64::INFINITY, f64::NEG_INFINITY], 0.0), widen);
    range.map(|end| end + zero_or_nan)
}
