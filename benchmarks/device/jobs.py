"""The main jobs, each with a check of its result against ``answers``.

A job is built from ``width``, the number of small sets that fills the device, and ``error``, a
factor on the scale that the library is given. The answer always has the right scale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

import contdpp_jax as cd
from benchmarks.common import gaussian_kernel, matern_kernel
from benchmarks.device import answers

LIMIT = 4.5
"""A statistic fails beyond this many standard errors, as a right one does 7 times in a million."""

KEY = functools.partial(jax.random.key, 0)


class Verdict(NamedTuple):
    """Whether a result is right, and how far off it is."""

    is_right: bool
    detail: str


class Job(NamedTuple):
    """A call that makes ``count`` of ``unit``, and a check that takes its result in NumPy."""

    call: Callable[[], Any]
    count: int
    unit: str
    check: Callable[[Any], Verdict]


def near_zero(*errors: np.ndarray) -> Verdict:
    """Whether each of these has a mean of 0. Rows are independent, and a row may be a chain."""
    rows = [np.reshape(error, (len(error), -1)).mean(1, float) for error in errors]
    worst = np.abs([row.mean() / row.std(ddof=1) * len(row) ** 0.5 for row in rows]).max()
    return Verdict(bool(worst < LIMIT), f"{worst:.1f} SE")


def has_law(values: np.ndarray, mean: float, variance: float) -> Verdict:
    return near_zero(values - mean, (values - mean) ** 2 - variance)


def within(tolerance: float, *errors: float) -> Verdict:
    worst = np.abs(errors).max()
    return Verdict(bool(worst < tolerance), f"{worst:.0e} off")


def _spread(x: Any, centre: float) -> Any:
    """Each point's squared distance from the centre, which repulsion raises."""
    return ((x - centre) ** 2).sum(-1)


def _law(
    rule: answers.Rule, matrix: Callable[[], np.ndarray], k: int | None
) -> Callable[[Any], Verdict]:
    """The check of sets, or of a pair of points and a mask, by their total ``_spread``."""

    def check(sets: Any) -> Verdict:
        points, mask = sets if k is None else (sets, 1)
        centre = rule.nodes.mean()
        exact = answers.moments(matrix(), _spread(rule.nodes, centre), k)
        return has_law((_spread(points.astype(float), centre) * mask).sum(-1), *exact)

    return check


def _on_square(profile: answers.Profile, k: int | None) -> Callable[[Any], Verdict]:
    rule = answers.box(0, 1)
    return _law(rule, lambda: rule.matrix(profile), k)


def _under_bell(profile: answers.Profile, k: int) -> Callable[[Any], Verdict]:
    rule = answers.bell()
    return _law(rule, lambda: rule.matrix(profile), k)


def _draws(process: Any, count: int, check: Callable[[Any], Verdict]) -> Job:
    return Job(functools.partial(process.sample, KEY(), count), count, "sets", check)


def _square_kernel(scale: Any) -> cd.Kernel:
    return cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Gaussian(scale))


def _lattices(count: int, side: int, shake: float = 0.2) -> np.ndarray:
    """Evenly spread data that no sampler made: shaken lattices, wrapped into the unit square."""
    rng = np.random.default_rng(0)
    lattice = np.indices((side, side)).reshape(2, -1).T + rng.random((count, 1, 2))
    points = (lattice + shake * rng.normal(size=lattice.shape)) / side % 1
    return points.astype(np.float32).astype(float)


def walk(width: int, error: float) -> Job:
    process = cd.KDPP(matern_kernel(2, 0.2 * error), 20)
    return _draws(process, width, _on_square(answers.matern(0.2), 20))


def traced_walk(width: int, error: float) -> Job:
    draw = jax.jit(lambda process, key: process.sample(key, width))
    call = functools.partial(draw, cd.KDPP(matern_kernel(2, 0.2 * error), 20), KEY())
    return Job(call, width, "sets", _on_square(answers.matern(0.2), 20))


def spectral(width: int, error: float) -> Job:
    process = cd.KDPP(cd.spectral(gaussian_kernel(2, 0.5 * error)), 20)
    return _draws(process, width, _under_bell(answers.gaussian(0.5), 20))


def nystrom(width: int, error: float) -> Job:
    process = cd.KDPP(cd.nystrom(KEY(), _square_kernel(0.2 * error), 256), 20)
    return _draws(process, width, _on_square(answers.gaussian(0.2), 20))


def rff(width: int, error: float) -> Job:
    """Random features are far from the true kernel, so the draws are held to their own."""
    rule = answers.bell()

    def spectrum(scale: float) -> cd.Spectrum:
        return cd.rff(KEY(), gaussian_kernel(2, scale), 128)

    def matrix() -> np.ndarray:
        own = np.asarray(spectrum(0.5).matrix(rule.nodes, rule.nodes), float)
        return answers.box(-4, 4).weighted(own)

    return _draws(cd.KDPP(spectrum(0.5 * error), 10), width, _law(rule, matrix, 10))


