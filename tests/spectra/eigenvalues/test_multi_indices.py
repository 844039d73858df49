import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from contdpp_jax.spectra.eigenvalues.multi_indices import cone_logs, log_tails, top_products


@jax.jit
def head_and_rest(logs):
    indices, opens = top_products(logs, 20)
    tails = log_tails(logs, jnp.full(3, -1e30))
    return indices, jax.nn.logsumexp(cone_logs(indices, opens, logs, tails))


@given(st.integers(0, 1000))
def test_blocks_hold_exactly_the_unlisted_products(seed):
    logs = -np.cumsum(np.random.default_rng(seed).integers(0, 4, (3, 6)), axis=1).astype(float)
    sums = np.sort((logs[0][:, None, None] + logs[1][:, None] + logs[2]).ravel())[::-1]
    indices, rest = head_and_rest(logs)
    np.testing.assert_array_equal(logs[np.arange(3), indices].sum(1), sums[:20])
    assert rest == pytest.approx(special.logsumexp(sums[20:]), abs=1e-4)
