import functools
import warnings

import jax
import numpy as np
import numpyro
import pytest
from numpyro import infer

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests import oracles
from tests.models import MODELS

KEY = jax.random.key(0)
pytestmark = pytest.mark.lenient


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("quality", ["Uniform", "Gaussian"])
def test_as_a_prior(quality):
    process = cd.KDPP(cd.spectral(oracles.make_kernel(quality), 12), 3)

    def model():
        numpyro.sample("x", KDPPDistribution(process))

    oracles.assert_own_law(process, infer.Predictive(model, num_samples=2000)(KEY)["x"])
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    oracles.assert_own_law(process, mcmc.get_samples()["x"].reshape(40, 100, 3, 1))


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("family", ["Uniform", "Gaussian"])
def test_a_prior_far_from_the_origin_follows_a_latent_location(family):
    def process(shift):
        second = shift + 2 if family == "Uniform" else 1.0
        kernel = cd.Kernel(getattr(cd.quality, family)(shift, second), cd.similarity.Gaussian(0.5))
        # On a box, ``spectral`` would solve a large eigenproblem in each step of NUTS.
        name = "rff" if family == "Uniform" else "spectral"
        return cd.KDPP(oracles.decompose(name, kernel, 12), 3)

    def model():
        shift = numpyro.sample("shift", numpyro.distributions.Normal(50, 5))
        numpyro.sample("x", KDPPDistribution(process(shift)))

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=800, progress_bar=False)
    mcmc.run(KEY)
    shift, x = (mcmc.get_samples()[name] for name in ("shift", "x"))
    oracles.assert_law(shift.reshape(40, 20), 50, 25)
    oracles.assert_own_law(process(0.0), (x - shift[:, None, None]).reshape(40, 20, 3, 1))


@pytest.mark.parametrize(
    "quality",
    [
        cd.quality.Uniform([5, 7], [6, 9]),
        cd.quality.Gaussian.from_cov([20, 0], [[1, 0.99], [0.99, 1]]),
    ],
    ids=["box", "covariance"],
)
def test_numpyros_default_start_has_a_density(quality):
    kernel = cd.Kernel(quality, cd.similarity.Gaussian(0.5))
    prior = KDPPDistribution(cd.KDPP(cd.spectral(kernel, 10), 3))
    support = jax.jit(lambda s: s)(prior.support)
    to_points = numpyro.distributions.biject_to(support)
    free = np.random.default_rng(0).uniform(-2, 2, (4, 3, 2))
    x = to_points(free)
    assert support(x).tolist() == [True] * 4 and np.isfinite(prior.log_prob(x)).all()
    np.testing.assert_allclose(to_points.inv(x), free, atol=1e-3)
    jacobian = jax.jacfwd(to_points)(free[0]).reshape(6, 6)
    assert to_points.log_abs_det_jacobian(free, x)[0] == pytest.approx(
        np.linalg.slogdet(jacobian)[1], abs=1e-3
    )


def test_it_is_a_pytree_that_knows_about_rsample():
    smooth, rough = (
        KDPPDistribution(cd.KDPP(cd.spectral(oracles.make_kernel(similarity=s), 4), 3))
        for s in ("Gaussian", "Polynomial")
    )
    assert smooth.has_rsample and not rough.has_rsample
    x = np.array([[-1.0], [0.0], [1.0]])
    np.testing.assert_allclose(
        jax.jit(lambda d: d.expand([2]).log_prob(x))(smooth), [smooth.log_prob(x)] * 2, rtol=1e-5
    )


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Weighted", "Density", "Warped"])
def test_any_fixed_kernel_is_a_prior(name):
    process = cd.KDPP(MODELS[name].kernel(), 3)
    sampler = infer.NUTS(lambda: numpyro.sample("x", KDPPDistribution(process)))
    mcmc = infer.MCMC(sampler, num_warmup=300, num_samples=6000, progress_bar=False)
    mcmc.run(KEY)
    points = mcmc.get_samples()["x"].reshape(30, 200, 3, 1)
    oracles.assert_repulsive_law(points, None, *MODELS[name].moments(3))
    assert not KDPPDistribution(process).has_rsample


