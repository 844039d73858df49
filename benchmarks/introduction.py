"""How far apart the points of a DPP keep, beside other ways to spread points.

`python -m benchmarks.introduction docs/figures` prints the table and saves its picture there.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.spatial import KDTree
from scipy.stats import qmc

import contdpp_jax as cd
from benchmarks.common import print_table

K, SETS = 64, 100
SPACING = K**-0.5
SQUARE = cd.quality.Uniform([0, 0], [1, 1])


def dpp(similarity: cd.similarity.Similarity, quality: cd.quality.Quality = SQUARE) -> np.ndarray:
    process = cd.KDPP(cd.Kernel(quality, similarity), K, route="walk")
    return np.asarray(process.sample(jax.random.key(0), SETS))


def repeated(draw: Callable[[np.random.Generator], np.ndarray]) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.stack([draw(rng) for _ in range(SETS)])


def poisson_disk(rng: np.random.Generator) -> np.ndarray:
    """K of the points that fill the square, at a radius that always leaves room for K."""
    points = qmc.PoissonDisk(2, radius=0.75 * SPACING, seed=rng).fill_space()
    return rng.permutation(points)[:K]


def main(folders: list[str]) -> None:
    sets = {"independent": repeated(lambda rng: rng.uniform(size=(K, 2)))}
    for share in (0.25, 0.5, 1):
        sets[f"DPP, Gaussian({share} spacing)"] = dpp(cd.similarity.Gaussian(share * SPACING))
    sets["DPP, Matern(1 spacing)"] = dpp(cd.similarity.Matern(SPACING))
    sets["scrambled Sobol"] = repeated(lambda rng: qmc.Sobol(2, seed=rng).random(K))
    sets["Poisson disk"] = repeated(poisson_disk)
    rows = []
    for name, x in sets.items():
        nearest = np.array([KDTree(one).query(one, 2)[0][:, 1] for one in x]) / SPACING
        rows.append([name, f"{nearest.mean():.2f}", f"{nearest.min(1).mean():.2f}"])
    print_table(["Points", "Distance to the nearest", "The closest pair"], rows)

    leaning = cd.quality.Weighted(SQUARE, lambda x: -6 * jnp.sum((x - 0.5) ** 2) ** 0.5)
    sets["DPP, quality peaked in the middle"] = dpp(cd.similarity.Matern(SPACING / 2), leaning)
    figure, axes = pyplot.subplots(2, 4, figsize=(10, 5.4), layout="constrained")
    for ax, (name, x) in zip(axes.flat, sets.items(), strict=True):
        cd.plot.points(x[0], ax, s=12)
        ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
        ax.set_title(name, fontsize=10)
    for folder in map(Path, folders):
        figure.savefig(folder / "introduction.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
