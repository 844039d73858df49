"""A loop gives the same results with its lanes last as under a plain ``vmap``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from contdpp_jax.plumbing.lanes import repeat_in_lanes

BODIES = {
    "products": lambda w, m, i: jnp.tanh(m @ w + (m[0] @ m)[None] + m @ m.T),
    "reductions": lambda w, m, i: m / 2 + m.max(0)[None] - m.sum(1, keepdims=True) / 5 + m.min(),
    "lookups": lambda w, m, i: (
        (m[i][None] + m[:, i][:, None] + w[i][None]) / 3 + m[m[0].argmax()][None]
    ),
    "no rule": lambda w, m, i: jnp.sort(m, 1).at[i].set(jnp.cumsum(m[0])) / 2,
    "branches": lambda w, m, i: jax.lax.cond(w[0, 0] > 0, jnp.sin, jnp.cos, jnp.where(m > 0, m, w)),
    "joins": lambda w, m, i: jnp.concatenate([w[:2], m[::-1].T[2:]]).reshape(-1).reshape(5, 5),
}


@pytest.mark.parametrize("lanes", [1, 3, 9])
@pytest.mark.parametrize("name", BODIES)
def test_each_kind_of_operation(name, lanes, dtype):
    rng = np.random.default_rng(0)
    shared, starts = (
        jnp.asarray(rng.normal(size=(5, 5))),
        jnp.asarray(rng.normal(size=(lanes, 5, 5))),
    )
    ends = jnp.arange(lanes, dtype=jnp.int32) % 4 + 1

    def body(shared, state):
        left, matrix = state
        new = BODIES[name](shared, matrix, left)
        return jnp.maximum(left - 1, 0), jnp.where(left > 0, new, matrix)

    def ours(*state):
        return repeat_in_lanes(lambda _, state: state[0] > 0, body, shared, state)[1]

    def plain(*state):
        return jax.lax.while_loop(lambda s: s[0] > 0, lambda s: body(shared, s), state)[1]

    found, wanted = (jax.jit(jax.vmap(loop))(ends, starts) for loop in (ours, plain))
    np.testing.assert_allclose(found, wanted, atol=1e-4)
