"""The scores of a route's draws, from which ``expectation`` makes its gradient."""

from jax import Array

from contdpp_jax.kernels.support import edge_guard, reparametrised
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    forbid_derivative,
    tangent_of,
    tangent_only,
    traced_reals,
)
from contdpp_jax.routes.base import Route, log_dets
from contdpp_jax.routes.spectrum.base import SpectrumRoute


def with_scores(route: Route, sets: PointSet, smooth: bool) -> tuple[PointSet, Array]:
    """Return the sets, and zeros with the derivative of their log density, up to a common term.

    If ``smooth``, the returned sets move with the quality's location and scale.
    """
    if smooth:
        sets, extra_score = reparametrised(route.kernel, sets)
    else:
        extra_score = edge_guard(route.kernel, sets)
    score = tangent_only(log_dets, route, sets) + extra_score
    if len(score) > 1:  # The baseline cancels the normaliser's derivative.
        return sets, score
    if not isinstance(route, SpectrumRoute):
        message = "On the walk, a gradient needs num_samples of 2 or more, for its baseline."
        forbid_derivative(traced_reals(route), message)
        return sets, score
    return sets, score - tangent_of(route.summary.log_normalizer)
