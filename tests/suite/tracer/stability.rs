//! `Report::stability` on unlimited steps in flows that turn, overturn and sink.

use super::channel;
use super::invariants::seeded;
use super::random_seas::Sea;
use crate::support::{assert_at_most, random};
use phiband::tracer::{Advection, Coordinate, Opening, Settings};
use proptest::prelude::*;

fn overturning(columns: usize, levels: usize, cfl: f64, vertical: Advection) -> Sea {
    let mut sea = Sea { vertical, ..Sea::at_rest([columns, 1], levels) };
    sea.overturn(&Vec::from_iter(0..columns), 10.0 * cfl);
    sea
}

#[test]
fn the_number_is_above_one_where_steps_blow_up() {
    let mut gyre = Sea { horizontal: Advection::ThirdOrder, ..Sea::at_rest([2, 2], 1) };
    gyre.carry(&[0, 1, 3, 2, 0], 0, 8.0);
    let mut floors =
        Sea { horizontal: Advection::ThirdOrder, sinking: 100.0, depths: vec![2, 3], ..Sea::at_rest([2, 1], 3) };
    floors.overturn(&[0, 1], 1.0);
    let mut inflow = Sea { horizontal: Advection::Centred, horizontal_diffusivity: 0.01, ..Sea::at_rest([2, 1], 1) };
    inflow.carry(&[0, 1], 0, 1.0);
    inflow.openings = vec![Opening::new(0, 0, 1.0), Opening::new(1, 0, -1.0)];
    for sea in [overturning(2, 40, 0.25, Advection::Centred), overturning(3, 100, 0.8, Advection::ThirdOrder)] {
        let (report, largest) = sea.run(1.0, 500);
        assert!(largest > 1e3 && report.stability > 1.0, "{largest}, {report:?}");
        assert_at_most!(sea.run(1.0 / report.stability, 500).1, 2.0);
    }
    for sea in [gyre, floors, inflow] {
        assert_eq!(sea.run(1e-3, 1).0.stability, f64::INFINITY, "{sea:?}");
    }
}

#[test]
fn a_river_that_outweighs_its_cell_counts() {
    let mut ocean = channel(1, false, &[1.0; 10], 1);
    ocean.coordinate = Coordinate::ZStar;
    ocean.tracers.fill(35.0);
    let mut stepper = ocean.stepper(&Settings::default()).unwrap();
    let river = [Opening::new(0, 0, 5.0).carrying(&[Some(0.0)])];
    let report =
        ocean.with_flow(1.0, |tracers, thickness, flow| stepper.step(tracers, thickness, &flow.openings(&river)));
    assert!(report.unwrap().stability > 1.0);
}

proptest! {
    #![proptest_config(random::config(150))]

    #[test]
    fn a_step_at_the_limit_keeps_a_random_sea_bounded(mut rng in seeded()) {
        let sea = Sea::random(&mut || rng.random());
        let longest = 1e-3 / sea.run(1e-3, 1).0.stability;
        if longest.is_normal() {
            let (report, largest) = sea.run(longest, 500);
            assert_at_most!((report.stability - 1.0).abs(), 1e-6);
            assert_at_most!(largest, 4.0 * sea.true_bound(), "{sea:?}");
        }
    }
}
