"""jit, vmap and recompilation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import decompose, make_kernel
from tests.tables import cases

ROWS = [
    ("spectral", "Gaussian"),
    ("spectral", "Uniform"),
    ("nystrom", "Gaussian"),
    ("rff", "Uniform"),
]


@pytest.mark.parametrize("name, quality", cases(ROWS, lambda *row: row == ROWS[0]))
def test_one_key_gives_one_draw_however_it_is_called(name, quality, dtype, compilations):
    def draw(key, scale):
        kernel = make_kernel(quality, scale=scale, log_amplitude=3.0)
        return cd.KDPP(decompose(name, kernel, 12), 5).sample(key)

    keys, scales = jax.random.split(jax.random.key(3)), jnp.array([0.5, 0.6])
    first, other = (keys[0], 0.5), (keys[1], 0.6)
    eager = draw(*first)
    compilations.clear()
    second = draw(*other)
    assert not compilations
    assert np.abs(eager - second).max() > 0.1
    np.testing.assert_array_equal(draw(jax.random.key_data(keys[0]), 0.5), eager)

    batched = jax.jit(jax.vmap(chex.assert_max_traces(draw, 1)))
    np.testing.assert_allclose(batched(keys, scales), [eager, second], atol=2e-3)
    assert compilations
    invalid = batched(keys, jnp.array([0.5, -0.6]))
    assert np.isfinite(invalid[0]).all() and np.isnan(invalid[1]).all()


def test_a_process_is_an_immutable_pytree_that_passes_through_jit():
    process = cd.DPP(cd.spectral(make_kernel(log_amplitude=2.0), 12))
    keys = jax.random.split(jax.random.key(0), 3)
    with jax.numpy_rank_promotion("raise"):
        inside = jax.jit(jax.vmap(lambda p, k: p.sample(k), (None, 0)))(process, keys)
    chex.assert_trees_all_close(
        jax.tree.map(lambda a: a[1], inside), process.sample(keys[1]), atol=1e-5
    )
    with pytest.raises(AttributeError, match="immutable"):
        process.max_points = 3
    assert len(jax.tree.leaves(process.spectrum.kernel)) == 4


def test_a_batch_outside_vmap_says_so():
    process = cd.KDPP(cd.spectral(make_kernel(), 12), 5)
    batch = jax.tree.map(lambda a: np.stack([a] * 3), process)
    for call in (
        lambda: batch.sample(jax.random.key(0)),
        lambda: batch.log_prob(np.arange(5)),
        lambda: batch.spectrum.kernel.matrix(np.eye(3), np.eye(3)),
        lambda: cd.spectral(batch.spectrum.kernel, 12),
    ):
        with pytest.raises(ValueError, match=r"batch of .* inside jax\.vmap"):
            call()


def test_an_open_rank_needs_concrete_values():
    with pytest.raises(ValueError, match="rank=64"):
        jax.jit(cd.spectral)(make_kernel())
    # Constants stay concrete inside someone else's jit.
    size = jax.jit(lambda: cd.DPP(cd.spectral(make_kernel(log_amplitude=2.0))).expected_size())()
    assert size == pytest.approx(3.35655, rel=1e-4)
