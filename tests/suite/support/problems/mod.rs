//! Public stiff test problems, written from their published definitions.

mod fields;
mod kinetics;

use ndarray::{Array1, ArrayRef1};
use phiband::etd::SolverSettings;

/// Sets the last argument to F(t, y).
pub type Slope = Box<dyn Fn(f64, &[f64], &mut [f64])>;

/// The equation y′ = F(t, y), from t = 0 to `end`.
pub struct Problem {
    pub name: &'static str,
    pub slope: Slope,
    /// The diagonals on each side of the Jacobian's main one.
    pub reach: usize,
    pub start: Array1<f64>,
    pub end: f64,
    /// The absolute tolerance divided by the relative one.
    pub scale: f64,
}

/// The small systems, with up to 20 unknowns.
pub fn kinetics() -> [Problem; 6] {
    use kinetics::{e5, hires, pollution, ring, robertson, van_der_pol};
    [hires(), robertson(), van_der_pol(), pollution(), e5(), ring()]
}

/// The problems with a field in space.
pub fn fields() -> [Problem; 7] {
    use fields::{advection_diffusion, cahn_hilliard, diurnal, flame, korteweg_de_vries, medical_akzo, porous_medium};
    [medical_akzo(), advection_diffusion(), diurnal(), porous_medium(), flame(), cahn_hilliard(), korteweg_de_vries()]
}

pub fn named(name: &str) -> Problem {
    kinetics().into_iter().chain(fields()).find(|problem| problem.name == name).expect("a known problem")
}

impl Problem {
    pub fn settings(&self, tolerance: f64) -> SolverSettings {
        SolverSettings::default().relative_tolerance(tolerance).absolute_tolerance(tolerance * self.scale)
    }

    pub fn rhs(&self) -> impl Fn(f64, &ArrayRef1<f64>, &mut ArrayRef1<f64>) -> phiband::Result<()> {
        |t, y, f| {
            (self.slope)(t, y.as_slice().unwrap_or_default(), f.as_slice_mut().unwrap_or_default());
            Ok(())
        }
    }

    /// The largest |y − expected|/(scale + |expected|). It is infinite if an entry is NaN.
    pub fn error(&self, y: &ArrayRef1<f64>, expected: &ArrayRef1<f64>) -> f64 {
        let errors = (y - expected).abs() / (expected.abs() + self.scale);
        errors.fold(0.0, |largest, &error| if error.is_nan() { f64::INFINITY } else { error.max(largest) })
    }

    /// These kinetics in a row of `cells` between closed walls. Neighbours exchange every species at this `rate`.
    ///
    /// The concentrations start between half and one and a half times their usual values.
    pub fn in_cells(self, cells: usize, rate: f64) -> Self {
        let species = self.start.len();
        let share = |cell: usize| 1.0 + 0.5 * (3.0 * cell as f64 / cells as f64).cos();
        let start = Array1::from_shape_fn(cells * species, |i| share(i / species) * self.start[i % species]);
        let react = self.slope;
        let slope = Box::new(move |t: f64, y: &[f64], f: &mut [f64]| {
            y.chunks(species).zip(f.chunks_mut(species)).for_each(|(y, f)| react(t, y, f));
            for right in species..y.len() {
                let flux = rate * (y[right] - y[right - species]);
                f[right - species] += flux;
                f[right] -= flux;
            }
        });
        Self { slope, reach: species, start, ..self }
    }
}
