//! The tiled product beside faer's, on one thread, at the shapes that the estimators use. Run it with `cargo bench`.

use std::time::Instant;

use zerovar::internal::{Matrix, TiledProduct};

/// The rows, columns and depth, whether the left operand is transposed, and whether only a triangle is wanted.
const SHAPES: [(&str, [usize; 3], bool, bool); 9] = [
    ("Cholesky update, n = 10,000", [2048, 512, 512], false, false),
    ("Cholesky update, n = 4,000", [2048, 192, 192], false, false),
    ("Cholesky update, n = 1,000", [600, 96, 96], false, false),
    ("Gram matrix, 1,000 columns", [1000, 1000, 504], true, true),
    ("Gram matrix, 300 columns", [300, 300, 504], true, true),
    ("Gram matrix, 100 columns", [100, 100, 248], true, true),
    ("Gram matrix, 76 columns", [76, 76, 248], true, true),
    ("Kernel tile by 32 vectors", [192, 32, 192], false, false),
    ("Controls by 20 fits", [248, 20, 1000], false, false),
];

fn main() {
    println!("{:30} GFLOP/s: tiled  faer  in use", "");
    for (name, [rows, columns, depth], is_transposed, lower) in SHAPES {
        let filled = |rows, columns| Matrix::from_fn(rows, columns, |i, j| ((i + 3 * j) % 7) as f64);
        let left = if is_transposed { filled(depth, rows) } else { filled(rows, depth) };
        let left = if is_transposed { left.transpose() } else { left.as_ref() };
        // A Cholesky update's right operand is transposed.
        let is_update = name.starts_with("Cholesky");
        let right = if is_update { filled(columns, depth) } else { filled(depth, columns) };
        let right = if is_update { right.transpose() } else { right.as_ref() };
        let mut out = Matrix::zeros(rows, columns);
        let flops = (rows * columns * depth) as f64 * if lower { 1.0 } else { 2.0 };
        let mut least = [f64::INFINITY; 2];
        for round in 0..2 * (5e9 / flops).clamp(8.0, 2000.0) as usize {
            let product = TiledProduct { out: out.as_mut(), factor: 1.0, left, right, lower };
            let start = Instant::now();
            if round % 2 == 0 {
                product.run(pulp::Arch::new())
            } else {
                product.run_by_faer()
            }
            least[round % 2] = least[round % 2].min(start.elapsed().as_secs_f64());
        }
        let suits = TiledProduct { out: out.as_mut(), factor: 1.0, left, right, lower }.suits();
        let [tiled, faer] = least.map(|seconds| flops / seconds / 1e9);
        println!("{name:39} {tiled:5.1} {faer:5.1}  {}", if suits { "tiled" } else { "faer" });
    }
}
