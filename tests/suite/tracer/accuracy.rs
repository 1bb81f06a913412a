//! Orders in time and space, and known solutions.

use super::{ADVECTIONS, observed_order};
use crate::cases::{Ocean, rotating_box};
use crate::support::{assert_at_most, distance, largest};
use ndarray::{Array1, Array2, Array3, ArrayViewMut2, Axis};
use phiband::tracer::{
    Advection, Coordinate, Corrector, Edge, Face, Fields, FiniteVolume, Flow, Grid, Horizontal, Mesh, Method, Settings,
    Stage, Stepper,
};
use std::f64::consts::{PI, TAU};

/// A smooth field in the box, with a tide that moves the layers and forcing that depends on time and on the tracer.
fn tidal_run(settings: &Settings, coordinate: Coordinate<'static>, steps: usize) -> Array1<f64> {
    let mut ocean = Ocean {
        coordinate,
        horizontal_diffusivity: 0.02,
        horizontal_advection: Advection::ThirdOrder,
        ..rotating_box::new(1).unwrap()
    };
    ocean
        .tracers
        .indexed_iter_mut()
        .for_each(|((i, _, k), value)| *value = (0.3 * i as f64).sin() * (0.04 * k as f64).cos());
    ocean.vertical_diffusivity.fill(2e-3);
    let (steady, dt, mut stepper) = (&ocean.transport * 0.2, 4.0 / steps as f64, ocean.stepper(settings).unwrap());
    let tide = if matches!(coordinate, Coordinate::ZStar) { 8e-3 } else { 8e-5 };
    for start in (0..steps).map(|step| step as f64 * dt) {
        let middle = start + dt / 2.0;
        ocean.transport = &steady + tide * (0.5 * middle).cos();
        let (fluxes, outflow) = (Array2::from_elem((12, 1), 0.01 * middle.sin()), Array1::from_elem(12, 2e-3));
        let sources = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| {
            rates.assign(&(stage.tracers.pow2() * -0.2 + (start + stage.elapsed).cos()))
        };
        ocean
            .with_flow(dt, |tracers, thickness, flow| {
                stepper.step(
                    tracers,
                    thickness,
                    &flow.sources(&sources).surface_fluxes(&fluxes).surface_outflow(&outflow),
                )
            })
            .unwrap();
    }
    assert!(ocean.thickness.iter().any(|thickness| (thickness - 0.1).abs() > 0.01));
    ocean.wet_values(0)
}

#[test]
fn second_order_with_moving_layers_and_sources() {
    for (advection, coordinate) in
        ADVECTIONS.into_iter().zip([Coordinate::ZLevel, Coordinate::ZStar, Coordinate::ZStar])
    {
        for corrector in [Corrector::HalfPhi1, Corrector::Phi2] {
            let settings = Settings::default().advection(advection).corrector(corrector);
            assert_at_most!(
                (observed_order(|steps| tidal_run(&settings, coordinate, steps), 32) - 2.0).abs(),
                0.1,
                "{settings:?}"
            );
        }
    }
}

#[test]
fn second_order_with_the_limiter_and_sources() {
    for advection in ADVECTIONS {
        let settings = Settings::default().advection(advection).limiter(true);
        let order = observed_order(|steps| tidal_run(&settings, Coordinate::ZStar, steps), 32);
        println!("{advection:?}: order {order:.2}");
        assert_at_most!(1.8, order, "{advection:?}");
    }
}

#[test]
fn the_limiter_keeps_second_order_where_water_crosses_the_surface() {
    let run = |steps: usize| {
        let (mesh, transport) = (Mesh::rectangle([3, 1], [1.0; 2]).unwrap(), Array2::from_elem((2, 1), 0.8));
        let mut stepper =
            Stepper::new(Grid::uniform(3, 1, 1.0).unwrap(), 1, &Settings::default().limiter(true)).unwrap();
        let mut tracers = Array3::from_shape_fn((3, 1, 1), |(column, ..)| (column * column) as f64);
        let horizontal = FiniteVolume::new(&mesh, &transport, Advection::Upwind);
        let flow = Flow::new(1.0 / steps as f64, &horizontal).coordinate(Coordinate::Fixed);
        (0..steps).for_each(|_| assert!(stepper.step(&mut tracers, &mut Array2::ones((3, 1)), &flow).is_ok()));
        tracers.into_flat()
    };
    assert_at_most!((observed_order(run, 16) - 2.0).abs(), 0.1);
}

