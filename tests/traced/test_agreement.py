"""Every public call that a model can hold gives the eager answer when its scale is traced."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.tables import cases

Q, S = cd.quality, cd.similarity
KEY, DRAWS = jax.random.key(0), 2000
TILTED = np.array([[1.0, 0.6], [0.6, 2.0]], np.float32)


def gaussian(dim, scale):
    return cd.Kernel(Q.Gaussian(np.zeros(dim), 1.0), S.Gaussian(scale), 1.5 - 0.57 * (dim - 1))


# Each kernel is a function of one scale, with a narrow value of it and a wide one.
KERNELS = {
    "gaussian": (lambda s: gaussian(2, s), 0.03, 5.0),
    "axes": (lambda s: gaussian(3, s * np.array([1, 2, 10], np.float32)), 0.2, 2.0),
    "covariances": (
        lambda s: cd.Kernel(
            Q.Gaussian.from_cov([0, 0], TILTED),
            S.Gaussian.from_cov(s * s * TILTED[::-1, ::-1]),
            1.0,
        ),
        0.2,
        5.0,
    ),
    "64 axes": (lambda s: gaussian(64, s), 2.0, 20.0),
    "box": (lambda s: cd.Kernel(Q.Uniform([-1, -1], 1.0), S.Gaussian(s), 1.0), 0.2, 4.0),
    "heavy tails": (lambda s: cd.Kernel(Q.Laplacian(0.0, 1.0), S.Cauchy(s), 2.0), 0.3, 2.0),
    "matern": (lambda s: cd.Kernel(Q.Uniform([-1, -1], 1.0), S.Matern(s), 1.0), 0.1, 1.0),
}


def points(kernel, count, first=0):
    return np.random.default_rng(0).uniform(-1, 1, (8, kernel.dim))[first : first + count]


def fixed(kernel):
    return cd.KDPP(kernel, 5)


def free(kernel):
    return cd.DPP(kernel, 32)


def given(process):
    return process.condition(points(process.kernel, 2, 6))


def log_intensity(process):
    return jnp.log(process.intensity(points(process.kernel, 2))).mean()


def forest(scale):
    model = cd.spatial.Gauss(5.0, scale / 4.2)
    return cd.spatial.Process(model, cd.spatial.Window.box([-1, -1], [1, 1]))


def on_window(call):
    return lambda kernel: call(forest(kernel.similarity.scale), points(kernel, 6))


def chain(sampler):
    return cd.run_chains(KEY, sampler, num_chains=DRAWS, num_draws=1, burn_in=3).state


SCORES = {
    "KDPP.log_prob": lambda kernel: fixed(kernel).log_prob(points(kernel, 5)),
    "KDPP.intensity": lambda kernel: log_intensity(fixed(kernel)),
    "KDPP.condition": lambda kernel: given(fixed(kernel)).log_prob(points(kernel, 3)),
    "DPP.log_prob": lambda kernel: free(kernel).log_prob(points(kernel, 4)),
    "DPP.intensity": lambda kernel: log_intensity(free(kernel)),
    "DPP.expected_size": lambda kernel: free(kernel).expected_size(),
    "DPP.condition": lambda kernel: given(free(kernel)).expected_size(),
    "with_expected_size": lambda kernel: (
        cd.DPP.with_expected_size(kernel, 4.0).kernel.log_amplitude
    ),
    "log_likelihood": lambda kernel: cd.log_likelihood(kernel, points(kernel, 4)),
    "log_likelihood, kdpp": lambda kernel: cd.log_likelihood(kernel, points(kernel, 5), "kdpp"),
    "spatial.log_prob": on_window(lambda process, x: process.log_prob(x)),
    "spatial.intensity": on_window(
        lambda process, x: process.intensity(x).sum() + process.expected_size()
    ),
}
SETS = {
    "KDPP.sample": lambda kernel: (fixed(kernel).sample(KEY, DRAWS), True),
    "KDPP.condition.sample": lambda kernel: (given(fixed(kernel)).sample(KEY, DRAWS), True),
    "DPP.sample": lambda kernel: free(kernel).sample(KEY, DRAWS),
    "Gibbs": lambda kernel: chain(cd.Gibbs(kernel, 5)),
    "BirthDeath": lambda kernel: chain(cd.BirthDeath(kernel, 32)),
    "Metropolis": lambda kernel: chain(cd.Metropolis(kernel, fixed(kernel))),
    "spatial.sample": on_window(lambda process, x: process.sample(KEY, DRAWS)),
}

# The call, the kernel, how the scales are mapped, and whether either side is an estimate.
TABLE = [
    ("KDPP.log_prob", "covariances", "scan", False),
    ("KDPP.log_prob", "64 axes", "vmap", False),
    ("KDPP.log_prob", "box", "vmap", False),
    ("KDPP.log_prob", "heavy tails", "scan", False),
    ("KDPP.intensity", "axes", "vmap", False),
    ("KDPP.intensity", "box", "scan", True),
    ("KDPP.condition", "gaussian", "vmap", True),
    ("DPP.log_prob", "axes", "scan", False),
    ("DPP.intensity", "covariances", "scan", False),
    ("DPP.expected_size", "gaussian", "vmap", False),
    ("DPP.expected_size", "matern", "scan", False),
    ("DPP.condition", "box", "scan", True),
    ("with_expected_size", "64 axes", "scan", False),
    ("with_expected_size", "matern", "vmap", False),
    ("log_likelihood", "matern", "vmap", False),
    ("log_likelihood, kdpp", "gaussian", "scan", False),
    ("spatial.log_prob", "matern", "vmap", False),
    ("spatial.intensity", "matern", "scan", False),
    ("KDPP.sample", "covariances", "scan", True),
    ("KDPP.sample", "64 axes", "vmap", True),
    ("KDPP.sample", "box", "vmap", True),
    ("KDPP.condition.sample", "gaussian", "scan", True),
    ("DPP.sample", "axes", "vmap", True),
    ("Gibbs", "axes", "vmap", True),
    ("BirthDeath", "matern", "scan", True),
    ("Metropolis", "matern", "scan", True),
    ("spatial.sample", "matern", "vmap", True),
    ("expectation", "gaussian", "scan", True),
]
COMPUTED, ESTIMATED = 0.01, 0.05  # The second is 4.5 times the usual error of an estimate.


def statistics(sets):
    """For each set, its size, its spread and how much its points crowd together."""
    x, mask = sets
    weights = jnp.broadcast_to(mask, x.shape[:-1]).astype(x.dtype)
    near = jnp.exp(-((x[:, :, None] - x[:, None]) ** 2).mean(-1) * 8)
    crowding = jnp.einsum("si,sij,sj->s", weights, near, weights) - weights.sum(1)
    return jnp.stack([weights.sum(1), (weights * (x * x).sum(-1)).sum(1), crowding])


def means_agree(found, wanted):
    """For each scale, whether all its statistics have the same mean on both sides."""
    errors = np.sqrt((found.var(-1, ddof=1) + wanted.var(-1, ddof=1)) / found.shape[-1])
    return (np.abs(found.mean(-1) - wanted.mean(-1)) <= oracles.LIMIT * errors).all(-1)


def with_slope(build, call):
    return lambda scale: jnp.stack(
        jax.value_and_grad(lambda t: call(build(scale * jnp.exp(t))))(0.0)
    )


def repeated_expectations(build):
    def one(scale, key):
        return with_slope(build, lambda kernel: cd.expectation(key, jnp.var, fixed(kernel), 200))(
            scale
        )

    return one


@pytest.mark.parametrize(
    ("call", "name", "mapping", "is_estimated"),
    cases(TABLE, lambda *row: row[:2] == ("DPP.expected_size", "gaussian")),
)
def test_a_traced_call_gives_the_eager_answer(call, name, mapping, is_estimated):
    build, *scales = KERNELS[name]
    scales = np.array(scales, np.float32)

    def traced(function):
        return jax.jit(
            jax.vmap(function) if mapping == "vmap" else lambda s: jax.lax.map(function, s)
        )

    def eager(function):
        with warnings.catch_warnings(action="ignore", category=cd.ConvergenceWarning):
            return np.array([function(scale) for scale in scales])

    if call in SCORES:
        function = with_slope(build, SCORES[call])
        found, wanted = traced(function)(scales), eager(function)
        tolerance = ESTIMATED if is_estimated else COMPUTED
        np.testing.assert_allclose(found[:, 0], wanted[:, 0], atol=tolerance)
        np.testing.assert_allclose(found[:, 1], wanted[:, 1], atol=tolerance, rtol=tolerance)
        if call != "spatial.intensity":  # No scale changes that.
            assert np.abs(found - wanted[::-1]).max(1).min() > tolerance
        return
    if call in SETS:

        def function(scale):
            return statistics(SETS[call](build(scale)))

        found, wanted = np.asarray(traced(function)(scales)), eager(function)
    else:
        one, keys = repeated_expectations(build), jax.random.split(KEY, 20)
        found = np.asarray(traced(lambda s: jax.vmap(one, (None, 0), 1)(s, keys))(scales))
        wanted = eager(lambda s: np.transpose([one(s, key) for key in keys]))
    assert means_agree(found, wanted).all()
    assert not means_agree(found, wanted[::-1]).any(), "the two scales cannot be told apart"


def test_the_table_has_every_call_and_kernel():
    assert {row[0] for row in TABLE} == {*SCORES, *SETS, "expectation"}
    assert {row[1] for row in TABLE} == set(KERNELS)
