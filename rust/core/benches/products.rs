//! The tiled product beside faer's, on one thread, at the shapes that the estimators use. Run it with `cargo bench`.

use std::time::Instant;

use zerovar::internal::{Matrix, TiledProduct};

/// The rows, columns and depth, and whether the left and the right operand are transposed.
const SHAPES: [(&str, [usize; 3], [bool; 2]); 8] = [
    ("Cholesky update, n = 10,000", [2048, 512, 512], [false, true]),
    ("Cholesky update, n = 4,000", [2048, 192, 192], [false, true]),
    ("Cholesky update, n = 1,000", [600, 96, 96], [false, true]),
    ("Substitution, 400 columns", [3000, 400, 192], [false, false]),
    ("The least that is tiled", [256, 128, 96], [false, false]),
    ("Block of a Gram matrix", [256, 256, 504], [true, false]),
    ("Kernel tile by 32 vectors", [192, 32, 192], [false, false]),
    ("Controls by 20 fits", [248, 20, 1000], [false, false]),
];

fn main() {
    println!("{:30} GFLOP/s: tiled  faer  in use", "");
    for (name, [rows, columns, depth], [flips_left, flips_right]) in SHAPES {
        let filled = |rows, columns| Matrix::from_fn(rows, columns, |i, j| ((i + 3 * j) % 7) as f64);
        let left = if flips_left { filled(depth, rows) } else { filled(rows, depth) };
        let left = if flips_left { left.transpose() } else { left.as_ref() };
        let right = if flips_right { filled(columns, depth) } else { filled(depth, columns) };
        let right = if flips_right { right.transpose() } else { right.as_ref() };
        let mut out = Matrix::zeros(rows, columns);
        let flops = 2.0 * (rows * columns * depth) as f64;
        let mut least = [f64::INFINITY; 2];
        for round in 0..2 * (5e9 / flops).clamp(8.0, 2000.0) as usize {
            let product = TiledProduct { out: out.as_mut(), factor: 1.0, left, right };
            let start = Instant::now();
            if round % 2 == 0 {
                product.run(pulp::Arch::new())
            } else {
                product.run_by_faer()
            }
            least[round % 2] = least[round % 2].min(start.elapsed().as_secs_f64());
        }
        let suits = TiledProduct { out: out.as_mut(), factor: 1.0, left, right }.suits();
        let [tiled, faer] = least.map(|seconds| flops / seconds / 1e9);
        println!("{name:39} {tiled:5.1} {faer:5.1}  {}", if suits { "tiled" } else { "faer" });
    }
}
