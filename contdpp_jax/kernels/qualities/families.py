"""Qualities that are products over axes. Below, u = (x - loc) / scale."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.frames import BoxFrame, Frame
from contdpp_jax.kernels.qualities.base import SeparableQuality, header_attribute
from contdpp_jax.kernels.qualities.densities import (
    AxisDensity,
    BoxDensity,
    CauchyDensity,
    GaussianDensity,
    LaplaceDensity,
)
from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.scales import (
    as_box,
    as_covariance,
    as_position,
    as_vector,
    check_dim,
)
from contdpp_jax.numerics.checks import as_data
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import eagerly
from contdpp_jax.reading.names import are_related, matching_columns
from contdpp_jax.reading.tables import read, read_row, read_rows


class Gaussian(SeparableQuality):
    """q(x) = exp(-Σu²/2). ``loc`` is a scalar or ``(d,)``, and so is ``scale``.

    >>> cd.quality.Gaussian(jnp.zeros(2), 1.0).log_value(jnp.ones(2))
    Array(-1., dtype=float32)
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.cov: Array | None = None

    @classmethod
    def from_cov(cls, loc: Any, cov: Any) -> Self:
        """q(x) = exp(-(x - loc)ᵀ cov⁻¹ (x - loc) / 2), with ``cov`` the paper's Γ.

        >>> cd.quality.Gaussian.from_cov([0, 0], [[2, 1], [1, 2]]).dim
        2
        """
        loc, header = read_row(loc, "loc")
        names = read(cov, "cov")[1].names
        if names and header.names and are_related(names, header.names):  # Rows follow the columns.
            order = matching_columns(names, header.names, "cov")
            cov = as_data(cov, "cov")[np.ix_(order, order)]
        named = header_attribute(header)
        return replace(object.__new__(cls), loc=loc, scale=None, cov=cov, **named)._validated()

    def log_profile(self, u: Array) -> Array:
        return GaussianDensity().log_profile(u)

    def _validated(self) -> Self:
        if self.cov is None:
            return super()._validated()
        cov = as_covariance(self.cov, "Gaussian quality: cov")
        loc = as_vector(self.loc, "Gaussian quality: loc")
        check_dim(cov, loc.size, "Gaussian quality: cov")
        spread = eagerly(lambda c: jnp.sqrt(jnp.diag(c)), cov)
        return replace(self, loc=as_position(self.loc, spread, "Gaussian quality: cov"), cov=cov)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale, self.cov)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Gaussian, GaussianDensity())


class Laplacian(SeparableQuality):
    """q(x) = exp(-Σ|u|).

    >>> cd.quality.Laplacian(0.0, 2.0).log_value(jnp.ones(1))
    Array(-0.5, dtype=float32)
    """

    reach = LaplaceDensity.reach

    def log_profile(self, u: Array) -> Array:
        return LaplaceDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Laplacian, LaplaceDensity())


class Cauchy(SeparableQuality):
    """q(x) = Π 1 / (1 + u²).

    >>> jnp.exp(cd.quality.Cauchy(0.0, 1.0).log_value(jnp.ones(1)))
    Array(0.5, dtype=float32)
    """

    reach = CauchyDensity.reach

    def log_profile(self, u: Array) -> Array:
        return CauchyDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Cauchy, CauchyDensity())


class Uniform(SeparableQuality):
    """q(x) = 1 for low ≤ x ≤ high, and 0 elsewhere. ``high`` may be a scalar.

    >>> jnp.exp(cd.quality.Uniform([0, 0], [2, 3]).log_mass()).round()
    Array(6., dtype=float32)
    """

    reach = BoxDensity.reach
    _untrained = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        (low, high), header = read_rows(low, high, name="Uniform quality: a corner")
        self.low, self.high = as_box(low, high, "Uniform quality")
        self._remember(header)

    @property
    def dim(self) -> int:
        return self.low.size

    def log_profile(self, u: Array) -> Array:
        return BoxDensity().log_profile(u)

    def _validated(self) -> Self:
        low, high = as_box(self.low, self.high, "Uniform quality")
        return replace(self, low=low, high=high)

    def _frame(self) -> Frame:
        return BoxFrame.around(self.low.reshape(-1), self.high)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Uniform, BoxDensity())

    def _extent(self) -> tuple[Any, ...]:
        return self.low, self.high

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, low=move(self.low), high=move(self.high))._validated()

    def _box(self) -> tuple[Array, Array]:
        low = self.low.reshape(-1)
        return low, self.high + 0 * low

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges((self.low, self.high), "the edges of a Uniform box")
