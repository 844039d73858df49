"""Diverse subsets of a finite set of items, given as rows of data or as their kernel's matrix."""

from contdpp_jax.finite.items import sample, select
from contdpp_jax.finite.matrices import sample_dpp, sample_dual, sample_kdpp
from contdpp_jax.finite.scores import log_det, log_prob

__all__ = ["log_det", "log_prob", "sample", "sample_dpp", "sample_dual", "sample_kdpp", "select"]
