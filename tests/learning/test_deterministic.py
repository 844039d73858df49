"""Gradients of densities, normalisers, sizes and intensities, leaf by leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import contdpp_jax as cd
from tests.oracles import decompose, make_kernel
from tests.tables import cases

KEY = jax.random.key(0)
POINTS = np.array([[0.1, 0.9], [1.2, 0.3], [-0.3, -0.2]])
COV = np.array([[1.0, 0.3], [0.3, 0.6]])


def covariances(similarity):
    return cd.Kernel(
        cd.quality.Gaussian.from_cov([0.2, 0.1], COV), cd.similarity.Gaussian.from_cov(similarity)
    )


KERNELS = {
    "tied": lambda: make_kernel(dim=2, scale=np.array([1.5, 1.5])),
    "tied-box": lambda: make_kernel("Uniform", dim=2, scale=np.array([1.5, 1.5])),
    "cov": lambda: covariances([[2.0, -0.3], [-0.3, 3.0]]),
    "tied-cov": lambda: covariances(3 * COV),
    "Laplacian-Cauchy": lambda: make_kernel("Laplacian", "Cauchy", 2, scale=1.1),
    "Cauchy-Laplacian": lambda: make_kernel("Cauchy", "Laplacian", 1, scale=1.1),
    "Gaussian-Polynomial": lambda: make_kernel("Gaussian", "Polynomial", 2),
}
ROWS = [
    (k, s)
    for k in KERNELS
    for s in ("spectral", "nystrom", "rff", "exact")
    if (s != "exact" or k in ("tied", "cov", "tied-cov"))
    and (s, k) != ("rff", "Gaussian-Polynomial")
]
USUAL = [("tied-cov", "spectral"), ("tied-cov", "nystrom")]


def quantities(name, kernel, x):
    # Ranks of 3 and 6 end between the groups of tied eigenvalues, as a derivative needs.
    if name == "exact":
        spectrum = cd.spectral(kernel, 120, exact=True)
    elif name == "nystrom":
        spectrum = cd.nystrom(
            KEY, kernel, 6, np.vstack([POINTS[::-1] * 0.8, POINTS[:, ::-1] - 0.15])[:, : kernel.dim]
        )
    else:
        spectrum = decompose(
            name,
            kernel,
            3
            if kernel.dim == 2
            and isinstance(kernel.similarity, cd.similarity.Cauchy)
            and name == "spectral"
            else 6,
        )
    any_error = None if name == "rff" else 1.0  # These ranks are coarse on purpose.
    fixed, free = cd.KDPP(spectrum, 3, any_error), cd.DPP(spectrum, 6, any_error)
    values = [fixed.log_prob(x), fixed.log_normalizer(), fixed.intensity(x)]
    values += [free.log_prob(x), free.log_normalizer(), free.expected_size(), free.intensity(x)]
    return jnp.hstack(values)


def flattened(family, name):
    kernel = KERNELS[family]()
    flat, unravel = ravel_pytree((kernel, jnp.asarray(POINTS[:, : kernel.dim])))
    return flat, lambda v: quantities(name, *unravel(v))


@pytest.mark.parametrize("family, name", cases(ROWS, lambda *row: row in USUAL))
def test_gradients_match_finite_differences(family, name, float64):
    flat, f = flattened(family, name)
    weights = np.random.default_rng(0).normal(size=11)
    both = jax.jit(jax.value_and_grad(lambda v: f(v) @ weights))
    h = 1e-5
    numeric = [(both(flat + s)[0] - both(flat - s)[0]) / (2 * h) for s in h * np.eye(len(flat))]
    np.testing.assert_allclose(both(flat)[1], numeric, rtol=2e-4, atol=2e-4)


# Each family and each spectrum in float32. Ties are where a NaN would come from.
FLOAT32_ROWS = [
    *(row for row in ROWS if row[0] == "tied"),
    ("tied-box", "spectral"),
    ("tied-cov", "spectral"),
    ("tied-cov", "nystrom"),
    ("cov", "exact"),
    ("Laplacian-Cauchy", "rff"),
    ("Cauchy-Laplacian", "nystrom"),
    ("Gaussian-Polynomial", "spectral"),
]


@pytest.mark.parametrize("family, name", cases(FLOAT32_ROWS, lambda *row: row == ("tied", "rff")))
def test_gradients_are_finite_in_float32(family, name):
    flat, f = flattened(family, name)
    gradient = jax.jit(jax.grad(lambda v: f(v).sum()))(flat)
    assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0.1


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["spectral", "nystrom", "rff"])
def test_float32_agrees_with_float64_past_the_numerical_rank(name):
    def loss(scale):
        spectrum = decompose(name, make_kernel("Uniform", dim=2, scale=scale), 128)
        return cd.KDPP(spectrum, 3).log_prob(POINTS)

    single = jax.grad(loss)(0.8)
    with jax.enable_x64(True):
        double = jax.grad(loss)(0.8)
    assert single == pytest.approx(float(double), rel=2e-3)


def test_a_second_derivative_through_an_eigensolver_is_refused():
    def size(scale):
        return cd.DPP(cd.spectral(make_kernel("Uniform", scale=scale), 4), 4).expected_size()

    with pytest.raises(ValueError, match="Only first derivatives"):
        jax.make_jaxpr(jax.hessian(size))(0.5)
    with pytest.raises((ValueError, NotImplementedError)):
        jax.make_jaxpr(jax.hessian(lambda s: jax.lax.map(size, s).sum()))(jnp.ones(2))
