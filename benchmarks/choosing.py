"""Choosing rows of a data set, beside NumPy and DPPy."""

import contextlib
import functools
import io
import json
import subprocess
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy import linalg

import contdpp_jax as cd
from benchmarks.common import best, duration, once, peak_bytes, print_table

KEY, K, SETS = jax.random.key(0), 20, 1024
DIM, SCALE = 8, 2.0  # Of the items that are drawn from.


def items(count: int, dim: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, dim), np.float32)


def pivoted_cholesky(x: np.ndarray, k: int, scale: float) -> list[int]:
    """In float32, with one product for the distances and one for the rows so far."""
    halves = np.einsum("nd,nd->n", x, x) / 2
    factor, residuals, chosen = np.empty((k, len(x)), x.dtype), np.ones(len(x), x.dtype), []
    for j in range(k):
        chosen.append(pivot := int(residuals.argmax()))
        row = np.exp((x @ x[pivot] - halves - halves[pivot]) / scale**2)
        factor[j] = (row - factor[:j, pivot] @ factor[:j]) / np.sqrt(residuals[pivot])
        residuals -= factor[j] ** 2
    return chosen


def gaussian(x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
    x, y = np.atleast_2d(x), np.atleast_2d(x if y is None else y)
    return np.exp((x @ y.T - (x * x).sum(1)[:, None] / 2 - (y * y).sum(1) / 2) / SCALE**2)


def dppy_times(mode: str) -> tuple[float, float]:
    """The seconds to its first set, and for each later one.

    ``"alpha"`` is its exact sampler for large ground sets, and ``"GS"`` is the usual one. Its other
    sampler for large sets, ``"vfx"``, is far slower here.
    """
    from dppy.finite_dpps import FiniteDPP

    x, random = items(10_000, DIM).astype(float), np.random.RandomState(0)
    options = {"verbose": False, "early_stop": True} if mode == "alpha" else {}

    @functools.cache
    def process() -> FiniteDPP:
        if mode == "alpha":
            return FiniteDPP("likelihood", L_eval_X_data=(gaussian, x))
        values, vectors = linalg.eigh(
            gaussian(x).astype(np.float32), driver="evd", overwrite_a=True
        )
        # The eigenvalues beyond these hold too little of the trace to matter.
        kept = np.cumsum(np.maximum(values, 0)) > 1e-3 * values.sum() / K
        vectors = np.asfortranarray(np.linalg.qr(vectors[:, kept].astype(float))[0])
        return FiniteDPP("likelihood", L_eig_dec=(values[kept].astype(float), vectors))

    def draw() -> None:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            process().sample_exact_k_dpp(K, mode=mode, random_state=random, **options)

    def first() -> None:
        process.cache_clear()
        draw()

    # The time of its rejection loop varies widely, so there the first set is timed several times.
    firsts = [once(first) for _ in range(10 if mode == "alpha" else 1)]
    return float(np.mean(firsts)), float(np.mean([once(draw) for _ in range(20)]))


def in_a_new_process(name: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.choosing", name]
    return json.loads(subprocess.check_output(command, text=True))


def our_times() -> tuple[float, float]:
    """The seconds to the first set, with compilation; and for each set of a later batch."""
    draw = functools.partial(
        cd.finite.sample, KEY, items(10_000, DIM), K, cd.similarity.Gaussian(SCALE)
    )
    return once(draw), best(lambda: draw(shape=SETS))[0] / SETS


def a_million() -> tuple[float, float]:
    """The seconds and the peak bytes of a first draw and a first selection of 100."""
    x = items(10**6, 128)
    return once(lambda: (cd.finite.sample(KEY, x, 100), cd.finite.select(x, 100))), peak_bytes()


def row(work: str, ours: float, peer: str, theirs: float, target: str) -> list[str]:
    return [
        work,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"**{theirs / ours:.3g}×**",
        target,
    ]


def rows() -> Iterator[list[str]]:
    x, similarity = items(100_000, 128), cd.similarity.Gaussian(128**0.5)
    works = lambda: cd.finite.select(x, 100, similarity), lambda: pivoted_cholesky(x, 100, 128**0.5)
    first, (ours, theirs) = once(works[0]), best(*works)
    yield row("`select`, 100,000 × 128, k = 100", ours, "NumPy", theirs, "1× / 3×")
    yield row("its first call", first, "NumPy", theirs, "")

    cold, warm = in_a_new_process("ours")
    peers = {mode: dppy_times(mode) for mode in ("alpha", "GS")}
    for mode, (first, _) in peers.items():
        yield row(
            "`sample`, 10,000 items, k = 20, from cold", cold, f"DPPy {mode}", first, "1× / 5×"
        )
    for mode, (_, each) in peers.items():
        yield row(f"a set in a batch of {SETS:,}", warm, f"DPPy {mode}", each, "20× / 200×")

    similarity = cd.similarity.Gaussian(SCALE)
    kernels = (cd.Kernel(cd.quality.Points(items(n, DIM)), similarity) for n in (10**6, 10**4))
    processes = [cd.KDPP(kernel, K) for kernel in kernels]
    for count in (1, SETS):
        large, small = best(*(functools.partial(p.sample, KEY, count) for p in processes))
        yield row(f"{count:,} from a million `Points`", large, "10,000", small, "0.5× / 1×")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps({"ours": our_times, "million": a_million}[sys.argv[1]]()))
    else:
        print_table(["Work", "Ours", "Beside", "Ratio", "Floor / goal"], rows())
        seconds, peak = in_a_new_process("million")
        print(f"\n100 of a million × 128, both ways: {duration(seconds)}, {peak / 1e9:.1f} GB.")
