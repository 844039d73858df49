"""Sets of points inside NumPyro's plates and masks."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import contdpp_jax as cd
from contdpp_jax.numpyro import DPPDistribution, KDPPDistribution

pytestmark = pytest.mark.lenient
SETS = np.random.default_rng(0).uniform(0, 1, (3, 4, 2))
SEEN = np.array([True, False, True])


def kernel(scale):
    return cd.Kernel(cd.quality.Gaussian([0.5, 0.5], 0.5), cd.similarity.Gaussian(scale), 1.0)


DISTRIBUTIONS = {
    "spatial": lambda scale: DPPDistribution(
        cd.spatial.Process(cd.spatial.Gauss(4.0, scale), cd.spatial.Window.box(0, [1, 1]))
    ),
    "dpp": lambda scale: DPPDistribution(cd.DPP(kernel(scale), 16)),
    "kdpp": lambda scale: KDPPDistribution(cd.KDPP(kernel(scale), 4)),
}


def model(distribution, observed=None, mask=None):
    with numpyro.plate("plots", 3), numpyro.handlers.mask(mask=True if mask is None else mask):
        numpyro.sample("points", distribution, obs=observed)


def density(*arguments):
    return log_density(model, arguments, {}, {})[0]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_plate_sums_the_scores_of_the_sets_that_are_not_masked(name):
    distribution = DISTRIBUTIONS[name](0.2)
    sets = [*SETS] if name == "kdpp" else [SETS[0], SETS[1, :2], SETS[2, :3]]
    scores = np.array([distribution.process.log_prob(x) for x in sets])
    observed = SETS if name == "kdpp" else distribution.stack(sets)
    assert density(distribution, observed) == pytest.approx(scores.sum(), abs=1e-3)
    assert density(distribution, observed, SEEN) == pytest.approx(scores[SEEN].sum(), abs=1e-3)
    assert density(distribution, observed, False) == 0
    lost = np.where(SEEN[:, None, None], SETS, np.nan)
    expected = float(distribution.process.log_prob(SETS[SEEN]).sum())
    assert density(distribution, lost, SEEN) == pytest.approx(expected, abs=1e-3)


@pytest.mark.exhaustive
def test_a_masked_set_does_not_reach_the_gradient_under_jit():
    lost, build = np.where(SEEN[:, None, None], SETS, np.nan), DISTRIBUTIONS["spatial"]
    found = jax.jit(jax.grad(lambda scale, *seen: density(build(scale), *seen)))(0.2, lost, SEEN)
    expected = jax.jit(jax.grad(lambda scale: build(scale).log_prob(SETS[SEEN]).sum()))(0.2)
    assert found == pytest.approx(float(expected), rel=1e-3)


def test_a_plate_draws_a_set_for_each_member():
    draws = Predictive(model, num_samples=2)(jax.random.key(0), DISTRIBUTIONS["spatial"](0.2))
    points, mask = draws["points"]
    assert mask.shape[:2] == (2, 3) and len(np.unique(points[..., 0, 0])) == 6
