"""``mode``, against sets that are known to be the best."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import hermite, legendre

import contdpp_jax as cd
from tests import models, oracles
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


@pytest.mark.parametrize("log_amplitude", [-4.0, -1.5, 0.0, 2.0])
def test_a_dpps_mode_has_the_likeliest_size_and_the_best_set_of_it(log_amplitude):
    ground = GROUNDS["few"]
    law = ground._replace(weights=ground.weights * np.exp(log_amplitude)).law()
    size = np.bincount(list(map(len, law)), list(law.values())).argmax()
    best = cd.DPP(ground.kernel(log_amplitude), 8).mode(KEY)
    found = ground.subsets(best.points[None], best.mask[None])[0]
    assert tuple(sorted(found)) == max((s for s in law if len(s) == size), key=law.get)
    assert not best.points[size:].any()


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("family", ["Gaussian", "Matern"])
def test_a_dpps_mode_does_not_depend_on_the_units(family, is_traced):
    def mode(unit):
        quality, similarity = cd.quality.Gaussian(0.0, unit), getattr(cd.similarity, family)
        best = cd.DPP(cd.Kernel(quality, similarity(unit / 2), 2 - jnp.log(unit)), 16).mode(KEY)
        return jnp.sort(jnp.where(best.mask, best.points[:, 0] / unit, jnp.inf))

    small, large = map(jax.jit(mode) if is_traced else mode, (1e-3, 1e3))
    np.testing.assert_allclose(small, large, atol=0.01)
    kernel = oracles.make_kernel("Gaussian", family, log_amplitude=2.0)
    x, w = oracles.grid(kernel, 400)
    values = np.linalg.eigvalsh(np.sqrt(np.outer(w, w)) * np.asarray(kernel.matrix(x, x), float))
    size = np.argmax([oracles.log_normalizer(values, k) for k in range(9)])
    assert np.isfinite(small).sum() == size
    np.testing.assert_allclose(small[:size], -small[:size][::-1], atol=0.01)


@pytest.mark.exhaustive
def test_a_dpps_mode_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="Raise max_points"):
        cd.DPP(GROUNDS["few"].kernel(3.0), 2).mode(KEY)