def traced_draw(width: int, error: float) -> Job:
    draw = jax.jit(lambda scale, key: cd.KDPP(gaussian_kernel(2, scale), 5).sample(key, width))
    call = functools.partial(draw, 1.0 * error, KEY())
    return Job(call, width, "sets", _under_bell(answers.gaussian(1.0), 5))


def _chains(sampler: Any, count: int) -> cd.Chains:
    return cd.run_chains(KEY(), sampler, num_chains=count, num_draws=8, burn_in=24)


def gibbs(width: int, error: float) -> Job:
    sampler, count = cd.Gibbs(matern_kernel(2, 0.2 * error), 20), width // 2
    check = _on_square(answers.matern(0.2), 20)
    return Job(lambda: _chains(sampler, count).points, 32 * count, "sweeps", check)


def birth_death(width: int, error: float) -> Job:
    kernel, count = matern_kernel(2, 0.2 * error), width // 2
    sampler = cd.BirthDeath(cd.Kernel(kernel.quality, kernel.similarity, np.log(20)), 32)

    def call() -> tuple[Array, Array]:
        chains = _chains(sampler, count)
        return chains.points, chains.mask

    check = _on_square(lambda r: 20 * answers.matern(0.2)(r), None)
    return Job(call, 32 * count, "sweeps", check)


def score(width: int, error: float) -> Job:
    """The mean log density of many sets, and its derivative in a Matérn's scale."""
    sets = _lattices(width, 3)

    @jax.jit
    @jax.value_and_grad
    def step(scale: Array, sets: Array) -> Array:
        return cd.KDPP(matern_kernel(2, scale), 9).log_prob(sets).mean()

    def exact(scale: float) -> float:
        values = np.linalg.eigvalsh(answers.box(0, 1).matrix(answers.matern(scale)))
        below = answers.log_normalizer(values, 9) + np.log(np.arange(1, 10)).sum()
        return answers.mean_log_det(sets, answers.matern(scale)) - below

    def check(found: Any) -> Verdict:
        return within(0.01, found[0] - exact(0.3), found[1] / answers.slope(exact, 0.3) - 1)

    return Job(functools.partial(step, 0.3 * error, jnp.asarray(sets)), width, "sets", check)


