"""A sampler that only describes one lane gets all that the executor offers."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import Status, worst
from tests import oracles
from tests.execution import pairs

KEY, COUNT = jax.random.key(0), 5000
draw_under_jit = jax.jit(pairs.sample, static_argnames=("count", "batch_size", "mesh"))


def test_it_is_one_file_that_does_not_say_how_it_runs():
    words = r"thread|device|\bbar\b|progress|trace|jit|vmap|platform|cpu"
    assert not re.search(words, inspect.getsource(pairs), re.IGNORECASE)


def test_its_law_is_the_same_however_it_runs(policy):
    points = np.asarray(pairs.sample(KEY, 2.0, COUNT))
    # The gap has the density 12 g² (1 - g), which is Beta(3, 2).
    oracles.assert_law(np.abs(np.diff(points[..., 0])), 3 / 5, 1 / 25)
    independent = np.abs(points[1:, 0] - points[:-1, 0])
    assert np.abs(oracles.z_scores(independent, 3 / 5, 1 / 25)).max() > oracles.LIMIT

    np.testing.assert_array_equal(draw_under_jit(KEY, 2.0, COUNT), points)
    np.testing.assert_array_equal(draw_under_jit(KEY, 2.0, 50, batch_size=7), points[:50])
    for batch_size in (1, 70):
        some = pairs.sample(KEY, 2.0, 200, batch_size=batch_size)
        np.testing.assert_array_equal(some, points[:200])


def test_it_runs_under_vmap_and_on_a_mesh(policy):
    points = pairs.sample(KEY, 2.0, 600)
    each = jax.jit(jax.vmap(lambda power: pairs.sample(KEY, power, 600)))(jnp.array([2.0, 0.5]))
    np.testing.assert_array_equal(each, [points, pairs.sample(KEY, 0.5, 600)])
    mesh = jax.make_mesh((3,), ("draws",), devices=jax.devices()[:3])
    np.testing.assert_array_equal(pairs.sample(KEY, 2.0, 600, mesh=mesh), points)


def test_its_failure_raises_or_is_nan():
    with pytest.raises(ValueError, match="gave NaN"):
        pairs.sample(KEY, np.nan, COUNT)
    assert np.isnan(draw_under_jit(KEY, np.nan, COUNT)).all()


class Unlucky(pairs.Pair):
    """It fails, in a way that fails its whole batch, when it proposes a point very near 0."""

    def status(self, state):
        return worst(((state[0] > 0) & (state[0] < 1e-3), Status.COLLAPSED))


def test_keys_that_share_a_batch_under_vmap_share_its_doubt(policy):
    """The batch stops at the failure, so the other keys' draws are unfinished."""
    draw = jax.vmap(lambda key: run_draws(Unlucky(jnp.asarray(2.0)), key, 1, Options()))
    assert np.isnan(jax.jit(draw)(jax.random.split(KEY, 2000))).all()


class Mirrored(pairs.Pair):
    """A pair whose first point is below 0.1 is turned round by a fallback."""

    def needs_fallback(self, state):
        return state[1] & (state[0][0] < 0.1)

    def fallback(self, seed, state):
        return 1 - state[0], state[1]


def test_only_the_lanes_that_need_a_fallback_take_it(policy):
    points = np.asarray(pairs.sample(KEY, 2.0, 600))
    expected = np.where(points[:, :1] < 0.1, 1 - points, points)

    def draw(key):
        return run_draws(Mirrored(jnp.asarray(2.0)), key, 600, Options())

    np.testing.assert_array_equal([draw(KEY), jax.jit(draw)(KEY)], [expected] * 2)
