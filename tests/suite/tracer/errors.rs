//! Bad input names its place and leaves the state alone.

use crate::cases::Ocean;
use crate::cases::basin::{Basin, DT};
use crate::support::assert_fails;
use ndarray::{Array2, Array3, ArrayViewMut2};
use phiband::Error;
use phiband::tracer::{Advection, Coordinate, Edge, FiniteVolume, Flow, Grid, Mesh, Report, Settings, Stage, Stepper};

fn basin() -> Ocean {
    Basin { has_topography: false, ..Basin::new([30, 8], 12, 3) }.whole().unwrap()
}

fn bits(ocean: &Ocean) -> Vec<u64> {
    ocean.tracers.iter().chain(&ocean.thickness).map(|value| value.to_bits()).collect()
}

/// Takes one limited step on a spoilt ocean, and checks that the state stays as it was.
fn failing(spoil: impl FnOnce(&mut Ocean), dt: f64) -> phiband::Result<Report> {
    let mut ocean = basin();
    let mut stepper = ocean.stepper(&Settings::default().limiter(true)).unwrap();
    spoil(&mut ocean);
    let (before, result) = (bits(&ocean), ocean.step(&mut stepper, dt));
    assert!(bits(&ocean) == before);
    result
}

#[test]
fn bad_cells_are_named() {
    for thickness in [0.0, -1.0, f64::NAN] {
        assert_fails!(
            failing(|ocean| ocean.thickness[[200, 5]] = thickness, DT),
            Error::InvalidCell { what: "the thickness", column: 200, level: 5, .. }
        );
    }
    assert_fails!(
        failing(|ocean| ocean.tracers[[239, 2, 11]] = f64::NAN, DT),
        Error::InvalidCell { column: 239, level: 11, tracer: Some(2), .. }
    );
    assert_fails!(
        failing(|ocean| ocean.vertical_diffusivity[[150, 3]] = -1e-9, DT),
        Error::InvalidCell { column: 150, level: 3, .. }
    );
    assert_fails!(
        failing(|ocean| ocean.transport[[31, 7]] = f64::INFINITY, DT),
        Error::InvalidCell { what: "the transport", column: 32, level: 7, .. }
    );
    assert_fails!(failing(|_| {}, 1e3 * DT), Error::InvalidCell { what: "the horizontal CFL number", .. });
    let drain = |ocean: &mut Ocean| (ocean.coordinate, ocean.transport[[0, 4]]) = (Coordinate::Isopycnal, 1e9);
    let error = failing(drain, DT).unwrap_err();
    assert!(
        matches!(error, Error::InvalidCell { column: 0, level: 4, .. }) && error.to_string().contains("dry out"),
        "{error}"
    );
    assert_fails!(
        failing(|ocean| ocean.vertical_diffusivity.row_mut(77).fill(1e30), DT),
        Error::InItem { what: "column", index: 77, .. }
    );
}

#[test]
fn bad_shapes_and_arguments_are_refused() {
    assert_fails!(failing(|ocean| ocean.thickness = Array2::ones((240, 11)), DT), Error::Shape { .. });
    assert_fails!(failing(|ocean| ocean.transport = Array2::ones((5, 12)), DT), Error::Shape { .. });
    assert_fails!(failing(|ocean| ocean.vertical_diffusivity = Array2::ones((240, 13)), DT), Error::Shape { .. });
    assert_fails!(failing(|ocean| ocean.mesh = Mesh::rectangle([8, 31], [1.0; 2]).unwrap(), DT), Error::Shape { .. });
    assert_fails!(failing(|ocean| ocean.horizontal_diffusivity = -1.0, DT), Error::InvalidArgument { .. });
    assert_fails!(failing(|_| {}, 0.0), Error::InvalidArgument { name: "dt", .. });
    let without_angles = |ocean: &mut Ocean| {
        ocean.mesh = Mesh::new(240, ocean.mesh.edges().iter().map(|edge| Edge::new(edge.columns, 1.0, 1.0))).unwrap();
        ocean.horizontal_advection = Advection::ThirdOrder;
    };
    assert_fails!(failing(without_angles, DT), Error::InvalidArgument { .. });
    for (tracers, settings) in
        [(0, Settings::default()), (1, Settings::default().tolerance(2.0)), (1, Settings::default().frozen_steps(0))]
    {
        assert_fails!(Stepper::new(basin().grid, tracers, &settings), Error::InvalidArgument { .. });
    }
    assert_fails!(Stepper::new(basin().grid, usize::MAX, &Settings::default()), Error::OutOfMemory { .. });
}

#[test]
fn broken_connectivity_is_named() {
    for edge in [
        Edge::new([0, 3], 1.0, 1.0),
        Edge::new([1, 1], 1.0, 1.0),
        Edge::new([0, 2], 1.0, 0.0),
        Edge::new([0, 2], 1.0, 1.0).with_angles([f64::NAN; 2]),
    ] {
        assert_fails!(Mesh::new(3, [Edge::new([0, 1], 1.0, 1.0), edge]), Error::InvalidEdge { edge: 1, .. });
    }
    assert_fails!(Grid::new(4, [(1.0, 0..4), (1.0, 2..5)]), Error::InvalidColumn { column: 1, .. });
    assert_fails!(Grid::new(4, [(f64::NAN, 0..0), (0.0, 0..1)]), Error::InvalidColumn { column: 1, .. });
    assert_fails!(Mesh::rectangle([usize::MAX, 2], [1.0; 2]), Error::OutOfMemory { .. });
}

#[test]
fn a_failure_in_the_second_stage_restores_the_state() {
    let mut ocean = basin();
    let (before, mut stepper) = (bits(&ocean), ocean.stepper(&Settings::default()).unwrap());
    let mut step = |fault: &(dyn Fn() -> f64 + Sync)| {
        let sources = |stage: &Stage<'_>, mut rates: ArrayViewMut2<'_, f64>| {
            rates[[1, 6]] = if stage.elapsed > 0.0 && stage.column == 201 { fault() } else { 1.0 }
        };
        ocean.with_flow(DT, |tracers, thickness, flow: Flow<'_>| {
            stepper.step(tracers, thickness, &flow.sources(&sources))
        })
    };
    assert_fails!(
        step(&|| f64::NAN),
        Error::InvalidCell { what: "the source", column: 201, level: 6, tracer: Some(1), .. }
    );
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| step(&|| panic!("the host's own bug")))).is_err());
    assert!(bits(&ocean) == before);
}

#[test]
fn an_ocean_without_columns_steps() {
    let (mesh, none) = (Mesh::new(0, []).unwrap(), Array2::zeros((0, 5)));
    let mut stepper = Stepper::new(Grid::new(5, []).unwrap(), 2, &Settings::default().limiter(true)).unwrap();
    let horizontal = FiniteVolume::new(&mesh, &none, Advection::Upwind);
    stepper.step(&mut Array3::zeros((0, 2, 5)), &mut none.clone(), &Flow::new(1.0, &horizontal)).unwrap();
    assert_eq!((stepper.vertical_velocity().dim(), stepper.added_content().dim()), ((0, 5), (0, 2)));
}