def expectation(width: int, error: float) -> Job:
    """Means over draws, and their derivatives. Independent repeats give their standard errors."""
    repeats, rule = 64, answers.box(0, 1)

    @jax.value_and_grad
    def step(scale: Array, key: Array) -> Array:
        process = cd.KDPP(matern_kernel(2, scale), 10)
        return cd.expectation(key, lambda x: _spread(x, 0.5).sum(), process, width // repeats)

    def exact(scale: float) -> float:
        return answers.moments(rule.matrix(answers.matern(scale)), _spread(rule.nodes, 0.5), 10)[0]

    def check(found: Any) -> Verdict:
        return near_zero(found[0] - exact(0.3), found[1] - answers.slope(exact, 0.3))

    steps = jax.jit(jax.vmap(step, (None, 0)))
    call = functools.partial(steps, 0.3 * error, jax.random.split(KEY(), repeats))
    return Job(call, width, "sets", check)


def fit(width: int, error: float) -> Job:
    sets = _lattices(4096, 3)

    def call() -> Array:
        return cd.fit(_square_kernel(0.15), sets, "kdpp").kernel.similarity.scale

    def loss(scale: float) -> float:
        axis = np.linalg.eigvalsh(answers.box(0, 1, dim=1).matrix(answers.gaussian(scale)))
        below = answers.log_normalizer(np.outer(axis, axis).ravel(), 9)
        return below - answers.mean_log_det(sets, answers.gaussian(scale))

    def check(scale: Any) -> Verdict:
        return within(0.005, scale / optimize.minimize_scalar(loss, bounds=(0.03, 0.4)).x - 1)

    return Job(call, 1, "fit of 4,096 sets", check)


def finite_select(width: int, error: float) -> Job:
    items = np.random.default_rng(0).standard_normal((100_000, 128), np.float32)

    def check(chosen: np.ndarray) -> Verdict:
        return within(1e-4, answers.greedy_shortfall(items, chosen, answers.gaussian(11.0)))

    similarity = cd.similarity.Gaussian(11.0 * error)
    call = functools.partial(cd.finite.select, jnp.asarray(items), 100, similarity)
    return Job(call, 1, "choice of 100 rows", check)


def finite_sample(width: int, error: float) -> Job:
    rng = np.random.default_rng(0)
    rule = answers.Rule(rng.standard_normal((2000, 8)), rng.exponential(size=2000))
    law = _law(rule, lambda: rule.matrix(answers.gaussian(2.0)), 20)
    similarity = cd.similarity.Gaussian(2.0 * error)
    items, weights = map(jnp.asarray, rule)
    call = functools.partial(cd.finite.sample, KEY(), items, 20, similarity, weights, width)
    return Job(call, width, "sets", lambda chosen: law(rule.nodes[chosen]))


def rerank(width: int, error: float) -> Job:
    rng = np.random.default_rng(0)
    items = rng.standard_normal((max(width // 16, 2), 200, 384), np.float32) + np.float32(0.3)
    mask = np.arange(200) < rng.integers(100, 201, (len(items), 1))

    def cosine(distances: np.ndarray) -> np.ndarray:  # Between unit vectors.
        return 1 - distances**2 / 2

    def check(chosen: np.ndarray) -> Verdict:
        units = items[:8] / np.linalg.norm(items[:8], axis=-1, keepdims=True)
        lists = zip(units, mask, chosen, strict=False)
        return within(1e-4, max(answers.greedy_shortfall(x[m], c, cosine) for x, m, c in lists))

    @jax.jit
    def call(items: jax.Array, mask: jax.Array) -> jax.Array:
        return cd.finite.select(items + (error - 1), 10, cd.similarity.Cosine(), mask=mask)

    return Job(functools.partial(call, *jax.device_put((items, mask))), len(items), "lists", check)


def _patterns(intensity: float, alpha: float, error: float, count: int, cells: int) -> Job:
    """Draws of ``Gauss``, checked by their counts in a grid with ``cells`` cells on a side."""
    window = cd.spatial.Window.box([0, 0], [1, 1])
    process = cd.spatial.Process(cd.spatial.Gauss(intensity, alpha * error), window)

    def check(sets: cd.PointSet) -> Verdict:
        patterns = (points[mask] for points, mask in zip(*sets, strict=True))
        counts = np.array([np.histogram2d(*x.T, cells, [[0, 1]] * 2)[0] for x in patterns])
        variance = answers.count_variance(intensity, alpha, 1 / cells)
        return has_law(counts, intensity / cells**2, variance)

    return Job(functools.partial(process.sample, KEY(), count), count, "patterns", check)


def small_patterns(width: int, error: float) -> Job:
    return _patterns(100, 0.05, error, width // 16, 12)


def large_patterns(width: int, error: float) -> Job:
    return _patterns(10_000, 0.005, error, max(width // 128, 32), 50)


def spatial_fit(width: int, error: float) -> Job:
    """The likelihood must be the true one, and as high as any nearby."""
    points, window = _lattices(1, 20, 0.5)[0], cd.spatial.Window.box([0, 0], [1, 1])

    def call() -> tuple[float, ...]:
        found = cd.spatial.fit(points, window)
        return found.log_likelihood, found.parameters["intensity"], found.parameters["alpha"]

    def check(found: Any) -> Verdict:
        def loss(logs: np.ndarray) -> float:
            return -answers.spatial_log_likelihood(points, *np.exp(logs) * found[1:])

        start = {"initial_simplex": [[0, 0], [-0.02, 0], [0, -0.02]], "maxfev": 20}
        best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options=start).fun
        return within(0.1, found[0] + loss(np.zeros(2)), found[0] + best)

    return Job(call, 1, "fit of 400 points", check)


def mixture(width: int, error: float) -> Job:
    """Two components on so few rows that every labelling can be summed."""
    data, count = np.random.default_rng(0).normal(size=12), width // 8
    data = (data - data.mean()) / data.std()
    model = cd.RepulsiveMixture(2, error**2)

    def call() -> Array:
        return model.fit(KEY(), data, num_chains=count, num_draws=64, burn_in=64, thin=3).means

    def check(means: np.ndarray) -> Verdict:
        return has_law(np.ptp(means[..., 0], axis=-1), *answers.mixture_gap(data, 1.0))

    return Job(call, 256 * count, "sweeps", check)


def ensemble(width: int, error: float) -> Job:
    """Σ x² is χ² with n + β n (n - 1) / 2 degrees of freedom. The error is put on β."""
    freedom = 100 + 100 * 99

    def check(x: np.ndarray) -> Verdict:
        return has_law((x.astype(float) ** 2).sum((1, 2)), freedom, 2 * freedom)

    return _draws(cd.ensembles.Hermite(100, 2.0 * error), width, check)


# Those that take longest to compile come first.
JOBS: dict[str, Callable[[int, float], Job]] = {
    job.__name__: job
    for job in (
        *(score, expectation, traced_draw, spatial_fit, fit, nystrom, rff, mixture),
        *(walk, traced_walk, spectral, gibbs, birth_death, finite_sample, finite_select),
        *(rerank, small_patterns, large_patterns, ensemble),
    )
}
