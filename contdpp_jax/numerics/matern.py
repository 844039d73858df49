"""The Matérn correlation 2^(1-ν) / Γ(ν) · t^ν K_ν(t) at t = √(2ν) r.

JAX has no Bessel function K_ν. For ν = 1/2, 3/2 or 5/2 there is a closed form. For any other ν the
correlation is computed as a mixture of Gaussians in r, by quadrature over their variance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.checks import is_traced
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.transforms import materialised, tangent_only


class _Rule(NamedTuple):
    """The quadrature rule of one precision. Its error is under 1e-6, or 1e-9 in float64.

    The nodes are variances. They form *chains*, in which each has half the variance of the one
    before it. An *octave* is one such halving.

    Attributes:
        chains: The number of chains. Each costs one exponential.
        length: The number of nodes in a chain.
        fewest_per_octave: The fewest nodes in an octave, which is what a small ν gets.
        widest_step: The widest step between nodes for a large ν, in standard deviations of the log
            variance.
        depth: How far the log weights have fallen at the first node and at the last.
    """

    chains: int
    length: int
    fewest_per_octave: int
    widest_step: float
    depth: float


def has_closed_form(nu: Any) -> Any:
    """Whether ν is 1/2, 3/2 or 5/2."""
    return (nu == 0.5) | (nu == 1.5) | (nu == 2.5)


def matern(squares: Array, nu: Array, is_closed: bool | None = None) -> Array:
    """Return the correlation at r² = ``squares``, for one ν > 0. It is differentiable in both.

    ``is_closed`` says whether to take the closed form. By default that follows from ν, and for a
    traced ν the program decides as it runs. The derivative in ν always comes from the mixture.
    """
    fixed = lax.stop_gradient(nu)
    if is_closed is None and not is_traced(nu):
        is_closed = bool(has_closed_form(np.asarray(nu)))
    if is_closed is None:
        value = lax.cond(has_closed_form(fixed), _closed_form, _mixture, squares, fixed)
    else:
        # On a CPU the form vectorises only if XLA does not fuse it with its neighbours. A branch
        # prevents that fusion, and here ``materialised`` does.
        form = _closed_form if is_closed else _mixture
        value = materialised(form(materialised(squares), fixed))
    if not is_traced(nu):
        return value
    return value + tangent_only(_mixture, lax.stop_gradient(squares), nu)


def _closed_form(squares: Array, nu: Array) -> Array:
    """The correlation for ν = 1/2, 3/2 or 5/2, which is a polynomial in t times exp(-t)."""
    t = jnp.where(squares == 0, 0, jnp.sqrt(2 * nu * jnp.where(squares == 0, 1, squares)))
    t = jnp.minimum(t, -2 * math.log(np.finfo(t.dtype).tiny))  # Beyond, ∞ × 0 would be NaN.
    linear = jnp.where(nu > 1, 1, 0 * nu)
    quadratic = jnp.where(nu > 2, 1 / 3, 0 * nu)
    return (1 + t * (linear + t * quadratic)) * jnp.exp(-t)


# The quadrature rule for each precision.
_RULES = {"float32": _Rule(8, 12, 2, 1.25, 17.0), "float64": _Rule(12, 12, 2, 1.0, 32.0)}


def _mixture(squares: Array, nu: Array) -> Array:
    """The correlation as E exp(-r² / 2V) with νV ~ Gamma(ν), by the trapezoid rule in y = log V.

    The weights are positive and the same for all r, so the result is exactly positive semidefinite.
    The weights below the lowest node form a geometric series, which counts only at r = 0.

    Halving V squares its Gaussian. So the nodes form chains of halvings, and only the first node of
    a chain needs an exponential. A chain carries 1 minus the Gaussian, because squaring a number
    near 1 would double its rounding error each time.
    """
    y, step = _nodes(lax.stop_gradient(nu), _RULES[squares.dtype.name])
    weights = jnp.exp(nu * (y - jnp.expm1(y)))
    weights /= weights.sum() + weights[-1, -1] / jnp.expm1(nu * step)

    @jax.checkpoint
    def add_chain(total: Array, chain: tuple[Array, Array]) -> tuple[Array, None]:
        rate, weights = chain
        tanh = jnp.tanh(rate * squares / 2)
        complement = 2 * tanh / (1 + tanh)  # 1 - exp(-rate r²), at half the cost of expm1.
        for weight in weights:
            gaussian = 1 - complement
            total += weight * gaussian
            complement += complement * gaussian
        return total, None

    chains = jnp.exp(-y[:, 0]) / 2, weights
    zero = jnp.zeros_like(squares)
    if on_cpu():
        total = lax.scan(add_chain, zero, chains)[0]
    else:  # An accelerator then does the whole sum in one launch.
        total = jax.vmap(add_chain, (None, 0))(zero, chains)[0].sum(0)
    return jnp.where(squares == 0, 1, total)


def _nodes(nu: Array, rule: _Rule) -> tuple[Array, Array]:
    """Evenly spaced log variances as ``(chains, length)``, with the lowest last; and their step.

    A small ν spreads V widely, and the chains then lie end to end. A large ν needs a short step,
    and the chains then interleave. The lowest node resolves distances down to about 1e-5 in
    float32, and 1e-9 in float64.
    """
    octave = math.log(2)
    below = rule.depth / nu
    below += jnp.sqrt(2 * below)
    highest = jnp.log1p(below)
    end_to_end = jnp.ceil((highest + below) / (rule.length * octave))
    per_octave = jnp.maximum(rule.chains // end_to_end, rule.fewest_per_octave)
    per_octave = jnp.maximum(per_octave, jnp.ceil(octave * jnp.sqrt(nu) / rule.widest_step))
    step = octave / per_octave
    # If the chains cannot fill one octave, their first nodes alone must cover the peak at y = 0.
    # Its lower tail is the longer one, so they sit a little below it.
    centred = step * (rule.chains - 1) / 2 - rule.depth / (5 * nu)
    highest = jnp.where(per_octave > rule.chains, centred, highest)
    group, offset = jnp.divmod(jnp.arange(rule.chains, dtype=nu.dtype), per_octave)
    first = highest - offset * step - group * rule.length * octave
    return first[:, None] - octave * jnp.arange(rule.length, dtype=nu.dtype)[None], step
