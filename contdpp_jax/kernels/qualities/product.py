"""A quality on a space with several kinds of coordinate."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.limits import MAX_DIM
from contdpp_jax.plumbing.checks import as_count
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.reading.tables import Header


class Product(ThinnedQuality):
    """The product of qualities on consecutive groups of coordinates: q(x) = q₁(x₁) q₂(x₂) ...

    A factor may be ``Points``, whose rows are then the categories of those coordinates. Use ``on``
    to give each group its own similarity.

    Args:
        *qualities: The factors, in the order of their coordinates. The dimension d is the sum of
            theirs. Their leaves are named as in ``"quality.factors.0.loc"``.

    Raises:
        ValueError: If there is no factor, one is not a quality, or they count time in unlike units.

    Examples:
        >>> marked = cd.quality.Product(cd.quality.Uniform([0, 0], 1.0), cd.quality.Points([0, 1]))
        >>> marked.sample(jax.random.key(0), (5,)).shape
        (5, 3)
    """

    factors: tuple[Quality, ...]

    def __init__(self, *qualities: Quality) -> None:
        if not qualities or not all(isinstance(factor, Quality) for factor in qualities):
            raise ValueError(
                "Product takes one or more qualities from cd.quality, as separate arguments; got "
                f"{[type(factor).__name__ for factor in qualities]}."
            )
        self.factors = tuple(factor._validated()._resolved() for factor in qualities)
        as_count(self.dim, "Product quality: the dimension", 1, MAX_DIM)
        headers = [factor._header for factor in self.factors]
        units = {header.time_unit for header in headers} - {None}
        if len(units) > 1:
            raise ValueError(f"Product's factors must count time in one unit, and use {units}.")
        names = tuple(name for header in headers for name in header.names or ())
        has_names = len(set(names)) == self.dim
        self._remember(Header(names if has_names else None, next(iter(units), None)))

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def reference_measure(self) -> str | None:  # type: ignore[override]
        """It is ``"volume"`` if that is so for every factor, and ``"other"`` if it cannot be."""
        measures = {factor.reference_measure for factor in self.factors} - {"volume"}
        return "other" if measures - {None} else None if measures else "volume"

    def log_value(self, x: Array) -> Array:
        return _total(factor.log_value(part) for factor, part in self._split(self._rows(x)))

    def log_mass(self) -> Array:
        return _total(factor.log_mass() for factor in self.factors)

    def _split(self, x: Array) -> Iterable[tuple[Quality, Array]]:
        """Pair each factor with its own coordinates of ``(..., d)`` points."""
        return zip(self.factors, _groups(x, [f.dim for f in self.factors], -1), strict=True)

    def _validated(self) -> Self:
        return replace(self, factors=tuple(f._validated()._resolved() for f in self.factors))

    def _snapshot(self) -> Quality:
        return replace(self, factors=tuple(factor._snapshot() for factor in self.factors))

    def _proposer(self) -> Proposer:
        dims = tuple(factor.dim for factor in self.factors)
        return _ProductProposer(tuple(factor._proposer() for factor in self.factors), dims)

    def _nodes(self, cube: Nodes) -> Nodes:
        rules = [factor._nodes(cube._replace(points=u)) for factor, u in self._split(cube.points)]
        log_masses = cube.log_masses + _total(rule.log_masses - cube.log_masses for rule in rules)
        log_total = _total(jax.nn.logsumexp(rule.log_masses, 1, keepdims=True) for rule in rules)
        points = jnp.concatenate([rule.points for rule in rules], -1)
        return Nodes(points, log_masses).scaled_to(log_total)

    def _extent(self) -> tuple[Any, ...]:
        def farthest(dim: int, *positions: Array) -> Array:
            rows = [jnp.broadcast_to(jnp.abs(position), (dim,)) for position in positions]
            return jnp.stack([jnp.zeros(dim), *rows]).max(0)

        return (
            eagerly(
                jnp.concatenate, [eagerly(farthest, f.dim, *f._extent()) for f in self.factors]
            ),
        )

    def _typical_point(self) -> Array:
        return jnp.concatenate([factor._typical_point() for factor in self.factors])

    def _box(self) -> tuple[Array, Array] | None:
        boxes = [box for factor in self.factors if (box := factor._box()) is not None]
        if len(boxes) < len(self.factors):
            return None
        low, high = map(jnp.concatenate, zip(*boxes, strict=True))
        return low, high

    def _covering(self, u: Array) -> Array | None:
        parts = [x for factor, v in self._split(u) if (x := factor._covering(v)) is not None]
        return jnp.concatenate(parts, 1) if len(parts) == len(self.factors) else None

    def _edge_guard(self, points: Array) -> Array:
        return _total(factor._edge_guard(part) for factor, part in self._split(points))


class _ProductProposer(Proposer):
    """The product of the factors' proposers, whose points have ``dims`` coordinates."""

    factors: tuple[Proposer, ...]
    dims: tuple[int, ...] = static()

    @property
    def words(self) -> int:
        return sum(factor.words for factor in self.factors)

    def draw(self, bits: Array) -> Array:
        return self.propose(bits)[0]

    def propose(self, bits: Array) -> tuple[Array, Array]:
        points, logs = zip(*(factor.propose(own) for factor, own in self._bits(bits)), strict=True)
        return jnp.concatenate(points, 1), _total(logs)

    def log_mass(self) -> Array:
        return _total(factor.log_mass() for factor in self.factors)

    def log_thinning(self, x: Array) -> Array:
        return _total(factor.log_thinning(part) for factor, part in self._split(x))

    def log_taper(self, x: Array) -> Array:
        return _total(factor.log_taper(part) for factor, part in self._split(x))

    def rescaled(self, bits: Array) -> Proposer:
        return replace(self, factors=tuple(f.rescaled(own) for f, own in self._bits(bits)))

    def widened(self) -> Proposer:
        return self._with_each(lambda factor: factor.widened())

    def unless(self, is_constant: Array) -> Proposer:
        return self._with_each(lambda factor: factor.unless(is_constant))

    def _with_each(self, change: Callable[[Proposer], Proposer]) -> Proposer:
        return replace(self, factors=tuple(map(change, self.factors)))

    def _split(self, x: Array) -> Iterable[tuple[Proposer, Array]]:
        return zip(self.factors, _groups(x, self.dims, -1), strict=True)

    def _bits(self, bits: Array) -> Iterable[tuple[Proposer, Array]]:
        return zip(self.factors, _groups(bits, [f.words for f in self.factors], 0), strict=True)


def _groups(x: Array, sizes: Iterable[int], axis: int) -> list[Array]:
    """Cut an axis into consecutive groups of these ``sizes``."""
    edges = itertools.pairwise([0, *itertools.accumulate(sizes)])
    return [jax.lax.slice_in_dim(x, start, stop, axis=axis) for start, stop in edges]


def _total(terms: Iterable[Array]) -> Array:
    first, *rest = terms
    return sum(rest, first)
