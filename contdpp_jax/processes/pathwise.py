"""Attaching ``transport``'s derivative to finished draws, or refusing to."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels import quality, similarity
from contdpp_jax.numerics.batching import chunk_size, map_chunks
from contdpp_jax.numerics.checks import concrete, precision_hint, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.symmetric import saddle
from contdpp_jax.numerics.transforms import compiled, first_order, forbid_derivative, is_real
from contdpp_jax.processes.transport import frame_velocity
from contdpp_jax.spectra.landmarks import LandmarkBasis
from contdpp_jax.spectra.ranks import log_tilt
from contdpp_jax.spectra.spectrum import Spectrum

T = TypeVar("T")

_MAX_RANK = 2048
_NEGLIGIBLE = 1e-3
"""The expected number of chosen eigenfunctions that the derivative may leave out."""


def refusal(what: str) -> str:
    """The message for a draw that has no unbiased pathwise gradient."""
    return (
        f"There is no unbiased gradient through {what}. Use cd.expectation, or apply "
        "jax.lax.stop_gradient to the process or sampler if you mean the draw to be a constant."
    )


def refuse_gradient(source: Any, draws: T, what: str) -> T:
    """``draws``, which raise an error if anything in ``source`` is differentiated."""
    leaves = [leaf for leaf in jax.tree.leaves(source) if isinstance(leaf, jax.core.Tracer)]
    forbid_derivative([leaf for leaf in leaves if is_real(leaf)], refusal(what))
    return draws


def is_covered(spectrum: Spectrum) -> bool:
    """Whether ``KDPP.sample`` has a pathwise gradient."""
    kernel = spectrum.kernel
    return (
        type(kernel.quality) in (quality.Gaussian, quality.Uniform)
        and type(kernel.similarity) is similarity.Gaussian
    )


@jax.custom_jvp
def with_gradient(spectrum: Spectrum, points: Array) -> Array:
    """``(n, k, d)`` draws of the k-DPP of ``spectrum``, made differentiable in it."""
    return points


@with_gradient.defjvp
def _(primals: tuple[Spectrum, Array], tangents: tuple[Spectrum, Array]) -> tuple[Array, Array]:
    spectrum, points = primals
    if not is_covered(spectrum):
        raise ValueError(
            refusal("a draw from this kernel, only from Gaussian or Uniform × Gaussian")
        )
    if points.size == 0:
        return points, jnp.zeros_like(points)
    rank = _working_rank(spectrum, points.shape[1])
    if rank > _MAX_RANK:
        raise ValueError(refusal(f"a draw that needs more than {_MAX_RANK} eigenfunctions"))
    sound = _is_sound(lax.stop_gradient(spectrum), points.shape[1], rank)
    known = concrete(sound)
    if known is not None and not known:
        raise ValueError(
            refusal(
                "this draw: too much of the spectrum is in its tail, or it is a Nyström one with "
                "tied covariance axes or too many landmarks for the precision"
            )
            + f" Otherwise change the rank{precision_hint()}."
        )
    changes = [
        t for p, t in zip(*map(jax.tree.leaves, (spectrum, tangents[0])), strict=True) if is_real(p)
    ]
    return points, _velocity(first_order(spectrum), changes, points, sound, rank)


def _working_rank(spectrum: Spectrum, k: int) -> int:
    """A list whose length was left open is cut to the part that draws really use."""
    known = concrete(spectrum.log_eigenvalues)
    if known is None or spectrum._refine is None:
        return spectrum.rank
    logs = known.astype(float)
    beyond = np.cumsum(np.exp(np.minimum(logs + log_tilt(logs, LOG_ZERO, k), 0))[::-1])
    return min(round_up(int(np.sum(beyond > _NEGLIGIBLE / 4))), spectrum.rank)


@compiled("k", "rank")
def _is_sound(spectrum: Spectrum, k: int, rank: int) -> Array:
    logs, basis = spectrum.log_eigenvalues, spectrum._basis
    rest = jnp.asarray(LOG_ZERO) if spectrum._tail is None else spectrum._tail.log_powers[0]
    log_z = saddle(logs, rest, k)
    sound = jax.nn.logsumexp(jnp.append(logs[rank:], rest)) + log_z < math.log(_NEGLIGIBLE)
    if isinstance(basis, LandmarkBasis) and spectrum.dim > 1:
        # Partial integrals square the landmarks' condition number. Try them on the whole.
        gram = basis.sections(basis.edges[:, 0], spectrum._mixing)[0][0]
        sound &= jnp.abs(jnp.diag(gram) - 1) @ jax.nn.sigmoid(logs + log_z) < 0.02
        if basis.shear is not None:
            gaps = jnp.abs(basis.scales[:, None] / basis.scales[None] - 1) + jnp.eye(spectrum.dim)
            sound &= gaps.min() > 1e-3
    return sound


@compiled("rank")
def _velocity(
    spectrum: Spectrum, changes: list[Array], points: Array, sound: Array, rank: int
) -> Array:
    def paired(changes: list[Array]) -> tuple[Spectrum, Spectrum]:
        leaves, layout = jax.tree.flatten(spectrum)
        rest = iter(changes)
        full = [next(rest) if is_real(p) else np.zeros(p.shape, jax.dtypes.float0) for p in leaves]
        return jax.jvp(lambda s: s._head(rank), (spectrum,), (jax.tree.unflatten(layout, full),))

    @jax.checkpoint
    def one(changes: list[Array], x: Array) -> Array:
        head, change = paired(changes)
        u = head._to_frame(x)
        velocity = frame_velocity(head, change, u)
        return jax.jvp(lambda f, u: f.to_world(u), (head._frame, u), (change._frame, velocity))[1]

    elements = 32 * points.shape[1] * spectrum.dim * rank**2
    lanes = chunk_size(min(2**23 // elements, 32), elements)
    velocity = map_chunks(jax.vmap(lambda x: one(changes, x)), points, lanes)
    return velocity * jnp.where(sound, 1, jnp.nan).astype(points.dtype)