#[test]
fn a_frozen_operator_keeps_second_order() {
    let frozen = Settings::default().frozen_steps(usize::MAX);
    assert_at_most!((observed_order(|steps| tidal_run(&frozen, Coordinate::ZStar, steps), 32) - 2.0).abs(), 0.15);
    assert_at_most!(
        distance(&tidal_run(&frozen, Coordinate::ZStar, 128), &tidal_run(&Settings::default(), Coordinate::ZStar, 128)),
        1e-4
    );
}

#[test]
fn a_frozen_operator_thaws_when_convection_starts() {
    let mut ocean = rotating_box::new(1).unwrap();
    let mut stepper = ocean.stepper(&Settings::default().frozen_steps(3)).unwrap();
    let frozen: Vec<_> = (0..5).map(|_| ocean.step(&mut stepper, 1.0).unwrap().frozen_columns).collect();
    ocean.vertical_diffusivity.row_mut(3).fill(10.0);
    assert_eq!((frozen, ocean.step(&mut stepper, 1.0).unwrap().frozen_columns), (vec![0, 12, 12, 0, 12], 11));

    let mut broken = ocean.clone();
    broken.vertical_diffusivity[[11, 5]] = -1.0;
    assert!(broken.step(&mut stepper, 1.0).is_err());
    assert_eq!(ocean.step(&mut stepper, 1.0).unwrap().frozen_columns, 0);
}

#[test]
fn a_cosine_decays_at_its_exact_rate_by_every_method() {
    let (mesh, no_transport) = (Mesh::new(1, []).unwrap(), Array2::zeros((0, 60)));
    let (horizontal, diffusivity) = (FiniteVolume::new(&mesh, &no_transport, Advection::Upwind), ndarray::arr0(0.5));
    let (mode, diffusivity) = (
        Array3::from_shape_fn((1, 1, 60), |(_, _, k)| (PI * (k as f64 + 0.5) / 60.0).cos()),
        diffusivity.broadcast((1, 60)).unwrap(),
    );
    for method in [Method::Taylor, Method::Rational, Method::Squaring, Method::Krylov] {
        let (mut tracers, mut stepper) = (
            mode.clone(),
            Stepper::new(Grid::uniform(1, 60, 3.0).unwrap(), 1, &Settings::default().method(method)).unwrap(),
        );
        stepper
            .step(
                &mut tracers,
                &mut Array2::from_elem((1, 60), 2.0),
                &Flow::new(3600.0, &horizontal).vertical_diffusivity(&diffusivity),
            )
            .unwrap();
        assert_at_most!(
            distance(&tracers, &(&mode * (-1800.0 * (PI / 120.0).sin().powi(2)).exp())),
            1e-12,
            "{method:?}"
        );
    }
}

