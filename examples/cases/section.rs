//! The lock exchange and the internal waves of the paper's section 5.2, and what is measured on them.

use super::dynamics::{BUOYANCY, Channel, Dynamics, GRAVITY, density};
use super::range;
use ndarray::{Array2, Array3, ArrayView2, Axis};
use phiband::tracer::{Advection, FiniteVolume, Flow, Grid, Mesh, Report, Settings, Stepper};
use std::f64::consts::PI;
use std::ops::RangeInclusive;

pub const LOCK_HOURS: f64 = 17.0;
pub const WAVE_DAYS: f64 = 200.0;
pub const DAY: f64 = 86_400.0;

/// The dynamics coupled to the tracer stepper.
#[derive(Clone, Debug)]
pub struct Section {
    pub channel: Channel,
    pub dt: f64,
    dynamics: Dynamics,
    mesh: Mesh,
    stepper: Stepper,
    tracers: Array3<f64>,
    thickness: Array2<f64>,
    initial_heat: f64,
    initial_energy: f64,
    /// What the limiter allows in every cell: at first, the initial range. Local ranges alone clip the waves at the
    /// top and the bottom, and erode the stratification.
    pub allowed: Option<RangeInclusive<f64>>,
    /// The lowest and highest temperature at any step so far.
    pub extremes: [f64; 2],
    /// Krylov products so far.
    pub products: usize,
    /// The first mode's amplitude in the middle of the channel, after each step of the first four days.
    middle: Vec<f64>,
}

impl Section {
    pub fn lock_exchange(viscosity: f64, settings: &Settings) -> phiband::Result<Self> {
        let channel = Channel {
            columns: 128,
            levels: 20,
            dx: 500.0,
            dz: 1.0,
            viscosity,
            frequency: (BUOYANCY * 25.0 / 5.0).sqrt(),
        };
        Self::new(channel, 60.0, settings, |x, _| if x < 32e3 { 5.0 } else { 30.0 })
    }

    pub fn internal_waves(viscosity: f64, settings: &Settings) -> phiband::Result<Self> {
        let channel = Channel {
            columns: 50,
            levels: 20,
            dx: 5e3,
            dz: 25.0,
            viscosity,
            frequency: (BUOYANCY * 10.0 / 487.5).sqrt(),
        };
        Self::new(channel, 300.0, settings, |x, depth| {
            let bump = if (x - 125e3).abs() < 50e3 { (PI * (x - 125e3) / 100e3).cos() } else { 0.0 };
            20.1 - 10.0 * depth / 487.5 - 2.0 * bump * (PI * (depth - 12.5) / 475.0).sin()
        })
    }

    fn new(channel: Channel, dt: f64, settings: &Settings, initial: impl Fn(f64, f64) -> f64) -> phiband::Result<Self> {
        let Channel { columns, levels, dx, dz, .. } = channel;
        let tracers = Array3::from_shape_fn((columns, 1, levels), |(i, _, k)| {
            initial((i as f64 + 0.5) * dx, (k as f64 + 0.5) * dz)
        });
        let (grid, thickness) = (Grid::uniform(columns, levels, dx)?, Array2::from_elem((columns, levels), dz));
        let [lowest, highest] = range(&tracers);
        Ok(Self {
            channel,
            dt,
            dynamics: Dynamics::new(channel),
            mesh: Mesh::rectangle([columns, 1], [dx, 1.0])?,
            initial_heat: grid.content(&tracers, &thickness)?[0],
            initial_energy: reference_energy(&tracers, &thickness),
            stepper: Stepper::new(grid, 1, settings)?,
            allowed: Some(lowest..=highest),
            extremes: [lowest, highest],
            products: 0,
            middle: Vec::new(),
            tracers,
            thickness,
        })
    }

    pub fn step(&mut self) -> phiband::Result<Report> {
        self.products += self.dynamics.step(self.dt, &self.tracers.index_axis(Axis(1), 0), &self.thickness)?.products;
        let horizontal = FiniteVolume::new(&self.mesh, &self.dynamics.transport, Advection::ThirdOrder).upwinding(0.25);
        let flow = Flow::new(self.dt, &horizontal);
        let flow = if self.allowed.is_some() { flow.allowed_ranges(self.allowed.as_slice()) } else { flow };
        let report = self.stepper.step(&mut self.tracers, &mut self.thickness, &flow)?;
        let [low, high] = range(&self.tracers);
        self.extremes = [self.extremes[0].min(low), self.extremes[1].max(high)];
        if (self.middle.len() as f64) < 4.0 * DAY / self.dt {
            let mode = |(k, value): (usize, &f64)| value * (PI * (k as f64 + 0.5) / self.channel.levels as f64).sin();
            self.middle.push(self.temperature().row(self.channel.columns / 2).iter().enumerate().map(mode).sum());
        }
        Ok(report)
    }

    /// (columns, levels)
    pub fn temperature(&self) -> ArrayView2<'_, f64> {
        self.tracers.index_axis(Axis(1), 0)
    }

    /// The relative change in heat content.
    pub fn heat_drift(&self) -> phiband::Result<f64> {
        Ok(self.stepper.grid().content(&self.tracers, &self.thickness)?[0] / self.initial_heat - 1.0)
    }

    /// The relative change in reference potential energy, which only mixing can raise.
    pub fn mixing(&self) -> f64 {
        reference_energy(&self.tracers, &self.thickness) / self.initial_energy - 1.0
    }

    /// The last place where the bottom layer crosses 17.5 °C, in km.
    pub fn front(&self) -> Option<f64> {
        let bottom = self.temperature().index_axis_move(Axis(1), self.channel.levels - 1);
        let i = (1..bottom.len()).rfind(|&i| bottom[i - 1] < 17.5 && bottom[i] >= 17.5)?;
        Some((i as f64 - 0.5 + (17.5 - bottom[i - 1]) / (bottom[i] - bottom[i - 1])) * self.channel.dx / 1e3)
    }

    /// The mean temperature of the top layer minus that of the bottom layer.
    pub fn stratification(&self) -> f64 {
        let temperature = self.temperature();
        (temperature.column(0).sum() - temperature.column(self.channel.levels - 1).sum()) / self.channel.columns as f64
    }

    /// NH/π, the speed of the first internal mode.
    pub fn theoretical_wave_speed(&self) -> f64 {
        self.channel.frequency * self.channel.levels as f64 * self.channel.dz / PI
    }

    /// The two cold pulses meet again in the middle when each has run the length of the channel. Known after four days.
    pub fn wave_speed(&self) -> Option<f64> {
        let later = self.middle.iter().enumerate().skip((DAY / self.dt) as usize);
        let (step, _) =
            later.min_by(|a, b| a.1.total_cmp(b.1)).filter(|_| self.middle.len() as f64 >= 4.0 * DAY / self.dt)?;
        Some(self.channel.columns as f64 * self.channel.dx / ((step + 1) as f64 * self.dt))
    }
}

/// g·Σρ·z·V for each unit of floor area, with the cells stacked from the bottom by density.
fn reference_energy(tracers: &Array3<f64>, thickness: &Array2<f64>) -> f64 {
    let mut cells: Vec<(f64, f64)> =
        tracers.iter().zip(thickness).map(|(&value, h)| (density(value), h / thickness.nrows() as f64)).collect();
    cells.sort_by(|a, b| b.0.total_cmp(&a.0));
    let stack = |(top, energy): (f64, f64), &(density, height): &(f64, f64)| {
        (top + height, energy + GRAVITY * density * (top + height / 2.0) * height)
    };
    cells.iter().fold((0.0, 0.0), stack).1
}
