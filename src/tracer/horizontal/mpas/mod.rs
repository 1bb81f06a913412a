//! Reads the horizontal mesh of an MPAS or Omega file, classic or NetCDF-4. Needs the feature `mpas`.

mod file;
mod geometry;

pub use geometry::Surface;

use super::{Edge, Mesh};
use crate::error::{Error, Result};
use crate::tracer::{Grid, MAX_LEVELS};
use file::Reader;
use std::ops::{Range, RangeInclusive};
use std::path::Path;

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
    /// The cell centres, if the file has them. On a sphere they are converted from degrees, or from x, y and z, where need be.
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
            .and_then(|reader| read(&reader))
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

fn read(file: &Reader) -> Result<MeshFile, String> {
    let missing: Vec<_> =
        ["cellsOnEdge", "dcEdge", "dvEdge", "areaCell"].into_iter().filter(|name| !file.has(name)).collect();
    if !missing.is_empty() {
        return Err(format!("not an MPAS mesh: it has no {}", missing.join(", ")));
    }
    let (cells, count) = (file.length("areaCell")?, file.length("dcEdge")?);
    file.check_complete()?;
    let areas = file.values("areaCell", &[cells])?;
    if let Some(cell) = areas.iter().position(|&area| !(area.is_normal() && area > 0.0)) {
        return Err(format!("areaCell[{cell}] is {}, but must be positive and finite", areas[cell]));
    }
    let ends = indices(file, "cellsOnEdge", &[count, 2], 0.0..=(cells + 1) as f64)?;
    let distances = file.values("dcEdge", &[count])?;
    let lengths = file.values("dvEdge", &[count])?;
    // Both 0 and n + 1 mean "no cell".
    let is_inner = |&edge: &usize| ends[2 * edge..][..2].iter().all(|end| (1..=cells).contains(end));
    let file_edges: Vec<usize> = (0..count).filter(is_inner).collect();
    let edge =
        |&index: &usize| Edge::new([ends[2 * index] - 1, ends[2 * index + 1] - 1], lengths[index], distances[index]);
    let (surface, positions) = geometry::read(file, cells, file_edges.first().map(edge))?;
    let with_angles = |edge: Edge| Edge {
        angles: positions
            .as_ref()
            .and_then(|positions| geometry::angles(surface, edge.columns.map(|cell| positions[cell]), edge.distance)),
        ..edge
    };
    let mesh = Mesh::new(cells, file_edges.iter().map(edge).map(with_angles)).map_err(|error| match error {
        Error::InvalidEdge { edge, columns, reason } => {
            Error::InvalidEdge { edge: file_edges[edge], columns, reason }.to_string()
        }
        other => other.to_string(),
    })?;
    Ok(MeshFile { mesh, file_edges, areas, wet: wet_levels(file, cells)?, surface, positions })
}

/// Whole numbers that are `allowed`. A negative one becomes 0.
fn indices(file: &Reader, name: &str, shape: &[usize], allowed: RangeInclusive<f64>) -> Result<Vec<usize>, String> {
    let index = |(position, value): (usize, f64)| {
        if allowed.contains(&value) && value.fract() == 0.0 {
            return Ok(value as usize);
        }
        let row = position / shape.get(1).unwrap_or(&1);
        Err(format!(
            "{name}[{row}] holds {value}, but must be a whole number from {} to {}",
            allowed.start(),
            allowed.end()
        ))
    };
    file.values(name, shape)?.into_iter().enumerate().map(index).collect()
}

/// Land has a last level of 0, or of −1 from MPAS-Ocean's own set-up.
fn wet_levels(file: &Reader, cells: usize) -> Result<Option<Vec<Range<usize>>>, String> {
    let levels = |names: [&str; 2], highest: usize| {
        names
            .into_iter()
            .find(|name| file.has(name))
            .map(|name| indices(file, name, &[cells], -1.0..=highest as f64))
            .transpose()
    };
    let Some(last) = levels(["maxLevelCell", "maxLayerCell"], MAX_LEVELS)? else { return Ok(None) };
    let first = levels(["minLevelCell", "minLayerCell"], MAX_LEVELS + 1)?.unwrap_or_else(|| vec![1; cells]);
    // A last level of 0 would be ambiguous in such a file, since it also stands for land.
    if let Some(cell) = (0..cells).find(|&cell| first[cell] == 0 && last[cell] > 0) {
        return Err(format!(
            "the wet cell {cell} has a minimum level below 1, so the levels seem to count from 0; add 1 to both its variables"
        ));
    }
    Ok(Some(first.into_iter().zip(last).map(|(first, last)| first.saturating_sub(1).min(last)..last).collect()))
}
