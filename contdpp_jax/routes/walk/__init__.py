"""The route for any kernel: it only evaluates the similarity, and proposes from the quality.

``walking`` draws, by the rules in ``fixed`` and ``random``. ``growth`` estimates normalisers.
Both keep a ``Factor`` of the points so far, and see the kernel as a ``Target``.
"""
