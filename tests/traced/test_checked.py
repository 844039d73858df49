"""``checked`` raises the eager call's own message, and unchecked code does not pay for it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import make_kernel
from tests.tables import cases

Q, S = cd.quality, cd.similarity
KEY, X = jax.random.key(0), np.array([[0.2], [0.7]], np.float32)


def entry(scale):
    return make_kernel("Uniform", "Matern", scale=scale).matrix(X, X)[0, 1]


def covariance(coupling):
    cov = jnp.eye(2) + coupling * (1 - jnp.eye(2))
    return Q.Gaussian.from_cov([0, 0], cov).log_value(jnp.ones(2))


def short(scale, log_amplitude=0.0):
    return cd.spectral(make_kernel(scale=scale, log_amplitude=log_amplitude), 12)


def walk(kernel, k=3):
    return cd.KDPP(kernel, k, route="walk")


def weighted(bound):
    return cd.Kernel(Q.Weighted(Q.Uniform(0.0, 1.0), lambda x: x[0], bound), S.Matern(0.1))


def forest(alpha):
    return cd.spatial.Process(cd.spatial.Gauss(2.0, alpha), cd.spatial.Window.box(0, 1))


def pair(x):
    return jnp.stack([x, 0.25 + 0 * x])[:, None]


def gibbs(**options):
    return cd.Gibbs(make_kernel("Uniform"), 2, **options)


# A function of one number, a value at which it works, and one at which it does not.
CASES = {
    "scale": (entry, 0.5, -1.0),
    "nan": (entry, 0.5, np.nan),
    "covariance": (covariance, 0.5, 2.0),
    "box": (lambda high: Q.Uniform(0.0, high).log_mass(), 1.0, -1.0),
    "far": (lambda loc: Q.Gaussian(jnp.asarray(loc), 1.0).log_value(jnp.zeros(1)), 1.0, 1e7),
    "tolerance": (lambda s: cd.KDPP(short(s), 3, tolerance=0.01).log_normalizer(), 1.0, 0.125),
    "rank": (
        lambda s: cd.KDPP(cd.spectral(make_kernel("Uniform", scale=s), 12), 8).log_normalizer(),
        0.5,
        50.0,
    ),
    "marginal": (lambda a: cd.DPP.from_marginal(short(1.0, a)).expected_size(), -1.0, 2.0),
    "given": (lambda x: cd.KDPP(short(1.0), 3).condition(pair(x)).log_normalizer(), 1.0, 0.25),
    "overflow": (lambda a: cd.DPP(short(1.0, a), 2).sample(KEY, 4).points, -9.0, 5.0),
    "bound": (lambda bound: walk(weighted(bound)).sample(KEY), 1.0, 0.5),
    "too wide": (
        lambda s: walk(make_kernel("Uniform", scale=s)).log_normalizer(num_samples=64),
        0.5,
        1e3,
    ),
    "outside": (lambda x: cd.log_likelihood(make_kernel("Uniform"), pair(x)), 1.0, 3.0),
    "singular": (
        lambda s: cd.log_likelihood(make_kernel("Uniform", "Cauchy", scale=s), X),
        0.5,
        2e3,
    ),
    "start": (lambda x: gibbs().init(pair(x)).position, 1.0, 0.25),
    "tilt": (
        lambda a: (
            cd.run_chains(KEY, gibbs(tilt=lambda i, x: jnp.sqrt(a) * x[0]), num_draws=2).points
        ),
        1.0,
        -1.0,
    ),
    "alpha": (lambda alpha: forest(alpha).expected_size(), 0.1, 1.0),
    "window": (lambda x: forest(0.1).log_prob(pair(x)), 0.5, 2.0),
    "finite": (lambda a: cd.finite.sample_dpp(KEY, jnp.eye(2) + a * (1 - jnp.eye(2))), 0.5, 2.0),
}
USUAL = "scale", "nan", "covariance", "box", "far", "tolerance", "start", "alpha"


def message_of(function, *arguments):
    """Numbers are cut to three digits, since the two calls may round differently."""
    with pytest.raises(ValueError) as caught:
        function(*arguments)
    return re.sub(r"(\.\d{3})\d+", r"\1", str(caught.value))


@pytest.mark.parametrize("name", cases([(name,) for name in CASES], USUAL.__contains__))
def test_the_eager_message_from_a_step_that_has_already_run(name):
    function, good, bad = CASES[name]
    good, bad, step = np.float32(good), np.float32(bad), jax.jit(function)
    unchecked = step(good)
    assert message_of(cd.checked(step), bad) == message_of(function, bad)
    np.testing.assert_allclose(cd.checked(step)(good), unchecked, rtol=1e-4)
    step(bad)
    assert "callback" not in step.lower(good).as_text()


def descend(scales):
    """A NaN from the second step would also reach the checks of the third."""
    return jax.lax.scan(lambda total, s: (entry(s + 0 * total), None), 0.0, scales)[0]


@pytest.mark.parametrize(
    "function",
    [
        jax.vmap(entry),
        jax.jit(jax.vmap(jax.vmap(jax.grad(entry)), 1)),
        jax.jit(jax.grad(lambda scales: jax.lax.map(jax.checkpoint(entry), scales).sum())),
        descend,
    ],
    ids=["vmap", "vmap-vmap-grad", "grad-scan-checkpoint", "scan"],
)
def test_the_first_cause_is_found_under_any_transformation(function, request):
    scales = jnp.array([0.5, -2.0, 0.25])
    scales = scales[None] if "vmap-vmap" in request.node.name else scales
    assert message_of(cd.checked(function), scales) == message_of(entry, -2.0)
    assert np.isfinite(cd.checked(function)(jnp.abs(scales))).all()


def test_checked_inside_a_transformation():
    with pytest.raises(ValueError, match="scale must be positive"):
        jax.vmap(cd.checked(entry))(jnp.array([0.5, -2.0]))
    with pytest.raises(Exception, match="scale must be positive"):
        jax.jit(cd.checked(entry))(-2.0).block_until_ready()


@pytest.mark.exhaustive
def test_a_method_that_a_lane_does_not_take_raises_nothing():
    """At the narrow scale the spectrum is NaN, and at the wide one the walk would collapse."""

    def step(scale):
        process = cd.KDPP(make_kernel("Uniform", scale=scale), 5)
        return process.log_prob(process.sample(KEY))

    assert np.isfinite(cd.checked(jax.jit(jax.vmap(step)))(jnp.array([0.002, 2.5]))).all()


@pytest.mark.exhaustive
def test_a_gradient_that_would_be_nan_says_why():
    def spread(scale):
        return cd.KDPP(cd.spectral(make_kernel(scale=scale), 8, exact=True), 3).sample(KEY).var()

    assert message_of(cd.checked(jax.jit(jax.grad(spread))), 0.7) == message_of(
        jax.grad(spread), 0.7
    )


def test_with_no_cpu_device_a_failure_says_what_to_set(monkeypatch):
    """JAX looks for one to run each callback on, and ``JAX_PLATFORMS=cuda`` leaves it none."""

    def local_devices(process_index=None, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return usual(process_index, backend)

    usual = jax.local_devices
    monkeypatch.setattr("jax._src.xla_bridge.local_devices", local_devices)
    scale = cd.checked(jax.jit(lambda s: cd.similarity.Gaussian(s).scale))
    assert scale(2.0) == 2
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        scale(-1.0)
