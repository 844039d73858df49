"""One timing of this library. ``speed`` runs each in a fresh process, and reads the last line."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import (
    galaxies,
    gaussian_kernel,
    matern_kernel,
    once,
    peak_bytes,
    spatstat_kernel,
)
from benchmarks.peers import effective_draws

Work = tuple[Callable[[], Any], float]  # A call, and how many items it makes.


def _draws(process: cd.KDPP | cd.DPP, count: int, method: str = "auto") -> Work:
    if jax.default_backend() != "cpu" and method == "auto":
        count *= 32
    return lambda: process.sample(jax.random.key(1), (count,), method), count


def _fourier() -> cd.KDPP:
    return cd.KDPP(cd.rff(jax.random.key(0), gaussian_kernel(62, 2**0.5), 256), 50)


def _gibbs(chains: int = 100) -> Work:
    sampler = cd.Gibbs(cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1)), 15)
    key = jax.random.key(0)
    return lambda: cd.run_chains(
        key, sampler, num_chains=chains, num_draws=96, progress=False
    ), chains * 96 * 15


def _chains(sampler: Any, chains: int, draws: int, updates: int) -> Work:
    def work() -> cd.Chains:
        key = jax.random.key(0)
        return cd.run_chains(
            key, sampler, num_chains=chains, num_draws=draws, initial=start, progress=False
        )

    start = cd.run_chains(
        jax.random.key(1), sampler, num_chains=chains, num_draws=1, progress=False
    ).state
    return work, chains * draws * updates


def _square(scale: float, log_amplitude: float = 0.0) -> cd.Kernel:
    window = cd.quality.Uniform([0, 0], [1, 1])
    return cd.Kernel(window, cd.similarity.Gaussian(scale), log_amplitude)


def _laplacian() -> cd.KDPP:
    kernel = cd.Kernel(cd.quality.Gaussian(np.zeros(2), 1.0), cd.similarity.Laplacian(0.5))
    return cd.KDPP(cd.nystrom(jax.random.key(0), kernel, 256), 20)


def _metropolis() -> Work:
    kernel = gaussian_kernel(2, 0.5)
    proposal = cd.KDPP(cd.rff(jax.random.key(0), kernel, 64), 5)
    return _chains(cd.Metropolis(kernel, proposal), 32, 16, 1)


def _notebook() -> Work:
    """After one batch: five other sizes, then eight nearby scales. Only the first pass counts."""

    def draw(scale: float, count: int) -> Any:
        process = cd.KDPP(cd.spectral(gaussian_kernel(2, scale)), 20)
        return process.sample(jax.random.key(1), (count,)).block_until_ready()

    draw(0.5, 1000)
    calls = [(0.5, n) for n in (1, 30, 200, 1025, 3000)] + [
        (s, 1000) for s in np.linspace(0.4, 0.6, 8)
    ]
    return lambda: [draw(*call) for call in calls], 1


def _mixture(num_chains: int = 32, thin: int = 10) -> Work:
    data, model = galaxies(), cd.RepulsiveMixture(6)

    def work() -> cd.MixtureFit:
        return model.fit(
            jax.random.key(0),
            data,
            num_chains=num_chains,
            num_draws=320,
            burn_in=320,
            thin=thin,
            progress=False,
        )

    fit = work()
    parts = map(np.asarray, (fit.weights, fit.means[..., 0], fit.covariances[..., 0, 0]))
    return work, effective_draws(*parts, data)


def _walk(k: int, dim: int = 2, scale: float = 0.0, count: int = 2048) -> Work:
    """The scale falls with k, so that the repulsion stays as strong as in the README."""
    return _draws(cd.KDPP(matern_kernel(dim, scale or 0.2 * (20 / k) ** 0.5), k), count)


def _users(warped: bool) -> Work:
    quality, similarity = cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Matern(0.2)
    if warped:
        similarity = cd.similarity.Warped(similarity, lambda x: x + jax.numpy.sin(3 * x[::-1]) / 4)
    else:
        quality = cd.quality.Weighted(quality, lambda x: -((x - 0.5) ** 2).sum())
    return _draws(cd.KDPP(cd.Kernel(quality, similarity), 20), 2048)


def _random_size() -> cd.Kernel:
    return cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Matern(0.2), 3.0)


def _traced(is_mapped: bool) -> Work:
    def draw(key: jax.Array, scale: float) -> jax.Array:
        process = cd.KDPP(matern_kernel(2, scale), 20)
        if is_mapped:
            return jax.vmap(process.sample)(jax.random.split(key, 1024))
        return process.sample(key, (1024,))

    draw = jax.jit(draw)
    return lambda: draw(jax.random.key(1), 0.2), 1024


def _single(is_traced: bool) -> Work:
    sample = cd.KDPP(matern_kernel(2, 0.2), 20).sample
    sample = jax.jit(sample) if is_traced else sample
    return lambda: sample(jax.random.key(1)), 1


def _long_rows() -> Work:
    rows = cd.quality.Points(np.random.default_rng(0).normal(size=(10_000, 128)))
    return _draws(cd.KDPP(cd.Kernel(rows, cd.similarity.Gaussian(12.0)), 20), 256)


def _effective(sampler: Any, chains: int, draws: int) -> Work:
    """It counts the effective draws of whichever of a set's centre and spacing mixes slower."""
    from numpyro.diagnostics import effective_sample_size

    def work() -> cd.Chains:
        options = {"num_chains": chains, "num_draws": draws, "burn_in": 8, "progress": False}
        return cd.run_chains(jax.random.key(0), sampler, **options)

    statistics = work().to_dict()["posterior"]
    series = statistics["spacing"], statistics["centre"][..., 0]
    return work, min(float(effective_sample_size(np.nan_to_num(a))) for a in series)


