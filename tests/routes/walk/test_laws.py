"""The walk's draws against quadrature, for every family, both processes and conditioning."""

import itertools

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.models import MODELS
from tests.oracles import LIMIT
from tests.tables import PRECISIONS, cases

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised
COUNT = 12000


def z_of(values, mean):
    return abs(values.mean() - mean) / values.std(ddof=1) * len(values) ** 0.5


def draw(model, k, given=None, log_amplitude=0.0):
    kernel = model.kernel(None, log_amplitude)
    count = 0 if given is None else len(given)
    process = cd.KDPP(kernel, k + count) if k else cd.DPP(kernel, 24)
    process = process if given is None else process.condition(given)
    assert process.route == "walk" and process.tv_bound() <= 1e-3
    draws = process.sample(KEY, (COUNT,), progress=False)
    points, mask = (draws, np.ones(draws.shape[:2], bool)) if k else draws
    return np.asarray(points)[:, : mask.sum(1).max()], np.asarray(mask)[:, : mask.sum(1).max()]


def assert_walks_law(model, k, given=None, log_amplitude=0.0):
    """The draws pass. The same tests reject them dealt out independently, or a scale 10% off."""
    options = {"given": given, "log_amplitude": log_amplitude}
    points, mask = draw(model, k, **options)
    oracles.assert_repulsive_law(points, mask, *model.moments(k, **options))
    if k is None:
        oracles.assert_law(mask.sum(1), *model.moments(None, lambda x: np.ones(len(x)), **options))

    def z_against(law):
        return z_of(law.score(points, mask, given), law.mean_score(k, **options))

    assert z_against(model) < LIMIT < z_against(model._replace(scale=model.scale / 1.1))
    return points


# ``test_estimates`` gives each model a random size in float64.
@pytest.mark.parametrize(
    "name, dtype",
    cases(
        [*((name, "float32") for name in MODELS), ("Warped", "float64"), ("Polygon", "float64")],
        lambda name, _: name == "Weighted",
    ),
    indirect=["dtype"],
)
def test_fixed_size(name, dtype):
    points = assert_walks_law(MODELS[name], 3 if name == "Polynomial" else 7)
    assert points.dtype == dtype
    first, last = oracles.bump(points[:, 0]), oracles.bump(points[:, -1])
    assert z_of(first - last, 0) < LIMIT  # The order is random.


@pytest.mark.parametrize(
    "name, dtype",
    cases(
        [
            ("Matern", "float32"),
            ("Weighted", "float64"),
            ("Function", "float32"),
            ("Image", "float64"),
            ("Polygon", "float32"),
        ],
        lambda name, _: name == "Matern",
    ),
    indirect=["dtype"],
)
def test_random_size(name, dtype):
    model = MODELS[name]
    assert_walks_law(model, None, log_amplitude=np.log(12 / model.measure()[1].sum()))


@pytest.mark.parametrize(
    "k, dtype",
    cases(itertools.product([4, None], PRECISIONS), lambda *row: row == (4, "float64")),
    indirect=["dtype"],
)
def test_given_points(k, dtype):
    given = np.array([[-0.3], [0.8]])
    assert_walks_law(MODELS["Warped"], k, given, log_amplitude=2.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim, dtype", [(10, "float32"), (16, "float64")], indirect=["dtype"])
def test_high_dimension_agrees_with_the_exact_spectrum(dim, dtype):
    def log_dets(points):
        x = np.asarray(points, float)
        squares = ((x[:, :, None] - x[:, None]) ** 2).sum(-1)
        return np.linalg.slogdet(np.exp(-squares / (2 * 2.0**2)))[1]

    def draws(scale, route, key):
        kernel = oracles.make_kernel(dim=dim, scale=scale)
        return np.asarray(cd.KDPP(kernel, 12, route=route).sample(key, (15000,), progress=False))

    def z(points):
        ours = log_dets(points)
        return abs(ours.mean() - exact.mean()) / np.sqrt((ours.var() + exact.var()) / len(exact))

    exact, walked = log_dets(draws(2.0, "spectrum", jax.random.key(1))), draws(2.0, "walk", KEY)
    dealt = np.random.default_rng(0).permutation(walked.reshape(-1, dim)).reshape(walked.shape)
    assert z(walked) < LIMIT < z(dealt)
    assert z(draws(2.2, "walk", KEY)) > LIMIT


@pytest.mark.exhaustive
def test_float32_is_right_up_to_the_scale_that_it_refuses():
    def process(scale, route):
        kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(scale))
        return cd.KDPP(kernel, 6, route=route)

    scale = 0.2
    with pytest.raises(ValueError, match=r"precision|collapsed"):
        while scale < 2:
            points = process(1.1 * scale, "walk").sample(KEY, (2000,), progress=False)
            scale *= 1.1
    with jax.enable_x64(True):
        oracles.assert_own_law(process(scale, "spectrum"), points)


FAMILIES = ["Weighted", "Image", "Polygon", "Density", "Warped", "Function", "Matern-any"]


# Metropolis sees a family only through the walk's draws and scores, which have their own tests.
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name, sampler",
    [
        *itertools.product(FAMILIES, ["Gibbs", "BirthDeath"]),
        *itertools.product(["Weighted", "Image", "Function"], ["Metropolis"]),
    ],
)
def test_the_chains_take_every_family(name, sampler):
    model = MODELS[name]
    log_amplitude = np.log(8 / model.measure()[1].sum())
    kernel, k = model.kernel(None, log_amplitude), None if sampler == "BirthDeath" else 4
    second = {"Gibbs": 4, "BirthDeath": 20}.get(sampler) or cd.KDPP(
        model.kernel(0.7 * model.scale), 4, 0.01
    )
    chains = cd.run_chains(
        KEY,
        getattr(cd, sampler)(kernel, second),
        num_chains=64,
        num_draws=96,
        burn_in=16,
        progress=False,
    )
    exact = model.moments(k, log_amplitude=log_amplitude)
    oracles.assert_repulsive_law(chains.points, None if k else chains.mask, *exact)
