//! The variables and attributes of a NetCDF file, checked against its length.

use netcdf_reader::{NcAttrValue, NcFile, NcFormat, NcSliceInfo, NcSliceInfoElem};
use std::path::Path;

/// The most values in one variable. The largest meshes in use have a few hundred million edges.
const MAX_VALUES: u64 = 1 << 30;
/// No mesh compresses to fewer bytes than its values over this.
const MAX_COMPRESSION: u64 = 256;

/// The HDF5 filters that files are known to have, but that cannot be read.
const FILTERS: [(&str, &str); 4] = [("32015", "zstd"), ("307", "bzip2"), ("32001", "blosc"), ("32004", "lz4")];

pub(super) struct Reader {
    file: NcFile,
    bytes: u64,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, String> {
        let metadata = std::fs::metadata(path).map_err(|error| error.to_string())?;
        if !metadata.is_file() {
            return Err("not a regular file".into());
        }
        let file = NcFile::open(path)
            .map_err(|error| format!("not a NetCDF file, or its header is truncated or damaged ({error})"))?;
        file.variables().map_err(|error| format!("its list of variables is truncated or damaged ({error})"))?;
        Ok(Self { file, bytes: metadata.len() })
    }

    pub fn has(&self, name: &str) -> bool {
        self.file.variable(self.spelling(name)).is_ok()
    }

    fn spelling<'a>(&'a self, name: &'a str) -> &'a str {
        let names = || self.file.variables().unwrap_or_default().iter().map(|variable| variable.name.as_str());
        names()
            .find(|&spelled| spelled == name)
            .or_else(|| names().find(|spelled| is_same_name(spelled, name)))
            .unwrap_or(name)
    }

    fn is_classic(&self) -> bool {
        !matches!(self.file.format(), NcFormat::Nc4 | NcFormat::Nc4Classic)
    }

    fn shape(&self, name: &str) -> Result<Vec<u64>, String> {
        self.file
            .variable(self.spelling(name))
            .map(|variable| variable.shape())
            .map_err(|error| format!("{name}: {error}"))
    }

    pub fn length(&self, name: &str) -> Result<usize, String> {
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
    pub fn check_complete(&self) -> Result<(), String> {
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

    pub fn values(&self, name: &str, expected: &[usize]) -> Result<Vec<f64>, String> {
        let shape = self.shape(name)?;
        if !shape.iter().copied().eq(expected.iter().map(|&length| length as u64)) {
            return Err(format!("{name} has shape {shape:?}, but {expected:?} is needed"));
        }
        let values = self.file.read_variable_as_f64(self.spelling(name)).map_err(|error| unreadable(name, &error))?;
        Ok(values.into_iter().collect())
    }

    pub fn attribute(&self, name: &str) -> Option<&NcAttrValue> {
        let attributes = self.file.global_attributes().ok()?;
        attributes.iter().find(|attribute| is_same_name(&attribute.name, name)).map(|attribute| &attribute.value)
    }
}

/// Omega writes `CellsOnEdge` and `SphereRadius` for `cellsOnEdge` and `sphere_radius`.
fn is_same_name(first: &str, second: &str) -> bool {
    let letters = |name: &'_ str| {
        name.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase()).collect::<Vec<_>>()
    };
    letters(first) == letters(second)
}

fn unreadable(name: &str, error: &netcdf_reader::Error) -> String {
    let text = error.to_string();
    let Some((_, id)) = text.split_once("filter id ") else {
        return format!("{name} is truncated or damaged ({text})");
    };
    let filter = FILTERS
        .iter()
        .find(|(known, _)| *known == id)
        .map_or_else(|| format!("HDF5 filter {id}"), |(_, filter)| (*filter).into());
    format!(
        "{name} is compressed with {filter}, which cannot be read; `nccopy -F none in.nc out.nc` makes a copy without it"
    )
}
