"""``python -m contdpp_jax``: draw a batch, time it, check it, and picture it."""

import importlib.util
import math
import time

import jax
import numpy as np

import contdpp_jax as cd

SETS, K, PICTURE = 4000, 20, "dpp_vs_iid.png"


def exact_mean_square() -> float:
    """E Σ|x|² for the demo's process, by a route that shares no code with the sampler.

    Its eigenvalues go as 2^-(m + n), and Hermite functions m, n have E|x|² = (m + n + 1) / 3.
    """
    degrees = np.add.outer(np.arange(60), np.arange(60)).ravel()
    weights, moments = np.eye(K + 1)[0], np.zeros(K + 1)
    for degree in degrees:
        value = 2.0**-degree
        moments[1:] += value * (moments[:-1] + weights[:-1] * (degree + 1) / 3)
        weights[1:] += value * weights[:-1]
    return float(moments[K] / weights[K])


def save_picture(points: np.ndarray) -> None:
    """DPP sets above sets with the same intensity and no repulsion."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    rows = {"DPP": points[:4], "i.i.d.": points[4 : 4 + 4 * K, 0].reshape(4, K, 2)}
    for row, (name, sets), colour in zip(
        figure.subplots(2, 4), rows.items(), ("C0", "C1"), strict=True
    ):
        for ax, x in zip(row, sets, strict=True):
            ax.scatter(*x.T, color=colour)
            ax.set(xlim=(-3, 3), ylim=(-3, 3), xticks=[], yticks=[], aspect="equal")
        row[0].set_ylabel(name, fontsize=14)
    figure.savefig(PICTURE, dpi=90)


def main() -> int:
    kernel = cd.Kernel(cd.quality.Gaussian(np.zeros(2), 1.0), cd.similarity.Gaussian(0.5))
    process = cd.KDPP(cd.spectral(kernel), k=K)
    process.sample(jax.random.key(0), (SETS,)).block_until_ready()
    start = time.perf_counter()
    points = np.asarray(process.sample(jax.random.key(1), (SETS,)))
    rate = SETS / (time.perf_counter() - start)

    squares, exact = (points**2).sum((1, 2)), exact_mean_square()
    error = squares.std() / math.sqrt(SETS)
    passed = abs(squares.mean() - exact) < 4 * error
    print(f"device:     {jax.devices()[0]} ({points.dtype})")
    print(f"speed:      {rate:,.0f} sets a second, of {K} points in 2 dimensions")
    print(
        f"self-check: E sum |x|^2 = {squares.mean():.3f} +- {error:.3f}, exact {exact:.3f}: "
        + ("ok" if passed else "FAILED")
    )
    if importlib.util.find_spec("matplotlib"):
        save_picture(points)
        print(f"picture:    {PICTURE}")
    else:
        print("picture:    skipped; pip install matplotlib to get one")
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
