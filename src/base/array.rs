//! Arrays in host memory.

/// A row-major array. A point set has the shape `[points, dimension]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

impl Array {
    pub fn new(shape: impl Into<Vec<usize>>, values: Vec<f32>) -> Self {
        let shape = shape.into();
        assert_eq!(shape.iter().product::<usize>(), values.len(), "an array of shape {shape:?}");
        Self { shape, values }
    }

    /// The length of the first axis.
    pub fn rows(&self) -> usize {
        self.shape.first().copied().unwrap_or(1)
    }

    /// The number of values under each index of the first axis.
    pub fn width(&self) -> usize {
        self.shape.iter().skip(1).product()
    }

    pub fn row(&self, index: usize) -> &[f32] {
        let width = self.width();
        &self.values[index * width..][..width]
    }

    /// Of trajectories [particles, nodes, dimension], the points at one node.
    pub fn at_node(&self, node: usize) -> Self {
        let width = self.shape[2];
        let values = (0..self.rows()).flat_map(|row| &self.row(row)[node * width..][..width]);
        Self::new([self.rows(), width], values.copied().collect())
    }

    /// The chosen rows, in the order given.
    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let (rows, mut shape) = (rows.into_iter(), self.shape.clone());
        let mut values = Vec::with_capacity(rows.size_hint().0 * self.width());
        shape[0] = 0;
        for row in rows {
            values.extend_from_slice(self.row(row));
            shape[0] += 1;
        }
        Self { shape, values }
    }
}
