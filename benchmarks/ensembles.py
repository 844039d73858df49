"""The ensembles beside DPPy's samplers, for sets of 100 points."""

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from dppy import beta_ensembles
from dppy.multivariate_jacobi_ope import MultivariateJacobiOPE

import contdpp_jax as cd
from benchmarks.common import duration, print_table, steady

N = 100
E = cd.ensembles


def banded(name: str, **arguments: Any) -> Callable[[], Any]:
    ensemble = getattr(beta_ensembles, f"{name}Ensemble")(beta=2)
    rng = np.random.RandomState(0)
    return lambda: ensemble.sample_banded_model(size_N=N, random_state=rng, **arguments)


def ginibre() -> Callable[[], Any]:
    ensemble = beta_ensembles.GinibreEnsemble()
    return lambda: ensemble.sample_full_model(size_N=N)


def multivariate() -> Callable[[], Any]:
    return MultivariateJacobiOPE(N, np.zeros((2, 2))).sample


# A row holds our ensemble, the draws in our batch, DPPy's sampler, and the floor and goal.
ROWS: dict[str, tuple[Callable, int, Callable | None, str]] = {
    "Hermite": (lambda: E.Hermite(N), 4096, lambda: banded("Hermite"), "1× / 5×"),
    "Laguerre": (lambda: E.Laguerre(N, 2), 4096, lambda: banded("Laguerre", shape=2), "1× / 5×"),
    "Jacobi": (lambda: E.Jacobi(N, 2, 3), 4096, lambda: banded("Jacobi", a=2, b=3), "1× / 5×"),
    "Circular": (lambda: E.Circular(N), 4096, None, ""),  # That of DPPy fails under NumPy 2.
    "Ginibre": (lambda: E.Ginibre(N), 512, ginibre, "2× / 10×"),
    "Spherical": (lambda: E.Spherical(N), 512, None, ""),
    "MultivariateJacobi": (
        lambda: E.MultivariateJacobi(N, [1, 1], [1, 1]),
        1024,
        multivariate,
        "20× / 100×",
    ),
}


def ours(make: Callable, count: int, is_traced: bool = False) -> tuple[float, float]:
    """The seconds for a set, and those that the first call took beyond a later one."""

    def draw(ensemble: Any, key: jax.Array) -> jax.Array:
        return ensemble.sample(key, count, progress=False)

    call, ensemble = jax.jit(draw) if is_traced else draw, make()
    seconds, first = steady(lambda: call(ensemble, jax.random.key(0)), 3)
    return seconds / count, first


def rows() -> Iterator[list[str]]:
    for name, (make, count, peer, target) in ROWS.items():
        with jax.enable_x64(jax.default_backend() != "tpu"):
            double = ours(make, count)[0]
        single, first = ours(make, count)
        traced = ours(make, count, is_traced=True)[0]
        comparison = ["none", ""]
        if peer is not None:
            with contextlib.redirect_stdout(io.StringIO()):
                theirs = steady(peer(), 21)[0]
            comparison = [duration(theirs), f"**{theirs / double:.1f}×**"]
        times = [duration(single), duration(traced), f"{first:.1f} s"]
        yield [f"`{name}`", duration(double), *comparison, target, *times]


if __name__ == "__main__":
    header = ["A set of 100", "Ours", "DPPy", "Ratio", "Floor / goal", "Float32", "In `jit`"]
    print_table([*header, "Compile"], rows())
