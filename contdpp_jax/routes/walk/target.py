"""A kernel as the walk sees it: proposals, each with a chance of being kept."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import OK, Status, raise_on_failure, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import (
    Embedded,
    check_rows,
    diagonal,
    diagonal_bound,
    embed,
    gram,
    is_trusted,
    self_similarity,
)
from contdpp_jax.kernels.qualities.checking import check_quality
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.thinned import EXCESS, thinning_status
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.residual import Residual
from contdpp_jax.kernels.support import proposer_of, unweighted
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_float, epsilon, is_known
from contdpp_jax.numerics.linalg import are_equal
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.transforms import compiled, detached, eagerly

_PROBES = 1024  # Proposals on which a kernel is checked before any walk.
_PAIRS = 32  # Of those, this many and a neighbour of each make a matrix to check.
_CLOSENESS = 8  # Neighbours are from 1/2 to 2 to the minus this of the way to the next probe.
_FLAW = 1e-4  # Of the bound: more than float32 rounding in a user's function can explain.
_HEADROOM = 2  # Where k(x, x) varies and has no stated bound, over the largest value probed.
_CLEAR = 16  # A given point whose relative residual is under this many ε is a repeat.
MOST_BLUR = 0.02
"""The most that rounding may change the density of a typical point, as a share of it."""


class Candidates(NamedTuple):
    """n proposals. One with residual r is kept with chance ``weight`` × r / bound."""

    embedded: Embedded
    self_similarity: Array  # k(x, x)
    weight: Array  # At most 1, and 0 outside the support.
    status: Any


class Target(Module):
    """``kernel`` is settled and conditioned. ``status`` is what checking it found."""

    kernel: Kernel
    proposer: Proposer
    bound: Array  # On k(x, x) times the proposer's taper.
    status: Array
    given: Array  # (n, d)
    thinning_status: Array  # The status of a weight that keeps too few proposals to be drawn from.

    @property
    def is_discrete(self) -> bool:
        """Whether a proposal may be exactly a point that the set has already."""
        return isinstance(self.kernel.quality, Rows)

    @property
    def similarity(self) -> Similarity:
        return self.kernel.similarity

    def log_mass(self) -> Array:
        """Log of the amplitude times the proposer's mass."""
        return self.kernel.log_amplitude + self.proposer.log_mass()

    def is_given(self, x: Array) -> Array:
        """Whether each of ``(n, d)`` points is one of those given."""
        return are_equal(x, self.given).any(1)

    def flattened(self, size: int) -> "Target":
        """With proposals that ``size`` more points cannot use up. Their weights are then uneven."""
        return replace(self, proposer=self.proposer.flattened(size + len(self.given)))

    def candidates(self, bits: Array) -> Candidates:
        """From ``(proposer.words, n)`` random words."""
        x, thinning = self.proposer.propose(bits)
        embedded, taper = embed(self.similarity, x), jnp.exp(self.proposer.log_taper(x))
        if self.is_discrete and len(self.given):
            thinning = jnp.where(self.is_given(x), -jnp.inf, thinning)
        inside = thinning != -jnp.inf
        diagonal = jnp.where(inside, self_similarity(self.similarity, embedded), 0)
        status = worst(
            (thinning > EXCESS, Status.ABOVE_LOG_BOUND),
            (diagonal * taper > self.bound * (1 + EXCESS), Status.ABOVE_BOUND),
            (jnp.isnan(thinning + diagonal + x[:, 0]), Status.NAN_KERNEL),
        )
        return Candidates(embedded, diagonal, jnp.exp(thinning) * taper, status)


def given_kernel(kernel: Kernel, given: Array) -> Kernel:
    """The kernel of the other points, given the ``(n, d)`` points. ``kernel`` is settled."""
    if not len(given):
        return kernel
    return replace(kernel, similarity=Residual.of(kernel.similarity, given))


def check_kernel(kernel: Kernel, given: Array | None = None, size: int = 0) -> None:
    """Refuse a settled kernel, or given points, that are concrete and that no walk could take."""
    if is_known((kernel, given)):
        check_quality(kernel.quality)
        raise_on_failure(target_of(kernel, given, size).status)


def target_of(kernel: Kernel, given: Array | None = None, size: int = 0) -> Target:
    """Of a settled kernel and any given points, for sets of ``size``. It carries no derivative."""
    given = as_float(np.zeros((0, kernel.dim)), "points") if given is None else given
    kernel, given = detached((kernel, given))
    if not isinstance(kernel.quality, Rows):
        return eagerly(_target_of, kernel, given)
    bound, no_fault = eagerly(diagonal_bound, kernel.similarity), cast(Array, np.int32(OK))
    if bound is None or len(given) or not is_trusted(kernel.similarity):
        found = eagerly(_without_rows, kernel, given)
    else:  # Probes could find nothing wrong.
        found = Target(kernel, proposer_of(kernel.quality), bound, no_fault, given, no_fault)
    return replace(
        found,
        kernel=replace(found.kernel, quality=kernel.quality),
        proposer=proposer_of(kernel.quality),
        status=check_rows(found.status, kernel.quality, size, given),
    )


