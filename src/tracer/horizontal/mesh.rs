//! A horizontal mesh as a list of edges.

use super::Face;
use super::curvature::{Spoke, Term, edge_stencil};
use crate::error::{Error, Result, check_positive, try_resize};
use std::f64::consts::{FRAC_PI_2, PI};
use std::ops::Range;

/// The most edges around one column.
const MAX_FACES: usize = 64;

/// The side that two columns share. Positive transport runs from the first to the second.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Edge {
    /// The two columns.
    pub columns: [usize; 2],
    /// The length of the shared side.
    pub length: f64,
    /// The distance between the two centres.
    pub distance: f64,
    /// The direction from the first centre to the second, in radians, as seen from each of them.
    ///
    /// Each column may measure from an axis of its own. On a plane both angles are the same.
    /// Only third-order advection needs them.
    pub angles: Option<[f64; 2]>,
}

impl Edge {
    /// An edge without angles.
    pub fn new(columns: [usize; 2], length: f64, distance: f64) -> Self {
        Self { columns, length, distance, angles: None }
    }

    /// This edge with its [`angles`](Self::angles).
    #[must_use]
    pub fn with_angles(mut self, angles: [f64; 2]) -> Self {
        self.angles = Some(angles);
        self
    }
}

/// Columns joined by edges: a line, a rectangle, a Voronoi mesh or any other.
///
/// A coast needs no edge. Sums over a column's edges run in the order of the edge list, so the parts of a split
/// mesh give the same bits as the whole if they keep that order.
#[derive(Clone, Debug)]
pub struct Mesh {
    edges: Vec<Edge>,
    /// Column c has the faces `starts[c]..starts[c + 1]`.
    starts: Vec<usize>,
    neighbours: Vec<usize>,
    face_edges: Vec<usize>,
    sides: Vec<Side>,
    /// The third-order terms of all edges. There are none unless every edge has angles.
    terms: Vec<Term>,
    has_stencils: bool,
}

/// What a flux needs of one face, in one place.
#[derive(Clone, Debug, Default)]
pub(super) struct Side {
    pub edge: usize,
    /// Turns the edge's transport into an inflow.
    pub sign: f64,
    /// The edge's length over its distance.
    pub aspect: f64,
    terms: Range<usize>,
}

impl Mesh {
    /// A mesh of `columns` columns.
    ///
    /// # Errors
    /// [`Error::InvalidEdge`] for a column that does not exist, a loop, or a measure that is not positive and
    /// finite; [`Error::InvalidColumn`] for more than 64 edges around a column; and [`Error::OutOfMemory`].
    pub fn new(columns: usize, edges: impl IntoIterator<Item = Edge>) -> Result<Self> {
        let edges: Vec<Edge> = edges.into_iter().collect();
        let mut starts = Vec::new();
        try_resize(&mut starts, columns.saturating_add(1), 0)?;
        for (index, edge) in edges.iter().enumerate() {
            if let Some(reason) = fault(edge, columns) {
                return Err(Error::InvalidEdge { edge: index, columns: edge.columns, reason });
            }
            edge.columns.iter().for_each(|&column| starts[column + 1] += 1);
        }
        for column in 0..columns {
            if starts[column + 1] > MAX_FACES {
                return Err(Error::InvalidColumn { column, reason: "has more than 64 edges" });
            }
            starts[column + 1] += starts[column];
        }
        let mut next = starts.clone();
        let mut neighbours = vec![0; 2 * edges.len()];
        let mut sides = vec![Side::default(); 2 * edges.len()];
        for (index, edge) in edges.iter().enumerate() {
            let [first, second] = edge.columns;
            for (column, other, sign) in [(first, second, -1.0), (second, first, 1.0)] {
                neighbours[next[column]] = other;
                sides[next[column]] = Side { edge: index, sign, aspect: edge.length / edge.distance, terms: 0..0 };
                next[column] += 1;
            }
        }
        let face_edges = sides.iter().map(|side| side.edge).collect();
        let has_stencils = edges.iter().all(|edge| edge.angles.is_some());
        let mut mesh = Self { edges, starts, neighbours, face_edges, sides, terms: Vec::new(), has_stencils };
        if has_stencils {
            mesh.fit_stencils();
        }
        Ok(mesh)
    }

