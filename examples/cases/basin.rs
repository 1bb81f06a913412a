//! A made-up closed basin with overturning cells and convecting patches, of which any band of rows can be built alone.

use super::Ocean;
use ndarray::{Array2, Array3};
use phiband::tracer::{Advection, Coordinate, Edge, Grid, Mesh};
use std::f64::consts::{FRAC_PI_2, PI};
use std::ops::Range;

pub const DT: f64 = 1800.0;
/// Rows of halo on each side, as third-order advection needs.
pub const HALO: usize = 2;
const SPACING: f64 = 30e3;

#[derive(Clone, Debug)]
pub struct Basin {
    pub size: [usize; 2],
    /// The thickness of each layer, in metres.
    pub layers: Vec<f64>,
    pub tracers: usize,
    pub has_topography: bool,
    /// How many columns in ten convect, with a diffusivity of 1 m²/s in the upper 60% of their levels.
    pub convecting: usize,
    pub advection: Advection,
}

impl Basin {
    /// Layers grow from 1.5 m at the surface to 200 m, like those of a climate model.
    pub fn new(size: [usize; 2], levels: usize, tracers: usize) -> Self {
        let layers = (0..levels).map(|level| 1.5 * (200.0f64 / 1.5).powf(level as f64 / levels as f64)).collect();
        Self { size, layers, tracers, has_topography: true, convecting: 1, advection: Advection::ThirdOrder }
    }

    pub fn whole(&self) -> phiband::Result<Ocean> {
        self.part(0..self.size[1])
    }

    /// The rows that one of `ranks` ranks owns.
    pub fn rows_of(&self, rank: usize, ranks: usize) -> Range<usize> {
        self.size[1] * rank / ranks..self.size[1] * (rank + 1) / ranks
    }

    /// The owned rows, then the halo rows before them, then those after them.
    pub fn part(&self, rows: Range<usize>) -> phiband::Result<Ocean> {
        let ([nx, ny], levels) = (self.size, self.layers.len());
        let held = rows.start.saturating_sub(HALO)..(rows.end + HALO).min(ny);
        let order: Vec<usize> = rows.clone().chain(held.start..rows.start).chain(rows.end..held.end).collect();
        let local = |[i, j]: [usize; 2]| {
            i + nx
                * if j < rows.start {
                    rows.len() + j - held.start
                } else if j < rows.end {
                    j - rows.start
                } else {
                    j - held.start
                }
        };
        let place = |column: usize| [column % nx, order[column / nx]];

        // Every part lists its edges in the order that the whole does, so that it sums in that order too.
        let cells = || held.clone().flat_map(|j| (0..nx).map(move |i| [i, j]));
        let eastward = cells().filter(|[i, _]| i + 1 < nx).map(|[i, j]| ([[i, j], [i + 1, j]], 0.0));
        let northward = cells().filter(|[_, j]| j + 1 < held.end).map(|[i, j]| ([[i, j], [i, j + 1]], FRAC_PI_2));
        let edges = eastward
            .chain(northward)
            .map(|(ends, angle)| Edge::new(ends.map(local), SPACING, SPACING).with_angles([angle; 2]));
        let mesh = Mesh::new(nx * order.len(), edges)?;
        let mut transport = Array2::zeros((mesh.edges().len(), levels));
        for (edge, mut row) in mesh.edges().iter().zip(transport.rows_mut()) {
            row.iter_mut().zip(self.transport(edge.columns.map(place))).for_each(|(entry, value)| *entry = value);
        }

        let owned = nx * rows.len();
        let grid =
            Grid::new(levels, (0..mesh.columns()).map(|column| (SPACING * SPACING, 0..self.depth(place(column)))))?;
        let diffusivity = |([i, j], level): ([usize; 2], usize)| {
            if (i / 2 + 3 * (j / 2)) % 10 < self.convecting && 10 * level < 6 * levels { 1.0 } else { 1e-4 }
        };
        let value = |[i, j]: [usize; 2], tracer: usize, level: usize| {
            let wave = (0.2 * i as f64 + tracer as f64).sin() * (0.15 * j as f64).cos()
                + (0.11 * (1 + tracer % 3) as f64 * level as f64).cos();
            if tracer.is_multiple_of(2) { 10.0 + 4.0 * wave } else { wave.max(0.0) }
        };
        Ok(Ocean {
            mesh,
            grid: grid.with_halo(owned, HALO)?,
            coordinate: Coordinate::ZStar,
            transport,
            horizontal_advection: self.advection,
            horizontal_diffusivity: 1e3,
            vertical_diffusivity: Array2::from_shape_fn((owned, levels), |(column, level)| {
                diffusivity((place(column), level))
            }),
            thickness: Array2::from_shape_fn((owned, levels), |(_, level)| self.layers[level]),
            tracers: Array3::from_shape_fn((owned, self.tracers, levels), |(column, tracer, level)| {
                value(place(column), tracer, level)
            }),
        })
    }

    fn depth(&self, [i, j]: [usize; 2]) -> usize {
        let ridge = if self.has_topography { ((0.31 * i as f64).sin() * (0.23 * j as f64).sin()).powi(4) } else { 0.0 };
        // The tallest seamounts break the surface.
        ((1.0 - 1.02 * ridge) * self.layers.len() as f64).max(0.0) as usize
    }

    /// Overturning with no net flow, at up to 0.25 m/s.
    fn transport(&self, [from, to]: [[usize; 2]; 2]) -> impl Iterator<Item = f64> {
        let layers = &self.layers[..self.depth(from).min(self.depth(to))];
        let potential = |[i, j]: [usize; 2]| (0.25 * i as f64).cos() * (0.25 * j as f64).cos();
        let (depth, mut above) = (layers.iter().sum::<f64>(), 0.0);
        let strength = (potential(to) - potential(from)) * SPACING * depth / PI;
        layers.iter().map(move |layer| {
            above += layer;
            strength * ((PI * above / depth).sin() - (PI * (above - layer) / depth).sin())
        })
    }
}

/// What one rank sends across one side, and where it puts what it gets, as ranges of its columns.
#[derive(Clone, Debug)]
pub struct Link {
    pub rank: usize,
    pub send: Range<usize>,
    pub receive: Range<usize>,
}

impl Basin {
    /// Every rank must own at least [`HALO`] rows.
    pub fn links(&self, rank: usize, ranks: usize) -> Vec<Link> {
        let (owned, width) = (self.size[0] * self.rows_of(rank, ranks).len(), self.size[0] * HALO);
        let before = (rank > 0).then(|| (rank - 1, 0..width));
        let after = (rank + 1 < ranks).then(|| (rank + 1, owned - width..owned));
        let link = |(side, (rank, send)): (usize, (usize, Range<usize>))| Link {
            rank,
            send,
            receive: owned + side * width..owned + (side + 1) * width,
        };
        before.into_iter().chain(after).enumerate().map(link).collect()
    }
}