def _expectation() -> Work:
    @jax.jit
    @jax.value_and_grad
    def step(scale: float) -> jax.Array:
        process = cd.KDPP(matern_kernel(2, scale), 10)
        return cd.expectation(jax.random.key(1), lambda x: x.std(), process, 256)

    return lambda: step(0.28), 1


WORKLOADS: dict[str, Callable[[], Work]] = {
    "walk": lambda: _draws(cd.KDPP(matern_kernel(2, 0.2), 20), 1024),
    "walk5": lambda: _walk(5, count=8192),
    "walk20": lambda: _walk(20),
    "walk50": lambda: _walk(50, count=256),
    "walk200": lambda: _walk(200, count=4),
    "walk_10d": lambda: _walk(20, 10, 1.0, 1024),
    "walk_strong": lambda: _walk(20, 2, 0.8, 256),
    "walk_warped": lambda: _users(True),
    "walk_weighted": lambda: _users(False),
    "walk_dpp": lambda: _draws(cd.DPP(_random_size()), 1024),
    "walk_jit": lambda: _traced(False),
    "walk_vmap": lambda: _traced(True),
    "walk_single": lambda: _single(False),
    "walk_single_jit": lambda: _single(True),
    "walk_rows": _long_rows,
    "gibbs_k20": lambda: _effective(cd.Gibbs(matern_kernel(2, 0.2), 20), 256, 32),
    "gibbs_k100": lambda: _effective(cd.Gibbs(matern_kernel(2, 0.09), 100), 16, 24),
    "births": lambda: _effective(cd.BirthDeath(_random_size(), 32), 256, 32),
    "expectation": _expectation,
    "spectral": lambda: _draws(cd.KDPP(cd.spectral(gaussian_kernel(2, 0.5)), 20), 1000),
    "nystrom1": lambda: _draws(
        cd.KDPP(cd.nystrom(jax.random.key(0), gaussian_kernel(1, 0.2), 64), 10), 4000
    ),
    "nystrom2": lambda: _draws(
        cd.KDPP(cd.nystrom(jax.random.key(0), gaussian_kernel(2, 0.5), 256), 20), 500
    ),
    "marginal": lambda: _draws(cd.DPP.from_marginal(cd.spectral(spatstat_kernel(100, 0.05))), 50),
    "gibbs": _gibbs,
    "rff": lambda: _draws(_fourier(), 48),
    "rff_inverse": lambda: _draws(cd.KDPP(_fourier().spectrum, 5), 1, "inverse_cdf"),
    "mixture": _mixture,
    "mixture_wide": lambda: _mixture(128, 3),
    "notebook": _notebook,
    "large": lambda: _draws(cd.KDPP(cd.spectral(gaussian_kernel(2, 0.5)), 20), 16384),
    "laplacian": lambda: _draws(_laplacian(), 64),
    "metropolis": _metropolis,
    "gibbs100": lambda: _chains(cd.Gibbs(_square(0.05), 100), 8, 2, 100),
    "birth_death": lambda: _chains(cd.BirthDeath(_square(0.1, 4.0), 64), 16, 16, 64),
}


def typical(work: Callable[[], Any]) -> float:
    """The median seconds of three calls, or of as many as fit in two seconds."""
    times = [once(work)]
    while len(times) < 3 or sum(times) < 2:
        times.append(once(work))
    return float(np.median(times))


def main(name: str, mode: str = "") -> None:
    """With ``--serve``, it times one more call for each line of input."""
    warnings.simplefilter("ignore", UserWarning)  # Of coarse ranks, and of short chains.
    start = time.perf_counter()
    work, items = WORKLOADS[name]()
    first = once(work)
    cold = time.perf_counter() - start
    if mode == "--serve":
        print(json.dumps({"cold": cold, "first": first, "items": items}), flush=True)
        for _ in sys.stdin:
            print(once(work), flush=True)
        return
    seconds = typical(work)
    compiling = cold - (2 if name.startswith("mixture") else 1) * seconds
    found = {"each": seconds / items, "cold": cold, "compile": compiling, "peak": peak_bytes()}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
