//! The schemes that ETD is measured against, with first-order upwinding in the vertical.
//!
//! They call the stepper's own horizontal code, rebuild w and their matrices every step, are vectorised for the
//! same instruction sets, and allocate nothing once warm. Unlike the stepper they check no input, and they
//! need a flow that moves no layer and columns of at least 2 levels that are wet throughout.

use super::Ocean;
use super::tridiagonal::Tridiagonal;
use fearless_simd::{Level, Simd, dispatch};
use ndarray::{ArrayView2, ArrayView3, ArrayViewMut3, s};
use phiband::tracer::{Fields, FiniteVolume, Horizontal};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    /// Classical RK4 for advection and horizontal diffusion, then implicit Euler for vertical diffusion.
    Rk4Implicit,
    /// Forward Euler, with the part of w beyond a CFL number of 0.5 in the implicit solve (Shchepetkin, 2015).
    AdaptiveImplicit,
}

/// Columns that are solved together while they are still in the cache.
const BATCH: usize = 8;

/// Zeros that start on a cache line, as the stepper's own storage does.
#[derive(Debug)]
struct Aligned(Vec<f64>, std::ops::Range<usize>);

impl Aligned {
    fn zeros(len: usize) -> Self {
        let values = vec![0.0; len + 8];
        let start = values.as_ptr().align_offset(64).min(8);
        Self(values, start..start + len)
    }
}

impl std::ops::Deref for Aligned {
    type Target = [f64];
    fn deref(&self) -> &[f64] {
        &self.0[self.1.clone()]
    }
}

impl std::ops::DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.0[self.1.clone()]
    }
}

/// A scheme with its own copy of an ocean's tracers, padded to the grid's stride.
#[derive(Debug)]
pub struct Baseline {
    scheme: Scheme,
    shape: [usize; 3],
    /// The state, two stages in turn, and the weighted sum that becomes the next state.
    states: [Aligned; 4],
    thickness: Aligned,
    columns: Columns,
    solver: Tridiagonal,
}

/// The vertical terms. Interfaces run from 0 to the number of levels.
#[derive(Debug)]
struct Columns {
    levels: usize,
    stride: usize,
    /// For each column: the explicit volume flux up through each interface, and Δt over each cell's volume.
    explicit: Aligned,
    scale: Aligned,
    /// For each column of a batch: the diagonals of the implicit step.
    diagonals: [Aligned; 3],
    /// For one column: its implicit volume flux, two scratch lines, and a block of inflow.
    implicit: Aligned,
    lines: [Aligned; 2],
    inflow: Aligned,
}

impl Baseline {
    pub fn new(scheme: Scheme, ocean: &Ocean) -> Self {
        let (count, tracers, levels) = ocean.tracers.dim();
        assert!(
            levels >= 2 && ocean.grid.wet().iter().all(|wet| wet.len() == levels),
            "the baselines need full columns"
        );
        let (stride, zeros) = (ocean.grid.stride(), Aligned::zeros);
        let mut columns = Columns {
            levels,
            stride,
            explicit: zeros(count * stride),
            scale: zeros(count * stride),
            diagonals: [(); 3].map(|()| zeros(BATCH * stride)),
            implicit: zeros(levels + 1),
            lines: [(); 2].map(|()| zeros(levels + 1)),
            inflow: zeros(tracers * stride),
        };
        columns.diagonals[1].fill(1.0);
        let (shape, mut states, mut thickness) =
            ([count, tracers, stride], [(); 4].map(|()| zeros(count * tracers * stride)), zeros(count * stride));
        ArrayViewMut3::from_shape(shape, &mut states[0])
            .expect("sized to fit")
            .slice_mut(s![.., .., ..levels])
            .assign(&ocean.tracers);
        ocean.thickness.indexed_iter().for_each(|((column, level), &value)| thickness[column * stride + level] = value);
        Self { scheme, shape, states, thickness, columns, solver: Tridiagonal::default() }
    }

