//! Small seas with steady flows, of every kind that the stability number must cover.

use ndarray::{Array2, Array3};
use phiband::tracer::{
    Advection, Coordinate, FiniteVolume, Flow, Grid, Mesh, Opening, Report, Settings, Stepper, VerticalTerms,
};

const SCHEMES: [Advection; 3] = [Advection::Upwind, Advection::Centred, Advection::ThirdOrder];

/// Columns of unit area. All rates are for a unit of time.
#[derive(Clone, Debug)]
pub struct Sea {
    pub mesh: Mesh,
    pub depths: Vec<usize>,
    pub layers: Vec<f64>,
    pub transport: Array2<f64>,
    pub horizontal: Advection,
    pub vertical: Advection,
    pub upwinding: f64,
    pub horizontal_diffusivity: f64,
    pub vertical_diffusivity: f64,
    pub sinking: f64,
    pub openings: Vec<Opening<'static>>,
}

impl Sea {
    /// A closed rectangle at rest, with layers of 10 m and upwinding.
    pub fn at_rest(counts: [usize; 2], levels: usize) -> Self {
        let mesh = Mesh::rectangle(counts, [1.0; 2]).unwrap();
        Self {
            depths: vec![levels; mesh.columns()],
            layers: vec![10.0; levels],
            transport: Array2::zeros((mesh.edges().len(), levels)),
            horizontal: Advection::Upwind,
            vertical: Advection::Upwind,
            upwinding: 1.0,
            horizontal_diffusivity: 0.0,
            vertical_diffusivity: 0.0,
            sinking: 0.0,
            openings: Vec::new(),
            mesh,
        }
    }

    /// Sends `volume` from each column of the `path` to the next, at one level.
    pub fn carry(&mut self, path: &[usize], level: usize, volume: f64) {
        for pair in path.windows(2) {
            let edges = self.mesh.edges();
            let edge =
                edges.iter().position(|edge| edge.columns == pair || edge.columns == [pair[1], pair[0]]).unwrap();
            self.transport[[edge, level]] += if edges[edge].columns == pair { volume } else { -volume };
        }
    }

    /// Sends `volume` along the `path` in each level of the upper half, and back in the lower.
    pub fn overturn(&mut self, path: &[usize], volume: f64) {
        let depth = path.iter().map(|&column| self.depths[column]).min().unwrap();
        for level in 0..depth / 2 {
            self.carry(path, level, volume);
            self.carry(path, depth - 1 - level, -volume);
        }
    }

    /// `random` gives numbers in 0..1.
    pub fn random(random: &mut impl FnMut() -> f64) -> Self {
        let mut below = |count: usize| (random() * count as f64) as usize;
        let nx = 2 + below(6);
        let ny = [1, 1, 2, 3, 5][below(5)];
        let levels = [2, 3, 6, 16, 40, 100][below(if nx * ny > 8 { 4 } else { 6 })];
        let mut sea = Self::at_rest([nx, ny], levels);
        sea.horizontal = SCHEMES[below(3)];
        sea.vertical = SCHEMES[below(3)];
        sea.upwinding = [1.0, 0.25][below(2)];
        sea.horizontal_diffusivity = [0.0, 0.0, 0.003, 0.03, 0.3][below(5)];
        sea.vertical_diffusivity = [0.0, 0.0, 1.0, 100.0][below(4)];
        sea.sinking = [0.0, 0.0, 0.0, 0.0, 0.0, 0.03, 1.0, 1000.0][below(8)];
        if below(2) == 0 {
            sea.depths.iter_mut().for_each(|depth| *depth -= below(levels / 2 + 1));
        }
        if below(2) == 0 {
            sea.layers.iter_mut().for_each(|layer| *layer = (3 + below(15)) as f64);
        }
        for _ in 0..1 + below(3) {
            let corner = below(nx - 1) + nx * below(ny);
            let row: Vec<usize> = (corner..=corner + 1 + below(nx - 1 - corner % nx)).collect();
            let volume = below(20) as f64 - 9.5;
            match below(5) {
                0 | 1 if corner + nx < nx * ny => {
                    let back = row.iter().rev().map(|column| column + nx);
                    let gyre: Vec<usize> = row.iter().copied().chain(back).chain([corner]).collect();
                    let depth = gyre.iter().map(|&column| sea.depths[column]).min().unwrap();
                    (0..1 + below(depth)).for_each(|level| sea.carry(&gyre, level, volume));
                }
                // With sinking, an inflow that carries its cell's own value can make the true solution grow.
                2 if sea.sinking == 0.0 => {
                    sea.carry(&row, 0, volume);
                    sea.openings
                        .extend([Opening::new(corner, 0, volume), Opening::new(row[row.len() - 1], 0, -volume)]);
                }
                _ => sea.overturn(&row, volume),
            }
        }
        sea
    }

    /// Takes unlimited steps from noise in 0..1. Returns the first report, and the largest value that was met.
    pub fn run(&self, dt: f64, steps: usize) -> (Report, f64) {
        let cells = (self.depths.len(), self.layers.len());
        let grid = Grid::new(cells.1, self.depths.iter().map(|&depth| (1.0, 0..depth))).unwrap();
        let mut stepper = Stepper::new(grid, 1, &Settings::default().advection(self.vertical)).unwrap();
        let mut thickness = Array2::from_shape_fn(cells, |(_, level)| self.layers[level]);
        let noise = |index: usize| ((index * index) as f64).sin().abs();
        let mut tracers =
            Array3::from_shape_fn((cells.0, 1, cells.1), |(column, _, level)| noise(column * cells.1 + level));
        let horizontal = FiniteVolume::new(&self.mesh, &self.transport, self.horizontal)
            .upwinding(self.upwinding)
            .diffusivity(self.horizontal_diffusivity);
        let diffusivity = Array2::from_elem(cells, self.vertical_diffusivity);
        let speed = Array2::from_elem(cells, self.sinking);
        let terms = [VerticalTerms::new(0).sinking(&speed)];
        let flow = Flow::new(dt, &horizontal)
            .coordinate(Coordinate::ZLevel)
            .vertical_diffusivity(&diffusivity)
            .openings(&self.openings)
            .vertical_terms(&terms[..usize::from(self.sinking > 0.0)]);
        let report = stepper.step(&mut tracers, &mut thickness, &flow).unwrap();
        let mut largest = 0.0f64;
        for _ in 1..steps {
            if stepper.step(&mut tracers, &mut thickness, &flow).is_err() {
                return (report, f64::INFINITY);
            }
            largest = tracers.fold(largest, |largest, value| largest.max(value.abs()));
        }
        (report, largest)
    }

    /// What the true solution stays below. Sinking can gather all of the tracer in one cell.
    pub fn true_bound(&self) -> f64 {
        let volume: f64 = self.depths.iter().flat_map(|&depth| &self.layers[..depth]).sum();
        if self.sinking > 0.0 { volume / self.layers.iter().copied().fold(f64::MAX, f64::min) } else { 1.0 }
    }
}
