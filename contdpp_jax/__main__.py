"""``python -m contdpp_jax``: draw a batch, time it, check it, and picture it."""

import importlib.util
import math
import sys
import time

import jax
import numpy as np

import contdpp_jax as cd

K = 20  # The number of points in each set that is timed and checked.
PICTURE = "dpp_vs_iid.png"  # The picture is saved under this name, in the working directory.
PROGRESS = None if sys.stderr.isatty() else False  # A log has no use for a bar.


def exact_mean_square() -> float:
    """The exact E Σ|x|² of the demo's process, by a method that shares no code with the sampler.

    A k-DPP chooses K eigenfunctions, with a chance proportional to the product of their
    eigenvalues. Here the eigenvalues go as 2^-(m + n), and the Hermite function of degrees m and n
    has E|x|² = (m + n + 1) / 3.
    """
    degrees = np.add.outer(np.arange(60), np.arange(60)).ravel()
    # Entry j of ``weights`` sums those products over all choices of j functions so far. In
    # ``moments`` each product is multiplied by its choice's E Σ|x|².
    weights = np.eye(K + 1)[0]
    moments = np.zeros(K + 1)
    for degree in degrees:
        value = 2.0**-degree
        moments[1:] += value * (moments[:-1] + weights[:-1] * (degree + 1) / 3)
        weights[1:] += value * weights[:-1]
    return float(moments[K] / weights[K])


def save_picture() -> None:
    """Save an image stippled by a DPP, beside as many independent points from the same image."""
    from matplotlib.figure import Figure

    num_dots = 250
    x, y = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2, indexing="ij")
    moon = (np.hypot(x, y) < 0.95) & (np.hypot(x - 0.42, y - 0.1) > 0.72)
    image = cd.quality.Image(moon | (np.hypot(x - 0.5, y - 0.12) < 0.33), -1, 1)
    process = cd.KDPP(cd.Kernel(image, cd.similarity.Gaussian(0.105)), num_dots)
    key = jax.random.key(0)
    panels = {
        "DPP": process.sample(key, progress=PROGRESS),
        "independent": image.sample(key, (num_dots,)),
    }
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for ax, (name, points) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        ax.imshow(image.values.T, "Greys", vmax=12, origin="lower", extent=(-1, 1, -1, 1))
        ax.scatter(*points.T, s=60, color="C0" if name == "DPP" else "C1")
        ax.set_title(name, fontsize=16)
        ax.set_axis_off()
    figure.savefig(PICTURE, dpi=90)


def main() -> int:
    """Run the demo, and return the exit status: 0 if the self-check passed, and 1 if not."""
    num_sets = 4000
    kernel = cd.Kernel(cd.quality.Gaussian(np.zeros(2), 1.0), cd.similarity.Gaussian(0.5))
    process = cd.KDPP(kernel, k=K)
    # The first call compiles the sampler, so only the second is timed.
    process.sample(jax.random.key(0), (num_sets,), progress=PROGRESS).block_until_ready()
    start = time.perf_counter()
    points = np.asarray(process.sample(jax.random.key(1), (num_sets,), progress=PROGRESS))
    rate = num_sets / (time.perf_counter() - start)

    squares = (points**2).sum((1, 2))
    exact = exact_mean_square()
    error = squares.std() / math.sqrt(num_sets)
    passed = abs(squares.mean() - exact) < 4 * error
    print(f"device:     {jax.devices()[0]} ({points.dtype})")
    print(f"speed:      {rate:,.0f} sets a second, of {K} points in 2 dimensions")
    print(
        f"self-check: E sum |x|^2 = {squares.mean():.3f} +- {error:.3f}, exact {exact:.3f}: "
        + ("ok" if passed else "FAILED")
    )
    if importlib.util.find_spec("matplotlib"):
        save_picture()
        print(f"picture:    {PICTURE}")
    else:
        print("picture:    skipped; pip install matplotlib to get one")
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
