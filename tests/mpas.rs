//! Reading MPAS meshes: files made here, the real ones, and damaged copies of both.

#[path = "../examples/cases/mod.rs"]
mod cases;
#[allow(dead_code, unused_imports, unused_macros, reason = "these tests use a part of the suite's helpers")]
#[path = "suite/support/mod.rs"]
mod support;

use crate::cases::{plumes, range};
use crate::support::ocean::{conserving, data_path, limited};
use crate::support::{assert_at_most, size};
use phiband::Error;
use phiband::tracer::Advection;
use phiband::tracer::mpas::MeshFile;

const MESHES: [(&str, usize); 4] = [
    ("mesh.QU.1920km.151026.nc", 162),
    ("oQU240_culled_mpasMesh.nc", 7153),
    ("doubly_periodic_0.5km_2x64km_planar.160120.nc", 608),
    ("mesh_distorted.nc", 288),
];

/// A classic NetCDF file of integers. Variables name their dimensions by index: 0 is cells, 1 edges, and 2 two.
fn classic(cells: u32, edges: u32, variables: &[(&str, &[u32], &[u32])]) -> Vec<u8> {
    let name = |name: &str| {
        [&(name.len() as u32).to_be_bytes(), name.as_bytes(), &[0; 3][..name.len().wrapping_neg() % 4]].concat()
    };
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let header = |mut offset: u32| {
        let mut bytes = [b"CDF\x01".to_vec(), words(&[0, 10, 3])].concat();
        [("nCells", cells), ("nEdges", edges), ("TWO", 2)]
            .iter()
            .for_each(|&(label, size)| bytes.extend([name(label), words(&[size])].concat()));
        bytes.extend(words(&[0, 0, 11, variables.len() as u32]));
        for (label, dimensions, values) in variables {
            bytes.extend(
                [
                    name(label),
                    words(&[dimensions.len() as u32]),
                    words(dimensions),
                    words(&[0, 0, 4, 4 * values.len() as u32, offset]),
                ]
                .concat(),
            );
            offset += 4 * values.len() as u32;
        }
        bytes
    };
    [header(header(0).len() as u32), variables.iter().flat_map(|(_, _, values)| words(values)).collect()].concat()
}

fn small_mesh(cells: u32, ends: &[u32]) -> Vec<u8> {
    let levels = [("minLevelCell", &[0][..], &[1, 2, 1][..]), ("maxLevelCell", &[0], &[4, 2, 0])];
    let mesh = [
        ("cellsOnEdge", &[1, 2][..], ends),
        ("dcEdge", &[1], &[5; 4]),
        ("dvEdge", &[1], &[2, 3, 4, 5]),
        ("areaCell", &[0], &[7; 3]),
    ];
    classic(cells, 4, &[&mesh[..], &levels].concat())
}

fn open(name: &str, bytes: &[u8]) -> Result<MeshFile, String> {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, bytes).unwrap();
    MeshFile::open(&path)
        .map_err(|error| if let Error::MeshFile { reason, .. } = error { reason } else { panic!("{error}") })
}

#[test]
fn both_spellings_of_no_cell_and_the_levels_are_understood() {
    let file = open("small.nc", &small_mesh(3, &[1, 0, 2, 1, 4, 3, 2, 3])).unwrap();
    let edges: Vec<_> = file.mesh.edges().iter().map(|edge| (edge.columns, edge.length)).collect();
    assert_eq!((edges, &file.file_edges[..]), (vec![([1, 0], 3.0), ([1, 2], 5.0)], &[1, 3][..]));
    assert_eq!(file.grid(4).unwrap().wet(), [0..4, 1..2, 0..0]);
}

#[test]
fn omegas_names_and_land_of_minus_one_are_understood() {
    let variables = [
        ("CellsOnEdge", &[1, 2][..], &[1, 2, 2, 3][..]),
        ("DcEdge", &[1], &[5; 2]),
        ("DvEdge", &[1], &[2; 2]),
        ("AreaCell", &[0], &[7; 3]),
        ("MaxLevelCell", &[0], &[3, u32::MAX, 1]),
    ];
    assert_eq!(open("omega.nc", &classic(3, 2, &variables)).unwrap().wet.unwrap(), [0..3, 0..0, 0..1]);
}

#[test]
fn levels_that_count_from_zero_are_refused() {
    let variables = [
        ("CellsOnEdge", &[1, 2][..], &[1, 2, 2, 3][..]),
        ("DcEdge", &[1], &[5; 2]),
        ("DvEdge", &[1], &[2; 2]),
        ("AreaCell", &[0], &[7; 3]),
        ("MinLevelCell", &[0], &[0, 0, 1]),
        ("MaxLevelCell", &[0], &[3, 2, 1]),
    ];
    let error = open("from_zero.nc", &classic(3, 2, &variables)).unwrap_err();
    assert!(error.contains("count from 0"), "{error}");
}

