"""The screen changes no draw's law, and one that is a tenth too strict is caught."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.kernels import matrices
from contdpp_jax.kernels.kernel import snapshot
from contdpp_jax.routes.walk import acceptance
from tests import oracles
from tests.models import MODELS
from tests.tables import cases

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "name", ["Matern", "Matern-any", "RationalQuadratic", "Warped", "composed"]
)
def test_the_screen_takes_what_the_best_single_point_explains(name):
    model = MODELS[name]
    kernel = snapshot(model.kernel())
    x, mask = np.asarray(kernel.quality.sample(KEY, 30), float), np.arange(6) != 2
    held, pool = (matrices.embed(kernel.similarity, jnp.asarray(y)) for y in (x[:6], x[6:]))
    shares = model.matrix(x[:6], x[6:]) ** 2 / np.diag(model.matrix(x[:6], x[:6]))[:, None]
    found = matrices.most_explained(kernel.similarity, held, jnp.asarray(mask), pool)
    np.testing.assert_allclose(found, shares[mask].max(0), atol=1e-4)


@pytest.mark.optimised
@pytest.mark.parametrize("strictness", cases([[1.0], [1.1]], (1.0).__eq__))
def test_only_a_true_screen_passes(strictness, monkeypatch, request):
    def explained(*arguments):
        return strictness * matrices.most_explained(*arguments)

    if strictness != 1:
        monkeypatch.setattr(acceptance, "most_explained", explained)
        jax.clear_caches()
        request.addfinalizer(jax.clear_caches)
    model = MODELS["Matern"]._replace(scale=0.6)
    points = cd.KDPP(model.kernel(), 2).sample(KEY, 40_000)
    scores = model.score(points, np.ones(points.shape[:2], bool))
    error = (scores.mean() - model.mean_score(2)) / scores.std() * len(scores) ** 0.5
    assert (abs(error) < oracles.LIMIT) == (strictness == 1)