    pub fn tracers(&self) -> ArrayView3<'_, f64> {
        view(self.shape, &self.states[0]).slice_move(s![.., .., ..self.columns.levels])
    }

    pub fn step(&mut self, ocean: &Ocean, dt: f64) -> phiband::Result<()> {
        dispatch!(Level::new(), simd => self.advance(simd, ocean, dt))?;
        self.states.swap(0, 3);
        Ok(())
    }

    /// Leaves the new state in `states[3]`.
    #[inline(always)]
    fn advance<S: Simd>(&mut self, simd: S, ocean: &Ocean, dt: f64) -> phiband::Result<()> {
        let horizontal = FiniteVolume::new(&ocean.mesh, &ocean.transport, ocean.horizontal_advection)
            .diffusivity(ocean.horizontal_diffusivity);
        let ([count, tracers, n], [state, even, odd, sum]) = (self.shape, &mut self.states);
        let (state, thickness) =
            (view(self.shape, state), ArrayView2::from_shape((count, n), &self.thickness).expect("sized to fit"));
        let start = Fields::new(&ocean.grid, &state, &thickness)?;
        // Each stage's weight in the sum, and how far it takes the next stage.
        let stages: &[[f64; 2]] = match self.scheme {
            Scheme::Rk4Implicit => &[[1.0 / 6.0, 0.5], [1.0 / 3.0, 0.5], [1.0 / 3.0, 1.0], [1.0 / 6.0, 0.0]],
            Scheme::AdaptiveImplicit => &[[1.0, 0.0]],
        };
        let (mut source, mut target, sum) = (&mut **even, &mut **odd, &mut **sum);
        for (stage, &[weight, reach]) in stages.iter().enumerate() {
            let current = view(self.shape, source);
            let fields = if stage == 0 { start } else { Fields::new(&ocean.grid, &current, &thickness)? };
            let next = &mut *target;
            for column in 0..count {
                if stage == 0 {
                    self.columns.split_flow(self.scheme, dt, &start, &horizontal, column)?;
                }
                self.columns.set_inflow(&fields, &horizontal, column)?;
                let scale = &self.columns.scale[column * n..][..n];
                for (tracer, (inflow, old)) in
                    self.columns.inflow.chunks_exact(n).zip(start.tracers(column).chunks_exact(n)).enumerate()
                {
                    let (sum, next) = (
                        &mut sum[(column * tracers + tracer) * n..][..n],
                        &mut next[(column * tracers + tracer) * n..][..n],
                    );
                    match stage {
                        0 => (0..n).for_each(|k| sum[k] = old[k] + weight * scale[k] * inflow[k]),
                        _ => (0..n).for_each(|k| sum[k] += weight * scale[k] * inflow[k]),
                    }
                    if reach > 0.0 {
                        (0..n).for_each(|k| next[k] = old[k] + reach * scale[k] * inflow[k]);
                    }
                }
                if stage + 1 == stages.len() {
                    let diffusivity = ocean.vertical_diffusivity.row(column).to_slice().expect("standard layout");
                    self.columns.set_matrix(&start, diffusivity, column);
                    if (column + 1) % BATCH == 0 || column + 1 == count {
                        let values = &mut sum[(column - column % BATCH) * tracers * n..(column + 1) * tracers * n];
                        self.solver.solve(
                            simd,
                            n,
                            self.columns.diagonals.each_ref().map(|diagonal| &diagonal[..]),
                            tracers,
                            values,
                        );
                    }
                }
            }
            std::mem::swap(&mut source, &mut target);
        }
        Ok(())
    }
}

fn view(shape: [usize; 3], values: &[f64]) -> ArrayView3<'_, f64> {
    ArrayView3::from_shape(shape, values).expect("sized to fit")
}

#[inline(always)]
fn positive_part(value: f64) -> f64 {
    if value > 0.0 { value } else { 0.0 }
}

