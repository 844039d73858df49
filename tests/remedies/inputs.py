"""Messages about arguments, kernels, chains and fits, each with its remedies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpyro import distributions

import contdpp_jax as cd
from contdpp_jax.numpyro import DPPDistribution, KDPPDistribution
from tests.oracles import make_kernel
from tests.remedies.routes import KEY, LINE, Q, S, X, box, draw, gaussian, matern, traced, weighted

UNIT = Q.Uniform(0.0, 1.0)
TRIANGLE = [[0, 0], [1, 0], [0, 1]]
PATTERN = np.array([[0.1], [0.27], [0.5], [0.58], [0.9]])
SMOOTH = np.exp(-(np.subtract.outer(*[np.linspace(0, 1, 30)] * 2) ** 2))


def mend(call, wrong, *right):
    """A row in which one argument of ``call`` is ``wrong``, and then each of the ``right``."""
    return lambda: call(wrong), *(lambda _, value=value: call(value) for value in right)


def instead(failing, *remedies):
    """A row whose remedies are other calls."""
    return mend(lambda call: call(), failing, *remedies)


def outside_jit(call, value):
    """A row whose remedy is to make the same call eagerly."""
    return instead(lambda: jax.jit(call)(value), lambda: call(value))


def draw_with(f):
    return draw(cd.Kernel(UNIT, S.Function(f)))


def bell(x, y):
    return jnp.exp(-50 * jnp.sum((x - y) ** 2))


def chain(sampler, **options):
    return cd.run_chains(KEY, sampler, **{"num_draws": 2} | options).points


def fit(patterns=PATTERN, kernel=None, **options):
    return cd.fit(kernel or box(0.1), patterns, "kdpp", **options).log_likelihood


class Ramp(Q.Quality):
    """q² = 2x on the unit interval, if ``power`` is 1/2."""

    power: float = cd.static(default=0.5)
    dim = 1

    def log_value(self, x):
        return jnp.where((x[..., 0] > 0) & (x[..., 0] < 1), jnp.log(2 * x[..., 0]) / 2, -jnp.inf)

    def sample(self, key, shape=()):
        return jax.random.uniform(key, (*shape, 1)) ** self.power


class MeasuredRamp(Ramp):
    mass: float = cd.static(default=1.0)

    def log_mass(self):
        return jnp.log(self.mass)


class FlatRamp(Ramp):
    def sample(self, key, shape=()):
        return super().sample(key, shape)[..., 0]


class Hump(S.SeparableSimilarity):
    power: int = cd.static(default=2)

    def profile(self, r):
        return jnp.exp(-(r**self.power))


def on(quality):
    return cd.Kernel(quality, S.Matern(0.2))


ARGUMENTS = {
    "must be a rectangular array": mend(lambda x: Q.Gaussian(x, 1), [0, "a"], [0]),
    "has a missing value": mend(lambda x: Q.Gaussian(x, 1), [0, None], [0]),
    "has masked, and so missing": mend(
        lambda x: matern().matrix(x, x),
        np.ma.masked_equal(X, 0),
        np.ma.compress_rows(np.ma.masked_equal(X, 0)),
    ),
    "holds NaN (a missing value)": mend(lambda x: Q.Gaussian(x, 1), [0, np.nan], [0]),
    "so under jit mark it static": instead(
        lambda: jax.jit(lambda k: draw(box(), k))(3),
        lambda: jax.jit(lambda k: draw(box(), k), static_argnums=0)(3),
    ),
    "is above the limit of": mend(lambda k: draw(box(), k), 10**5, 3),
    "key must be one PRNG key": instead(
        lambda: cd.KDPP(box(), 3).sample(jax.random.split(KEY)),
        lambda: jax.vmap(cd.KDPP(box(), 3).sample)(jax.random.split(KEY)),
    ),
    "to match the kernel's dimension": mend(lambda x: matern().matrix(x, x), X.T, X),
    "x must have shape (..., ": mend(Q.Gaussian([0, 0], 1).log_value, X.T, X),
    "mesh must be a jax.sharding.Mesh": instead(
        lambda: cd.KDPP(box(), 3).sample(KEY, 4, mesh=4),
        lambda: cd.KDPP(box(), 3).sample(
            KEY, 4, mesh=jax.make_mesh((jax.device_count(),), ("draws",))
        ),
    ),
    "checked takes a function": mend(lambda f: cd.checked(f)(1.0), 1.0, jnp.exp),
    "tolerance must be one number": mend(lambda t: draw(box(), tolerance=t), 2.0, 0.01),
    "Condition on several sets with jax.vmap": instead(
        lambda: cd.KDPP(matern(), 3).condition(X[:, None]),
        lambda: jax.vmap(lambda x: cd.KDPP(matern(), 3).condition(x).sample(KEY))(X[:, None]),
    ),
    "For sets of other sizes use cd.DPP": mend(
        lambda build: build().log_prob(LINE), lambda: cd.KDPP(box(), 2), lambda: cd.DPP(box())
    ),
    "must be a JAX function of single": mend(draw_with, lambda x, y: np.exp(x - y), bell),
    "Sum over the axes": mend(
        lambda f: draw(on(Q.Weighted(Q.Uniform([0, 0], 1), f))), lambda x: -x, lambda x: -x.sum()
    ),
    "Only first derivatives pass": mend(
        lambda order: order(lambda s: cd.KDPP(cd.spectral(box(s), 16), 3).log_normalizer())(0.5),
        lambda f: jax.grad(jax.grad(f)),
        lambda f: lambda s: jax.grad(f)(s + 0.01) - jax.grad(f)(s),
    ),
}

KERNELS = {
    "Batch kernels with jax.vmap": mend(
        lambda build: build(lambda a: cd.Kernel(UNIT, S.Gaussian(1.0), a))(jnp.zeros(2)),
        lambda f: f,
        jax.vmap,
    ),
    "This is a batch of kernels": mend(
        lambda over: over(lambda k: k.matrix(LINE, LINE))(jax.vmap(box)(jnp.ones(2))),
        lambda f: f,
        jax.vmap,
    ),
    "above this similarity's rank": mend(
        lambda pair: draw(cd.Kernel(UNIT, S.Polynomial(pair[0], 1.0)), pair[1], route="walk"),
        (1, 3),
        (1, 2),
        (2, 3),
    ),
    "has no log_mass()": mend(lambda q: cd.KDPP(on(q), 2).log_normalizer(), Ramp(), MeasuredRamp()),
    "Keep a last axis": mend(lambda q: draw(on(q)), FlatRamp(), Ramp()),
    "sample disagrees with log_value": mend(lambda p: draw(on(Ramp(p))), 2 / 3, 0.5),
    "log_mass disagrees with log_value": mend(lambda m: draw(on(MeasuredRamp(0.5, m))), 2.0, 1.0),
    "Coarsen a larger image": mend(lambda v: Q.Image(v, 0, 1), 1.0, [1.0]),
    "Set them to 0 to keep points out": mend(lambda v: Q.Image([1, v], 0, 1), np.nan, 0),
    "values has negative cells": mend(lambda v: Q.Image([1, v], 0, 1), -1, 0),
    "values has no mass": mend(lambda v: Q.Image([0, v], 0, 1), 0, 1),
    "For a colour picture": mend(
        lambda v: Q.Image(v, [0, 0], 1), np.ones((2, 2, 3)), np.ones((2, 2, 3)).mean(-1)
    ),
    "Pass each ring as an argument": mend(lambda r: Q.Polygon(*r), [[TRIANGLE]], [TRIANGLE]),
    "its vertices lie on a line": mend(Q.Polygon, [[0, 0], [1, 1], [2, 2]], TRIANGLE),
    "through this quality's draws": mend(
        lambda mean: jax.grad(lambda s: mean(Q.Weighted(Q.Gaussian(0.0, s), lambda x: -x @ x)))(
            1.0
        ),
        lambda q: q.sample(KEY, 8).var(),
        lambda q: cd.expectation(KEY, jnp.sum, cd.KDPP(on(q), 1), 8),
    ),
    "The integral of a Weighted quality": instead(
        weighted().quality.log_mass, lambda: cd.KDPP(weighted(), 1).log_normalizer()
    ),
    "Density needs draws that are real": instead(
        lambda: Q.Density(distributions.Categorical(jnp.ones(3) / 3)),
        lambda: cd.finite.sample_kdpp(KEY, np.eye(3), 2),
    ),
    "Give a full covariance to Gaussian.from_cov": mend(
        lambda build: build(np.eye(2)), S.Gaussian, S.Gaussian.from_cov
    ),
    "Give standard deviations as a scale": mend(
        lambda build: build(np.ones(2)), S.Gaussian.from_cov, S.Gaussian
    ),
    "work with its logarithm": instead(
        lambda: box(-1.0), lambda: cd.constrain(box(), {"similarity.scale": -1.0})
    ),
    "Use (cov + cov.T) / 2": mend(lambda c: S.Gaussian.from_cov([[1, c], [0.2, 1]]), 0, 0.2),
    "Drop constant or collinear": mend(
        lambda c: S.Gaussian.from_cov(np.ones((2, 2)) + c * np.eye(2)), 0, 1e-3
    ),
    "Make them agree": mend(lambda s: cd.Kernel(UNIT, S.Gaussian(s)), [1, 1], [1], 1),
    "is too narrow for the precision": mend(
        lambda at: draw(cd.Kernel(Q.Uniform(at, at + 1), S.Gaussian(0.2))), 1e7, 0.0
    ),
    "The shape of low gives d": mend(lambda low: Q.Uniform(low, [1, 1]), 0, [0, 0]),
    "Give low first, then high": mend(lambda ends: Q.Uniform(*ends), (1, 0), (0, 1)),
    "the profile must be 1 at 0": mend(lambda p: draw(cd.Kernel(UNIT, Hump(0.2, p))), 4, 2),
    "diverges. Use degree 1": mend(
        lambda pair: cd.Kernel(pair[0](0.0, 1.0), S.Polynomial(pair[1], 1.0)),
        (Q.Cauchy, 3),
        (Q.Cauchy, 1),
        (Q.Laplacian, 3),
    ),
    "is not positive semidefinite, so it has no DPP": mend(
        draw_with, lambda x, y: jnp.exp(-((5 * (x - y)) ** 4).sum()), bell
    ),
    "The similarity is not symmetric": mend(
        draw_with, lambda x, y: bell(x, y) * (1 + 0.5 * (x[0] - y[0])), bell
    ),
    "The kernel gave NaN": mend(draw_with, lambda x, y: bell(x, y) + 0 * jnp.log(x - 0.5), bell),
    "The quality's weight is NaN": mend(lambda b: weighted(b).quality.sample(KEY, 8), 0.5, 1.0),
    "acceptance collapsed": mend(lambda b: draw(cd.Kernel(UNIT, S.Function(bell, b))), 1e8, 1.0),
    "points have zero density: they": mend(
        lambda x: cd.KDPP(matern(), 4).condition(x).sample(KEY), X[[0, 0, 1]], X[:2]
    ),
    "zero density under this spectrum": mend(
        lambda x: cd.KDPP(cd.spectral(box(), 8), 4).condition(x).sample(KEY),
        LINE[[0, 0, 1]],
        LINE[:2],
    ),
    "points, the spectrum's rank; got": mend(
        lambda rank: cd.DPP(cd.spectral(box(), rank)).condition(LINE).expected_size(), 2, 8
    ),
    "is not below the spectrum's numerical rank": mend(
        lambda rank: cd.DPP.with_expected_size(cd.spectral(box(), rank), 3.0).expected_size(), 2, 16
    ),
    "points on average, and the limit is": mend(
        lambda a: cd.DPP(
            cd.spectral(make_kernel(dim=2, scale=0.1, log_amplitude=a), 8192)
        ).expected_size(),
        40.0,
        1.0,
    ),
    "functions on one axis; the limit": mend(
        lambda rank: draw(cd.spectral(gaussian(), rank)), 8000, 32
    ),
    "Pass rank=len(landmarks)": mend(lambda rank: cd.nystrom(KEY, box(), rank, LINE), 8, 3),
    "Raise num_samples": mend(
        lambda n: cd.KDPP(on(Q.Weighted(UNIT, lambda x: -300 * x[0])), 2).log_normalizer(
            num_samples=n
        ),
        16,
        8192,
    ),
    "which needs no rank": mend(draw, cd.spectral(gaussian(), 4), gaussian()),
    "matrix must be Hermitian": mend(
        lambda m: cd.finite.sample_kdpp(KEY, m, 2), np.tri(3), np.tri(3).T @ np.tri(3)
    ),
    "For features use sample_dual": mend(
        lambda f: f(KEY, X.T, 2), cd.finite.sample_kdpp, cd.finite.sample_dual
    ),
    "above the kernel's numerical rank": mend(lambda k: cd.finite.sample_dual(KEY, X.T, k), 3, 2),
    "Eigenvalues that are lost in rounding": mend(
        lambda m: cd.finite.sample_dpp(KEY, 1e6 * m),
        SMOOTH.astype("f4"),
        SMOOTH,
        (SMOOTH + 1e-3 * np.eye(30)).astype("f4"),
    ),
}

CHAINS = {
    "Leave num_chains out": mend(
        lambda n: chain(cd.Gibbs(box(), 3), initial=np.stack([LINE] * 2), num_chains=n), 3, None
    ),
    "A chain met max_points": mend(lambda n: chain(cd.BirthDeath(gaussian(0.5, 2.0), n)), 2, 16),
    "The chains have not mixed": mend(
        lambda burn_in: (
            chain(
                cd.Metropolis(box(0.3), cd.KDPP(cd.spectral(box(0.3), 16), 3)),
                num_draws=8,
                thin=burn_in,
            )
            if burn_in
            else chain(cd.Metropolis(box(0.3), cd.KDPP(box(0.01), 8)), num_draws=16)
        ),
        0,
        2,
    ),
    "needs a SeparableQuality": mend(
        lambda method: chain(cd.Gibbs(weighted(), 3, method)), "inverse_cdf", "resample"
    ),
    "The proposal's box does not cover": mend(
        lambda high: chain(cd.Metropolis(on(UNIT), cd.KDPP(on(Q.Uniform(0.0, high)), 3))), 0.5, 1.0
    ),
    "beyond the proposal's grid": instead(
        lambda: cd.Metropolis(
            heavy := cd.Kernel(Q.Cauchy(0.0, 1.0), S.Gaussian(1.0)),
            cd.KDPP(cd.spectral(heavy, 64), 20),
        ),
        lambda: chain(cd.Gibbs(cd.Kernel(Q.Cauchy(0.0, 1.0), S.Gaussian(1.0)), 20)),
    ),
    "For many chains use cd.run_chains": mend(
        lambda over: over(cd.Gibbs(box(), 3).init)(np.stack([LINE] * 2)), lambda f: f, jax.vmap
    ),
    "two points coincide, or one is outside": mend(
        lambda x: chain(cd.Gibbs(box(), 3), initial=x), LINE[[0, 0, 1]], LINE, None
    ),
    "A chain broke down": mend(lambda scale: chain(cd.Gibbs(box(scale), 12)), 50.0, 0.1),
    "For a DPP, whose size varies": mend(
        lambda kind: kind(cd.DPP(box())).sample(KEY), KDPPDistribution, DPPDistribution
    ),
    "For a KDPP use KDPPDistribution": mend(
        lambda kind: kind(cd.KDPP(box(), 3)).sample(KEY), DPPDistribution, KDPPDistribution
    ),
}

LEARNING = {
    "fit cannot run under a transformation": mend(
        lambda f: traced(lambda s: f(box(s), PATTERN)), cd.fit, cd.log_likelihood
    ),
    "A pattern's matrix is singular": mend(
        lambda s: cd.log_likelihood(cd.Kernel(UNIT, S.Cauchy(s)), np.linspace(0.1, 0.2, 8)),
        1.0,
        0.03,
    ),
    "the optimiser must need gradients alone": mend(
        lambda o: fit(kernel=weighted(), optimizer=o, max_steps=2, num_samples=256),
        optax.lbfgs(),
        optax.adam(0.05),
        None,
    ),
    "names an unknown leaf": mend(lambda n: cd.unconstrain(box(), n), "scale", "similarity.scale"),
    "Split the window": mend(lambda n: cd.log_likelihood(box(0.1), np.linspace(0, 1, n)), 5000, 5),
    "patterns is a dictionary": mend(
        lambda p: cd.log_likelihood(box(0.1), p), {"a": PATTERN}, [PATTERN]
    ),
    "patterns is an empty list": mend(
        lambda p: cd.log_likelihood(box(0.1), p), [], [np.zeros((0, 1))]
    ),
    "Widen the support, or drop them": mend(
        lambda p: cd.log_likelihood(box(0.1), p), np.append(PATTERN, 7), PATTERN
    ),
    "has duplicate points, such as": mend(
        lambda p: cd.log_likelihood(box(0.1), np.append(PATTERN, p)), 0.5, 0.51
    ),
    "is not finite at the start": mend(
        lambda s: fit(kernel=cd.Kernel(UNIT, S.Cauchy(s))), 1e8, 0.1
    ),
}

ROWS = ARGUMENTS | KERNELS | CHAINS | LEARNING
