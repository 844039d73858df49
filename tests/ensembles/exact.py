"""Closed forms for the ensembles, in float64 NumPy and independent of the library."""

import itertools

import numpy as np
from scipy import special

import contdpp_jax as cd

E = cd.ensembles


def log_integral(name, n, a=None, b=None, beta=2.0):
    """The integrals of Mehta, Selberg and Dyson."""
    j, log_gamma = np.arange(n) * beta / 2, special.gammaln
    if name == "Circular":
        return n * np.log(2 * np.pi) + log_gamma(1 + n * beta / 2) - n * log_gamma(1 + beta / 2)
    terms = log_gamma(1 + j + beta / 2) - log_gamma(1 + beta / 2)
    if name == "Hermite":
        return np.sum(terms + np.log(2 * np.pi) / 2)
    if name == "Jacobi":
        terms = terms + log_gamma(b + j) - log_gamma(a + b + j + j[-1])
    return np.sum(terms + log_gamma(a + j))


def statistics(name, x, xp=np):
    """For each parameter, what it multiplies in the log density of ``(..., n, 1)`` points."""
    x = np.asarray(x, float)[..., 0] if xp is np else x[..., 0]
    i, j = np.triu_indices(x.shape[-1], 1)
    gaps = x[..., i] - x[..., j]
    found = {"beta": xp.log(abs(2 * xp.sin(gaps / 2) if name == "Circular" else gaps)).sum(-1)}
    if name in ("Laguerre", "Jacobi"):
        found["a"] = xp.log(x).sum(-1)
    if name == "Jacobi":
        found["b"] = xp.log1p(-x).sum(-1)
    return found


def cumulant(name, n, parameters, *wanted):
    """A joint cumulant of the ``statistics``, which is a derivative of the log integral."""
    if not wanted:
        return log_integral(name, n, **parameters)
    key, step = wanted[0], 1e-3 * parameters[wanted[0]]
    moved = ({**parameters, key: parameters[key] + sign * step} for sign in (2, 1, -1, -2))
    far_up, up, down, far_down = (cumulant(name, n, p, *wanted[1:]) for p in moved)
    return (8 * (up - down) - (far_up - far_down)) / (12 * step)


def log_density(name, x, **parameters):
    x = np.asarray(x, float)
    found = statistics(name, x)
    value = sum((parameters[key] - (key != "beta")) * found[key] for key in found)
    value = value - {"Hermite": x**2 / 2, "Laguerre": x}.get(name, 0 * x).sum((-2, -1))
    return value - log_integral(name, x.shape[-2], **parameters)


def multi_indices(n, dim):
    cube = itertools.product(range(int(n ** (1 / dim)) + 2), repeat=dim)
    return np.array(sorted(cube, key=lambda index: (max(index), index))[:n])


def jacobi_rule(a, b, nodes):
    """Gauss nodes on [0, 1], and weights for x^(a-1) (1 - x)^(b-1)."""
    t, w = special.roots_jacobi(nodes, b - 1, a - 1)
    return (1 + t) / 2, w / w.sum() * special.beta(a, b)


def polynomials(n, a, b, x):
    """The multivariate Jacobi ensemble's orthonormal polynomials, as ``(..., n)``."""
    values = 1
    for axis, degrees in enumerate(multi_indices(n, len(a)).T):
        nodes, weights = jacobi_rule(a[axis], b[axis], degrees.max() + 1)
        at = [2 * np.asarray(t, float)[..., None] - 1 for t in (x[..., axis], nodes)]
        wanted, on_nodes = (special.eval_jacobi(degrees, b[axis] - 1, a[axis] - 1, t) for t in at)
        values = values * wanted / np.sqrt(weights @ on_nodes**2)
    return values


def cube_rule(a, b, nodes):
    rules = [jacobi_rule(*pair, nodes) for pair in zip(a, b, strict=True)]
    x, w = (np.array(list(itertools.product(*parts))) for parts in zip(*rules, strict=True))
    return x, w.prod(1)


def linear_moments(n, a, b, f, nodes=24):
    """The mean and the variance of Σ f(x) under the multivariate Jacobi ensemble."""
    x, w = cube_rule(a, b, nodes)
    values = polynomials(n, a, b, x)
    first, second = (values.T @ (values * (w * f(x) ** power)[:, None]) for power in (1, 2))
    return np.trace(first), np.trace(second) - np.sum(first**2)


def dealt_out(x):
    """The same points, dealt to the sets at random: the same intensity, and no repulsion."""
    x = np.asarray(x)
    return np.random.default_rng(0).permutation(x.reshape(-1, x.shape[-1])).reshape(x.shape)
