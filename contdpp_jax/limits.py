"""The sizes beyond which a user's request is refused. docs/limits.md lists them for users.

A constant that only tunes an algorithm lives beside that algorithm, and not here.
"""

MAX_DIM = 1024
"""The most coordinates of a kernel that has a location or a scale for each axis."""

MAX_POINTS = 4096
"""The most points in a set of a ``KDPP``, a ``DPP`` or a projection ensemble."""

MAX_CHAIN_POINTS = 1024
"""The most points in the state of a Markov chain."""

MAX_RANK = 65536
"""The most eigenfunctions that ``spectral`` lists."""

MAX_AXIS_RANK = 2048
"""The most functions on one axis of a spectrum that is a product over axes."""

MAX_DENSE_RANK = 4096
"""The largest rank of ``nystrom``, ``rff`` or a polynomial, which takes minutes to decompose."""

MAX_PATHWISE_RANK = 2048
"""The largest rank at which draws have a derivative, which costs rank³ for each point."""

MAX_PANELS = 384
"""The most quadrature panels on one axis. Their 6,144 nodes take minutes to decompose."""

MAX_DEGREE = 12
"""The highest degree of a polynomial similarity. Higher powers overflow float32 on usual data."""

MAX_IMAGE_CELLS = 2**24
"""The most cells of an ``Image`` quality. Float32 counts exactly up to this number."""

MAX_COMPONENTS = 256
"""The most components of a mixture."""

MAX_SPATIAL_POINTS = 2**21
"""The largest expected count of a spatial pattern, at the highest intensity in its window."""

MAX_BLOCK_POINTS = 1024
"""The most points in one block of a large spatial pattern's likelihood."""

MAX_SWEEP_LENGTH = 4096
"""The longest side of a large spatial draw, in mean spacings of its points.

On a longer one, float32 would round close points together.
"""
