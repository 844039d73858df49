"""Qualities with no volume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests import models, oracles

Q, S, KEY = cd.quality, cd.similarity, jax.random.key(0)


def on_the_sphere(log_square):
    """A product rule on the unit sphere, with its weights times q²."""
    heights, weights = np.polynomial.legendre.leggauss(20)
    z, angle = (a.ravel() for a in np.meshgrid(heights, np.arange(30) * np.pi / 15, indexing="ij"))
    x = np.stack([(1 - z * z) ** 0.5 * np.cos(angle), (1 - z * z) ** 0.5 * np.sin(angle), z], 1)
    return x, np.repeat(weights, 30) * np.pi / 15 * np.exp(log_square(x))


def height(x):
    return np.asarray(x, float)[..., 2]


class Northern(Q.Quality):
    """q² = exp(2z) on the sphere, whose height z is drawn for the given ``pull``."""

    pull: float = cd.static(default=2.0)
    dim = 3

    def log_value(self, x):
        return x[..., 2]

    def log_mass(self):
        return jnp.log(2 * jnp.pi * jnp.sinh(2.0))

    def sample(self, key, shape=()):
        u, v = jax.random.uniform(key, (2, *shape))
        z = jnp.log(jnp.exp(-self.pull) + u * 2 * jnp.sinh(self.pull)) / self.pull
        radius, angle = jnp.sqrt(jnp.maximum(1 - z * z, 0)), 2 * jnp.pi * v
        return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle), z], -1)


class Torus(Q.Quality):
    dim = 4

    def log_value(self, x):
        return 0 * x[..., 0]

    def sample(self, key, shape=()):
        angles = jax.random.uniform(key, (*shape, 2), maxval=2 * jnp.pi)
        return (
            jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], -1)
            * jnp.array([1.0, 2] * 2)[(None,) * len(shape)]
        )


class StatedTorus(Torus):
    reference_measure = "other"


def model(pull):
    return models.Model(
        Northern if pull else lambda: Q.Sphere(3),
        S.Matern,
        models.radial(1.5),
        lambda: on_the_sphere(lambda x: pull * x[:, 2]),
        1.0,
    )


@pytest.mark.optimised
@pytest.mark.parametrize("pull", [pytest.param(0, marks=pytest.mark.exhaustive), 2])
def test_the_law_on_a_sphere(pull, dtype):
    twin = model(pull)
    draws = cd.KDPP(twin.kernel(), 4).sample(KEY, 4000)
    oracles.assert_repulsive_law(draws, None, *twin.moments(4, height), height)


@pytest.mark.exhaustive
@pytest.mark.parametrize("pull", [0, 2])
def test_the_normaliser_is_against_surface_area(pull):
    process = cd.KDPP(model(pull).kernel(), 4)
    error = oracles.LIMIT * float(process.log_normalizer_error())
    assert process.log_normalizer() == oracles.approx(model(pull).log_normalizer(4), abs=error)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("quality", [Q.Sphere(3), Northern()], ids=["built in", "a user's"])
def test_local_steps_stay_on_the_sphere_and_keep_the_law(quality):
    extra = 2 if isinstance(quality, Q.Sphere) else 0
    sampler = cd.Gibbs(cd.Kernel(quality, S.Matern(1.0)), 4, tilt=lambda i, x: extra * x[2])
    draws = cd.run_chains(KEY, sampler, num_chains=4000, num_draws=1, burn_in=5).state.position
    assert sampler.method == "slice" and np.allclose(np.linalg.norm(draws, axis=-1), 1, atol=1e-4)
    oracles.assert_repulsive_law(draws, None, *model(2).moments(4, height), height)


@pytest.mark.exhaustive
def test_a_wrong_sampler_on_a_sphere_is_still_refused():
    with pytest.raises(ValueError, match="sample disagrees with log_value"):
        cd.KDPP(cd.Kernel(Northern(1.0), S.Matern(1.0)), 4)


@pytest.mark.exhaustive
def test_another_surface_must_say_so_and_then_takes_no_local_step():
    with pytest.raises(ValueError, match="reference_measure='other'"):
        cd.KDPP(cd.Kernel(Torus(), S.Matern(1.0)), 4)
    sampler = cd.Gibbs(cd.Kernel(StatedTorus(), S.Matern(1.0)), 4, tilt=lambda i, x: x[0])
    x = np.asarray(cd.run_chains(KEY, sampler, num_draws=3).points)
    np.testing.assert_allclose(np.hypot(x[..., 1], x[..., 3]), 2, atol=1e-5)
