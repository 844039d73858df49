"""Messages about the way in which a process is drawn or scored, each with its remedies."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests.oracles import make_kernel

Q, S = cd.quality, cd.similarity
KEY, X = jax.random.key(0), np.array([[0.0, 0.1], [0.4, 0.9], [1.1, 0.3]], np.float32)
LINE = X[:, :1]


def gaussian(scale=0.5, log_amplitude=0.0):
    return make_kernel(scale=scale, log_amplitude=log_amplitude)


def centred(scale):
    return cd.Kernel(Q.Gaussian(0.0, 1.0), S.Gaussian(scale))


def box(scale=0.5, similarity="Gaussian", dim=1):
    return make_kernel("Uniform", similarity, dim, scale)


def matern(scale=0.5, dim=2):
    return box(scale, "Matern", dim)


def draw(source, k=3, **options):
    return cd.KDPP(source, k, **options).sample(KEY)


def traced(function, value=0.5):
    return cd.checked(jax.jit(function))(value)


def number(name, message):
    return int(re.search(rf"{name}=(\d+)", message)[1])


def latent(build, x=LINE):
    return traced(jax.grad(lambda s: KDPPDistribution(build(s)).log_prob(x)))


def tilted_box():
    return cd.Kernel(Q.Uniform([0, 0], 1.0), S.Gaussian.from_cov([[0.1, 0.05], [0.05, 0.1]]))


def weighted(log_bound=1.0):
    return cd.Kernel(Q.Weighted(Q.Uniform(0.0, 1.0), lambda x: x[0], log_bound), S.Gaussian(0.2))


def bounded(bound):
    similarity = S.Function(lambda x, y: 2 * jnp.exp(-50 * jnp.sum((x - y) ** 2)), bound=bound)
    return cd.Kernel(Q.Uniform(0.0, 1.0), similarity)


class Sech(S.SeparableSimilarity):
    def profile(self, r):
        return 2 * jnp.exp(-jnp.logaddexp(r, -r))


def sech():
    return cd.Kernel(Q.Uniform(0.0, 1.0), Sech(0.2))


def forest(intensity, **options):
    window = cd.spatial.Window.box(0, 1)
    return cd.spatial.Process(cd.spatial.Gauss(intensity, 0.001), window, **options)


def spread(process):
    return process.sample(KEY).var()


def wide_polynomial():
    return cd.Kernel(Q.Uniform(np.zeros(12), 1.0), S.Polynomial(5, 1.0))


ROWS = {
    "cannot choose a rank": (
        lambda: traced(lambda s: draw(cd.spectral(gaussian(s)))),
        lambda m: traced(
            lambda s: draw(cd.spectral(gaussian(s), number("rank", m)), tolerance=0.01)
        ),
    ),
    "cannot see how large its sets are": (
        lambda: traced(lambda s: cd.DPP(gaussian(s)).expected_size()),
        lambda m: traced(
            lambda s: cd.DPP(gaussian(s, 3.0), number("max_points", m)).expected_size()
        ),
    ),
    "cannot choose the size of its draws": (
        lambda: traced(lambda a: forest(a).sample(KEY), 100.0),
        lambda m: traced(
            lambda a: forest(a, max_points=number("max_points", m)).sample(KEY), 100.0
        ),
    ),
    "draws whose method is chosen under a trace": (
        lambda: traced(jax.grad(lambda s: spread(cd.KDPP(gaussian(s), 3)))),
        lambda m: traced(
            jax.grad(lambda s: spread(cd.KDPP(cd.spectral(gaussian(s), number("rank", m)), 3)))
        ),
    ),
    "no unbiased gradient through the walk": (
        lambda: jax.grad(lambda s: spread(cd.KDPP(matern(s), 3)))(0.5),
        lambda m: jax.grad(lambda s: cd.expectation(KEY, jnp.var, cd.KDPP(matern(s), 3), 8))(0.5),
        lambda m: jax.grad(lambda s: spread(jax.lax.stop_gradient(cd.KDPP(matern(s), 3))))(0.5),
    ),
    "too much of the spectrum is in its tail": (
        lambda: jax.grad(lambda s: spread(cd.KDPP(cd.spectral(gaussian(s), 8, exact=True), 3)))(
            0.7
        ),
        lambda m: jax.grad(lambda s: spread(cd.KDPP(cd.spectral(gaussian(s), 32, exact=True), 3)))(
            0.7
        ),
    ),
    "wrong posterior. Pass cd.spectral": (
        lambda: latent(
            lambda s: cd.KDPP(box(4 * s, dim=4), 4).condition(np.ones((1, 4))), np.eye(3, 4)
        ),
        lambda m: latent(
            lambda s: cd.KDPP(cd.spectral(box(4 * s, dim=4), number("rank", m)), 4).condition(
                np.ones((1, 4))
            ),
            np.eye(3, 4),
        ),
    ),
    "wrong posterior. Hold the kernel fixed": (
        lambda: latent(lambda s: cd.KDPP(matern(s, 4), 3), np.eye(3, 4)),
        lambda m: traced(
            jax.grad(KDPPDistribution(cd.KDPP(matern(0.5, 4), 3)).log_prob),
            np.eye(3, 4, dtype="f4"),
        ),
        lambda m: (
            cd.fit(
                matern(0.5, 4), cd.KDPP(matern(0.5, 4), 3).sample(KEY, 32), "kdpp"
            ).log_likelihood
        ),
    ),
    "is not a product over axes. The walk serves any kernel": (
        lambda: cd.spectral(matern()),
        lambda m: draw(matern()),
    ),
    "the quality Weighted is not a product": (
        lambda: cd.spectral(weighted()),
        lambda m: draw(weighted()),
    ),
    "needs common axes": (
        lambda: cd.spectral(tilted_box()),
        lambda m: draw(cd.rff(KEY, tilted_box(), 32)),
        lambda m: draw(tilted_box()),
    ),
    "rff needs a shift-invariant product": (
        lambda: cd.rff(KEY, box(similarity="Polynomial"), 8),
        lambda m: draw(cd.spectral(box(similarity="Polynomial"))),
    ),
    "too narrow for rff at this precision": (
        lambda: cd.rff(KEY, centred(1e-8), 32),
        lambda m: draw(cd.rff(KEY, centred(1e-3), 32)),
        lambda m: jax.enable_x64(True)(lambda: draw(cd.rff(KEY, centred(1e-8), 32)))(),
        lambda m: draw(centred(1e-8)),
    ),
    "has no frequencies": (lambda: cd.rff(KEY, sech(), 8), lambda m: draw(cd.spectral(sech()))),
    "monomials; the limit is": (
        lambda: cd.spectral(wide_polynomial()),
        lambda m: draw(wide_polynomial()),
    ),
    "quadrature panels on an axis": (lambda: cd.spectral(box(1e-4)), lambda m: draw(box(1e-4))),
    "exact=True needs a Gaussian": (
        lambda: cd.spectral(box(), exact=True),
        lambda m: cd.KDPP(cd.spectral(box()), 3).tv_bound(),
    ),
    "The spectrum is NaN": (
        lambda: traced(lambda s: draw(cd.spectral(box(s), 16)), 0.002),
        lambda m: traced(lambda s: draw(box(s)), 0.002),
    ),
    "listed eigenvalues are too few": (
        lambda: traced(lambda s: draw(cd.spectral(gaussian(s), 16, exact=True)), 0.02),
        lambda m: traced(lambda s: draw(gaussian(s)), 0.02),
    ),
    "which misses tolerance": (
        lambda: draw(cd.spectral(gaussian(), 4), tolerance=0.01),
        lambda m: draw(cd.spectral(gaussian(), 32), tolerance=0.01),
        lambda m: draw(gaussian(), tolerance=0.01, route="walk"),
    ),
    "above the spectrum's numerical rank": (
        lambda: draw(cd.spectral(gaussian(), 2)),
        lambda m: draw(cd.spectral(gaussian(), 32)),
    ),
    "has no certificate": (
        lambda: cd.KDPP(cd.rff(KEY, gaussian(), 32), 3).tv_bound(),
        lambda m: cd.diagnostics.total_variation(KEY, cd.KDPP(cd.rff(KEY, gaussian(), 32), 3)),
    ),
    "so it has no spectrum. Use its .kernel, or": (
        lambda: cd.KDPP(matern(dim=1), 3).spectrum,
        lambda m: (
            cd.KDPP(matern(dim=1), 3, tolerance=0.01, route="spectrum").spectrum.log_eigenvalues
        ),
    ),
    "so it has no spectrum. Use its .kernel.": (
        lambda: cd.KDPP(matern(), 3).spectrum,
        lambda m: cd.KDPP(matern(), 3).kernel.matrix(X, X),
    ),
    "needs a spectrum, and this process takes the walk": (
        lambda: cd.KDPP(matern(), 3).sample(KEY, (), "inverse_cdf"),
        lambda m: draw(matern()),
    ),
    "route='walk' needs no spectrum": (
        lambda: draw(cd.spectral(gaussian(), 32), route="walk"),
        lambda m: draw(gaussian(), route="walk"),
    ),
    "A process takes one cd.Kernel": (
        lambda: draw(S.Gaussian(1.0)),
        lambda m: draw(cd.spectral(gaussian(), 32)),
    ),
    "must be a cd.Spectrum": (
        lambda: cd.DPP.from_marginal(None),
        lambda m: cd.DPP.from_marginal(cd.spectral(gaussian())).expected_size(),
    ),
    "from_marginal needs a spectrum": (
        lambda: cd.DPP.from_marginal(matern()),
        lambda m: cd.DPP(matern()).expected_size(),
    ),
    "A marginal kernel needs every eigenvalue at most 1": (
        lambda: cd.DPP.from_marginal(gaussian(0.5, 2.0)),
        lambda m: cd.DPP.from_marginal(
            gaussian(0.5, np.log(0.9999 * float(re.search(r"is ([\d.]+)\. Lower", m)[1])))
        ).expected_size(),
    ),
    "model='marginal' needs": (
        lambda: cd.log_likelihood(matern(), X, "marginal"),
        lambda m: cd.log_likelihood(matern(), X, "dpp"),
    ),
    "estimated error is too large at this resolution": (
        lambda: cd.KDPP(matern(0.3), 24, resolution=8).log_normalizer(),
        lambda m: cd.KDPP(matern(0.3), 24, resolution=512).log_normalizer(),
        lambda m: cd.KDPP(matern(0.3), 24, resolution=8).log_normalizer(num_samples=256),
    ),
    "resolution has no effect here": (
        lambda: cd.KDPP(matern(dim=4), 3, resolution=128),
        lambda m: cd.KDPP(matern(dim=4), 3).log_normalizer(num_samples=256),
    ),
    "This DPP has too many points": (
        lambda: cd.DPP(cd.Kernel(Q.Uniform([0, 0], 1.0), S.Matern(1e-3), 12.0)),
        lambda m: cd.DPP.with_expected_size(
            cd.Kernel(Q.Uniform([0, 0], 1.0), S.Matern(1e-3), 12.0), 5.0
        ).expected_size(),
    ),
    "Some draws had more points than max_points": (
        lambda: cd.DPP(gaussian(0.5, 2.0), 4).sample(KEY, 32),
        lambda m: cd.DPP(gaussian(0.5, 2.0), 8).sample(KEY, 32),
    ),
    "Sets larger than max_points carry weight": (
        lambda: traced(lambda s: cd.DPP(matern(s, 4), 4).expected_size(), 0.01),
        lambda m: traced(lambda s: cd.DPP(matern(s, 4), 48).expected_size(), 0.01),
    ),
    "cannot hold so many points at this precision": (
        lambda: cd.KDPP(matern(1e3), 3).log_normalizer(),
        lambda m: cd.KDPP(matern(), 3).log_normalizer(),
    ),
    "was seen above its log_bound": (lambda: draw(weighted(0.5)), lambda m: draw(weighted(1.0))),
    "was seen above its bound": (lambda: draw(bounded(1.0)), lambda m: draw(bounded(2.0))),
    "A score cannot see": (
        lambda: jax.grad(
            lambda h: cd.expectation(
                KEY, jnp.var, cd.KDPP(cd.Kernel(Q.Uniform(0.0, h), S.Matern(0.2)), 3), 8
            )
        )(1.0),
        lambda m: jax.grad(
            lambda h: cd.expectation(
                KEY,
                jnp.var,
                cd.KDPP(cd.Kernel(Q.Uniform(0.0, h), S.Matern(0.2)), 3),
                8,
                smooth=True,
            )
        )(1.0),
    ),
}
