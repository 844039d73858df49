"""The error of four rules for an integral over the unit square, and the pictures of the ensembles.

`python -m benchmarks.integration docs/figures` prints the table and saves both pictures there.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot
from scipy import integrate
from scipy.stats import qmc

import contdpp_jax as cd
from benchmarks.common import print_table

SIZES = (4, 16, 64, 256)  # Squares suit the ensemble, and powers of two suit Sobol points.
REPEATS = 400
RULES = ("independent", "scrambled Sobol", "intensity", "interpolation")


def bump(t: np.ndarray) -> np.ndarray:
    """Infinitely smooth, and zero within 0.025 of either end of [0, 1]."""
    room = 1 - ((t - 0.5) / 0.475) ** 2
    return np.where(room > 0, np.exp(-1 / np.maximum(room, 1e-9)), 0)


# Each integrand, with its integral.
INTEGRANDS: dict[str, tuple[Callable, float]] = {
    "a smooth bump": (lambda x: bump(x).prod(-1), integrate.quad(bump, 0, 1)[0] ** 2),
    "an analytic function": (lambda x: 1 / (1 + x.sum(-1)), np.log(27 / 16)),
    "a disc's indicator": (lambda x: ((x - 0.5) ** 2).sum(-1) < 0.16, 0.16 * np.pi),
}


def relative_errors(n: int) -> np.ndarray:
    """The root mean square error over the integral, for each integrand and each rule."""
    rng = np.random.default_rng(n)
    ensemble = cd.ensembles.MultivariateJacobi(n, [1, 1], [1, 1])
    x = ensemble.sample(jax.random.key(n), REPEATS)
    sobol = np.stack([qmc.Sobol(2, seed=rng).random(n) for _ in range(REPEATS)])
    rules = [(rng.uniform(size=x.shape), 1 / n), (sobol, 1 / n)]
    rules += [(np.asarray(x), np.asarray(ensemble.weights(x, method))) for method in RULES[2:]]
    errors = [
        [(f(points) * weights).sum(-1) / exact - 1 for points, weights in rules]
        for f, exact in INTEGRANDS.values()
    ]
    return np.sqrt(np.mean(np.square(errors), -1))


def plot_errors(errors: np.ndarray) -> pyplot.Figure:
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for ax, name, curves in zip(axes, INTEGRANDS, errors.swapaxes(0, 1), strict=True):
        ax.loglog(SIZES, curves, "o-", label=RULES)
        ax.set(title=name, xlabel="points n")
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.minorticks_off()
    axes[0].set_ylabel("relative error")
    axes[1].legend(frameon=False)
    return figure


def plot_ensembles() -> pyplot.Figure:
    ensembles, key = cd.ensembles, jax.random.key(0)
    figure, axes = pyplot.subplot_mosaic("HLJC;GSMM", figsize=(10, 5), height_ratios=(2, 3))
    figure.set_layout_engine("constrained")
    on_a_line = {
        "H": ensembles.Hermite(12),
        "L": ensembles.Laguerre(12, 2.0),
        "J": ensembles.Jacobi(12, 2.0, 2.0),
        "C": ensembles.Circular(12),
    }
    for place, ensemble in on_a_line.items():
        cd.plot.points(ensemble.sample(key, 8), axes[place], s=8)
        axes[place].set(title=f"{type(ensemble).__name__}: 8 sets", yticks=[], xlabel="", ylabel="")
    cd.plot.points(ensembles.Ginibre(200).sample(key), axes["G"], s=8).set_title("Ginibre")
    x = np.asarray(ensembles.Spherical(400).sample(key))
    cd.plot.points(x[x[:, 2] > 0], axes["S"], s=8).set_title("Spherical, from above")
    x = ensembles.MultivariateJacobi(196, [1, 1], [1, 1]).sample(key)
    cd.plot.points(x, axes["M"], s=8).set_title("MultivariateJacobi")
    return figure


def main(folders: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    errors = np.array([relative_errors(n) for n in SIZES])
    rows = (
        [name, n, *(f"{error:.0e}" for error in errors[i, j])]
        for j, name in enumerate(INTEGRANDS)
        for i, n in enumerate(SIZES)
    )
    print_table(["Integrand", "n", *RULES], rows)
    for folder in map(Path, folders):
        plot_errors(errors).savefig(folder / "integration.png", dpi=90)
        plot_ensembles().savefig(folder / "ensembles.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
