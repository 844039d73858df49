"""What the library needs of JAX itself: pytrees, checks, compilation, devices and loops.

Two words recur. A *lane* is one entry of a ``vmap``'s batch. A *launch* is one kernel that the host
starts on an accelerator, which for small arrays costs more than the arithmetic in it.
"""
