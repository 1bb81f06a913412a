//! What must hold on any flow: conservation, constants, untouched dry cells, and the limiter's range.

use super::{ADVECTIONS, conserving};
use crate::cases::{Ocean, range};
use crate::support::{assert_at_most, random, size};
use ndarray::{Array1, Array2, Array3, ArrayViewMut2, s};
use phiband::tracer::{Coordinate, Corrector, FiniteVolume, Flow, Grid, Mesh, Method, Settings, Stage, Stepper};
use proptest::prelude::*;
use proptest::test_runner::TestRng;

pub const CONSTANT: f64 = 34.7;
const DRY: [f64; 2] = [f64::NAN, -1e34];

/// Uneven tops and bottoms, down to one layer and none, with junk in every dry cell. The tracers are a
/// constant, a signed field, and a non-negative one with empty cells.
pub fn random_ocean(rng: &mut TestRng) -> Ocean {
    let (size, levels) = ([rng.random_range(1..6), rng.random_range(1..4)], rng.random_range(1..30));
    let mesh = Mesh::rectangle(size, [1.0, 2.0]).unwrap();
    let column = |_| {
        let bottom = if rng.random_bool(0.6) { levels } else { rng.random_range(0..=levels) };
        (rng.random_range(1.0..3.0), if rng.random_bool(0.7) { 0 } else { rng.random_range(0..=bottom) }..bottom)
    };
    let grid = Grid::new(levels, (0..mesh.columns()).map(column).collect::<Vec<_>>()).unwrap();
    let wet_or_junk = |column: usize, level: usize, value: f64| {
        if grid.wet()[column].contains(&level) { value } else { DRY[level % 2] }
    };
    let (cells, stiffness) = ((mesh.columns(), levels), 10f64.powf(rng.random_range(-4.0..4.0)));
    Ocean {
        transport: Array2::from_shape_fn((mesh.edges().len(), levels), |(edge, level)| {
            let [a, b] = mesh.edges()[edge].columns;
            let flow = 0.06 * (3.0 * level as f64 / levels as f64 + edge as f64).cos() + rng.random_range(-0.04..0.04);
            if grid.wet()[a].contains(&level) { wet_or_junk(b, level, flow) } else { f64::NAN }
        }),
        coordinate: Coordinate::ZStar,
        horizontal_advection: ADVECTIONS[rng.random_range(0..3)],
        horizontal_diffusivity: rng.random_range(0.0..0.02),
        vertical_diffusivity: Array2::from_shape_fn(cells, |(column, level)| {
            wet_or_junk(column, level, stiffness * rng.random_range(0.0..1.0f64).powi(3))
        }),
        thickness: Array2::from_shape_fn(cells, |(column, level)| {
            wet_or_junk(column, level, rng.random_range(1.0..2.0))
        }),
        tracers: Array3::from_shape_fn((cells.0, 3, levels), |(column, tracer, level)| {
            wet_or_junk(
                column,
                level,
                [CONSTANT, rng.random_range(-1.0..1.0), rng.random_range(-3.0..1.0f64).max(0.0)][tracer],
            )
        }),
        mesh,
        grid,
    }
}

pub fn random_settings(rng: &mut TestRng) -> Settings {
    let settings = Settings::default()
        .advection(ADVECTIONS[rng.random_range(0..3)])
        .corrector(if rng.random() { Corrector::HalfPhi1 } else { Corrector::Phi2 })
        .tolerance(10f64.powf(rng.random_range(-15.0..-1.0)))
        .frozen_steps(rng.random_range(1..3));
    [Method::Taylor, Method::Squaring, Method::Krylov]
        .get(rng.random_range(0..5))
        .map_or(settings.clone(), |&method| settings.method(method))
}

/// Two steps under a random coordinate, with `forced` sources and surface fluxes on all but the constant.
fn two_steps(ocean: &mut Ocean, settings: &Settings, forced: bool, rng: &mut TestRng) {
    let (columns, _, levels) = ocean.tracers.dim();
    let w = Array2::from_shape_simple_fn((columns, levels), || rng.random_range(-0.03..0.03));
    let outflow = Array1::from_shape_simple_fn(columns, || rng.random_range(-0.03..0.03));
    let fluxes =
        Array2::from_shape_fn((columns, 3), |(_, tracer)| if tracer == 1 { rng.random_range(-1.0..1.0) } else { 0.0 });
    let sources = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| {
        rates.row_mut(1).assign(&(&stage.tracers.row(2) + stage.elapsed));
        rates.row_mut(2).assign(&(&stage.tracers.row(2) * -0.2));
    };
    let kind = rng.random_range(0..5);
    let coordinate =
        [Coordinate::ZStar, Coordinate::Isopycnal, Coordinate::Given(&w), Coordinate::ZLevel, Coordinate::Fixed][kind];
    // Where the top layer takes up a whole column's convergence, it must be deep.
    for (column, wet) in ocean.grid.wet().iter().enumerate().filter(|(_, wet)| kind >= 3 && !wet.is_empty()) {
        ocean.thickness[[column, wet.start]] *= levels as f64;
    }
    let mut stepper = ocean.stepper(settings).unwrap();
    for _ in 0..2 {
        conserving(ocean, &mut stepper, |ocean, stepper| {
            ocean.with_flow(1.0, |tracers, thickness, flow: Flow<'_>| {
                let flow = if kind == 4 { flow } else { flow.surface_outflow(&outflow) }.coordinate(coordinate);
                stepper
                    .step(
                        tracers,
                        thickness,
                        &if forced { flow.surface_fluxes(&fluxes).sources(&sources) } else { flow },
                    )
                    .unwrap()
            })
        });
    }
}

