//! For each point, the earlier ones that the kernel ties it to most closely.

use rayon::prelude::*;

use super::{Points, SteinKernel};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::Matrix;
use crate::split::blocks;

const TILE: usize = 192;

/// The largest of the sizes that it has been offered, and perhaps as many others.
#[derive(Clone, Default)]
struct Shortlist {
    entries: Vec<(f64, usize)>,
    least: f64,
}

impl Shortlist {
    fn keep(&mut self, count: usize) {
        if self.entries.len() > count {
            self.least = self.entries.select_nth_unstable_by(count, |a, b| b.0.total_cmp(&a.0)).1.0;
            self.entries.truncate(count);
        }
    }
}

impl SteinKernel {
    /// At most `count` for each point, in increasing order, by |k₀| times both points' `scale`.
    pub(crate) fn earlier_neighbours(
        &self,
        (points, scale): (&Points, &[f64]),
        count: usize,
        context: &Context,
    ) -> Result<Vec<Vec<usize>>> {
        let of_strip = |own: std::ops::Range<usize>| {
            let mut lists = vec![Shortlist::default(); own.len()];
            let mut tile = Matrix::zeros(TILE, own.len());
            for others in blocks(0..if count > 0 { own.end } else { 0 }, TILE) {
                self.fill((points, others.start), (points, own.start), tile.get_mut(..others.len(), ..))?;
                for (j, list) in lists.iter_mut().enumerate() {
                    for (other, entry) in (others.start..others.end.min(own.start + j)).zip(tile.col_as_slice(j)) {
                        let size = entry.abs() * scale[other];
                        if size > list.least {
                            list.entries.push((size, other));
                        }
                    }
                    if list.entries.len() > 2 * count {
                        list.keep(count);
                    }
                }
                context.advance((others.len() * own.len()) as f64 * Self::entry_flops(points.dimension()))?;
            }
            let finish = |mut list: Shortlist| {
                list.keep(count);
                let mut neighbours: Vec<usize> = list.entries.iter().map(|&(_, other)| other).collect();
                neighbours.sort_unstable();
                neighbours
            };
            Ok(lists.into_iter().map(finish).collect::<Vec<_>>())
        };
        let strips: Vec<_> = blocks(0..points.len(), TILE).collect();
        let lists: Vec<_> = strips.into_par_iter().with_max_len(1).map(of_strip).collect::<Result<_>>()?;
        Ok(lists.into_iter().flatten().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::{Kernel, Operator};
    use crate::linalg::random_matrix;

    #[test]
    fn they_are_those_of_a_full_sort() {
        let kernel = SteinKernel::new(Kernel::Gaussian { lengthscale: 1.0 }, Operator::First).unwrap();
        let points = Points::new(random_matrix(450, 3, 1).as_ref(), random_matrix(450, 3, 2).as_ref());
        let scale: Vec<f64> = (0..450).map(|i| 1.0 + (i % 3) as f64).collect();
        let mut matrix = Matrix::zeros(450, 450);
        kernel.fill((&points, 0), (&points, 0), matrix.as_mut()).unwrap();
        for (i, found) in
            kernel.earlier_neighbours((&points, &scale), 7, &Context::default()).unwrap().iter().enumerate()
        {
            let mut expected: Vec<usize> = (0..i).collect();
            expected.sort_by(|&a, &b| (matrix[(b, i)].abs() * scale[b]).total_cmp(&(matrix[(a, i)].abs() * scale[a])));
            expected.truncate(7);
            expected.sort_unstable();
            assert_eq!(*found, expected);
        }
    }
}
