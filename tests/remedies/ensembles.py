"""Messages about the ensembles, each with its remedies."""

import jax
import jax.numpy as jnp

import contdpp_jax as cd
from tests.remedies.inputs import instead, mend
from tests.remedies.routes import KEY

E = cd.ensembles


def own_score(ensemble):
    return ensemble.log_prob(ensemble.sample(KEY))


def in_float64(call):
    with jax.enable_x64(True):
        return call()


def in_the_square(a):
    return E.MultivariateJacobi(3, jnp.stack([a, a]), 1.0)


def weights(method):
    return E.MultivariateJacobi(2, 1.0, 1.0).weights([0.5, 0.5], method)


ROWS = {
    "is a small difference of terms so large": instead(
        lambda: own_score(E.Laguerre(4, 1e6)),
        lambda: own_score(E.Laguerre(4, 1e3)),
        lambda: in_float64(lambda: own_score(E.Laguerre(4, 1e6))),
    ),
    "draws have no derivative in a or b": instead(
        lambda: jax.grad(lambda a: in_the_square(a).sample(KEY).sum())(1.0),
        lambda: jax.grad(lambda a: cd.expectation(KEY, jnp.sum, in_the_square(a), 8))(1.0),
    ),
    "No polynomial of the ensemble interpolates": mend(weights, "interpolation", "intensity"),
}