impl Columns {
    /// Finds w from continuity, and shares it between the explicit and the implicit step.
    #[inline(always)]
    fn split_flow(
        &mut self,
        scheme: Scheme,
        dt: f64,
        fields: &Fields<'_>,
        horizontal: &dyn Horizontal,
        column: usize,
    ) -> phiband::Result<()> {
        let n = self.levels;
        let [total, through_face] = self.lines.each_mut().map(|line| &mut line[..n]);
        let (w, scale) =
            (&mut self.explicit[column * self.stride..][..n], &mut self.scale[column * self.stride..][..n]);
        total.fill(0.0);
        for face in fields.faces(horizontal, column)? {
            horizontal.volume_inflow(&face, through_face)?;
            total.iter_mut().zip(&*through_face).for_each(|(total, inflow)| *total += inflow);
        }
        let mut sum = 0.0;
        for k in (1..n).rev() {
            sum += total[k];
            w[k] = sum;
        }
        let (per_area, thickness) = (dt / fields.grid().areas()[column], &fields.thickness(column)[..n]);
        (0..n).for_each(|k| scale[k] = per_area / thickness[k]);
        if scheme == Scheme::AdaptiveImplicit {
            let implicit = &mut self.implicit[..n];
            for k in 1..n {
                let (above, below) = (scale[k - 1], scale[k]);
                let cfl = w[k].abs() * if w[k] > 0.0 { below } else { above };
                implicit[k] = w[k] * positive_part(1.0 - 0.5 / cfl);
                w[k] -= implicit[k];
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn set_inflow(&mut self, fields: &Fields<'_>, horizontal: &dyn Horizontal, column: usize) -> phiband::Result<()> {
        let n = self.levels;
        fields.tracer_inflow(horizontal, column, &mut self.inflow)?;
        let w = &self.explicit[column * self.stride..][..n];
        for (inflow, values) in
            self.inflow.chunks_exact_mut(self.stride).zip(fields.tracers(column).chunks_exact(self.stride))
        {
            let flux = |w: f64, above: f64, below: f64| w * if w > 0.0 { below } else { above };
            let (above, here, below) = (&values[..n - 2], &values[1..][..n - 2], &values[2..][..n - 2]);
            let (top, bottom, inner) = (&w[1..][..n - 2], &w[2..][..n - 2], &mut inflow[1..][..n - 2]);
            for k in 0..n - 2 {
                inner[k] += flux(bottom[k], here[k], below[k]) - flux(top[k], above[k], here[k]);
            }
            inflow[0] += flux(w[1], values[0], values[1]);
            inflow[n - 1] -= flux(w[n - 1], values[n - 2], values[n - 1]);
        }
        Ok(())
    }

    #[inline(always)]
    fn set_matrix(&mut self, fields: &Fields<'_>, diffusivity: &[f64], column: usize) {
        let (n, area) = (self.levels, fields.grid().areas()[column]);
        let (thickness, diffusivity, w) = (&fields.thickness(column)[..n], &diffusivity[..n], &self.implicit[..n]);
        let [up, down] = self.lines.each_mut().map(|line| &mut line[..=n]);
        (up[0], down[0], up[n], down[n]) = (0.0, 0.0, 0.0, 0.0);
        for k in 1..n {
            let mixing = 2.0 * area * diffusivity[k] / (thickness[k - 1] + thickness[k]);
            (up[k], down[k]) = (mixing + positive_part(w[k]), mixing + positive_part(-w[k]));
        }
        let scale = &self.scale[column * self.stride..][..n];
        let [below, main, above] =
            self.diagonals.each_mut().map(|diagonal| &mut diagonal[column % BATCH * self.stride..][..n]);
        let (up_top, down_top, up_bottom, down_bottom) = (&up[..n], &down[..n], &up[1..][..n], &down[1..][..n]);
        for k in 0..n {
            (below[k], main[k], above[k]) =
                (-scale[k] * down_top[k], 1.0 + scale[k] * (up_top[k] + down_bottom[k]), -scale[k] * up_bottom[k]);
        }
    }
}
