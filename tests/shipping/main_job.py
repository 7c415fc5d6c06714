"""What a fresh installation must do. It needs only the required dependencies, and exits with an error on a fault."""

import numpy as np
import zerovar as zv


def main():
    x = np.log(np.random.default_rng(0).gamma(2.0, size=(2, 200, 3)))
    scores, means = 2 - np.exp(x), []
    for result in zv.estimate(x, scores), zv.zvcv(x, scores), zv.secf(x, scores, kernel=zv.Gaussian(8), ridge=1e-6):
        if not (abs(result.mean - (1 - np.euler_gamma)) < 4 * result.mcse).all() or result.variance_reduction.min() < 2:
            raise SystemExit(f"This is wrong:\n{result}")
        means.extend(result.mean)
    print(*means)


if __name__ == "__main__":
    main()
