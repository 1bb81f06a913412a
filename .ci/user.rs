//! A program with no dependency but phiband, checked against closed forms.

use phiband::Banded;
use phiband::ndarray::{Array2, Array3, array};
use phiband::tracer::{Advection, FiniteVolume, Flow, Grid, Mesh, Settings, Stepper};

fn main() -> phiband::Result<()> {
    // (1, −1) is an eigenvector, with eigenvalue −2.
    let (a, b) = (Banded::from_tridiagonal(&[1.0], &[-1.0, -1.0], &[1.0])?, array![1.0, -1.0]);
    let decay = (-2.0f64).exp();
    for x in
        [phiband::phi(1, &a)?.mul_vector(&b)?, phiband::phi_action(1, &a, &b)?, phiband::krylov::phi_action(1, &a, &b)?]
    {
        assert!((x[0] - (1.0 - decay) / 2.0).abs() < 1e-12);
    }

    // One column of two layers has that matrix.
    let (mesh, no_edges, diffusivity) =
        (Mesh::rectangle([1, 1], [1.0, 1.0])?, Array2::zeros((0, 2)), Array2::ones((1, 2)));
    let (mut tracers, mut thickness) =
        (Array3::from_shape_fn((1, 1, 2), |(_, _, level)| b[level]), Array2::ones((1, 2)));
    let horizontal = FiniteVolume::new(&mesh, &no_edges, Advection::Upwind);
    let mut stepper = Stepper::new(Grid::uniform(1, 2, 1.0)?, 1, &Settings::default())?;
    stepper.step(&mut tracers, &mut thickness, &Flow::new(1.0, &horizontal).vertical_diffusivity(&diffusivity))?;
    assert!((tracers[[0, 0, 0]] - decay).abs() < 1e-11);
    println!("a matrix, an action and a tracer step are right");
    Ok(())
}
