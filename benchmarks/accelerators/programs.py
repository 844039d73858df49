"""The programs to compile, each a function and its arguments. All are in float32."""

from collections.abc import Callable
from typing import Any

import jax

import contdpp_jax as cd
from benchmarks.common import gaussian_kernel, matern_kernel

Program = tuple[Callable, tuple]
AT_ONCE = 4096


def _draws(process: Any, count: int = AT_ONCE) -> Program:
    return lambda process, key: process.sample(key, count), (process, jax.random.key(0))


def _ten_steps(sampler: Any) -> Program:
    def run(sampler: Any, key: jax.Array) -> jax.Array:
        return cd.run_chains(key, sampler, num_chains=AT_ONCE, num_draws=10).points

    return run, (sampler, jax.random.key(0))


def _birth_death() -> Program:
    kernel = matern_kernel(2, 0.1)
    return _ten_steps(cd.BirthDeath(cd.Kernel(kernel.quality, kernel.similarity, 2.5), 32))


def _stationary() -> Program:
    window = cd.spatial.Window.box([0, 0], [1, 1])
    return _draws(cd.spatial.Process(cd.spatial.Gauss(100, 0.05), window), 256)


def _sweep() -> Program:
    window = cd.spatial.Window.box([0, 0], [1, 1])
    return _draws(cd.spatial.Process(cd.spatial.Gauss(10_000, 0.005), window), 16)


def _traced_draws() -> Program:
    def draw(scale: jax.Array, key: jax.Array) -> jax.Array:
        return cd.KDPP(gaussian_kernel(2, scale), 5).sample(key, AT_ONCE)

    return draw, (jax.numpy.float32(2.0), jax.random.key(0))


def _traced_scores() -> Program:
    def score(scale: jax.Array, x: jax.Array) -> jax.Array:
        return cd.KDPP(gaussian_kernel(2, scale), 5).log_prob(x)

    sets = jax.random.normal(jax.random.key(0), (AT_ONCE, 5, 2))
    return jax.vmap(jax.value_and_grad(score)), (jax.numpy.geomspace(0.02, 20, AT_ONCE), sets)


def _rows() -> Program:
    def draw(items: jax.Array, weights: jax.Array, key: jax.Array) -> jax.Array:
        return cd.finite.sample(key, items, 20, cd.similarity.Gaussian(2.0), weights, AT_ONCE)

    key = jax.random.key(0)
    return draw, (jax.random.normal(key, (10_000, 8)), jax.numpy.ones(10_000), key)


def _greedy() -> Program:
    items = jax.random.normal(jax.random.key(0), (100_000, 128))
    return lambda items: cd.finite.select(items, 100, cd.similarity.Gaussian(11.0)), (items,)


def _ensemble_gradient() -> Program:
    def total(ensemble: Any, key: jax.Array) -> jax.Array:
        x = ensemble.sample(key, AT_ONCE)
        return x.sum() + ensemble.log_prob(x).sum()

    return jax.grad(total), (cd.ensembles.Jacobi(100, 2.0, 3.0), jax.random.key(0))


def _integration() -> Program:
    def weights(ensemble: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = ensemble.sample(key, 256)
        return ensemble.weights(x, "interpolation"), ensemble.log_prob(x)

    return weights, (cd.ensembles.MultivariateJacobi(100, [1, 1], [1, 1]), jax.random.key(0))


PROGRAMS: dict[str, Callable[[], Program]] = {
    "walk": lambda: _draws(cd.KDPP(matern_kernel(2, 0.2), 20)),
    "spectral": lambda: _draws(cd.KDPP(cd.spectral(gaussian_kernel(2, 0.5)), 20)),
    "nystrom": lambda: _draws(
        cd.KDPP(cd.nystrom(jax.random.key(0), gaussian_kernel(2, 0.5), 256), 20)
    ),
    "gibbs": lambda: _ten_steps(cd.Gibbs(matern_kernel(2, 0.2), 20)),
    "birth_death": _birth_death,
    "stationary": _stationary,
    "sweep": _sweep,
    "traced_draws": _traced_draws,
    "traced_scores": _traced_scores,
    "rows": _rows,
    "greedy": _greedy,
    "hermite": lambda: _draws(cd.ensembles.Hermite(100)),
    "circular": lambda: _draws(cd.ensembles.Circular(100)),
    "jacobi_gradient": _ensemble_gradient,
    "ginibre": lambda: _draws(cd.ensembles.Ginibre(100), 256),
    "spherical": lambda: _draws(cd.ensembles.Spherical(100), 256),
    "integration": _integration,
}

# These are compiled and not counted. They hold a loop of JAX's own, whose turns cannot be seen.
UNCOUNTED = {"jacobi_gradient"}
