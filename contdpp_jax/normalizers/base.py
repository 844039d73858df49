"""What a process, a likelihood or a fit may ask of a normaliser.

Throughout, z is a factor on the kernel's amplitude. The derivative of log det(I + zL) in log z is
the expected size of that DPP.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics.symmetric import log_z_for_size
from contdpp_jax.plumbing.module import Module

MOST_ERROR = 0.5
"""A computed log normaliser fails if its estimated error is larger than this.

A DPP's may also be off by a twentieth of itself, so that training survives a start far too large.
"""


class Total(NamedTuple):
    """A result, and how far it can be trusted. Only the value has a derivative.

    Attributes:
        value: The log normaliser, or what has been found from it.
        error: About how far the log normaliser may be off.
        rounding: The part of that error which no finer resolution would lessen.
        status: The code of any failure.
    """

    value: Array
    error: Array
    rounding: Array
    status: Array


class Normalizer(Module):
    """The normalisers of one kernel's DPPs and k-DPPs."""

    @abc.abstractmethod
    def random(self, log_z: Array) -> Total:
        """Return log det(I + zL)."""

    @abc.abstractmethod
    def fixed(self, sizes: Array, most: int) -> Total:
        """Return log e_k for each of the ``(m,)`` ``sizes``, which are from 1 to ``most``."""

    @abc.abstractmethod
    def intensity(self, x: Array, k: int | None) -> Array:
        """Return the density of points at the ``(n, d)`` ``x``. ``k`` is None for the DPP."""

    @abc.abstractmethod
    def log_z_near(self, size: Array) -> Array:
        """Return a log z whose DPP has roughly this mean size. It has no derivative."""

    def total(self, k: int | None) -> Total:
        """Return the log normaliser of the k-DPP, or of the DPP if ``k`` is None."""
        if k is None:
            return self.random(jnp.zeros(()))
        found = self.fixed(jnp.full(1, k, jnp.int32), k)
        return found._replace(value=found.value[0])

    def mean_size(self, log_z: Array) -> Array:
        """Return the expected size of the DPP of zL."""
        return jax.jvp(lambda t: self.random(t).value, (log_z,), (jnp.ones_like(log_z),))[1]

    def log_z_for(self, size: Array) -> Total:
        """Return the log z whose DPP has this mean ``size``, with that DPP's errors."""
        log_z = log_z_for_size(type(self).mean_size, self, self.log_z_near(size), size)
        found = lax.stop_gradient(self).random(lax.stop_gradient(log_z))
        out_of_reach = worst((jnp.isnan(log_z) & (found.status == 0), Status.LOST_IN_ROUNDING))
        return found._replace(value=log_z, status=jnp.maximum(found.status, out_of_reach))


class Found(NamedTuple):
    """A computed log normaliser, with the errors that its resolution and rounding may cause."""

    value: Array
    coarseness: Array
    rounding: Array


class Computed(Normalizer):
    """A normaliser with no randomness, so that its value agrees with its derivative."""

    status: Array  # The code of any fault that was found in the kernel.

    @abc.abstractmethod
    def log_total(self, log_z: Array) -> Found:
        """Return log det(I + zL)."""

    @abc.abstractmethod
    def log_e(self, k: Array, most: int) -> Found:
        """Return log e_k, for k ≤ ``most``."""

    def random(self, log_z: Array) -> Total:
        found = self.log_total(log_z)
        return self.judged(found, jnp.maximum(MOST_ERROR, lax.stop_gradient(found.value) / 20))

    def fixed(self, sizes: Array, most: int) -> Total:
        if len(sizes) == 1:
            return self.judged(jax.tree.map(jnp.atleast_1d, self.log_e(sizes[0], most)))
        distinct, which = jnp.unique(sizes, return_inverse=True, size=min(len(sizes), most))
        found = lax.map(lambda k: self.log_e(k, most), distinct)
        return self.judged(found._replace(value=found.value[which]))

    def judged(self, found: Found, most_error: Array | float = MOST_ERROR) -> Total:
        """Return ``found`` with its largest errors, and a failure if those are too large."""
        coarseness, rounding = lax.stop_gradient(found[1:])
        error, rounding = (
            jnp.nan_to_num(e, nan=jnp.inf).max() for e in (coarseness + rounding, rounding)
        )
        has_failed = (
            (error > most_error) | (rounding > MOST_ERROR) | ~jnp.isfinite(found.value).all()
        )
        is_lost = has_failed & (2 * rounding >= jnp.minimum(error, 2 * MOST_ERROR))
        status = worst((has_failed, Status.COARSE), (is_lost, Status.LOST_IN_ROUNDING))
        return Total(found.value, error, rounding, jnp.maximum(status, self.status))