/// The rate of change over a very short step.
fn tendency(
    grid: Grid,
    mut tracers: Array3<f64>,
    mut thickness: Array2<f64>,
    settings: &Settings,
    flow: impl Fn(f64) -> Flow<'static>,
) -> Array3<f64> {
    let before = tracers.clone();
    Stepper::new(grid, 1, settings).unwrap().step(&mut tracers, &mut thickness, &flow(1e-8)).unwrap();
    (tracers - before) / 1e-8
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

#[test]
fn vertical_schemes_are_exact_on_polynomials_of_their_order_over_uneven_layers() {
    let interfaces: Vec<f64> = (0..=12).map(|k| 1.2f64.powi(k)).collect();
    let thickness = Array2::from_shape_fn((1, 12), |(_, k)| interfaces[k + 1] - interfaces[k]);
    let horizontal =
        leak(FiniteVolume::new(leak(Mesh::new(1, []).unwrap()), leak(Array2::zeros((0, 12))), Advection::Upwind));
    for (advection, power, speed) in
        [(Advection::Centred, 1, -0.7), (Advection::ThirdOrder, 2, 0.7), (Advection::ThirdOrder, 2, -0.7)]
    {
        let change =
            |k: usize, power: i32| (interfaces[k + 1].powi(power) - interfaces[k].powi(power)) / thickness[[0, k]];
        let means = Array3::from_shape_fn((1, 1, 12), |(_, _, k)| change(k, power + 1) / f64::from(power + 1));
        let w = leak(Array2::from_elem((1, 12), speed));
        let flow = |dt| Flow::new(dt, horizontal).coordinate(Coordinate::Given(w));
        let rates = tendency(
            Grid::uniform(1, 12, 1.0).unwrap(),
            means,
            thickness.clone(),
            &Settings::default().advection(advection),
            flow,
        );
        assert_at_most!(
            largest((2..10).map(|k| (rates[[0, 0, k]] - speed * change(k, power)).abs())),
            1e-5,
            "{advection:?}"
        );
    }
}

/// A periodic sheet of `n` × `n` squares or hexagons, and the error in the tendency of a wave in a uniform flow.
fn advection_error(n: usize, hexagonal: bool, advection: Advection) -> f64 {
    let (d, skew) = (1.0 / n as f64, if hexagonal { PI / 3.0 } else { PI / 2.0 });
    let spokes = [([1, 0], 0.0), ([0, 1], skew), ([n - 1, 1], 2.0 * skew)];
    let edge = |from: usize, ([di, dj], angle): ([usize; 2], f64)| {
        Edge::new([from, (from + di) % n + (from / n + dj) % n * n], if hexagonal { d / 3f64.sqrt() } else { d }, d)
            .with_angles([angle; 2])
    };
    let mesh = leak(
        Mesh::new(
            n * n,
            (0..n * n).flat_map(|from| {
                spokes.into_iter().take(2 + usize::from(hexagonal)).map(move |spoke| edge(from, spoke))
            }),
        )
        .unwrap(),
    );
    let transport = leak(Array2::from_shape_fn((mesh.edges().len(), 1), |(index, _)| {
        mesh.edges()[index].length * (mesh.edges()[index].angles.unwrap()[0] - 0.4).cos()
    }));
    let horizontal = leak(FiniteVolume::new(mesh, transport, advection));
    let phase = |column: usize| TAU * d * (column % n) as f64;
    let (grid, wave) = (
        Grid::uniform(n * n, 1, d * d * skew.sin()).unwrap(),
        Array3::from_shape_fn((n * n, 1, 1), |(column, ..)| phase(column).sin()),
    );
    let rates = tendency(grid, wave, Array2::ones((n * n, 1)), &Settings::default(), |dt| Flow::new(dt, horizontal));
    let speed = 0.4f64.cos() - 0.4f64.sin() / skew.tan();
    largest(rates.iter().enumerate().map(|(column, rate)| (rate + speed * TAU * phase(column).cos()).abs()))
}

#[test]
fn horizontal_schemes_have_their_orders_on_squares_and_hexagons() {
    for (hexagonal, (advection, order)) in [false, true]
        .into_iter()
        .flat_map(|shape| ADVECTIONS.into_iter().zip([1.0, 2.0, 3.0]).map(move |scheme| (shape, scheme)))
    {
        let observed = (advection_error(24, hexagonal, advection) / advection_error(48, hexagonal, advection)).log2();
        assert_at_most!((observed - order).abs(), 0.15, "{advection:?}, hexagonal: {hexagonal}");
    }
}

/// A host's own terms: two columns that mix at a fixed rate.
struct Mixing;

impl Horizontal for Mixing {
    fn check(&self, _: &Grid) -> phiband::Result<()> {
        Ok(())
    }
    fn halo_width(&self) -> usize {
        1
    }
    fn neighbours(&self, column: usize) -> &[usize] {
        [&[1], &[0]][column]
    }
    fn volume_inflow(&self, _: &Face, inflow: &mut [f64]) -> phiband::Result<()> {
        inflow.fill(0.0);
        Ok(())
    }
    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) -> phiband::Result<()> {
        for cell in (0..fields.tracer_count())
            .flat_map(|tracer| face.levels.clone().map(move |level| tracer * fields.grid().stride() + level))
        {
            inflow[cell] += fields.tracers(face.neighbour)[cell] - fields.tracers(face.column)[cell];
        }
        Ok(())
    }
}

#[test]
fn a_hosts_own_terms_agree_with_a_diffusivity_field() {
    let (mesh, still, ones) = (Mesh::rectangle([2, 1], [1.0; 2]).unwrap(), Array2::zeros((1, 3)), Array2::ones((1, 3)));
    let supplied = FiniteVolume::new(&mesh, &still, Advection::Centred).diffusivity_field(&ones);
    for horizontal in [&Mixing as &dyn Horizontal, &supplied] {
        let mut tracers = Array3::from_shape_fn((2, 2, 3), |(column, ..)| column as f64);
        let mut stepper =
            Stepper::new(Grid::uniform(2, 3, 1.0).unwrap(), 2, &Settings::default().limiter(true)).unwrap();
        stepper.step(&mut tracers, &mut Array2::ones((2, 3)), &Flow::new(0.1, horizontal)).unwrap();
        // Heun's method on a difference that decays at rate 2.
        assert_at_most!(
            distance(&tracers.index_axis(Axis(0), 0), &Array2::from_elem((2, 3), (0.2 - 0.02) / 2.0)),
            1e-15
        );
    }
}
