"""The other programs, each in the fastest setting that we found. Times are seconds an item."""

import shutil
import subprocess
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from benchmarks.common import galaxies, once, steady


def dppy(dim: int, scale: float, side: int, k: int, rank: int) -> tuple[float, float]:
    """Gaussian × Gaussian on a grid over [-4, 4]^d: a set, and the set-up before the first."""

    def matrix() -> np.ndarray:
        x = np.stack(np.meshgrid(*[np.linspace(-4, 4, side)] * dim), -1).reshape(-1, dim)
        quality = np.exp(-(x**2).sum(1) / 2)
        return quality[:, None] * np.exp(-cdist(x, x, "sqeuclidean") / (2 * scale**2)) * quality

    return _dppy(matrix, k, rank)


def dppy_matern(scale: float = 0.2, side: int = 48, k: int = 20) -> float:
    """Matérn 3/2 on the unit square: the faster of all the eigenvectors and the first 512."""

    def matrix() -> np.ndarray:
        x = np.stack(np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2), -1).reshape(-1, 2)
        t = np.sqrt(3) * cdist(x, x) / scale
        return (1 + t) * np.exp(-t)

    return min(_dppy(matrix, k, rank)[0] for rank in (512, side**2))


def _dppy(build: Callable[[], np.ndarray], k: int, rank: int) -> tuple[float, float]:
    from dppy.finite_dpps import FiniteDPP

    start, matrix = time.perf_counter(), build()
    values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - rank, len(matrix) - 1))
    setup = time.perf_counter() - start

    def time_of(mode: str, order: str) -> float:
        process = FiniteDPP(
            "likelihood", L_eig_dec=(np.maximum(values, 0), np.asarray(vectors, order=order))
        )
        return steady(lambda: [process.sample_exact_k_dpp(k, mode=mode) for _ in range(20)])[0] / 20

    return min(time_of(mode, order) for mode in ("GS", "GS_bis") for order in "CF"), setup


def run_r(script: str) -> str | None:
    """What the script prints, or None where R or spatstat is absent."""
    load = "suppressMessages(library(spatstat.model));"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", load], capture_output=True).returncode
    ):
        return None
    return subprocess.run(
        ["Rscript", "-"], input=load + script + "\n", capture_output=True, text=True, check=True
    ).stdout


def spatstat() -> float | None:
    """Five patterns a call, so that they share the set-up."""
    output = run_r(
        "m <- dppGauss(lambda=100, alpha=0.05, d=2);"
        "cat(median(replicate(3, system.time(simulate(m, nsim=5))[['elapsed']])) / 5)"
    )
    return None if output is None else float(output)


def scipy_gibbs(scale: float = 0.1, k: int = 15) -> float:
    """One update on the unit interval, by the closed-form CDF and ``brentq``."""
    rng, x = np.random.default_rng(0), (np.arange(k) + 0.5) / k
    i, j = np.triu_indices(k - 1)
    twice = np.where(i == j, 1, 2) * scale * np.sqrt(np.pi) / 2

    def update(n: int) -> None:
        others = np.delete(x, n)
        matrix = np.exp(-((others[:, None] - others) ** 2) / (2 * scale**2))
        weights = (np.linalg.inv(matrix) * np.sqrt(matrix))[i, j] * twice
        middles = (others[i] + others[j]) / 2

        def cdf(t: float) -> float:
            return t - weights @ special.erf((t - middles) / scale)

        level = rng.uniform(cdf(0), cdf(1))
        x[n] = optimize.brentq(lambda t: cdf(t) - level, 0, 1, xtol=1e-9)

    return steady(lambda: [update(n % k) for n in range(300)])[0] / 300


def effective_draws(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, data: np.ndarray
) -> float:
    """The least effective size of the mixture's density, over the data's nine deciles."""
    from numpyro.diagnostics import effective_sample_size

    x = np.quantile(data, np.arange(1, 10) / 10)[:, None, None, None]
    density = (weights * np.exp(-((x - means) ** 2) / (2 * variances)) / np.sqrt(variances)).sum(-1)
    return float(effective_sample_size(np.moveaxis(np.asarray(density), 0, -1)).min())


def nuts() -> float:
    """One effective draw, with the labels summed out. Warm-up and compilation are not counted."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    data = galaxies()
    data = (data - data.mean()) / data.std()

    def model() -> None:
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(6, 1 / 3)))
        variances = numpyro.sample("variances", dist.InverseGamma(2.0, 1.0).expand([6]))
        means = numpyro.sample("means", dist.Normal().expand([6]))
        numpyro.factor(
            "repulsion", jnp.linalg.slogdet(jnp.exp(-((means[:, None] - means) ** 2)))[1]
        )
        parts = dist.Normal(means, jnp.sqrt(variances)).log_prob(data[:, None]) + jnp.log(weights)
        numpyro.factor("data", jax.nn.logsumexp(parts, axis=1).sum())

    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    init, step = hmc(potential, algo="NUTS")
    advance = jax.jit(lambda s: jax.lax.scan(lambda s, _: (step(s), s.z), s, length=2000))
    warm = [advance(init(start, 1000, rng_key=jax.random.key(chain)))[0] for chain in range(4)]
    seconds = once(lambda: [advance(state) for state in warm])
    draws = jax.tree.map(
        lambda *a: np.stack(a), *(jax.vmap(constrain)(advance(s)[1]) for s in warm)
    )
    return seconds / effective_draws(draws["weights"], draws["means"], draws["variances"], data)