def test_nuts_is_refused_an_estimated_normaliser():
    def model():
        scale = numpyro.sample("scale", numpyro.distributions.Uniform(0.1, 1))
        kernel = cd.Kernel(cd.quality.Uniform(np.zeros(4), 1.0), cd.similarity.Matern(scale))
        numpyro.sample("x", KDPPDistribution(cd.KDPP(kernel, 2)), obs=np.eye(2, 4))

    with pytest.raises(ValueError, match="wrong posterior"):
        infer.MCMC(infer.NUTS(model), num_warmup=2, num_samples=2, progress_bar=False).run(KEY)


def guide_problem():
    """Sets with no pathwise gradient, and the slope of a loss in the scale of a guide over them."""

    def sets(scale):
        kernel = oracles.make_kernel("Uniform", "Cauchy", scale=scale)
        return KDPPDistribution(cd.KDPP(cd.spectral(kernel, 12), 2))

    def model():
        numpyro.sample("x", sets(0.2))

    def guide():
        numpyro.sample("x", sets(numpyro.param("scale", 1.0)))

    def slope(loss, key, derivative=jax.grad):
        return derivative(lambda p: loss.loss(key, p, model, guide))({"scale": 1.0})["scale"]

    return sets, slope


def test_a_guide_with_no_pathwise_gradient_refuses_a_loss_that_takes_no_scores():
    slope = guide_problem()[1]
    with pytest.raises(ValueError, match="no unbiased gradient"):
        jax.eval_shape(lambda: slope(infer.Trace_ELBO(), KEY))
    for mode in (jax.grad, jax.jacfwd):
        assert (
            jax.eval_shape(functools.partial(slope, infer.TraceGraph_ELBO(), KEY, mode)).shape == ()
        )


@pytest.mark.exhaustive
def test_a_loss_that_takes_scores_gives_such_a_guide_its_gradient(dtype):
    sets, slope = guide_problem()

    def divergence(scale):
        x = np.linspace(-0.5, 1.5, 121)[1::2]
        pairs = np.stack(np.meshgrid(x, x + 1e-3), -1)[..., None]
        ours, theirs = (np.asarray(sets(s).log_prob(pairs), float) for s in (scale, 0.2))
        return np.nan_to_num(np.exp(ours) * (ours - theirs)).sum() / 30**2

    estimate = jax.jit(lambda key: slope(infer.TraceGraph_ELBO(num_particles=500), key))
    values = np.array([estimate(key) for key in jax.random.split(KEY, 40)])
    exact, error = (divergence(1.05) - divergence(0.95)) / 0.1, values.std(ddof=1) / 40**0.5
    assert abs(values.mean() - exact) < oracles.LIMIT * error < exact
    modes = jax.grad, jax.jacfwd
    both = jax.jit(lambda: [slope(infer.TraceGraph_ELBO(), KEY, mode) for mode in modes])
    np.testing.assert_allclose(*both(), rtol=1e-3)
    assert np.isnan(jax.jit(lambda: slope(infer.Trace_ELBO(), KEY, jax.jacfwd))())


def test_validation_and_the_support_of_numpy_bounds_under_jit(dtype):
    kernel = cd.Kernel(cd.quality.Uniform(np.zeros(1), np.ones(1)), cd.similarity.Gaussian(0.3))
    process, x = cd.KDPP(cd.spectral(kernel, 8), 2), np.array([[[0.2], [0.7]], [[0.2], [1.5]]])
    with pytest.warns(UserWarning, match="Out-of-support"):
        KDPPDistribution(process, validate_args=True).log_prob(x)
    with warnings.catch_warnings(action="error"):
        assert KDPPDistribution(process, validate_args=False).log_prob(x)[1] == -np.inf
    for source in (process, jax.tree.map(np.asarray, process)):
        support = KDPPDistribution(source).support
        assert jax.jit(lambda x, s=support: s(x))(x).tolist() == [True, False]
        assert jax.jit(lambda s=support: s(x))().tolist() == [True, False]
        assert support(jax.jit(lambda x, s=support: numpyro.distributions.biject_to(s)(x))(x)).all()
