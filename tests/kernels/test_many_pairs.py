"""Among many pairs, a scale's derivative takes a shorter way. It must be the same derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd


@pytest.mark.parametrize("family", [cd.similarity.Gaussian, cd.similarity.RationalQuadratic])
def test_one_scale_has_the_derivatives_of_a_scale_for_each_axis(family, dtype):
    x = jnp.asarray(np.random.default_rng(0).uniform(size=(128, 2)), dtype)

    def derivatives(shape):
        def total(both):
            y = x * both[1]
            return family(jnp.full(shape, both[0]))(y[:, None], y[None]).sum()

        return jax.jit(lambda v: (jax.grad(total)(v), jax.hessian(total)(v)))(jnp.array([0.2, 1.1]))

    for found, expected in zip(derivatives(()), derivatives((2,)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)
