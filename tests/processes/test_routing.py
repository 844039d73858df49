"""Which route a process takes, and what a tolerance means on each."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.processes import routing
from contdpp_jax.spectra.errors import SpectrumLimitError
from tests.models import MODELS
from tests.oracles import make_kernel

KEY = jax.random.key(0)


@pytest.fixture
def builds(monkeypatch):
    """The eigenvalues of each spectrum that is built."""
    from contdpp_jax.processes import routing

    seen, original = [], routing.on_spectrum

    def noting(expansion, *rest):
        seen.append(expansion)
        return original(expansion, *rest)

    monkeypatch.setattr(routing, "on_spectrum", noting)
    return seen


@pytest.mark.parametrize(
    "kernel, k, route",
    [
        (lambda: make_kernel(dim=2), 20, "spectrum"),
        (lambda: make_kernel(dim=12, scale=2.0), 20, "spectrum"),
        (lambda: make_kernel("Uniform", dim=2), 10, "spectrum"),
        (lambda: make_kernel(similarity="Polynomial"), 3, "spectrum"),
        (lambda: make_kernel(dim=2, scale=0.002), 20, "walk"),
        (lambda: make_kernel("Uniform", dim=2, scale=0.005), 20, "walk"),
        (lambda: make_kernel("Uniform", dim=8), 20, "walk"),
        (lambda: make_kernel("Uniform", "Laplacian"), 5, "walk"),
        (lambda: make_kernel("Cauchy"), 5, "walk"),
        (MODELS["Matern"].kernel, 5, "walk"),
    ],
)
def test_auto_meets_the_tolerance_and_discards_no_spectrum(kernel, k, route, builds):
    process = cd.KDPP(kernel(), k)
    assert process.route == route and process.tv_bound() <= 1e-3
    assert len(builds) == (route == "spectrum") == hasattr(process, "spectrum")


@pytest.mark.exhaustive
def test_conditioning_keeps_the_tolerance_by_either_route():
    given = np.random.default_rng(0).normal(size=(4, 10))
    high = cd.KDPP(make_kernel(dim=10, scale=2.0), 10).condition(given)
    low = cd.KDPP(make_kernel(), 6).condition([0.0]).condition([1.0])
    assert (high.route, high.k, low.route, low.k) == ("walk", 6, "spectrum", 4)
    assert max(high.tv_bound(), low.tv_bound()) <= 1e-3


def test_hidden_values_defer_the_choice():
    routes = []
    jax.eval_shape(lambda s: routes.append(cd.KDPP(make_kernel(scale=s), 3).route), 0.5)
    jax.eval_shape(lambda: routes.append(cd.KDPP(make_kernel(), 3).route))
    assert routes == ["auto", "spectrum"]


def test_a_random_size_takes_a_kernel_too():
    process = cd.DPP.with_expected_size(make_kernel(), 5.0)
    assert process.route == "spectrum" and process.expected_size() == pytest.approx(5, abs=1e-3)


@pytest.mark.exhaustive
def test_a_spectrum_is_held_to_a_stated_tolerance():
    def draw(scale, **options):
        return cd.KDPP(cd.spectral(make_kernel(scale=scale), 12), 5, **options).sample(KEY)

    assert np.isfinite(draw(0.1)).all()
    with pytest.raises(ValueError, match=r"misses tolerance=0\.01"):
        draw(0.1, tolerance=0.01)
    points = jax.vmap(lambda s: draw(s, tolerance=0.01))(jnp.array([0.1, 1.0]))
    assert np.isnan(points[0]).all() and np.isfinite(points[1]).all()


def test_auto_falls_back_only_when_the_spectrum_is_at_its_limit(monkeypatch):
    def route_after(error):
        monkeypatch.setattr(routing, "on_spectrum", mock.Mock(side_effect=error))
        return cd.KDPP(make_kernel(), 3).route

    assert route_after(SpectrumLimitError("too few eigenvalues")) == "walk"
    with pytest.raises(ValueError, match="a fault"):
        route_after(ValueError("a fault"))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: cd.KDPP(make_kernel(), 3, route="gibbs"), "route must be one of"),
        (lambda: cd.KDPP(make_kernel(), 3, tolerance=0), "between 0 and 1"),
        (lambda: cd.KDPP(make_kernel().quality, 3), "cd.Kernel"),
        (lambda: cd.KDPP(make_kernel(), None), "k must be"),
        (lambda: cd.KDPP(cd.spectral(make_kernel(), 12), 3, route="walk"), "kernel itself"),
        (lambda: cd.KDPP(cd.rff(KEY, make_kernel(), 8), 3, 0.1), "no certificate"),
        (lambda: cd.KDPP(MODELS["Matern"].kernel(), 3, route="spectrum"), "walk"),
        (lambda: cd.spectral(MODELS["Image"].kernel()), "walk"),
        (lambda: cd.nystrom(KEY, MODELS["Warped"].kernel(), 8), "walk"),
        (lambda: cd.rff(KEY, MODELS["Matern"].kernel(), 8), "walk"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