    /// A closed rectangle of `counts[0]` × `counts[1]` columns with the given spacings. One row of them is a line.
    ///
    /// Column (i, j) has the index j·counts\[0\] + i. The edges along the first axis come first, row by
    /// row, and then those along the second. All point towards higher indices.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a spacing that is not positive and finite, and [`Error::OutOfMemory`].
    pub fn rectangle(counts: [usize; 2], spacings: [f64; 2]) -> Result<Self> {
        Self::periodic_rectangle(counts, spacings, [false; 2])
    }

    /// A [`rectangle`](Self::rectangle) that wraps around along each axis for which `periodic` is true.
    ///
    /// Along such an axis every column has an edge to the next, and the last one's leads to the first. The edges still come in
    /// the order of their first columns, for one axis and then the other. An axis of one column has none.
    ///
    /// # Errors
    /// Those of `rectangle`.
    pub fn periodic_rectangle([nx, ny]: [usize; 2], [dx, dy]: [f64; 2], periodic: [bool; 2]) -> Result<Self> {
        check_positive("the spacing", dx).and(check_positive("the spacing", dy))?;
        let (columns, mut edges) = (nx.saturating_mul(ny), Vec::<Edge>::new());
        let bytes = columns.saturating_mul(2 * size_of::<Edge>());
        edges.try_reserve(columns.saturating_mul(2)).map_err(|_| Error::OutOfMemory { bytes })?;
        for column in (0..columns).filter(|column| column % nx + 1 < nx || periodic[0] && nx > 1) {
            edges.push(Edge::new([column, column - column % nx + (column + 1) % nx], dy, dx).with_angles([0.0; 2]));
        }
        for column in (0..columns).filter(|column| column + nx < columns || periodic[1] && ny > 1) {
            edges.push(Edge::new([column, (column + nx) % columns], dx, dy).with_angles([FRAC_PI_2; 2]));
        }
        Self::new(columns, edges)
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.starts.len() - 1
    }

    /// The edges, in the order in which they were given.
    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    /// The column behind each face of `column`. A column outside the mesh has none.
    #[inline]
    pub fn neighbours(&self, column: usize) -> &[usize] {
        &self.neighbours[self.faces(column)]
    }

    /// The edge of each face of `column`, in the order of [`neighbours`](Self::neighbours).
    #[inline]
    pub fn edges_around(&self, column: usize) -> &[usize] {
        &self.face_edges[self.faces(column)]
    }

    #[inline]
    fn faces(&self, column: usize) -> Range<usize> {
        self.starts.get(column..).and_then(<[usize]>::first_chunk).map_or(0..0, |&[start, end]| start..end)
    }

    fn spokes(&self, column: usize) -> Vec<Spoke> {
        let spoke = |(&neighbour, &index): (&usize, &usize)| {
            let (edge, angles) = (&self.edges[index], self.edges[index].angles.unwrap_or_default());
            (neighbour, edge.distance, if edge.columns[0] == column { angles[0] } else { angles[1] + PI })
        };
        self.neighbours(column).iter().zip(self.edges_around(column)).map(spoke).collect()
    }

    fn fit_stencils(&mut self) {
        let mut ranges = Vec::new();
        for edge in &self.edges {
            let (fans, start) = (edge.columns.map(|column| self.spokes(column)), self.terms.len());
            self.terms.extend(edge_stencil(
                edge.columns,
                edge.distance,
                edge.angles.unwrap_or_default(),
                [&fans[0], &fans[1]],
            ));
            ranges.push(start..self.terms.len());
        }
        for side in &mut self.sides {
            side.terms = ranges[side.edge].clone();
        }
    }

    pub(super) fn has_stencils(&self) -> bool {
        self.has_stencils
    }

    #[inline]
    pub(super) fn side(&self, face: &Face) -> &Side {
        &self.sides[self.starts[face.column] + face.index]
    }

    /// The edge's own two columns lead. Empty next to a boundary.
    #[inline]
    pub(super) fn stencil(&self, side: &Side) -> &[Term] {
        &self.terms[side.terms.clone()]
    }
}

fn fault(edge: &Edge, columns: usize) -> Option<&'static str> {
    if edge.columns.iter().any(|&column| column >= columns) {
        Some("names a column that the mesh does not have")
    } else if edge.columns[0] == edge.columns[1] {
        Some("joins a column to itself")
    } else if ![edge.length, edge.distance].iter().all(|&measure| measure.is_normal() && measure > 0.0) {
        Some("has a length or distance that is not positive and finite")
    } else if !edge.angles.iter().flatten().all(|angle| angle.is_finite()) {
        Some("has an angle that is not finite")
    } else {
        None
    }
}
