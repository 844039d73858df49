"""What the walk cannot serve is an error with its cause, or NaN under a trace."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

import contdpp_jax as cd
from tests.tables import PRECISIONS, cases

KEY = jax.random.key(0)
Q, S = cd.quality, cd.similarity


def on_interval(similarity, log_weight=None, log_amplitude=0.0):
    box = Q.Uniform(0.0, 1.0)
    return cd.Kernel(Q.Weighted(box, log_weight) if log_weight else box, similarity, log_amplitude)


def bell(x, y, scale=0.2):
    return jnp.exp(-(((x[0] - y[0]) / scale) ** 2))


FAULTS = {
    "weight": (lambda s: on_interval(S.Matern(0.2 * s), lambda x: x[0]), "above its log_bound"),
    "rare weight": (
        lambda s: on_interval(S.Matern(0.2 * s), lambda x: jnp.where(abs(x[0] - 0.5) < 2e-5, 9, 0)),
        "above its log_bound",
    ),
    "NaN weight": (lambda s: on_interval(S.Matern(s), lambda x: jnp.log(x[0] - 0.5)), "NaN"),
    "bound": (
        lambda s: on_interval(S.Function(lambda x, y: 2 * s * bell(x, y))),
        "above its bound",
    ),
    "asymmetric": (
        lambda s: on_interval(S.Function(lambda x, y: bell(x, y + 0.002 * s, 0.01))),
        "not symmetric",
    ),
    "indefinite": (
        lambda s: on_interval(S.Function(lambda x, y: jnp.exp(-((abs(x[0] - y[0]) * 5 * s) ** 3)))),
        "not positive semidefinite",
    ),
    "too wide": (lambda s: on_interval(S.RationalQuadratic(50 * s)), "Lower k"),
    "finite rank": (
        lambda s: on_interval(S.Function(lambda x, y: s * jnp.cos(x[0] - y[0]))),
        "Lower k",
    ),
    "loose": (lambda s: on_interval(S.Matern(0.2 * s), lambda x: -30.0), "log_bound is far above"),
}


SLOW = ("too wide", "finite rank", "loose")  # A walk gives up on these only after a long search.


@pytest.mark.parametrize(
    "name, count, dtype",
    [
        *((name, 2000, "float32") for name in FAULTS if name not in SLOW),
        ("finite rank", 1, "float32"),
        ("loose", 1, "float32"),
        pytest.param("too wide", 1, "float32", marks=pytest.mark.optimised),
        *(
            pytest.param(name, 2000, dtype, marks=[pytest.mark.exhaustive, pytest.mark.optimised])
            for name in FAULTS
            for dtype in (PRECISIONS if name in SLOW else ["float64"])
        ),
    ],
    indirect=["dtype"],
)
def test_a_faulty_kernel_never_gives_draws(name, count, dtype):
    build, message = FAULTS[name]

    def draw(scale):
        return cd.KDPP(build(scale), 6).sample(KEY, (count,), progress=False)

    with pytest.raises(ValueError, match=message):
        draw(1.0)
    assert np.isnan(jax.jit(draw)(1.0)).all()


@pytest.mark.parametrize(
    "name", cases([["NaN weight"], ["too wide"], ["finite rank"]], lambda n: n == "too wide")
)
def test_nor_a_normaliser(name):
    build, message = FAULTS[name]

    def log_normalizer(scale):
        return cd.KDPP(build(scale), 6).log_normalizer(num_samples=256)

    with pytest.raises(ValueError, match=message):
        log_normalizer(1.0)
    assert np.isnan(jax.jit(jax.value_and_grad(log_normalizer))(1.0)).all()


@pytest.mark.parametrize("sampler", [cd.Gibbs, cd.BirthDeath])
@pytest.mark.parametrize("name", ["weight", "bound", "asymmetric", "indefinite"])
def test_the_chains_refuse_the_same_kernels(name, sampler):
    with pytest.raises(ValueError, match=FAULTS[name][1]):
        sampler(FAULTS[name][0](1.0), 6)


def test_a_set_is_never_cut_short():
    process = cd.DPP(on_interval(S.Matern(0.1), log_amplitude=2.0), 4)
    with pytest.raises(ValueError, match="more points than max_points"):
        process.sample(KEY, (200,))
    points, mask = jax.jit(lambda key: process.sample(key, (200,)))(KEY)
    failed = np.isnan(points).all((1, 2))
    assert 0.05 < failed.mean() < 0.6 and mask[failed].all() and np.isfinite(points[~failed]).all()


@pytest.mark.exhaustive
def test_an_estimate_grows_sets_past_max_points_or_fails():
    def total(log_amplitude, **options):
        kernel = on_interval(S.Matern(0.01), log_amplitude=log_amplitude)
        return cd.DPP(kernel, 4).log_normalizer(**options)

    assert abs(total(4.0, num_samples=256) - total(4.0)) < 0.3
    with pytest.raises(ValueError, match="larger than max_points"):
        cd.checked(jax.jit(lambda a: total(a, num_samples=256)))(4.0)


@pytest.mark.parametrize("points", [[0.3, 0.3], [0.3, 1.5]])
def test_impossible_given_points(points):
    process = cd.KDPP(on_interval(S.Matern(0.2)), 4)
    with pytest.raises(ValueError, match="zero density"):
        process.condition(points)
    assert np.isnan(jax.jit(lambda x: process.condition(x).sample(KEY))(jnp.array(points))).all()


def test_a_weight_may_vanish_at_the_given_points():
    kernel = on_interval(S.Matern(0.2), lambda x: jnp.log(abs(x[0] - 0.5)))
    assert np.isfinite(cd.KDPP(kernel, 3).condition([0.5]).sample(KEY)).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda k: cd.KDPP(k, 3).sample(KEY, (), "inverse_cdf"), "needs a spectrum"),
        (lambda k: cd.KDPP(k, 3).spectrum, "takes the walk"),
        (lambda k: jax.jit(lambda k: cd.DPP(k).sample(KEY))(k), "choose max_points"),
        (lambda k: cd.DPP(on_interval(S.Matern(1e-4), log_amplitude=30.0)), "limit is 4096"),
        (
            lambda k: cd.DPP.from_marginal(cd.Kernel(Q.Uniform([0, 0], 1), k.similarity)),
            "product over axes",
        ),
        (lambda k: cd.KDPP(on_interval(S.Function(lambda x, y: jnp.ones(2))), 3), "one number"),
        (lambda k: cd.KDPP(on_interval(k.similarity, lambda x: np.sin(x)), 3), "jax.numpy"),
        (lambda k: cd.KDPP(on_interval(S.Warped(S.Matern([1, 2, 3]), jnp.sin)), 3), "dimension 3"),
        (lambda k: cd.KDPP(on_interval(S.Linear()), 2, route="walk"), "rank of 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(on_interval(S.Matern(0.2)))


class TestAPlainGradientThroughDraws(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.named_parameters(
        ("leaf", lambda s: cd.KDPP(on_interval(S.Matern(s)), 3)),
        ("amplitude", lambda s: cd.DPP(on_interval(S.Matern(0.2), log_amplitude=s), 8)),
        ("closure", lambda s: cd.KDPP(on_interval(S.Matern(0.2), lambda x: -s * x[0]), 3)),
        ("given", lambda s: cd.KDPP(on_interval(S.Matern(0.2)), 3).condition(s[None])),
    )
    def test_names_expectation(self, build):
        @self.variant
        def loss(s):
            return jax.tree.leaves(build(s).sample(KEY))[0].sum()

        with pytest.raises(ValueError, match=r"cd\.expectation"):
            jax.eval_shape(jax.grad(loss), 0.5)
