"""A mixture that learns everything: its first fit, and how its time grows with the rows."""

import warnings

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import duration, once, peak_bytes, print_table

CENTRES = np.array([[0, 0], [6, 0], [0, 6], [9, 9]])
SHORT = {"num_draws": 100, "burn_in": 1000}  # A fifth of the default 10,000 sweeps.


def fit(rows: int, **lengths: int) -> cd.MixtureFit:
    data = np.random.default_rng(0).normal(CENTRES[np.arange(rows) % len(CENTRES)])
    return cd.RepulsiveMixture().fit(jax.random.key(0), data, progress=False, **lengths)


def row(rows: int) -> list[str]:
    chances = fit(rows, **SHORT).num_clusters_posterior()
    seconds = once(lambda: fit(rows, **SHORT))
    right, peak = chances.get(len(CENTRES), 0), peak_bytes() / 1e9
    return [
        f"{rows:,}",
        duration(seconds),
        duration(seconds / rows),
        f"{right:.0%}",
        f"{peak:.1f} GB",
    ]


if __name__ == "__main__":
    cold, warm = (duration(once(lambda: fit(500))) for _ in range(2))
    print(f"\n500 rows in 2-d, with the defaults: {cold} from cold, and then {warm}.")
    warnings.simplefilter("ignore", cd.ConvergenceWarning)
    header = ["Rows", "2,000 sweeps", "A row", "Chance of 4 clusters", "Peak memory"]
    print_table(header, map(row, (500, 5000, 50000)))
