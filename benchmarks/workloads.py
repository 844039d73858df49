"""One timing of this library. ``speed`` runs each in a fresh process, and reads the last line."""

import json
import resource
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
    spatstat_kernel,
    steady,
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


def _mixture() -> Work:
    data, model = galaxies(), cd.RepulsiveMixture(6)

    def work() -> cd.MixtureFit:
        return model.fit(
            jax.random.key(0),
            data,
            num_chains=32,
            num_draws=320,
            burn_in=320,
            thin=10,
            progress=False,
        )

    fit = work()
    parts = map(np.asarray, (fit.weights, fit.means[..., 0], fit.covariances[..., 0, 0]))
    return work, effective_draws(*parts, data)


WORKLOADS: dict[str, Callable[[], Work]] = {
    "walk": lambda: _draws(cd.KDPP(matern_kernel(2, 0.2), 20), 1024),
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
}


def peak_bytes() -> int:
    """Of the accelerator if there is one, or else of the whole process."""
    stats = jax.devices()[0].memory_stats()
    if stats:
        return stats["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.TruncationWarning)
    start = time.perf_counter()
    work, items = WORKLOADS[sys.argv[1]]()
    once(work)
    cold = time.perf_counter() - start
    seconds = steady(work, 3 if sys.argv[1] in ("mixture", "rff_inverse") else 9)[0]
    calls = 2 if sys.argv[1] == "mixture" else 1
    print(
        json.dumps(
            {
                "each": seconds / items,
                "cold": cold,
                "compile": cold - calls * seconds,
                "peak": peak_bytes(),
            }
        )
    )
