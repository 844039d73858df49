"""Numerical tools that know nothing of DPPs: pytrees, checks, loops, random streams and algebra.

Two words recur. A *lane* is one entry of a ``vmap``'s batch. A *launch* is one kernel that the host
starts on an accelerator, which for small arrays costs more than the arithmetic in it.
"""
