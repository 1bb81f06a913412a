//! The same bits however the columns are shared among threads or ranks.

use super::limited;
use crate::cases::Ocean;
use crate::cases::basin::{Basin, DT};
use crate::support::assert_fails;
use ndarray::{Array2, ArrayRef2, Axis, concatenate, s};
use phiband::Error;
use phiband::tracer::{Method, Settings, Stepper};
use std::collections::HashMap;
use std::sync::mpsc::channel;

const STEPS: usize = 3;

/// Each rank is a thread, and channels carry the halos. A rank that fails hangs up, which fails its neighbours.
fn run_ranks(basin: &Basin, ranks: usize, settings: &Settings, poisoned: Option<usize>) -> Vec<phiband::Result<Ocean>> {
    let (mut senders, mut receivers) = (HashMap::new(), HashMap::new());
    for (from, link) in (0..ranks).flat_map(|rank| basin.links(rank, ranks).into_iter().map(move |link| (rank, link))) {
        let (sender, receiver) = channel::<Array2<f64>>();
        senders.insert((from, link.rank), sender);
        receivers.insert((from, link.rank), receiver);
    }
    std::thread::scope(|scope| {
        let spawn = |rank: usize| {
            let connect = |link: crate::cases::basin::Link| {
                (senders.remove(&(rank, link.rank)).unwrap(), receivers.remove(&(link.rank, rank)).unwrap(), link)
            };
            let links: Vec<_> = basin.links(rank, ranks).into_iter().map(connect).collect();
            scope.spawn(move || {
                let mut ocean = basin.part(basin.rows_of(rank, ranks))?;
                let mut stepper = ocean.stepper(settings)?;
                if poisoned == Some(rank) {
                    ocean.vertical_diffusivity.fill(-1.0);
                }
                let exchange = |rows: &mut ArrayRef2<f64>| {
                    links.iter().try_for_each(|(sender, _, link)| {
                        sender.send(rows.slice(s![link.send.clone(), ..]).to_owned())
                    })?;
                    links.iter().try_for_each(|(_, receiver, link)| {
                        receiver.recv().map(|halo| rows.slice_mut(s![link.receive.clone(), ..]).assign(&halo))
                    })?;
                    Ok(())
                };
                for _ in 0..STEPS {
                    ocean.with_flow(DT, |tracers, thickness, flow| {
                        stepper.step_with_halo(tracers, thickness, &flow, exchange)
                    })?;
                }
                Ok(ocean)
            })
        };
        (0..ranks).map(spawn).collect::<Vec<_>>().into_iter().map(|rank| rank.join().unwrap()).collect()
    })
}

#[test]
fn ranks_give_the_bits_of_the_whole() {
    // The whole is too large to keep every φ for the second stage, and the thirds are not.
    let basin = Basin::new([17, 13], 50, 3);
    for settings in [limited(), limited().method(Method::Squaring), Settings::default().frozen_steps(2)] {
        let whole = basin.whole().unwrap().advanced(&settings, DT, STEPS).unwrap();
        for ranks in [2, 3] {
            let parts: Vec<Ocean> = run_ranks(&basin, ranks, &settings, None).into_iter().map(Result::unwrap).collect();
            let views: Vec<_> = parts.iter().map(|part| part.tracers.view()).collect();
            assert!(concatenate(Axis(0), &views).unwrap() == whole.tracers, "{ranks} ranks, {settings:?}");
        }
    }
}

#[test]
fn threads_give_the_bits_of_one() {
    let run = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Basin::new([24, 20], 40, 5).whole().unwrap().advanced(&limited(), DT, STEPS).unwrap().tracers)
    };
    assert!(run(1) == run(2) && run(1) == run(7));
}

#[test]
fn one_failing_rank_ends_them_all() {
    let mut results = run_ranks(&Basin::new([6, 9], 10, 1), 3, &limited(), Some(2));
    assert_fails!(results.pop().unwrap(), Error::InvalidCell { what: "the vertical diffusivity", .. });
    results.into_iter().for_each(|result| assert_fails!(result, Error::External(_)));
}

#[test]
fn a_narrow_or_forgotten_halo_is_refused() {
    let mut ocean = Basin::new([6, 9], 10, 1).part(0..4).unwrap();
    assert_fails!(
        ocean.step(&mut ocean.stepper(&limited()).unwrap(), DT),
        Error::InvalidArgument { name: "the halo exchange", .. }
    );
    let mut step_without_exchange = |width: usize| {
        let mut stepper = Stepper::new(ocean.grid.clone().with_halo(24, width)?, 1, &limited())?;
        ocean.with_flow(DT, |tracers, thickness, flow| stepper.step_with_halo(tracers, thickness, &flow, |_| Ok(())))
    };
    assert_fails!(step_without_exchange(1), Error::HaloTooNarrow { width: 1, needed: 2, .. });
    assert_fails!(step_without_exchange(2), Error::InvalidColumn { column: 24, .. });
}
