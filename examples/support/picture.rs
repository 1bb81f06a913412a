//! Coloured cells with axes and a colour bar, as a PNG.

use super::Outcome;
use ndarray::ArrayRef2;
use plotters::prelude::*;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub struct Cell {
    pub x: Range<f64>,
    pub y: Range<f64>,
    pub value: f64,
}

pub struct Panel {
    pub title: String,
    pub cells: Vec<Cell>,
}

impl Panel {
    /// A vertical section of a (columns, levels) field.
    pub fn section(title: String, field: &ArrayRef2<f64>, [dx, dz]: [f64; 2]) -> Self {
        let cell = |((column, level), &value): ((usize, usize), &f64)| {
            let (x, y) = (column as f64 * dx, level as f64 * -dz);
            Cell { x: x..x + dx, y: y - dz..y, value }
        };
        Self { title, cells: field.indexed_iter().map(cell).collect() }
    }
}

/// A parser for the flag that names the picture, so that a wrong name fails before the run.
pub fn png_path(text: &str) -> Result<PathBuf, &'static str> {
    if text.ends_with(".png") { Ok(text.into()) } else { Err("the name must end in .png") }
}

/// Embeds a font, so that no system library is needed.
pub fn register_font() -> Outcome {
    plotters::style::register_font("sans-serif", FontStyle::Normal, dejavu::sans::regular())
        .map_err(|_| "the font is damaged".into())
}

/// The smallest range that holds the values and is not empty.
pub fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    if low > high { 0.0..1.0 } else { low..high.max(low + 1e-6 * low.abs().max(1e-3)) }
}

/// Draws the panels side by side, on one colour scale. `labels` name x, y and the value.
pub fn draw(path: &Path, labels: [&str; 3], panels: &[Panel]) -> Outcome {
    render(path, labels, panels).map_err(|error| format!("cannot draw {}: {error}", path.display()))?;
    println!("picture           {}", path.display());
    Ok(())
}

fn render(path: &Path, [x_label, y_label, value_label]: [&str; 3], panels: &[Panel]) -> Outcome {
    register_font()?;
    let root = BitMapBackend::new(path, (960, 420)).into_drawing_area();
    root.fill(&WHITE)?;
    let (body, bar) = root.split_horizontally(850);
    // A blown-up run must still have a finite range.
    let values = extent(panels.iter().flat_map(|panel| &panel.cells).map(|cell| cell.value.clamp(-1e30, 1e30)));
    let colour = |value: f64| {
        ViridisRGB::get_color(((value - values.start) / (values.end - values.start)).clamp(0.0, 1.0)).filled()
    };
    for (panel, area) in panels.iter().zip(body.split_evenly((1, panels.len()))) {
        let xs = extent(panel.cells.iter().flat_map(|cell| [cell.x.start, cell.x.end]));
        let ys = extent(panel.cells.iter().flat_map(|cell| [cell.y.start, cell.y.end]));
        let mut builder = ChartBuilder::on(&area);
        builder.caption(&panel.title, ("sans-serif", 20)).margin(12).x_label_area_size(42).y_label_area_size(66);
        let mut chart = builder.build_cartesian_2d(xs, ys)?;
        chart
            .configure_mesh()
            .disable_mesh()
            .label_style(("sans-serif", 15))
            .x_labels(8)
            .x_desc(x_label)
            .y_desc(y_label)
            .draw()?;
        let rectangle =
            |cell: &Cell| Rectangle::new([(cell.x.start, cell.y.start), (cell.x.end, cell.y.end)], colour(cell.value));
        chart.draw_series(panel.cells.iter().map(rectangle))?;
    }
    let mut builder = ChartBuilder::on(&bar);
    builder.margin_top(42).margin_bottom(54).margin_left(4).margin_right(14).right_y_label_area_size(72);
    let mut chart = builder.build_cartesian_2d(0.0..1.0, values.clone())?;
    chart.configure_mesh().disable_mesh().label_style(("sans-serif", 15)).y_desc(value_label).draw()?;
    let at = |band: u32| values.start + (values.end - values.start) * f64::from(band) / 128.0;
    chart.draw_series((0..128).map(|band| Rectangle::new([(0.0, at(band)), (1.0, at(band + 1))], colour(at(band)))))?;
    Ok(root.present()?)
}
