"""Ensembles under transformations, with bad input, in plots and in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from matplotlib import pyplot
from numpyro.distributions import biject_to

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests.ensembles.exact import E, cumulant, statistics
from tests.oracles import LIMIT

KEY = jax.random.key(0)
MAKERS = {
    "Hermite": lambda: E.Hermite(3, 1.5),
    "Laguerre": lambda: E.Laguerre(3, 2.0, 1.5),
    "Jacobi": lambda: E.Jacobi(3, 2.0, 3.0, 1.5),
    "Circular": lambda: E.Circular(3, 1.5),
    "Ginibre": lambda: E.Ginibre(3),
    "Spherical": lambda: E.Spherical(3),
    "MultivariateJacobi": lambda: E.MultivariateJacobi(3, [1.0, 2.0], 1.5),
}
each_ensemble = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: E.Hermite(0), "n must be at least 1"),
        (lambda: E.Ginibre(2.5), "n must be a Python integer"),
        (lambda: E.Spherical(5000), "above the limit"),
        (lambda: E.Circular(3, 0), "beta must be positive"),
        (lambda: E.Hermite(3, 1e9), "between 1e-6 and 1e6"),
        (lambda: E.Laguerre(3, np.nan), "a holds NaN"),
        (lambda: E.Jacobi(3, 1, [1, 2]), "b must be a scalar"),
        (lambda: E.MultivariateJacobi(3, [1, 1], [1, 1, 1]), "one length d"),
        (lambda: E.MultivariateJacobi(3, [[1, 1]], 1), r"shape \(d,\)"),
        (lambda: E.MultivariateJacobi(3, [-0.5, 0.5], 1), "a must be positive"),
        (lambda: E.MultivariateJacobi(1, 1, 1).weights([2.0]), "in the cube"),
        (lambda: E.MultivariateJacobi(1, 1, 1).weights([0.5], "EZ"), "method must be one of"),
        (lambda: E.Hermite(3).log_prob([0.0, 1.0]), r"shape \(..., 3, 1\)"),
        (lambda: jax.tree.map(jnp.negative, E.Hermite(3)).sample(KEY), "beta must be positive"),
        (lambda: jax.tree.map(lambda a: a[None], E.Hermite(3)).sample(KEY), "inside jax.vmap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "make",
    [
        lambda p: E.Hermite(1, p),
        lambda p: E.Laguerre(4, p),
        lambda p: E.Circular(4, p),
        lambda p: E.MultivariateJacobi(4, jnp.stack([p, p]), 1.0),
    ],
)
def test_a_bad_traced_parameter_spoils_only_its_own_lane(make):
    def both(p):
        x = make(p).sample(KEY, 2)
        return x, make(p).log_prob(make(jnp.float32(1)).sample(KEY))

    for values in jax.jit(jax.vmap(both))(jnp.array([1.0, -1.0])):
        assert np.isfinite(values[0]).all() and np.isnan(values[1]).all()
    with pytest.raises(ValueError, match="must be positive"):
        cd.checked(jax.jit(both))(-1.0)


@pytest.mark.exhaustive
@each_ensemble
def test_the_way_of_running_changes_no_draw(make):
    ensemble = make()
    whole = ensemble.sample(KEY, (2, 5))
    assert whole.shape == (2, 5, 3, ensemble.dim) and ensemble.sample(KEY, 0).size == 0
    mesh = jax.make_mesh((4,), ("draws",))
    for options in ({"batch_size": 3}, {"mesh": mesh}):
        np.testing.assert_allclose(ensemble.sample(KEY, (2, 5), **options), whole, atol=1e-4)
    keys = jax.random.split(KEY, 2)
    mapped = jax.jit(lambda e: jax.vmap(e.sample)(keys))(ensemble)
    np.testing.assert_allclose(mapped[1], ensemble.sample(keys[1]), atol=1e-4)


@pytest.mark.exhaustive
@each_ensemble
def test_an_impossible_set_has_no_density_and_spoils_no_other_gradient(make):
    ensemble = make()
    x = ensemble.sample(KEY)
    sets = jnp.stack([x, x.at[0].set(x[1]), x.at[0].set(-7)])
    values = ensemble.log_prob(sets)
    is_bounded = ensemble.support[0] > -np.inf
    assert np.isfinite(values[0]) and values[1] == -np.inf and (values[2] == -np.inf) == is_bounded
    gradient = jax.grad(lambda e: e.log_prob(sets)[0])(ensemble)
    expected = jax.grad(lambda e: e.log_prob(x))(ensemble)
    for found, wanted in zip(*map(jax.tree.leaves, (gradient, expected)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.exhaustive
def test_derivatives_of_draws_in_each_mode(float64):
    def total(beta, **options):
        return jnp.sin(E.Jacobi(4, 1.5, 2.0, beta).sample(KEY, 8, **options)).sum()

    reverse = jax.grad(total)(1.5)
    mesh = jax.make_mesh((4,), ("draws",))
    others = [
        jax.jacfwd(total)(1.5),
        jax.jit(jax.vmap(jax.grad(total)))(jnp.array([1.5, 2.0]))[0],
        jax.jit(jax.grad(lambda beta: total(beta, mesh=mesh)))(1.5),
        jax.grad(lambda b: jax.lax.scan(lambda c, _: (c + total(b), None), 0.0, length=1)[0])(1.5),
    ]
    np.testing.assert_allclose(others, float(reverse), rtol=1e-8)
    with pytest.raises(ValueError, match="Only first derivatives"):
        jax.hessian(total)(1.5)


@pytest.mark.exhaustive
def test_weights_and_scores_have_the_derivatives_of_finite_differences(float64):
    x = E.MultivariateJacobi(5, [1.0, 2.0], 1.5).sample(KEY, 3)

    def total(t):
        ensemble, moved = E.MultivariateJacobi(5, jnp.stack([t, 2 * t]), 1.5), x ** (t / 2)
        rules = [ensemble.weights(moved, method) for method in ("intensity", "interpolation")]
        return (sum(rules) ** 2).sum() + ensemble.log_prob(moved).sum()

    expected = (total(1.2 + 1e-6) - total(1.2 - 1e-6)) / 2e-6
    assert jax.grad(total)(1.2) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in MAKERS if name != "Spherical"])
def test_a_plotted_intensity_integrates_to_n(name):
    ax = cd.plot.intensity(MAKERS[name]())
    if ax.lines:
        x, values = ax.lines[0].get_data()
        total = np.sum(values) * (x[1] - x[0])
    else:
        total = np.mean(ax.collections[0].get_array()) * np.prod(ax.dataLim.size) * (64 / 63) ** 2
    pyplot.close("all")
    assert total == pytest.approx(3, rel=0.1)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.lenient
@each_ensemble
def test_nuts_recovers_a_prior(make):
    ensemble = make()
    kernel = numpyro.infer.NUTS(lambda: numpyro.sample("x", KDPPDistribution(ensemble)))
    mcmc = numpyro.infer.MCMC(
        kernel,
        num_warmup=300,
        num_samples=300,
        num_chains=16,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(KEY)

    def energy(x):
        return np.cos(np.asarray(x)[..., -1].sum(-1)) + np.asarray(x)[..., -1].var(-1)

    means = energy(mcmc.get_samples(group_by_chain=True)["x"]).mean(1)
    exact = energy(KDPPDistribution(ensemble).sample(KEY, (20_000,)))
    error = np.hypot(means.std(ddof=1) / 4, exact.std() / np.sqrt(len(exact)))
    assert abs(means.mean() - exact.mean()) < LIMIT * error


@pytest.mark.lenient
def test_the_map_onto_the_sphere_has_its_stated_jacobian():
    transform = biject_to(KDPPDistribution(E.Spherical(1)).support)
    y = jnp.array([[0.3, -1.2]])
    slopes = jax.jacfwd(transform)(y)[0, :, 0]
    expected = np.linalg.slogdet(slopes.T @ slopes)[1] / 2
    assert transform.log_abs_det_jacobian(y, transform(y)) == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(transform.inv(transform(y)), y, rtol=1e-5)


def test_the_derivative_of_a_score_is_its_centred_statistic():
    parameters = {"a": 2.0, "b": 3.0, "beta": 1.5}
    x = np.array([[0.2], [0.5], [0.9]])
    found = jax.jit(jax.grad(lambda p: E.Jacobi(3, **p).log_prob(x)))(parameters)
    for key, value in statistics("Jacobi", x).items():
        assert found[key] == pytest.approx(value - cumulant("Jacobi", 3, parameters, key), abs=1e-4)