@compiled()
def _without_rows(kernel: Kernel, given: Array) -> Target:
    """A compiled call would copy any rows that its result held, in time linear in their number."""
    target = _target_of(kernel, given)
    return replace(target, kernel=replace(target.kernel, quality=None), proposer=None)


@compiled()
def _target_of(kernel: Kernel, given: Array) -> Target:
    quality, bound = kernel.quality, diagonal_bound(kernel.similarity)
    proposer = proposer_of(quality)
    starved = jnp.int32(OK) if unweighted(quality) is quality else thinning_status(proposer)
    if bound is None and isinstance(quality, Rows):
        has_weight = quality.log_weights > -jnp.inf
        bound = jnp.where(has_weight, diagonal(kernel.similarity, quality.points), 0).max()
    elif bound is None:
        proposer, bound = _probed_bound(kernel.similarity, proposer)
    target = Target(kernel, proposer, bound, jnp.int32(OK), given, starved)
    probes = target.candidates(_probe_bits(proposer))
    status = probes.status
    if not is_trusted(kernel.similarity):
        status = jnp.maximum(status, _check_matrix(target, probes))
    if len(given):
        target = replace(target, kernel=given_kernel(kernel, given))
        status = jnp.maximum(status, _check_given(target, given, probes))
    return replace(target, status=status)


def _probe_bits(proposer: Proposer) -> Array:
    return streams.words(jnp.zeros(2, jnp.uint32), 0, (proposer.words, _PROBES))


def _probed_bound(similarity: Similarity, proposer: Proposer) -> tuple[Proposer, Array]:
    """For a similarity that states none. Every proposal is checked against it later.

    Wider proposals taper off where a polynomial grows, which makes the product bounded.
    """
    wide = proposer.widened()
    x = wide.draw(_probe_bits(wide))
    values = diagonal(similarity, x)
    values = jnp.where(wide.log_thinning(x) == -jnp.inf, jnp.nan, values)
    largest = jnp.nanmax(values * jnp.exp(wide.log_taper(x)))
    level = jnp.nanmax(values) <= jnp.nanmin(values) * (1 + EXCESS)
    return wide.unless(level), jnp.where(level, jnp.nanmax(values), _HEADROOM * largest)


def _check_matrix(target: Target, probes: Candidates) -> Array:
    """Whether the similarity is symmetric and semidefinite, on points at many distances."""
    x = probes.embedded.points[jnp.argsort(probes.weight == 0, stable=True)[: _PAIRS + 1]]
    steps = (0.5 ** (1 + np.arange(_PAIRS) % _CLOSENESS)).astype(x.dtype)
    x = jnp.concatenate([x[1:], x[1:] + steps[:, None] * (x[:-1] - x[1:])])
    matrix = gram(target.similarity, x, x)
    inside = target.kernel.quality.log_value(x) > -jnp.inf
    matrix = jnp.where(inside[:, None] & inside[None], matrix, 0)
    slack = _FLAW * jnp.abs(jnp.diag(matrix)).max() + np.finfo(x.dtype).tiny
    factor = jnp.linalg.cholesky(matrix + slack * jnp.eye(len(x), dtype=x.dtype))
    return worst(
        (jnp.isnan(factor), Status.INDEFINITE),
        (jnp.abs(matrix - matrix.T) > slack, Status.ASYMMETRIC),
        (jnp.isnan(matrix), Status.NAN_KERNEL),
    )


def _check_given(target: Target, given: Array, probes: Candidates) -> Array:
    """Whether the given points have a density, and leave the others one that rounding spares.

    A weight may vanish at them, as an acquisition function does at points already tried. Beside
    rows of data they may be anywhere.
    """
    residual, x = cast(Residual, target.similarity), probes.embedded.points
    pivots = jnp.diag(residual.root) ** -2 / diagonal(residual.similarity, given)
    outside = unweighted(target.kernel.quality).log_value(given) == -jnp.inf
    outside &= not target.is_discrete

    def mean(values: Array) -> Array:
        return jnp.where(probes.weight > 0, probes.weight * values, 0).mean()

    blurred = mean(residual.rounding(x) * probes.self_similarity) > MOST_BLUR * mean(
        diagonal(residual, x)
    )
    return worst(
        (blurred, Status.LOST_IN_ROUNDING), (outside | ~(pivots > _CLEAR * epsilon()), Status.GIVEN)
    )
