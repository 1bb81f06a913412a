//! CVODE's BDF method with its band solver, or its dense one for a full band. It takes the Jacobian by differences.

use crate::problems::Problem;
use ndarray::Array1;
use std::ffi::{c_int, c_void};
use std::ptr::{from_ref, null_mut};
use std::slice::{from_raw_parts, from_raw_parts_mut};
use sundials_sys::*;

const MOST_STEPS: i64 = 5_000_000;

unsafe extern "C" fn rhs(t: f64, y: N_Vector, f: N_Vector, problem: *mut c_void) -> c_int {
    // SAFETY: `solve` registered a `Problem` that outlives the run, and CVODE passes two distinct vectors of its size.
    unsafe {
        let problem = &*problem.cast::<Problem>();
        let n = problem.start.len();
        (problem.slope)(t, from_raw_parts(N_VGetArrayPointer(y), n), from_raw_parts_mut(N_VGetArrayPointer(f), n));
    }
    0
}

/// The final state, or `None` if CVODE gives up.
pub fn solve(problem: &Problem, tolerance: f64) -> Option<Array1<f64>> {
    let mut state = problem.start.to_vec();
    let n = state.len() as sunindextype;
    let reach = problem.reach as sunindextype;
    // SAFETY: every object is made before its use and freed once after it, and `state` outlives the vector that wraps it.
    let status = unsafe {
        let mut context = null_mut();
        assert_eq!(SUNContext_Create(comm_no_mpi(), &mut context), 0);
        SUNContext_ClearErrHandlers(context);
        let y = N_VMake_Serial(n, state.as_mut_ptr(), context);
        let is_full = reach + 1 >= n;
        let matrix = if is_full { SUNDenseMatrix(n, n, context) } else { SUNBandMatrix(n, reach, reach, context) };
        let linear = if is_full { SUNLinSol_Dense(y, matrix, context) } else { SUNLinSol_Band(y, matrix, context) };
        let mut memory = CVodeCreate(CV_BDF, context);
        let statuses = [
            CVodeInit(memory, Some(rhs), 0.0, y),
            CVodeSetUserData(memory, from_ref(problem).cast_mut().cast()),
            CVodeSStolerances(memory, tolerance, tolerance * problem.scale),
            CVodeSetLinearSolver(memory, linear, matrix),
            CVodeSetMaxNumSteps(memory, MOST_STEPS),
            CVodeSetStopTime(memory, problem.end),
        ];
        assert_eq!(statuses, [0; 6]);
        let status = CVode(memory, problem.end, y, &mut 0.0, CV_NORMAL);
        CVodeFree(&mut memory);
        SUNLinSolFree(linear);
        SUNMatDestroy(matrix);
        N_VDestroy(y);
        SUNContext_Free(&mut context);
        status
    };
    (status >= 0).then(|| state.into())
}
