//! The 2.8125° global ocean of MITgcm's offline CFC tutorial: 128 × 64 columns of 15 levels.

use super::Ocean;
use ndarray::{Array2, Array3, ArrayViewMut2, arr0};
use phiband::tracer::{Advection, Coordinate, Edge, Grid, Mesh, Report, Stage, Stepper, VerticalTerms};
use std::error::Error;
use std::f64::consts::{FRAC_PI_2, PI};
use std::path::Path;

pub const DT: f64 = 43_200.0;
pub const DAY: f64 = 86_400.0;
pub const NAMES: [&str; 4] = ["temperature", "salinity", "ideal age", "fallout"];
pub const AGE: usize = 2;
pub const FALLOUT: usize = 3;
pub const SIZE: [usize; 2] = [128, 64];
const COLUMNS: usize = SIZE[0] * SIZE[1];
const LAYERS: [f64; 15] = [50., 70., 100., 140., 190., 240., 290., 340., 390., 440., 490., 540., 590., 640., 690.];
const RADIUS: f64 = 6370e3;
const ANGLE: f64 = PI / SIZE[1] as f64;

type Failure = Box<dyn Error + Send + Sync>;

/// Big-endian `f32` in the order (level, row, column), returned as (columns, levels).
pub fn read_field(folder: &Path, name: &str, levels: usize) -> Result<Array2<f64>, Failure> {
    let path = folder.join(name);
    let fail = |reason: String| format!("{}: {reason}", path.display());
    let (length, expected) = (path.metadata().map_err(|error| fail(error.to_string()))?.len(), 4 * levels * COLUMNS);
    if length != expected as u64 {
        return Err(fail(format!("has {length} bytes, but {levels} levels of 64 × 128 floats take {expected}")).into());
    }
    let bytes = std::fs::read(&path).map_err(|error| fail(error.to_string()))?;
    let values = bytes.as_chunks().0.iter().map(|&word| f64::from(f32::from_be_bytes(word))).collect();
    Ok(Array2::from_shape_vec((levels, COLUMNS), values)?.reversed_axes())
}

fn wet_levels(folder: &Path) -> Result<Vec<usize>, Failure> {
    let bottoms: Vec<f64> = (0..=LAYERS.len()).map(|levels| LAYERS[..levels].iter().sum()).collect();
    let levels = |(column, elevation): (usize, &f64)| {
        let found = bottoms.iter().position(|bottom| (bottom + elevation).abs() < 0.5);
        found.ok_or_else(|| {
            format!("depth_g77.bin: column {column} has elevation {elevation:e} m, which is not the bottom of a layer")
                .into()
        })
    };
    read_field(folder, "depth_g77.bin", 1)?.iter().enumerate().map(levels).collect()
}

/// Reads the files in `folder`. The tracers are those of [`NAMES`], and the last two start at 0.
pub fn load(folder: &Path) -> Result<Ocean, Failure> {
    let field = |name: &str| read_field(folder, &format!("{name}.0004248060.data"), LAYERS.len());
    let ([nx, _], levels, step) = (SIZE, wet_levels(folder)?, RADIUS * ANGLE);
    let latitude = |column: usize, offset: f64| ((column / nx) as f64 + offset) * ANGLE - FRAC_PI_2;
    // u lies on a column's west face, and v on its south face.
    let west = (0..COLUMNS).map(|to| {
        Edge::new([to - to % nx + (to + nx - 1) % nx, to], step, step * latitude(to, 0.5).cos()).with_angles([0.0; 2])
    });
    let south = (nx..COLUMNS)
        .map(|to| Edge::new([to - nx, to], step * latitude(to, 0.0).cos(), step).with_angles([FRAC_PI_2; 2]));
    let mesh = Mesh::new(COLUMNS, west.chain(south))?;
    let velocities = [field("uVeltave")?, field("vVeltave")?];
    let transport = Array2::from_shape_fn((mesh.edges().len(), LAYERS.len()), |(index, level)| {
        let edge = mesh.edges()[index];
        velocities[usize::from(index >= COLUMNS)][[edge.columns[1], level]] * LAYERS[level] * edge.length
    });
    let area = |column: usize| RADIUS * step * (latitude(column, 1.0).sin() - latitude(column, 0.0).sin());
    let initial = [field("Ttave")?, field("Stave")?];
    Ok(Ocean {
        mesh,
        grid: Grid::new(LAYERS.len(), levels.iter().enumerate().map(|(column, &wet)| (area(column), 0..wet)))?,
        coordinate: Coordinate::Fixed,
        transport,
        horizontal_advection: Advection::ThirdOrder,
        horizontal_diffusivity: 1e3,
        vertical_diffusivity: (5e-5 + 100.0 * field("Convtave")? + field("GM_Kwz-T")?)
            .as_standard_layout()
            .into_owned(),
        thickness: Array2::from_shape_fn((COLUMNS, LAYERS.len()), |(_, level)| LAYERS[level]),
        tracers: Array3::from_shape_fn((COLUMNS, NAMES.len(), LAYERS.len()), |(column, tracer, level)| {
            initial.get(tracer).map_or(0.0, |field| field[[column, level]])
        }),
    })
}

/// Water ages by a day a day, and the top layer forgets its age within three days.
fn ageing(stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>) {
    rates.row_mut(AGE).fill(1.0 / DAY);
    rates[[AGE, 0]] = -stage.tracers[[AGE, 0]] / (3.0 * DAY);
}

/// The fallout comes from the air at 5 m a day, sinks 20 m a day through the sea floor, and decays in 100 days.
pub fn step(ocean: &mut Ocean, stepper: &mut Stepper, dt: f64) -> phiband::Result<Report> {
    let constants = [20.0 / DAY, 0.01 / DAY, 0.0, 5.0 / DAY, 1.0].map(arr0);
    let [speed, rate, zero] =
        [0, 1, 2].map(|index| constants[index].broadcast((COLUMNS, LAYERS.len())).expect("a scalar fits any shape"));
    let [velocity, saturation] =
        [3, 4].map(|index| constants[index].broadcast(COLUMNS).expect("a scalar fits any shape"));
    let terms = [VerticalTerms::new(FALLOUT)
        .sinking(&speed)
        .open_floor(true)
        .relaxation(&rate, &zero)
        .surface_exchange(&velocity, &saturation)];
    ocean.with_flow(dt, |tracers, thickness, flow| {
        stepper.step(tracers, thickness, &flow.sources(&ageing).vertical_terms(&terms))
    })
}
