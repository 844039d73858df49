"""Attaching the derivative of ``transport`` to a k-DPP's finished draws, or refusing to.

The derivative depends only on the points and the expansion, and not on how the points were drawn.
So ``with_gradient`` is an identity with a custom rule, which costs nothing unless it is
differentiated. The rule refuses wherever its result would be biased.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.kernels import quality, similarity
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.limits import MAX_PATHWISE_RANK
from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.numerics.symmetric import saddle
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import concrete, precision_hint, round_up
from contdpp_jax.plumbing.runtime_checks import with_runtime_check
from contdpp_jax.plumbing.transforms import compiled, first_order, is_real
from contdpp_jax.routes.refusals import refusal
from contdpp_jax.routes.spectrum.transport import Features, frame_velocity
from contdpp_jax.spectra.eigenvalues.ranks import log_gain
from contdpp_jax.spectra.expansion import Expansion

# The derivative uses only the leading eigenfunctions. A draw may choose this many of the others, on
# average.
_NEGLIGIBLE = 1e-3


def is_covered(kernel: Kernel) -> bool:
    """Whether a k-DPP's draws have a pathwise gradient, which needs smooth ``Basis.sections``."""
    return (
        type(kernel.quality) in (quality.Gaussian, quality.Uniform)
        and type(kernel.similarity) is similarity.Gaussian
    )


@jax.custom_jvp
def with_gradient(expansion: Expansion, points: Array) -> Array:
    """Return ``points``, ``(n, k, d)`` draws of the k-DPP of ``expansion``, with a derivative."""
    return points


@with_gradient.defjvp
def _(primals: tuple[Expansion, Array], tangents: tuple[Expansion, Array]) -> tuple[Array, Array]:
    expansion, points = primals
    if not is_covered(expansion.kernel):
        raise ValueError(
            refusal("a draw from this kernel, only from Gaussian or Uniform × Gaussian")
        )
    if points.size == 0:
        return points, jnp.zeros_like(points)
    rank = _working_rank(expansion, points.shape[1])
    if rank > MAX_PATHWISE_RANK:
        raise ValueError(refusal(f"a draw that needs more than {MAX_PATHWISE_RANK} eigenfunctions"))
    is_accurate = _is_accurate(lax.stop_gradient(expansion), points.shape[1], rank)
    known = concrete(is_accurate)
    if known is not None and not known:
        _refuse_inaccurate()
    pairs = zip(jax.tree.leaves(expansion), jax.tree.leaves(tangents[0]), strict=True)
    changes = [change for leaf, change in pairs if is_real(leaf)]
    velocity = _velocity(first_order(expansion), changes, points, is_accurate, rank)
    return points, with_runtime_check(velocity, lambda: ~is_accurate, _refuse_inaccurate)


def _refuse_inaccurate() -> None:
    raise ValueError(
        refusal(
            "this draw: too much of the spectrum is in its tail, or it is a Nyström one with "
            "tied covariance axes or too many landmarks for the precision"
        )
        + f" Otherwise change the rank{precision_hint()}."
    )


def _working_rank(expansion: Expansion, k: int) -> int:
    """Return how many eigenfunctions the derivative uses.

    A concrete list whose length was left open is cut to the part that draws of ``k`` points really
    use. Any other list is used whole.
    """
    known = concrete(expansion.values.logs)
    rank = expansion.values.rank
    if known is None or expansion.lengthen is None:
        return rank
    logs = known.astype(float)
    chances = np.exp(np.minimum(logs + log_gain(logs, LOG_ZERO, k), 0))  # About min(zλ, 1).
    beyond = np.cumsum(chances[::-1])
    return min(round_up(int(np.sum(beyond > _NEGLIGIBLE / 4))), rank)


@compiled("k", "rank")
def _is_accurate(expansion: Expansion, k: int, rank: int) -> Array:
    """Whether draws stay within the first ``rank`` functions, and those integrate accurately."""
    logs = expansion.values.logs
    rest = expansion.values.log_unlisted()
    log_z = saddle(logs, rest, k)
    within = jax.nn.logsumexp(jnp.append(logs[rank:], rest)) + log_z < math.log(_NEGLIGIBLE)
    return within & expansion.functions.trusts_sections(jax.nn.sigmoid(logs + log_z))


@compiled("rank")
def _velocity(
    expansion: Expansion, changes: list[Array], points: Array, is_accurate: Array, rank: int
) -> Array:
    """Return how the ``(n, k, d)`` points move, given the ``changes`` of the real leaves.

    ``changes`` has a tangent for each floating-point leaf of ``expansion``. The result is NaN
    unless ``is_accurate``.
    """
    _, k, dim = points.shape
    leaves, layout = jax.tree.flatten(expansion)

    def parts(expansion: Expansion) -> tuple[Frame, Features]:
        head = expansion.head(rank)
        return head.functions.frame, Features.of(head, k)

    @jax.checkpoint
    def one(changes: list[Array], x: Array) -> Array:
        rest = iter(changes)
        full = [next(rest) if is_real(p) else np.zeros(p.shape, jax.dtypes.float0) for p in leaves]
        (frame, features), (frame_change, change) = jax.jvp(
            parts, (expansion,), (jax.tree.unflatten(layout, full),)
        )
        u = frame.locate(x)
        velocity = frame_velocity(features, change, u)
        return jax.jvp(Frame.to_world, (frame, u), (frame_change, velocity))[1]

    matrices = 32  # A draw holds about this many of size rank × rank, for each coordinate.
    cpu_elements = 2**23  # The most numbers that a CPU works on at once.
    cpu_lanes = 32  # The most draws that a CPU works on at once.
    elements = matrices * k * dim * rank**2
    lanes = chunk_size(min(cpu_elements // elements, cpu_lanes), elements)
    velocity = map_chunks(jax.vmap(lambda x: one(changes, x)), points, lanes)
    return velocity * jnp.where(is_accurate, 1, jnp.nan).astype(points.dtype)
