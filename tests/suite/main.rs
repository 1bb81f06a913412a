//! The tests of the public API, in one binary so that they link once.

#[path = "../../examples/cases/mod.rs"]
mod cases;
#[path = "../../benches/figures/rivals.rs"]
mod rivals;

mod action;
mod allocation;
mod banded;
mod batch;
mod bounds;
mod conformance;
mod conveniences;
mod etd;
mod extremes;
mod hard_inputs;
mod identities;
mod krylov;
mod krylov_stiff;
mod limits;
mod lu;
mod operators;
mod reduction;
mod reference;
mod rounding;
mod solver;
mod solver_problems;
mod squaring;
mod stiff;
mod strategies;
mod support;
mod tracer;
mod wide;
