"""One key gives one draw, however the walk is called."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests.models import MODELS

KEYS = jax.random.split(jax.random.key(0), 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("k", [4, None])
def test_eager_jit_vmap_scan_and_mesh_agree(k, float64):
    def draw(key, scale, given, **options):
        kernel = MODELS["Weighted"].kernel(scale)
        process = cd.KDPP(kernel, k) if k else cd.DPP(kernel, 12)
        return process.condition(given).sample(key, (5,), **options)

    scales, given = jnp.array([0.4, 0.5, 0.6]), jnp.array([[[0.1]], [[0.5]], [[-1.0]]])
    eager = jax.tree.map(lambda *a: np.stack(a), *map(draw, KEYS, scales, given))
    chex.assert_trees_all_close(jax.jit(jax.vmap(draw))(KEYS, scales, given), eager)
    chex.assert_trees_all_close(jax.lax.map(lambda a: draw(*a), (KEYS, scales, given)), eager)
    first = jax.tree.map(lambda a: a[0], eager)
    by_key = jax.vmap(draw, (0, None, None))(KEYS, scales[0], given[0])
    chex.assert_trees_all_close(jax.tree.map(lambda a: a[0], by_key), first)
    mesh = jax.make_mesh((4,), ("draws",))
    chex.assert_trees_all_close(draw(KEYS[0], scales[0], given[0], mesh=mesh), first)


def test_one_invalid_kernel_of_a_batch_spoils_only_its_own_draws():
    points = jax.vmap(lambda s: cd.KDPP(MODELS["Matern"].kernel(s), 3).sample(KEYS[0]))(
        jnp.array([0.3, -1.0])
    )
    assert np.isfinite(points[0]).all() and np.isnan(points[1]).all()


@pytest.mark.exhaustive
def test_the_ends_of_every_size():
    kernel = MODELS["Matern"].kernel()
    assert cd.KDPP(kernel, 3).sample(KEYS[0], (0,)).shape == (0, 3, 2)
    empty, one = cd.KDPP(kernel, 0), cd.KDPP(kernel, 1)
    assert empty.sample(KEYS[0], 2).shape == (2, 0, 2) and empty.log_prob(np.zeros((0, 2))) == 0
    assert one.tv_bound() == 0 and one.sample(KEYS[0]).shape == (1, 2)
    assert one.intensity([[0.5, 0.5]], num_samples=16) == pytest.approx(1)
    assert one.condition([[0.5, 0.5]]).k == 0
    rare = cd.DPP(MODELS["Matern"].kernel(None, -20.0))
    assert not rare.sample(KEYS[0], (10,)).mask.any() and rare.tv_bound() < 1e-3


def test_a_changed_closure_gives_the_current_law():
    state = {"side": 0.25, "width": np.array([0.1])}

    def log_weight(x):
        return jnp.where(abs(x[0] - state["side"]) < state["width"][0], 0.0, -jnp.inf)

    quality = cd.quality.Weighted(cd.quality.Uniform(0.0, 1.0), log_weight)
    process = cd.KDPP(cd.Kernel(quality, cd.similarity.Matern(0.05)), 2)
    assert abs(process.sample(KEYS[0], 50) - 0.25).max() < 0.1
    state["side"] = 0.75
    assert 0.05 < abs(process.sample(KEYS[0], 50) - 0.75).max() < 0.1
    state["width"] = np.array([0.05])
    assert abs(process.sample(KEYS[0], 50) - 0.75).max() < 0.05


def test_a_process_passes_through_jit_and_pickle_and_shows_progress(capsys):
    process = cd.KDPP(MODELS["Warped"].kernel(), 3)
    points = process.sample(KEYS[0], (4,), progress=True)
    assert "4/4" in capsys.readouterr().err
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(process)).sample(KEYS[0], (4,)), points)
    draw = jax.jit(chex.assert_max_traces(lambda p: p.sample(KEYS[0], (4,)), 1))
    chex.assert_trees_all_close(draw(process), points, atol=1e-6)
    chex.assert_tree_all_finite(draw(cd.KDPP(MODELS["Warped"].kernel(0.5), 3)))
