"""Messages about choosing from data or from a log density, each with its remedies."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests.remedies.inputs import UNIT, chain, instead, mend, on
from tests.remedies.routes import KEY, Q, X, draw

SQUARE, ROWS_OF_X = Q.Uniform([0, 0], 1.0), cd.Kernel(Q.Points(X), cd.similarity.Matern(0.2))
MANY = np.linspace(0, 1, 9000)[:, None]


def points(log_density, base=UNIT, count=1024):
    return Q.Points.from_log_density(KEY, log_density, base, count)


def peak(x):
    return -jnp.sum((x - 0.5) ** 2) / 2e-7


ROWS = {
    "needs as many distinct rows": mend(
        lambda pair: cd.finite.select(*pair), (X[[0, 0, 1]], 3), (X[[0, 0, 1]], 2), (X, 3)
    ),
    "and flatten any further axes": mend(Q.Points, X[:, None], X),
    "and not their row numbers": mend(
        lambda given: cd.finite.select(X, 1, given=given), jnp.array([0, 1]), X[:2]
    ),
    "For scores or logarithms": instead(
        lambda: Q.Points(X, X[:, 0] - 1), lambda: Q.Points(X, log_weights=X[:, 0] - 1)
    ),
    "can pad a short list": mend(lambda flag: cd.finite.select(X, 9, at_most=flag), False, True),
    "add a ridge, as in similarity": mend(
        lambda similarity: cd.finite.select(X, 3, similarity),
        cd.similarity.Polynomial(1, 0.0),
        cd.similarity.Polynomial(3, 0.0),
        cd.similarity.Cosine() + 0.01 * cd.similarity.Equal(),
    ),
    "estimates its normaliser in linear memory": instead(
        lambda: cd.finite.log_prob(MANY, [0, 900], ROWS_OF_X.similarity),
        lambda: cd.KDPP(on(Q.Points(MANY)), 2).log_prob(MANY[np.array([0, 900])]),
    ),
    "pass a pool of its samples": instead(
        lambda: Q.Density(SimpleNamespace(sample=UNIT.sample)),
        lambda: draw(on(Q.Points(UNIT.sample(KEY, 64)))),
        lambda: draw(cd.Kernel(UNIT, cd.similarity.Warped(ROWS_OF_X.similarity, jnp.exp))),
    ),
    "method='reject' takes no tilt": mend(
        lambda method: chain(cd.Gibbs(on(UNIT), 2, method, lambda i, x: x[0])), "reject", "resample"
    ),
    "If the items are the rows": instead(
        lambda: cd.finite.sample_dual(KEY, X, 2),
        lambda: cd.finite.sample(KEY, X, 2),
        lambda: cd.finite.sample_dual(KEY, X.T, 2),
    ),
    "too peaked to draw from": mend(
        lambda make: draw(cd.Kernel(make(), cd.similarity.Matern(1e-4))),
        lambda: Q.Weighted(SQUARE, peak),
        lambda: points(peak, SQUARE, 4096),
    ),
    "is far above every log_weight seen": mend(
        lambda make: draw(on(make(lambda x: -137 - x[0]))),
        lambda f: Q.Weighted(UNIT, f),
        lambda f: Q.Weighted(UNIT, f, -137.0),
        points,
    ),
    "points are too few to trust": mend(
        lambda pair: points(peak, *pair), (UNIT, 256), (UNIT, 4096), (Q.Gaussian(0.5, 1e-3), 256)
    ),
    "did not reach the density": mend(
        lambda base: points(lambda x: x[0], base), Q.Laplacian(0.0, 1.0), UNIT
    ),
    "log_density is -inf at every point": mend(
        lambda high: points(lambda x: jnp.log(jnp.maximum(x[0] - 1, 0)), Q.Uniform(0.0, high)), 1, 2
    ),
    "log_density gave NaN or +inf": mend(
        lambda low: points(lambda x: jnp.log(x[0]), Q.Uniform(low, 1.0)), -1.0, 0.0
    ),
    "no unbiased gradient through from_log_density": mend(
        lambda make: jax.grad(lambda a: make(a).log_mass())(1.0),
        lambda a: points(lambda x: a * x[0]),
        lambda a: Q.Points(x := points(jnp.sum).points, jnp.exp(a * x[:, 0])),
    ),
    "no gradient through a mode's search": mend(
        lambda held: jax.grad(
            lambda s: (p := cd.KDPP(on(Q.Gaussian(0.0, s)), 2)).log_prob(held(p).mode(KEY))
        )(1.0),
        lambda process: process,
        jax.lax.stop_gradient,
    ),
    "must both live on rows": mend(
        lambda q: chain(cd.Metropolis(ROWS_OF_X, cd.KDPP(on(q), 2))), SQUARE, ROWS_OF_X.quality
    ),
    "known to fill a volume or a sphere": mend(
        lambda method: chain(cd.Gibbs(ROWS_OF_X, 2, method)), "slice", "resample"
    ),
    "A latent set must be free to move": instead(
        lambda: numpyro.distributions.biject_to(KDPPDistribution(cd.KDPP(ROWS_OF_X, 2)).support),
        lambda: KDPPDistribution(cd.KDPP(ROWS_OF_X, 2)).log_prob(X[:2]),
        lambda: chain(cd.Gibbs(ROWS_OF_X, 2, tilt=lambda i, x: x[0])),
    ),
}
