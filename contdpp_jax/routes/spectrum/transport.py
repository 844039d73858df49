"""The unbiased derivative of a k-DPP's draw: the sorted implicit estimator.

Sort the points by their first coordinate, t_1 < ... < t_k, and read each coordinate as the inverse
of its conditional distribution function at a uniform *quantile* U. Holding every U fixed as the
kernel moves carries the exact law to the exact law. That includes the change in which
eigenfunctions are chosen, which differentiating phase 2 alone would miss.

Write L~(x, y) ∝ F(x)·F(y), for the *features* F. Let C(t) be the dual matrix ∫ F Fᵀ over the points
whose first coordinate is above t, and let e_m of a matrix be the m-th elementary symmetric
polynomial of its eigenvalues. For point i, let P project out the features of the earlier points,
and let m = k - i + 1. The chance that all m remaining points lie above t_i is then

    U_i = e_m(P C(t_i) P) / e_m(P C(t_(i-1)) P).

The quantile of a later coordinate is a ratio of two derivatives of e_m, along *slices* of C: the
same integral with the earlier coordinates held at the point's. A coordinate depends only on those
before it, so setting the change of each log U to zero gives a triangular system for the point's
velocity.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.linalg import safe_eigh
from contdpp_jax.numerics.projectors import deflate
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, combine
from contdpp_jax.spectra.expansion import Expansion


class Features(NamedTuple):
    """The features F = ``combine(weights, B)`` of the ``basis`` B, for which L~ ∝ F·F.

    ``log_e`` is log e_k of the kernel F·F, which is the denominator of the first point's quantile.
    """

    basis: Basis
    weights: Array
    log_e: Array

    @staticmethod
    def of(expansion: Expansion, k: int) -> "Features":
        """Return the features of an expansion's listed terms, scaled so that the largest λ is 1."""
        functions = expansion.functions
        logs = expansion.values.logs
        log_e = Contour.around(logs - logs[0], k, k).log_value
        return Features(functions.basis, functions.weights(expansion.scales()), log_e)

    def forms(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the two stacks of ``Basis.sections``, and F itself, at the ``(d,)`` point ``u``.

        Matrix a of the first stack is integrated beyond u_a, so its first is C(t). Matrix a of the
        second is taken at u_a.
        """
        values = combine(self.weights, self.basis.evaluate(u[None])[0])[:, 0]
        return *self.basis.sections(u, self.weights), values


def _project(projector: Array, matrix: Array) -> Array:
    return projector @ matrix @ projector


def _linearise(matrix: Array, slices: Array, m: Array, most: int) -> tuple[Array, Array, Array]:
    """Differentiate log e_m at ``matrix``, along each of a stack of ``slices``. m ≤ ``most``.

    Returns:
        The gradient ∇ log e_m; for each slice S, the derivative T = ⟨∇ log e_m, S⟩; and for each
        slice, the gradient ∇T in ``matrix``.
    """
    # Projected-out eigenvalues are raised to this many ε of the largest, so that they have a log.
    floor = 1e-3
    values, vectors = safe_eigh(matrix)
    logs = jnp.log(jnp.maximum(values, floor * epsilon() * values[-1]))
    contour = Contour.around(logs, m, most)
    radius = jnp.exp(contour.log_radius).astype(contour.phases.dtype)
    # z / (1 + zν): its average is ∂ log e_m / ∂ν, and products give the second derivatives.
    resolvent = (1 - contour.shares(logs)) * (radius * contour.phases)[:, None]
    first = contour.average(resolvent)
    pairs = ((resolvent * contour.weights[:, None]).T @ resolvent).real

    def along(piece: Array) -> tuple[Array, Array]:
        rotated = vectors.T @ piece @ vectors
        diagonal = jnp.diag(rotated)
        total = first @ diagonal
        total_gradient = jnp.diag(pairs @ diagonal - total * first) - pairs * rotated
        return total, vectors @ total_gradient @ vectors.T

    return (vectors * first[None]) @ vectors.T, *jax.vmap(along)(slices)


def frame_velocity(features: Features, change: Features, u: Array) -> Array:
    """Return the ``(k, d)`` velocities of one draw's points, when the features move by ``change``.

    ``u`` has the ``(k, d)`` points, in any order. Both are in the coordinates of the frame.
    """
    k, dim = u.shape
    order = jnp.argsort(u[:, 0])
    eye = jnp.eye(features.weights.shape[-1], dtype=u.dtype)

    def step(carry: tuple[Array, ...], item: tuple[Array, Array]) -> tuple[tuple, Array]:
        """Find the velocity of one point, with m points left to go.

        The carry has P, the change of P, and the change of the log of the quantile's denominator.
        """
        projector, projector_change, denominator_change = carry
        point, m = item
        beyond, at, _ = features.forms(point)
        slices = jnp.concatenate([beyond[1:], at])
        gradient, totals, gradients = _linearise(
            _project(projector, beyond[0]), jax.vmap(_project, (None, 0))(projector, slices), m, k
        )
        # Each log T is linear in the changes of C(t), of its slice and of P, with these weights.
        gradients = jnp.concatenate([gradient[None], gradients / totals[:, None, None]])
        on_dual = jax.vmap(_project, (None, 0))(projector, gradients)
        on_slice = _project(projector, gradient)
        on_projector = 2 * gradients @ (projector @ beyond[0])[None]
        on_projector = on_projector.at[1:].add(
            2 * (gradient @ projector)[None] @ slices / totals[:, None, None]
        )

        def logs(features: Features, projector_: Array, point: Array) -> tuple:
            """Return functions whose first derivatives are those of the point's log quantiles.

            The first result has a log U for each coordinate, with the first one's denominator left
            out. The second has the next point's P, and the log of its denominator.
            """
            beyond, at, values = features.forms(point)
            from_dual = (on_dual * beyond[:1]).sum((1, 2))
            parts = from_dual + (on_projector * projector_[None]).sum((1, 2))
            from_slices = (jnp.concatenate([beyond[1:], at]) * on_slice[None]).sum((1, 2)) / totals
            parts = parts.at[1:].add(from_slices)
            log_quantiles = parts[:dim] - jnp.pad(parts[dim:-1], (1, 0))
            left = projector_ @ values
            here = values @ on_slice @ values
            # The next denominator is T(FFᵀ) e_m / |PF|², in which F's own scale cancels.
            onward = parts[0] + parts[-1] - from_slices[-1] + jnp.log(here) - jnp.log(left @ left)
            return log_quantiles, (deflate(projector_, values)[0], onward)

        # ``drift`` is the change of the log quantiles if the point stood still. The velocity is the
        # motion that cancels it.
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
