"""Attaching ``transport``'s derivative to finished draws, or refusing to."""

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
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.checks import concrete, precision_hint, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.runtime_checks import with_runtime_check
from contdpp_jax.numerics.symmetric import saddle
from contdpp_jax.numerics.transforms import compiled, first_order, is_real
from contdpp_jax.routes.refusals import refusal
from contdpp_jax.routes.spectrum.transport import Features, frame_velocity
from contdpp_jax.spectra.eigenvalues.ranks import log_tilt
from contdpp_jax.spectra.expansion import Expansion

_NEGLIGIBLE = 1e-3  # The expected number of chosen eigenfunctions that it may leave out.
_MATRICES = 32  # About how many of rank × rank it holds, for each coordinate.
_CPU_ELEMENTS, _CPU_LANES = 2**23, 32  # The most numbers, and draws, to work on in step.


def is_covered(kernel: Kernel) -> bool:
    """Whether a k-DPP's draws have a pathwise gradient: its sections must be smooth."""
    return (
        type(kernel.quality) in (quality.Gaussian, quality.Uniform)
        and type(kernel.similarity) is similarity.Gaussian
    )


@jax.custom_jvp
def with_gradient(expansion: Expansion, points: Array) -> Array:
    """``(n, k, d)`` draws of the k-DPP of ``expansion``, made differentiable in it."""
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
    sound = _is_sound(lax.stop_gradient(expansion), points.shape[1], rank)
    known = concrete(sound)
    if known is not None and not known:
        _refuse_unsound()
    pairs = zip(jax.tree.leaves(expansion), jax.tree.leaves(tangents[0]), strict=True)
    changes = [change for leaf, change in pairs if is_real(leaf)]
    velocity = _velocity(first_order(expansion), changes, points, sound, rank)
    return points, with_runtime_check(velocity, lambda: ~sound, _refuse_unsound)


def _refuse_unsound() -> None:
    raise ValueError(
        refusal(
            "this draw: too much of the spectrum is in its tail, or it is a Nyström one with "
            "tied covariance axes or too many landmarks for the precision"
        )
        + f" Otherwise change the rank{precision_hint()}."
    )


def _working_rank(expansion: Expansion, k: int) -> int:
    """A list whose length was left open is cut to the part that draws really use."""
    known, rank = concrete(expansion.values.logs), expansion.values.rank
    if known is None or expansion.lengthen is None:
        return rank
    logs = known.astype(float)
    beyond = np.cumsum(np.exp(np.minimum(logs + log_tilt(logs, LOG_ZERO, k), 0))[::-1])
    return min(round_up(int(np.sum(beyond > _NEGLIGIBLE / 4))), rank)


@compiled("k", "rank")
def _is_sound(expansion: Expansion, k: int, rank: int) -> Array:
    """Whether draws stay within the first ``rank`` functions, and those integrate accurately."""
    logs, rest = expansion.values.logs, expansion.values.log_unlisted()
    log_z = saddle(logs, rest, k)
    within = jax.nn.logsumexp(jnp.append(logs[rank:], rest)) + log_z < math.log(_NEGLIGIBLE)
    return within & expansion.functions.trusts_sections(jax.nn.sigmoid(logs + log_z))


@compiled("rank")
def _velocity(
    expansion: Expansion, changes: list[Array], points: Array, sound: Array, rank: int
) -> Array:
    """How the points move, given the ``changes`` of the expansion's real leaves."""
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

    elements = _MATRICES * k * dim * rank**2
    lanes = chunk_size(min(_CPU_ELEMENTS // elements, _CPU_LANES), elements)
    velocity = map_chunks(jax.vmap(lambda x: one(changes, x)), points, lanes)
    return velocity * jnp.where(sound, 1, jnp.nan).astype(points.dtype)
