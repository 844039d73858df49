"""JAX as people use it: large batches, other devices, closures, and values that a trace hides."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import contdpp_jax as cd
from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.numerics import determinants, linalg
from contdpp_jax.plumbing import checks, devices
from contdpp_jax.plumbing.traced import point_like, trace_call
from tests import oracles
from tests.models import MODELS
from tests.oracles import make_kernel

KEY = jax.random.key(0)


@pytest.mark.optimised
def test_a_coarse_rank_under_jit_is_nan_if_a_tolerance_was_stated(dtype):
    def draw(scale, tolerance):
        return cd.KDPP(cd.spectral(make_kernel(dim=2, scale=scale), 32), 5, tolerance).sample(
            KEY, 4
        )

    assert np.isnan(jax.jit(draw, static_argnums=1)(0.1, 0.01)).all()
    points = jax.jit(lambda s: cd.KDPP(make_kernel(dim=2, scale=s), 5).sample(KEY, 2000))(0.1)
    squares = ((np.asarray(points) - 0.25) ** 2).mean((1, 2))
    exact = np.asarray(cd.KDPP(make_kernel(dim=2, scale=0.1), 5).sample(jax.random.key(1), 20000))
    assert abs(squares.mean() - exact.var()) < oracles.LIMIT * squares.std() / 1800**0.5


class Pull:
    centre = -3.0

    def __call__(self, i, x):
        return -2 * (x[0] - self.centre) ** 2


@pytest.mark.parametrize("kind", ["attribute", "closure"])
def test_a_changed_tilt_gives_the_current_law(kind, dtype):
    pull = Pull()
    tilt = pull if kind == "attribute" else lambda i, x: pull(i, x)
    sampler = cd.Gibbs(
        cd.Kernel(cd.quality.Uniform(-6.0, 6.0), cd.similarity.Gaussian(1.0)), 1, tilt=tilt
    )
    for pull.centre in (-3.0, 3.0):
        points = cd.run_chains(KEY, sampler, num_chains=32, num_draws=32, burn_in=8).points
        oracles.assert_law(points[..., 0], pull.centre, 0.25)


def test_a_changed_profile_gives_the_current_spectrum(dtype):
    state = {"width": 1.0}

    class Bell(cd.similarity.SeparableSimilarity):
        def profile(self, r):
            return jnp.exp(-((r / state["width"]) ** 2) / 2)

    kernel = cd.Kernel(cd.quality.Uniform(-0.5, 1.5), Bell(0.25))
    for state["width"] in (1.0, 2.0):
        same = make_kernel("Uniform", scale=0.25 * state["width"])
        np.testing.assert_allclose(
            kernel.matrix([0.0], [0.3]), same.matrix([0.0], [0.3]), rtol=1e-5
        )
        found, exact = (cd.spectral(k, 3).log_eigenvalues for k in (kernel, same))
        np.testing.assert_allclose(found, exact, atol=1e-4)


def program_of(function):
    return trace_call(function, "f", point_like(2)).program


def test_programs_are_equal_only_if_they_compute_the_same():
    def family(shift=1.0, table=(1.0, 2.0), power=2, flip=False, activation=jax.nn.relu):
        @jax.jit
        def inner(x):
            return x * np.array(table, np.float32) + shift

        def function(x):
            a, b = activation(inner(x))
            return (b - a if flip else a - b) ** power

        return program_of(function)

    assert family() == family() and hash(family()) == hash(family())
    changes = {"shift": 1 + 1e-6, "table": (1, 3), "power": 3, "flip": True}
    for name, value in {**changes, "activation": jax.nn.softplus}.items():
        assert family(**{name: value}) != family(), name


def test_a_changed_optimiser_takes_the_current_step():
    rate = {"now": 0.0}
    optimizer = optax.scale_by_schedule(lambda _: -rate["now"])
    scales = [
        cd.fit(
            make_kernel(), [0.0, 1.0], "kdpp", "similarity.scale", optimizer, max_steps=1
        ).kernel.similarity.scale
        for rate["now"] in (0.0, 0.1)
    ]
    assert scales[0] == pytest.approx(0.5) and abs(scales[1] - 0.5) > 1e-3


class Bell(cd.quality.Quality):
    """q² is exp(-|x|²). It is right if ``spread`` is √½, ``offset`` 0 and ``error`` 0."""

    spread: float = 0.5**0.5
    offset: float = 0.0
    error: float = 0.0
    dim = 2

    def log_value(self, x):
        return -(x**2).sum(-1) / 2

    def sample(self, key, shape=()):
        return self.offset + self.spread * jax.random.normal(key, (*shape, 2))

    def log_mass(self):
        return np.log(np.pi).item() + self.error


@pytest.mark.parametrize(
    "fault, message",
    [
        ({"spread": 1.0}, "sample disagrees"),
        ({"spread": 0.6}, "sample disagrees"),
        ({"offset": 0.2}, "sample disagrees"),
        ({"error": 0.5}, "log_mass disagrees"),
    ],
)
def test_a_quality_whose_methods_disagree_is_refused(fault, message, dtype):
    def uses(quality):
        kernel = cd.Kernel(quality, cd.similarity.Gaussian(0.5))
        return [
            lambda: cd.KDPP(kernel, 3),
            lambda: cd.Gibbs(kernel, 3),
            lambda: cd.BirthDeath(kernel, 8),
        ]

    for right, wrong in zip(uses(Bell()), uses(Bell(**fault)), strict=True):
        assert right().kernel.dim == 2
        with pytest.raises(ValueError, match=message):
            wrong()


def test_a_fit_says_which_reading_its_kernel_has(dtype):
    truth = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.015), np.log(20))
    patterns = cd.DPP.from_marginal(truth).sample(KEY, 8)
    found = cd.fit(truth, patterns, "marginal", "log_amplitude", progress=False)
    assert "marginal kernel K, not L" in found.summary() and "from_marginal" in found.summary()
    assert found.process().expected_size() == pytest.approx(
        np.mean(patterns.mask.sum(1).tolist()), rel=0.01
    )
    assert cd.DPP(found.kernel).expected_size() < 0.8 * found.process().expected_size()


def test_chains_that_have_not_mixed_warn(dtype):
    def wells(i, x):
        return -50 * (abs(x[0]) - 3) ** 2

    kernel = cd.Kernel(cd.quality.Uniform(-4.0, 4.0), cd.similarity.Gaussian(1.0))
    starts = np.array([-3.0, -3.0, 3.0, 3.0]).reshape(4, 1, 1)
    stuck = cd.Gibbs(kernel, 1, "resample", lambda i, x: 1e6 * wells(i, x))
    with pytest.warns(cd.ConvergenceWarning, match="R-hat"):
        cd.run_chains(KEY, stuck, initial=starts)
    with warnings.catch_warnings(action="error", category=cd.ConvergenceWarning):
        for key in jax.random.split(KEY, 10):
            cd.run_chains(key, cd.Gibbs(kernel, 1, tilt=wells), initial=starts)


def test_the_likelihoods_program_does_not_grow_with_the_patterns(dtype):
    def value(scale, patterns):
        return cd.log_likelihood(make_kernel(scale=scale), patterns, "kdpp")

    def length(count, wrap=lambda x: x):
        patterns = wrap(jnp.zeros((count, 3, 1)))
        return jax.jit(value).lower(0.5, patterns).as_text().count("stablehlo.")

    assert length(500) <= length(120) + 10
    assert length(500, list) < length(120, list) + 2 * 380
    stack = np.random.default_rng(0).random((120, 3, 1)) / 2 + np.array([[-1], [0], [1]])
    for constant in (stack, jnp.asarray(stack)):
        found = jax.jit(lambda scale, x=constant: value(scale, x))(0.5)
        assert found == oracles.approx(value(0.5, stack), rel=1e-4)


@pytest.mark.parametrize("route", ["spectrum", "walk"])
def test_a_gradients_memory_does_not_grow_with_the_sets(route, dtype):
    def total(scale, x):
        kernel = make_kernel(dim=2, scale=scale)
        return (
            cd.KDPP(cd.spectral(kernel, 256) if route == "spectrum" else kernel, 20)
            .log_prob(x)
            .sum()
        )

    x = jax.ShapeDtypeStruct((100_000, 20, 2), dtype)
    memory = jax.jit(jax.grad(total)).lower(0.5, x).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 300e6


def test_no_nan_reaches_an_eigensolver(monkeypatch, dtype):
    seen = []
    for module, name in ((jnp.linalg, "eigh"), (jax.lax.linalg, "svd")):

        def watched(matrix, solve=getattr(module, name), **options):  # noqa: B008
            jax.debug.callback(seen.append, jnp.isfinite(matrix).all())
            return solve(matrix, **options)

        monkeypatch.setattr(module, name, watched)
    broken = jnp.eye(3).at[0, 1].set(jnp.nan)
    assert all(
        np.isnan(part).all() for part in (*linalg.safe_eigh(broken), *linalg.thin_svd(broken))
    )
    assert seen == [True, True]


def test_every_eigensolver_is_the_guarded_one():
    from tests.interface.test_layout import PACKAGE

    users = [
        p.name
        for p in PACKAGE.rglob("*.py")
        if re.search(r"jnp\.linalg\.(eig|svd)", p.read_text("utf-8"))
    ]
    assert users == ["linalg.py"]


def test_an_accelerators_batched_qr_is_products_alone(dtype):
    rng = np.random.default_rng(0)
    tall = (
        np.linalg.qr(rng.normal(size=(30, 5)))[0]
        * [1, 0.1, 1e-2, 1e-3, 1e-4]
        @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    )
    q, r = map(np.asarray, determinants.gram_schmidt(jnp.asarray(tall)))
    np.testing.assert_allclose(q.T @ q, np.eye(5), atol=1e-5)
    assert np.log(np.diag(r)).sum() == pytest.approx(np.log(1e-10), abs=2e-3)
    log_prob = jax.jit(cd.KDPP(cd.spectral(make_kernel(), 12), 3).log_prob)
    text = jax.export.export(log_prob, platforms=["cuda"])(jnp.zeros((8, 3, 1))).mlir_module()
    assert "geqrf" not in text


def test_the_default_device_sets_the_platform_and_a_tpu_gets_no_advice_on_float64():
    assert "float64" in checks.precision_hint()
    with jax.default_device("tpu"):
        assert devices.platform() == "tpu" and not checks.precision_hint()
        assert chunk_size(16, 20_000) > 1000


def test_a_committed_input_keeps_its_device(dtype):
    device = jax.devices()[2]
    key, x = jax.device_put((KEY, jnp.array([0, 1])), device)
    spectrum, walk = (
        cd.KDPP(cd.spectral(make_kernel(), 12), 2),
        cd.KDPP(MODELS["Warped"].kernel(), 2),
    )
    for result in (
        spectrum.sample(key, 2000),
        spectrum.log_prob(x),
        walk.sample(key, 100),
        cd.run_chains(key, cd.Gibbs(make_kernel(), 2), num_chains=32, num_draws=2).points,
    ):
        assert result.devices() == {device}
    with jax.default_device(device):
        assert spectrum.sample(KEY, 2000).devices() == {device}
