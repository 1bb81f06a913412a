//! Reads the horizontal mesh of an MPAS file, classic or NetCDF-4. Needs the feature `mpas`.

use super::{Edge, Grid, MAX_LEVELS, Mesh};
use crate::error::{Error, Result};
use netcdf_reader::{NcFile, NcFormat, NcSliceInfo, NcSliceInfoElem};
use std::f64::consts::PI;
use std::ops::Range;
use std::path::Path;

/// The most values in one variable. The largest meshes in use have a few hundred million edges.
const MAX_VALUES: u64 = 1 << 30;
/// No mesh compresses to fewer bytes than its values over this.
const MAX_COMPRESSION: u64 = 256;

/// The surface that a mesh covers.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Surface {
    /// Positions are longitude and latitude in radians.
    #[non_exhaustive]
    Sphere {
        /// `sphere_radius`, if the file has it. It is 1 for a base mesh.
        radius: Option<f64>,
    },
    /// Positions are x and y.
    #[non_exhaustive]
    Plane {
        /// The period along each axis that has one.
        periods: [Option<f64>; 2],
    },
}

/// What an MPAS file says about its columns. Lengths are in the file's units: base meshes lie on a unit sphere.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MeshFile {
    /// The edges between two cells. They have angles if the file has usable positions; `angleEdge` is not
    /// read, because real files have it wrong.
    pub mesh: Mesh,
    /// For each edge of `mesh`, its index in the file, from 0. Coast edges are left out.
    pub file_edges: Vec<usize>,
    /// `areaCell`.
    pub areas: Vec<f64>,
    /// The levels from `minLevelCell` to `maxLevelCell`, counted from 0, if the file has the latter.
    pub wet: Option<Vec<Range<usize>>>,
    /// The surface.
    pub surface: Surface,
    /// The cell centres, if the file has them.
    pub positions: Option<Vec<[f64; 2]>>,
}

impl MeshFile {
    /// Reads a file, which needs `cellsOnEdge`, `dcEdge`, `dvEdge` and `areaCell`.
    ///
    /// # Errors
    /// [`Error::MeshFile`], which names what is missing or wrong. Sizes are checked against
    /// the file's length before anything is allocated for them.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Reader::open(path)
            .and_then(|reader| reader.read())
            .map_err(|reason| Error::MeshFile { path: path.into(), reason })
    }

    /// The grid of these columns. Where the file gives no wet levels, all `levels` are wet.
    ///
    /// # Errors
    /// Those of [`Grid::new`].
    pub fn grid(&self, levels: usize) -> Result<Grid> {
        let wet = |column: usize| self.wet.as_ref().and_then(|wet| wet.get(column).cloned()).unwrap_or(0..levels);
        Grid::new(levels, self.areas.iter().enumerate().map(|(column, &area)| (area, wet(column))))
    }
}

struct Reader {
    file: NcFile,
    bytes: u64,
}

impl Reader {
    fn open(path: &Path) -> Result<Self, String> {
        let metadata = std::fs::metadata(path).map_err(|error| error.to_string())?;
        if !metadata.is_file() {
            return Err("not a regular file".into());
        }
        let file = NcFile::open(path)
            .map_err(|error| format!("not a NetCDF file, or its header is truncated or damaged ({error})"))?;
        Ok(Self { file, bytes: metadata.len() })
    }

    fn read(&self) -> Result<MeshFile, String> {
        self.file.variables().map_err(|error| format!("its list of variables is truncated or damaged ({error})"))?;
        let missing: Vec<_> =
            ["cellsOnEdge", "dcEdge", "dvEdge", "areaCell"].into_iter().filter(|name| !self.has(name)).collect();
        if !missing.is_empty() {
            return Err(format!("not an MPAS mesh: it has no {}", missing.join(", ")));
        }
        let (cells, edges) = (self.length("areaCell")?, self.length("dcEdge")?);
        self.check_complete()?;
        let areas = self.values("areaCell", &[cells])?;
        if let Some(cell) = areas.iter().position(|&area| !(area.is_normal() && area > 0.0)) {
            return Err(format!("areaCell[{cell}] is {}, but must be positive and finite", areas[cell]));
        }
        let (ends, distances, lengths) = (
            self.indices("cellsOnEdge", &[edges, 2], cells + 1)?,
            self.values("dcEdge", &[edges])?,
            self.values("dvEdge", &[edges])?,
        );
        let surface = self.surface();
        let positions = self.positions(surface, cells)?;
        // Both 0 and n + 1 mean "no cell".
        let is_inner = |&edge: &usize| ends[2 * edge..][..2].iter().all(|end| (1..=cells).contains(end));
        let file_edges: Vec<usize> = (0..edges).filter(is_inner).collect();
        let edge = |&index: &usize| {
            let mut edge = Edge::new([ends[2 * index] - 1, ends[2 * index + 1] - 1], lengths[index], distances[index]);
            edge.angles = positions
                .as_ref()
                .and_then(|positions| angles(surface, edge.columns.map(|cell| positions[cell]), edge.distance));
            edge
        };
        let mesh = Mesh::new(cells, file_edges.iter().map(edge)).map_err(|error| match error {
            Error::InvalidEdge { edge, columns, reason } => {
                Error::InvalidEdge { edge: file_edges[edge], columns, reason }.to_string()
            }
            other => other.to_string(),
        })?;
        Ok(MeshFile { mesh, file_edges, areas, wet: self.wet(cells)?, surface, positions })
    }

    fn has(&self, name: &str) -> bool {
        self.file.variable(name).is_ok()
    }