pub fn seeded() -> impl Strategy<Value = TestRng> {
    any::<[u8; 32]>()
        .prop_map(|seed| TestRng::from_seed(proptest::test_runner::RngAlgorithm::ChaCha, &seed))
        .no_shrink()
}

proptest! {
    #![proptest_config(random::config(200))]

    #[test]
    fn content_constants_and_dry_cells_are_kept(mut rng in seeded(), limiter: bool, forced: bool) {
        let mut ocean = random_ocean(&mut rng);
        two_steps(&mut ocean, &random_settings(&mut rng).limiter(limiter), forced, &mut rng);
        assert_at_most!(size(&(ocean.wet_values(0) / CONSTANT - 1.0)), 1e-12 / CONSTANT);
        for ((column, _, level), value) in ocean.tracers.indexed_iter().filter(|((column, _, level), _)| !ocean.grid.wet()[*column].contains(level)) {
            prop_assert_eq!([value.to_bits(), ocean.thickness[[column, level]].to_bits()], [DRY[level % 2].to_bits(); 2]);
        }
        prop_assert!(!limiter || ocean.wet_values(2).iter().all(|&value| value >= 0.0));
    }

    #[test]
    fn the_limiter_makes_no_new_extrema(mut rng in seeded()) {
        let mut ocean = random_ocean(&mut rng);
        let [low, high] = range(&ocean.wet_values(1));
        two_steps(&mut ocean, &random_settings(&mut rng).limiter(true), false, &mut rng);
        prop_assert!(ocean.wet_values(1).iter().all(|value| (low - 1e-14..=high + 1e-14).contains(value)));
    }

    /// Layers from 1 mm to 100 m at random, in a steady overturning flow with explicit mixing near its limit.
    #[test]
    fn thin_layers_beside_thick_ones_stay_stable(mut rng in seeded(), limiter: bool) {
        let levels = rng.random_range(2..12);
        let thickness = Array2::from_shape_simple_fn((2, levels), || 10f64.powf(rng.random_range(-3.0..2.0)));
        let (turn, room) = (rng.random_range(1..levels), |k: usize| thickness[[0, k]].min(thickness[[1, k]]));
        let halves: [f64; 2] = [(0..turn).map(room).sum(), -(turn..levels).map(room).sum::<f64>()];
        let flow = |(_, k): (usize, usize)| 0.2 * halves[0].min(-halves[1]) * room(k) / halves[usize::from(k >= turn)];
        let mut ocean = Ocean {
            mesh: Mesh::rectangle([2, 1], [1.0; 2]).unwrap(),
            grid: Grid::uniform(2, levels, 1.0).unwrap(),
            coordinate: Coordinate::ZStar,
            transport: Array2::from_shape_fn((1, levels), flow),
            horizontal_advection: ADVECTIONS[0],
            horizontal_diffusivity: [0.0, 0.4][rng.random_range(0..2)],
            vertical_diffusivity: Array2::zeros((2, levels)),
            tracers: Array3::from_shape_simple_fn((2, 1, levels), || rng.random_range(-1.0..1.0)),
            thickness,
        };
        let variance = |ocean: &Ocean| ocean.grid.content(&ocean.tracers.pow2(), &ocean.thickness).unwrap()[0];
        let settings = Settings::default().advection(ADVECTIONS[rng.random_range(1..3)]).limiter(limiter);
        let (before, mut stepper) = (variance(&ocean), ocean.stepper(&settings).unwrap());
        for _ in 0..60 {
            let report = conserving(&mut ocean, &mut stepper, |ocean, stepper| ocean.step(stepper, 1.0).unwrap());
            prop_assert_eq!(report.horizontal_diffusion_number, ocean.horizontal_diffusivity);
        }
        assert_at_most!(variance(&ocean), 3.0 * before);
    }

    #[test]
    fn strides_do_not_matter(mut rng in seeded()) {
        let (mut ocean, settings) = (random_ocean(&mut rng), random_settings(&mut rng));
        let mut strided = ocean.clone();
        strided.tracers = ocean.tracers.t().as_standard_layout().into_owned().reversed_axes();
        for field in [&mut strided.thickness, &mut strided.transport, &mut strided.vertical_diffusivity] {
            *field = field.slice(s![.., ..;-1]).as_standard_layout().into_owned().slice_move(s![.., ..;-1]);
        }
        for ocean in [&mut ocean, &mut strided] {
            ocean.step(&mut ocean.stepper(&settings).unwrap(), 1.0).unwrap();
        }
        prop_assert_eq!(ocean.wet_values(1), strided.wet_values(1));
    }
}

#[test]
fn a_decay_cannot_overdraw_a_draining_cell_but_a_cooling_can() {
    let (mesh, transport) = (Mesh::rectangle([3, 1], [1.0; 2]).unwrap(), Array2::from_elem((2, 1), -0.9));
    let horizontal = FiniteVolume::new(&mesh, &transport, ADVECTIONS[1]);
    let mut stepper = Stepper::new(Grid::uniform(3, 1, 1.0).unwrap(), 2, &Settings::default().limiter(true)).unwrap();
    let mut tracers = Array3::from_shape_fn((3, 2, 1), |(column, ..)| f64::from(column == 2));
    let sources = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| {
        (rates[[0, 0]], rates[[1, 0]]) = (-0.9 * stage.tracers[[0, 0]], -0.2 / stage.thickness[0]);
    };
    stepper.step(&mut tracers, &mut Array2::ones((3, 1)), &Flow::new(1.0, &horizontal).sources(&sources)).unwrap();
    assert!(tracers.slice(s![.., 0, 0]).iter().all(|&value| value >= 0.0), "{tracers}");
    assert_at_most!(size(&(&stepper.added_content().column(1) + 0.2)), 1e-15);
}
