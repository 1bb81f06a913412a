//! Hydrostatic Boussinesq flow in x and z, on a C-grid with z-levels and a free surface.
//!
//! Surface height, velocity and temperature take one exponential Rosenbrock–Euler step together. That
//! temperature, with centred fluxes, is thrown away: it is there so that the step sees internal waves,
//! which blow up if it is frozen or extrapolated. The tracer stepper gets the step's mean transport.

use ndarray::{Array1, Array2, ArrayRef1, ArrayRef2};
use num_complex::Complex64;
use phiband::krylov;

pub const GRAVITY: f64 = 9.80616;
/// ρ = 1000 − 0.2·(T − 5), in kg/m³.
pub fn density(temperature: f64) -> f64 {
    1000.0 - 0.2 * (temperature - 5.0)
}
/// The buoyancy of one degree.
pub const BUOYANCY: f64 = GRAVITY * 0.2 / 1000.0;
const VERTICAL_VISCOSITY: f64 = 1e-4;
/// The equations are polynomial, so a tiny imaginary part carries their exact derivative.
const COMPLEX_STEP: f64 = 1e-30;

#[derive(Clone, Copy, Debug)]
pub struct Channel {
    pub columns: usize,
    pub levels: usize,
    pub dx: f64,
    pub dz: f64,
    pub viscosity: f64,
    /// A typical buoyancy frequency.
    pub frequency: f64,
}

/// The right-hand side. A state holds the surface heights, then u on all edges (the walls too), then T.
#[derive(Clone, Debug)]
struct Equations {
    channel: Channel,
    /// What turns each entry into a velocity. In these units the waves are nearly skew-symmetric, and Krylov converges fast.
    units: Vec<f64>,
    state: Vec<Complex64>,
    tendency: Vec<Complex64>,
    transport: Vec<Complex64>,
    /// At the top of each cell, and the pressure plus kinetic energy at its centre.
    w: Vec<Complex64>,
    head: Vec<Complex64>,
}

impl Equations {
    /// Evaluates at `state` + i·h·`direction`.
    fn evaluate(&mut self, state: &[f64], direction: &ArrayRef1<f64>) {
        for (((entry, &value), change), unit) in self.state.iter_mut().zip(state).zip(direction).zip(&self.units) {
            *entry = Complex64::new(value, change * COMPLEX_STEP / unit);
        }
        self.continuity();
        self.momentum();
        self.temperature();
    }

    fn continuity(&mut self) {
        let Channel { columns: nx, levels: nz, dx, dz, .. } = self.channel;
        let (height, u) = self.state.split_at(nx);
        self.transport.iter_mut().zip(u).for_each(|(transport, u)| *transport = u * dz);
        (1..nx).for_each(|edge| self.transport[edge * nz] += u[edge * nz] * (height[edge - 1] + height[edge]) * 0.5);
        for (i, w) in self.w.chunks_exact_mut(nz + 1).enumerate() {
            let (left, right) = self.transport[i * nz..].split_at(nz);
            (0..nz).rev().for_each(|k| w[k] = w[k + 1] + (left[k] - right[k]) * (1.0 / dx));
            self.tendency[i] = std::mem::take(&mut w[0]);
        }
    }

    fn momentum(&mut self) {
        let Channel { columns: nx, levels: nz, dx, dz, viscosity, .. } = self.channel;
        let (u, temperature) = self.state[nx..].split_at((nx + 1) * nz);
        for i in 0..nx {
            let mut pressure = self.state[i] * GRAVITY;
            for cell in i * nz..(i + 1) * nz {
                let half = temperature[cell] * (-0.5 * BUOYANCY * dz);
                self.head[cell] = pressure + half + (u[cell] * u[cell] + u[cell + nz] * u[cell + nz]) * 0.25;
                pressure += half * 2.0;
            }
        }
        for edge in 1..nx {
            let (rates, w) = (&mut self.tendency[nx + edge * nz..][..nz], &self.w[(edge - 1) * (nz + 1)..]);
            for (at, rate) in (edge * nz..).zip(rates.iter_mut()) {
                *rate = (self.head[at - nz] - self.head[at]) * (1.0 / dx)
                    + (u[at - nz] - u[at] * 2.0 + u[at + nz]) * (viscosity / (dx * dx));
            }
            for k in 1..nz {
                let shear = (u[edge * nz + k - 1] - u[edge * nz + k]) * (1.0 / dz);
                let (advection, friction) = ((w[k] + w[nz + 1 + k]) * shear * 0.25, shear * (VERTICAL_VISCOSITY / dz));
                rates[k - 1] -= advection + friction;
                rates[k] -= advection - friction;
            }
        }
    }

