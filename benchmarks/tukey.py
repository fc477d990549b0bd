"""The time of all pairwise comparisons of 200 levels by Tukey's method, as a multiple of Holm's."""

from statistics import median

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.report import machine, timed


def main() -> None:
    rng, n = np.random.default_rng(0), 4000
    rows = pd.DataFrame({"g": np.arange(n) % 500, "f": rng.integers(200, size=n)})
    rows["y"] = rng.normal(size=500)[rows.g] + rng.normal(size=200)[rows.f] + rng.normal(size=n)
    fit = jg.fit("y ~ C(f) + (1 | g)", rows, reml=True)
    fit.marginal_means("f")  # both methods share the work behind the degrees of freedom
    holm, tukey = (
        median(timed(lambda adjust=adjust: fit.pairwise("f", adjust=adjust))[0] for _ in range(3))
        for adjust in ("holm", "tukey")
    )
    print(f"{machine()}\nHolm {holm:.2f} s, Tukey {tukey:.2f} s, ratio {tukey / holm:.2f}")


if __name__ == "__main__":
    main()
