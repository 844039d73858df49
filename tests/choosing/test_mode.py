"""``KDPP.mode``, against sets that are known to be the best."""

import jax
import numpy as np
import pytest
from numpy.polynomial import hermite, legendre

import contdpp_jax as cd
from tests import models
from tests.choosing.enumeration import GROUNDS, ROWS
from tests.tables import cases

Q, S, KEY = cd.quality, cd.similarity, jax.random.key(0)


def best_nodes(name, k):
    """The Gauss-Lobatto nodes maximise Δ² on an interval, and Hermite's zeros Δ² exp(-Σx²)."""
    last = np.eye(k + 1)[k]
    if name == "Gaussian":
        return hermite.hermroots(last)
    return np.concatenate([[-1], legendre.legroots(legendre.legder(last[1:])), [1]])


@pytest.mark.parametrize(
    ("name", "k", "route"),
    cases(
        [
            (n, k, r)
            for n in ("Uniform", "Gaussian")
            for k, r in ((5, "walk"), (6, "auto"), (10, "auto"))
        ],
        lambda *row: row == ("Uniform", 5, "walk"),
    ),
)
def test_a_polynomial_similarity_gives_the_classical_nodes(name, k, route, dtype):
    quality = Q.Uniform(-1.0, 1.0) if name == "Uniform" else Q.Gaussian(0.0, 1.0)
    found = cd.KDPP(cd.Kernel(quality, S.Polynomial(k - 1, 1.0)), k, route=route).mode(KEY)
    np.testing.assert_allclose(np.sort(found[:, 0]), best_nodes(name, k), atol=2e-3)


@pytest.mark.exhaustive
def test_given_points_and_a_traced_end():
    def others(end):
        kernel = cd.Kernel(Q.Uniform(-end, end), S.Polynomial(4, 1.0))
        return cd.KDPP(kernel, 5).condition(np.zeros((1, 1))).mode(KEY)

    wanted = 2 * np.delete(best_nodes("Uniform", 5), 2)
    for found in (others(2.0), jax.jit(others)(2.0)):
        np.testing.assert_allclose(np.sort(found[:, 0]), wanted, atol=4e-3)


@pytest.mark.exhaustive
def test_four_points_on_a_sphere_make_a_tetrahedron():
    x = np.asarray(cd.KDPP(cd.Kernel(Q.Sphere(3), S.Gaussian(1.0)), 4).mode(KEY))
    np.testing.assert_allclose(x @ x.T, np.eye(4) * 4 / 3 - 1 / 3, atol=5e-3)


@pytest.mark.exhaustive
def test_three_points_in_a_triangle_go_to_its_corners():
    corners = np.array([[0, 0], [1, 0], [0.5, 0.9]])
    x = np.asarray(cd.KDPP(cd.Kernel(Q.Polygon(corners), S.Matern(1.0)), 3).mode(KEY))
    assert models.distances(corners, x).min(1).max() < 0.03


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", GROUNDS)
def test_no_exchange_improves_the_mode_of_rows(name):
    ground = GROUNDS[name]
    found = cd.KDPP(ground.kernel(), 4).condition(ROWS[:1]).mode(KEY)
    chosen, law = set(ground.subsets(found[None])[0].tolist()), ground.law(3, ROWS[:1])
    nearby = [chance for subset, chance in law.items() if len(chosen - set(subset)) == 1]
    assert law[tuple(sorted(chosen))] >= max(nearby) * (1 - 1e-3)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("similarity", [S.Matern, S.Gaussian])
def test_the_mode_is_likelier_than_any_draw(similarity):
    process = cd.KDPP(cd.Kernel(Q.Gaussian(np.zeros(2), 1.0), similarity(0.7)), 12)
    assert process.log_prob(process.mode(KEY)) > process.log_prob(process.sample(KEY, 1000)).max()