    fn temperature(&mut self) {
        let Channel { columns: nx, levels: nz, dx, dz, .. } = self.channel;
        let first = nx + (nx + 1) * nz;
        let (temperature, rates) = (&self.state[first..], &mut self.tendency[first..]);
        rates.fill(Complex64::ZERO);
        let mut exchange = |from: usize, to: usize, flux: Complex64| {
            let rate = flux * (temperature[from] - temperature[to]);
            (rates[from], rates[to]) = (rates[from] + rate, rates[to] + rate);
        };
        (nz..nx * nz).for_each(|cell| exchange(cell - nz, cell, self.transport[cell] * (0.5 / (dx * dz))));
        for i in 0..nx {
            (1..nz).for_each(|k| exchange(i * nz + k, i * nz + k - 1, self.w[i * (nz + 1) + k] * (0.5 / dz)));
        }
    }
}

#[derive(Clone, Debug)]
pub struct Dynamics {
    equations: Equations,
    state: Vec<f64>,
    /// F, and Δt·φ₂(ΔtJ)·F, which takes the state to its mean over the step.
    rate: Array1<f64>,
    to_mean: Array1<f64>,
    krylov: krylov::Workspace<f64>,
    /// The mean transport of the last step through the inner edges, for a channel one metre wide.
    pub transport: Array2<f64>,
}

impl Dynamics {
    /// Water at rest.
    pub fn new(channel: Channel) -> Self {
        let Channel { columns: nx, levels: nz, .. } = channel;
        let parts =
            [((GRAVITY / channel.dz).sqrt(), nx), (1.0, (nx + 1) * nz), (BUOYANCY / channel.frequency, nx * nz)];
        let units: Vec<f64> = parts.into_iter().flat_map(|(unit, count)| std::iter::repeat_n(unit, count)).collect();
        let (n, zeros) = (units.len(), |len: usize| vec![Complex64::ZERO; len]);
        Self {
            equations: Equations {
                channel,
                units,
                state: zeros(n),
                tendency: zeros(n),
                transport: zeros((nx + 1) * nz),
                w: zeros(nx * (nz + 1)),
                head: zeros(nx * nz),
            },
            state: vec![0.0; n],
            rate: Array1::zeros(n),
            to_mean: Array1::zeros(n),
            krylov: krylov::Workspace::new(),
            transport: Array2::zeros((nx - 1, nz)),
        }
    }

    /// Advances the velocity and sets `transport`. The fields have shape (columns, levels).
    pub fn step(
        &mut self,
        dt: f64,
        temperature: &ArrayRef2<f64>,
        thickness: &ArrayRef2<f64>,
    ) -> phiband::Result<krylov::Report> {
        let (equations, state) = (&mut self.equations, &mut self.state);
        let Channel { columns: nx, levels: nz, dz, .. } = equations.channel;
        let velocities = nx..nx + (nx + 1) * nz;
        state.iter_mut().zip(thickness.column(0)).for_each(|(height, top)| *height = top - dz);
        state[velocities.end..].iter_mut().zip(temperature).for_each(|(entry, &value)| *entry = value);

        equations.evaluate(state, &self.to_mean);
        self.rate
            .iter_mut()
            .zip(&equations.tendency)
            .zip(&equations.units)
            .for_each(|((rate, tendency), unit)| *rate = tendency.re * unit);
        let jacobian = krylov::from_fn(state.len(), |direction, image| {
            equations.evaluate(state, direction);
            image
                .iter_mut()
                .zip(&equations.tendency)
                .zip(&equations.units)
                .for_each(|((image, tendency), unit)| *image = tendency.im * unit / COMPLEX_STEP);
        });
        let settings = krylov::Settings::default().tolerance(1e-8).restart(40);
        let report = self.krylov.apply(2, dt, &jacobian, &self.rate, &mut self.to_mean, &settings)?;
        self.to_mean *= dt;

        // φ₁ = I + ΔtJ·φ₂, so the linearised tendency at the mean state is the whole step's.
        equations.evaluate(state, &self.to_mean);
        let linearised = |value: &Complex64| value.re + value.im / COMPLEX_STEP;
        state[velocities.clone()]
            .iter_mut()
            .zip(&equations.tendency[velocities])
            .for_each(|(u, tendency)| *u += dt * linearised(tendency));
        self.transport
            .iter_mut()
            .zip(&equations.transport[nz..])
            .for_each(|(mean, transport)| *mean = linearised(transport));
        Ok(report)
    }
}