    fn is_classic(&self) -> bool {
        !matches!(self.file.format(), NcFormat::Nc4 | NcFormat::Nc4Classic)
    }

    fn shape(&self, name: &str) -> Result<Vec<u64>, String> {
        self.file.variable(name).map(|variable| variable.shape()).map_err(|error| format!("{name}: {error}"))
    }

    fn length(&self, name: &str) -> Result<usize, String> {
        let most = MAX_VALUES.min(self.bytes.saturating_mul(if self.is_classic() { 1 } else { MAX_COMPRESSION }));
        match self.shape(name)?[..] {
            [length] if length <= most => Ok(length as usize),
            [length] => Err(format!(
                "{name} claims {length} values, more than a file of {} bytes can hold: it is truncated or damaged",
                self.bytes
            )),
            ref shape => Err(format!("{name} has shape {shape:?}, but must have one dimension")),
        }
    }

    /// A classic file that was cut short still opens, so look for the last value of each variable.
    fn check_complete(&self) -> Result<(), String> {
        let variables = if self.is_classic() { self.file.variables().map_err(|error| error.to_string())? } else { &[] };
        for variable in variables.iter().filter(|variable| variable.dtype != netcdf_reader::NcType::Char) {
            let last: Option<Vec<_>> =
                variable.shape().iter().map(|length| length.checked_sub(1).map(NcSliceInfoElem::Index)).collect();
            if let Some(Err(error)) =
                last.map(|selections| self.file.read_variable_slice_as_f64(&variable.name, &NcSliceInfo { selections }))
            {
                return Err(format!("the file is truncated: the end of {} is missing ({error})", variable.name));
            }
        }
        Ok(())
    }

    fn values(&self, name: &str, expected: &[usize]) -> Result<Vec<f64>, String> {
        let shape = self.shape(name)?;
        if !shape.iter().copied().eq(expected.iter().map(|&length| length as u64)) {
            return Err(format!("{name} has shape {shape:?}, but {expected:?} is needed"));
        }
        let values = self
            .file
            .read_variable_as_f64(name)
            .map_err(|error| format!("{name} is truncated or damaged ({error})"))?;
        Ok(values.into_iter().collect())
    }

    fn indices(&self, name: &str, shape: &[usize], highest: usize) -> Result<Vec<usize>, String> {
        let index =
            |(position, value): (usize, f64)| match (0.0..=highest as f64).contains(&value) && value.fract() == 0.0 {
                true => Ok(value as usize),
                false => Err(format!(
                    "{name}[{}] holds {value}, but must be a whole number from 0 to {highest}",
                    position / shape.get(1).unwrap_or(&1)
                )),
            };
        self.values(name, shape)?.into_iter().enumerate().map(index).collect()
    }

    fn wet(&self, cells: usize) -> Result<Option<Vec<Range<usize>>>, String> {
        if !self.has("maxLevelCell") {
            return Ok(None);
        }
        let last = self.indices("maxLevelCell", &[cells], MAX_LEVELS)?;
        let first = if self.has("minLevelCell") {
            self.indices("minLevelCell", &[cells], MAX_LEVELS + 1)?
        } else {
            vec![1; cells]
        };
        Ok(Some(first.into_iter().zip(last).map(|(first, last)| first.saturating_sub(1).min(last)..last).collect()))
    }

    fn surface(&self) -> Surface {
        let attribute = |name: &str| self.file.global_attribute(name).ok().map(|attribute| &attribute.value);
        let flag = |name: &str| attribute(name)?.as_string().map(|text| text.trim_start().starts_with(['Y', 'y']));
        let number = |name: &str| {
            attribute(name).and_then(|value| value.as_f64()).filter(|&value| value > 0.0 && value.is_finite())
        };
        if flag("on_a_sphere").unwrap_or(number("sphere_radius").is_some()) {
            Surface::Sphere { radius: number("sphere_radius") }
        } else {
            let periods =
                ["x_period", "y_period"].map(|name| number(name).filter(|_| flag("is_periodic") != Some(false)));
            Surface::Plane { periods }
        }
    }

    fn positions(&self, surface: Surface, cells: usize) -> Result<Option<Vec<[f64; 2]>>, String> {
        let names = if matches!(surface, Surface::Sphere { .. }) { ["lonCell", "latCell"] } else { ["xCell", "yCell"] };
        if !names.iter().all(|name| self.has(name)) {
            return Ok(None);
        }
        let (first, second) = (self.values(names[0], &[cells])?, self.values(names[1], &[cells])?);
        Ok(Some(first.into_iter().zip(second).map(|(a, b)| [a, b]).collect()))
    }
}

/// `None` where the positions cannot be right, as across a period that the file does not state.
fn angles(surface: Surface, [from, to]: [[f64; 2]; 2], distance: f64) -> Option<[f64; 2]> {
    match surface {
        Surface::Sphere { .. } => {
            let heading = |[lon, lat]: [f64; 2], [other_lon, other_lat]: [f64; 2]| {
                let (sin, cos) = (other_lon - lon).sin_cos();
                (lat.cos() * other_lat.sin() - lat.sin() * other_lat.cos() * cos).atan2(other_lat.cos() * sin)
            };
            Some([heading(from, to), heading(to, from) + PI])
                .filter(|angles| from != to && angles.iter().all(|angle| angle.is_finite()))
        }
        Surface::Plane { periods } => {
            let [x, y] = [0, 1].map(|axis| {
                let step = to[axis] - from[axis];
                periods[axis].map_or(step, |period| step - period * (step / period).round())
            });
            (0.5..2.0).contains(&(x.hypot(y) / distance)).then(|| [y.atan2(x); 2])
        }
    }
}
