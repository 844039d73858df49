"""The spectrum's route for sets of exactly k points.

Phase 1 chooses k eigenfunctions, with probability proportional to the product of their eigenvalues.
The sum of all those products is the normaliser e_k, the k-th elementary symmetric polynomial.
"""

import functools

from jax import Array

from contdpp_jax.execution.policy import Options
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.checks import is_traced, precision_hint
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import with_runtime_check
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.spectrum.base import SpectrumRoute, Summary, checked_summary
from contdpp_jax.routes.spectrum.pathwise import is_covered, with_gradient
from contdpp_jax.routes.spectrum.sampling import draw_sets
from contdpp_jax.spectra.eigenvalues.base import Choice, Eigenvalues, Table
from contdpp_jax.spectra.errors import SpectrumLimitError
from contdpp_jax.spectra.expansion import Expansion


class FixedSize(SpectrumRoute):
    """The route of a k-DPP on a spectrum.

    ``table`` has the elementary symmetric polynomials that phase 1 searches. It is built once, and
    all draws share it.
    """

    table: Table

    @staticmethod
    def of(expansion: Expansion, k: int, tolerance: float | None) -> "FixedSize":
        """Build the route, and refuse a ``k`` or a ``tolerance`` that the spectrum cannot meet.

        A list of eigenvalues whose length was left open is first lengthened to suit ``k``.
        """
        expansion = expansion.sized(k)
        values = expansion.values
        rank = expansion.values.rank
        complain = functools.partial(_check_capacity, k, rank)
        complain(values.capacity())
        if is_traced(values):
            count = values.count()
            logs = with_runtime_check(
                values.logs, lambda: (count < k) & (count > 0), complain, count
            )
            expansion = expansion.with_logs(logs)
        is_small = rank * k <= 2**17  # Unoptimised code fills a table this large in milliseconds.
        summary, table = call_unoptimised(_summarise, is_small, expansion.values, k=k)
        return FixedSize(
            expansion, checked_summary(summary, expansion, tolerance), tolerance, table
        )

    @property
    def size(self) -> int:
        return self.table.growth.shape[-2]

    @property
    def has_pathwise_gradient(self) -> bool:
        return is_covered(self.kernel)

    def choose(self, seed: Array) -> Choice:
        return self.expansion.values.choose_k(seed, self.table, self.expansion.functions.labels())

    def contour(self) -> Contour:
        return self.expansion.values.contour(self.size)

    def given(self, expansion: Expansion, count: int) -> Route:
        return FixedSize.of(expansion, self.size - count, self.tolerance)

    def likely_sets(self, key: Array, most: int, size: Array) -> Array:
        return self.draw(key, most, "auto", Options()).points

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        points, mask = draw_sets(self, key, count, method, options)
        if is_traced(self.expansion):
            points = with_gradient(self.expansion, points)
        return PointSet(points, mask)


def _check_capacity(k: int, rank: int, most: float) -> None:
    """Refuse a ``k`` above ``most``, the number of eigenvalues that are not zero."""
    if k > most:
        remedy = "Raise the rank"
        if most < rank:
            remedy = f"The rest are lost in rounding: narrow the similarity{precision_hint()}"
        raise SpectrumLimitError(
            f"k={k} is above the spectrum's numerical rank of {int(most)}, so no such set has "
            f"positive density. {remedy}, or lower k."
        )


@compiled("k")
def _summarise(values: Eigenvalues, k: int) -> tuple[Summary, Table]:
    """Return the k-DPP's summary, and the table for its phase 1."""
    table = values.table(k)
    zero = 0 * values.logs[0]
    if not k:
        return Summary(zero, zero, zero, values.distance(table)), table
    contour = values.contour(k)
    summary = Summary(contour.log_value, k + zero, table.log_z(), values.distance(table))
    valid = values.is_accurate(contour.log_radius) & (values.count() >= k)
    return summary.unless_invalid(valid), table