#[test]
fn a_sphere_has_its_angles_from_x_y_and_z_or_from_degrees() {
    let octant = |more: &[(&str, &[u32], &[u32])]| {
        let mesh = [
            ("cellsOnEdge", &[1, 2][..], &[1, 2, 1, 3][..]),
            ("dcEdge", &[1], &[5; 2]),
            ("dvEdge", &[1], &[2; 2]),
            ("areaCell", &[0], &[7; 3]),
        ];
        open("octant.nc", &classic(3, 2, &[&mesh[..], &[("zCell", &[0], &[0, 0, 9])], more].concat()))
    };
    let quarter = std::f64::consts::FRAC_PI_2;
    for positions in [
        [("xCell", &[0][..], &[9, 0, 0][..]), ("yCell", &[0], &[0, 9, 0])],
        [("lonCell", &[0], &[0, 90, 0]), ("latCell", &[0], &[0, 0, 90])],
    ] {
        let file = octant(&positions).unwrap();
        assert_eq!(file.positions.unwrap(), [[0.0, 0.0], [quarter, 0.0], [0.0, quarter]]);
        assert_eq!(file.mesh.edges().iter().map(|edge| edge.angles.unwrap()[0]).collect::<Vec<_>>(), [0.0, quarter]);
    }
    assert!(octant(&[("lonCell", &[0], &[0; 3]), ("latCell", &[0], &[0, 120, 0])]).unwrap_err().contains("latCell[1]"));
}

#[test]
fn a_filter_that_cannot_be_read_is_named_with_the_way_out() {
    let reason = open("zstd.nc", include_bytes!("fixtures/zstd_mesh.nc")).unwrap_err();
    assert!(reason.contains("zstd") && reason.contains("nccopy") && !reason.contains("damaged"), "{reason}");
}

#[test]
fn faults_are_named() {
    let good = small_mesh(3, &[1, 0, 2, 1, 4, 3, 2, 3]);
    let faults = [
        (good[..good.len() - 2].to_vec(), "maxLevelCell"),
        (good[..40].to_vec(), "truncated"),
        (b"temperature,salinity".to_vec(), "not a NetCDF file"),
        (small_mesh(3, &[1, 0, 2, 1, 9, 3, 2, 3]), "cellsOnEdge[2]"),
        (small_mesh(3, &[1, 0, 2, 1, 4, 3, 2, 2]), "edge 3"),
        (small_mesh(2_000_000_000, &[1; 8]), "2000000000"),
        (classic(3, 4, &[("areaCell", &[0], &[7; 3])]), "cellsOnEdge, dcEdge, dvEdge"),
    ];
    for (bytes, expected) in faults {
        let reason = open("fault.nc", &bytes).unwrap_err();
        assert!(reason.contains(expected), "{reason}");
    }
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn real_meshes_carry_tracers_at_a_large_vertical_cfl() {
    for (name, cells) in MESHES {
        let file = MeshFile::open(data_path("mpas").join(name)).unwrap();
        let (mut ocean, dt) = plumes::new(file.mesh.clone(), file.grid(48).unwrap()).unwrap();
        assert_eq!((ocean.grid.columns(), ocean.horizontal_advection), (cells, Advection::ThirdOrder));
        let mut stepper = ocean.stepper(&limited()).unwrap();
        for _ in 0..2 {
            assert_at_most!(
                10.0,
                conserving(&mut ocean, &mut stepper, |ocean, stepper| ocean.step(stepper, dt).unwrap()).vertical_cfl
            );
        }
        let [low, high] = range(&ocean.wet_values(1));
        assert!(low >= 0.0 && high <= 1.0 + 1e-14, "{name}: {low}, {high}");
        assert_at_most!(size(&(ocean.wet_values(2) - 1.0)), 1e-12);
    }
    assert!(MeshFile::open(data_path("mpas/land_mask_final.nc")).unwrap_err().to_string().contains("cellsOnEdge"));
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn damaged_real_files_never_panic() {
    for (name, _) in [MESHES[0], MESHES[3]] {
        let bytes = std::fs::read(data_path("mpas").join(name)).unwrap();
        for tenths in 0..10 {
            let reason = open("cut.nc", &bytes[..bytes.len() * tenths / 10]).unwrap_err();
            assert!(reason.contains("truncated"), "{name}: {reason}");
        }
        let refused = (0..6000).step_by(13).filter(|&position| {
            let mut damaged = bytes.clone();
            damaged[position] ^= 0x7f;
            open("damaged.nc", &damaged).is_err()
        });
        assert!(refused.count() > 20);
    }
}
