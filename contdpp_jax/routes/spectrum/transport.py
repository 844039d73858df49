"""The unbiased derivative of a k-DPP's draw: the sorted implicit estimator.

Sort the points by their first coordinate t_1 < ... < t_k, and read each coordinate as the
inverse of its conditional distribution function at a uniform u. Holding every u fixed as
the kernel moves carries the exact law to the exact law. That includes the change in which
eigenfunctions are chosen, which differentiating phase 2 alone would miss.

With P projecting out the features of the points before i, m = k - i + 1, and C(t) the dual
matrix over first coordinates above t, u_i = e_m(P C(t_i) P) / e_m(P C(t_(i-1)) P). Later
coordinates have ratios of derivatives of e_m along slices of C.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import deflate, safe_eigh
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, combine
from contdpp_jax.spectra.expansion import Expansion

_FLOOR = 1e-3  # In ε of the largest. Projected-out eigenvalues are raised to it, to have a log.


class Features(NamedTuple):
    """F = ``combine(weights, B)`` with L~ ∝ F·F, and log e_k of that multiple of L~."""

    basis: Basis
    weights: Array
    log_e: Array

    @staticmethod
    def of(expansion: Expansion, k: int) -> "Features":
        functions, logs = expansion.functions, expansion.values.logs
        log_e = Contour.around(logs - logs[0], k, k).log_value
        return Features(functions.basis, functions.weights(expansion.scales()), log_e)

    def forms(self, u: Array) -> tuple[Array, Array, Array]:
        """The two stacks of ``Basis.sections``, and F itself, at one point."""
        values = combine(self.weights, self.basis.evaluate(u[None])[0])[:, 0]
        return *self.basis.sections(u, self.weights), values


def _project(projector: Array, matrix: Array) -> Array:
    return projector @ matrix @ projector


def _linearise(matrix: Array, slices: Array, m: Array, most: int) -> tuple[Array, Array, Array]:
    """∇ log e_m at ``matrix``; and for each slice S, T = ⟨∇ log e_m, S⟩ and ∇T."""
    values, vectors = safe_eigh(matrix)
    logs = jnp.log(jnp.maximum(values, _FLOOR * epsilon() * values[-1]))
    contour = Contour.around(logs, m, most)
    radius = jnp.exp(contour.log_radius).astype(contour.phases.dtype)
    # z / (1 + zν): its average is ∂ log e_m / ∂ν, and products give the second derivatives.
    resolvent = (1 - contour.shares(logs)) * (radius * contour.phases)[:, None]
    first = contour.average(resolvent)
    pairs = ((resolvent * contour.weights[:, None]).T @ resolvent).real

    def along(piece: Array) -> tuple[Array, Array]:
        turned = vectors.T @ piece @ vectors
        diagonal = jnp.diag(turned)
        total = first @ diagonal
        slope = jnp.diag(pairs @ diagonal - total * first) - pairs * turned
        return total, vectors @ slope @ vectors.T

    return (vectors * first[None]) @ vectors.T, *jax.vmap(along)(slices)


def frame_velocity(features: Features, change: Features, u: Array) -> Array:
    """How the ``(k, d)`` frame coordinates of one draw move as the features do."""
    k, dim = u.shape
    order = jnp.argsort(u[:, 0])
    eye = jnp.eye(features.weights.shape[-1], dtype=u.dtype)

    def step(carry: tuple[Array, ...], item: tuple[Array, Array]) -> tuple[tuple, Array]:
        """One point's velocity, with m points left. It carries P and the changes so far."""
        projector, projector_change, denominator_change = carry
        point, m = item
        beyond, at, _ = features.forms(point)
        slices = jnp.concatenate([beyond[1:], at])
        gradient, totals, slopes = _linearise(
            _project(projector, beyond[0]), jax.vmap(_project, (None, 0))(projector, slices), m, k
        )
        # Each log T is linear in the changes of C(t), of its slice and of P, with these weights.
        slopes = jnp.concatenate([gradient[None], slopes / totals[:, None, None]])
        on_dual = jax.vmap(_project, (None, 0))(projector, slopes)
        on_slice = _project(projector, gradient)
        on_projector = 2 * slopes @ (projector @ beyond[0])[None]
        on_projector = on_projector.at[1:].add(
            2 * (gradient @ projector)[None] @ slices / totals[:, None, None]
        )

        def logs(features: Features, projector_: Array, point: Array) -> tuple:
            """To first order: each log u, less the first one's denominator; and the next state."""
            beyond, at, values = features.forms(point)
            parts = (on_dual * beyond[:1]).sum((1, 2)) + (on_projector * projector_[None]).sum(
                (1, 2)
            )
            own = (jnp.concatenate([beyond[1:], at]) * on_slice[None]).sum((1, 2)) / totals
            parts = parts.at[1:].add(own)
            log_u = parts[:dim] - jnp.pad(parts[dim:-1], (1, 0))
            left = projector_ @ values
            here = values @ on_slice @ values
            # The next denominator is T(FFᵀ) e_m / |PF|², in which F's own scale cancels.
            onward = parts[0] + parts[-1] - own[-1] + jnp.log(here) - jnp.log(left @ left)
            return log_u, (deflate(projector_, values)[0], onward)

        jacobian = jax.jacfwd(lambda p: logs(features, projector, p))(point)
        _, (drift, (projector_drift, onward_drift)) = jax.jvp(
            functools.partial(logs, point=point),
            (features, projector),
            (change, projector_change),
        )
        drift -= denominator_change * jnp.eye(dim, dtype=u.dtype)[0]
        velocity = -jax.scipy.linalg.solve_triangular(jacobian[0], jnp.eye(dim), lower=True) @ drift
        by_projector, by_onward = jacobian[1]
        onward = (
            logs(features, projector, point)[1][0],
            projector_drift + by_projector @ velocity,
            onward_drift + by_onward @ velocity,
        )
        return onward, velocity

    start = (eye, 0 * change.log_e * eye, change.log_e)
    items = (u[order], jnp.arange(k, 0, -1, dtype=jnp.int32))
    return lax.scan(step, start, items)[1][jnp.argsort(order)]
