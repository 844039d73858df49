"""A spectrum's eigenvalues, and phase 1 of a draw.

``base`` has the interface, which ``listed`` and ``tailed`` implement. ``multi_indices`` makes a
list from the eigenvalues of separate axes, and ``ranks`` decides how long it must be.
"""
