"""The spectrum's route for sets of random size.

Phase 1 takes each eigenfunction independently, with chance λ / (1 + λ). The number taken is the
size of the set, and the normaliser is det(I + L~) = Π (1 + λ).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.symmetric import Contour, log_z_for_size, saddle
from contdpp_jax.plumbing.checks import concrete, require, with_check
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, eagerly
from contdpp_jax.routes.base import NO_MAX_POINTS, OVERFLOW_CHANCE, PADDING, Route
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.spectrum.base import SpectrumRoute, Summary, checked_summary
from contdpp_jax.routes.spectrum.sampling import draw_sets
from contdpp_jax.spectra.eigenvalues.base import Choice, Eigenvalues
from contdpp_jax.spectra.errors import SpectrumLimitError
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.marginal import check_marginal, from_marginal


class RandomSize(SpectrumRoute):
    """The route of a DPP on a spectrum. Its draws are padded to ``max_points``."""

    max_points: int = static()

    @staticmethod
    def of(expansion: Expansion, max_points: int | None, tolerance: float | None) -> "RandomSize":
        """Build the route, and choose a safe ``max_points`` if it is None.

        A list of eigenvalues whose length was left open is first lengthened to suit the amplitude.
        """
        expansion = expansion.sized(None)
        summary = call_unoptimised(_summarise, True, expansion.values)
        summary = checked_summary(summary, expansion, tolerance)
        return RandomSize(expansion, summary, tolerance, max_points or _safe_size(expansion.values))

    @property
    def size(self) -> int:
        return self.max_points

    @property
    def has_pathwise_gradient(self) -> bool:
        return False

    def choose(self, seed: Array) -> Choice:
        return self.expansion.values.choose_any(seed, self.size, self.expansion.functions.labels())

    def contour(self) -> Contour:
        return Contour.at_one(self.summary.log_normalizer)

    def given(self, expansion: Expansion, count: int) -> Route:
        return RandomSize.of(expansion, self.max_points, self.tolerance)

    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        sets = draw_sets(self, key, count, method, options)
        return refuse_gradient(self, sets, "a DPP's draw, whose size jumps")


def read_as_marginal(expansion: Expansion) -> Expansion:
    """Return the expansion of L = K (I - K)⁻¹, given that of the marginal kernel K.

    If K has an eigenvalue above 1, that is an error, or NaN under a trace.
    """
    expansion = expansion.sized(None).deepened()
    derived = eagerly(from_marginal, expansion)
    seen = eagerly(lambda logs: logs[0], expansion.values.logs), expansion.kernel.log_amplitude
    logs = derived.values.logs
    return derived.with_logs(with_check(logs, lambda: jnp.isnan(logs), check_marginal, *seen))


def scaled_to_size(expansion: Expansion, size: Array) -> Expansion:
    """Rescale ``expansion``, differentiably, so that its DPP has ``size`` points on average."""
    known = concrete(size)
    expansion = expansion.sized(None if known is None else math.ceil(known) + 1)
    most = expansion.values.capacity()
    message = f"size={{}} is not below the spectrum's numerical rank of {most}. Raise the rank."
    size = require(size, lambda v, xp: v < most, message, SpectrumLimitError)
    return eagerly(_scaled_to_size, expansion, size)


@compiled()
def _summarise(values: Eigenvalues) -> Summary:
    """Return the DPP's summary. Its mean size is the derivative of log det(I + zL~) in log z."""
    zero = jnp.zeros_like(values.logs[0])
    log_normalizer, size = jax.value_and_grad(values.log_normalizer)(zero)
    summary = Summary(log_normalizer, size, zero, values.distance(None))
    return summary.unless_invalid(values.is_accurate(zero))


@compiled()
def _scaled_to_size(expansion: Expansion, size: Array) -> Expansion:
    values = expansion.values
    start = saddle(values.logs, values.log_unlisted(), lax.stop_gradient(size) + 0.25)
    mean_size = jax.grad(type(values).log_normalizer, 1)
    return expansion.shifted(log_z_for_size(mean_size, values, start, size))


def _safe_size(values: Eigenvalues) -> int:
    """Return a ``max_points`` that a draw overflows with a chance of at most ``OVERFLOW_CHANCE``.

    The size is a sum of independent coin flips, so Chernoff's bound applies. A Poisson count, whose
    tail is heavier, stands in for the eigenvalues that are not listed. For traced eigenvalues the
    result is their number.
    """
    known = concrete(values)
    most = values.capacity()
    if known is None:
        if most > MAX_POINTS:
            raise SpectrumLimitError(NO_MAX_POINTS)
        return int(most)
    chances = expit(known.logs.astype(float))
    rest = math.exp(eagerly(type(known).log_unlisted, known))
    # The bound holds at every t > 0. This grid is wide enough for any count that is allowed.
    t = np.geomspace(0.02, 30, 48)
    log_moments = np.log1p(np.expm1(t)[:, None] * chances).sum(1) + rest * np.expm1(t)
    needed = np.min((log_moments - math.log(OVERFLOW_CHANCE)) / t)
    size = PADDING * max(math.ceil((needed - 1) / PADDING), 1)
    size = size if math.isinf(most) else min(size, values.rank)
    if size > MAX_POINTS:
        raise SpectrumLimitError(
            f"This DPP has {chances.sum() + rest:.0f} points on average, and the limit is "
            f"{MAX_POINTS}. Lower log_amplitude, or use DPP.with_expected_size."
        )
    return size
