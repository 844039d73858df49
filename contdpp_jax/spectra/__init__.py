"""Decompositions of a kernel, one to a file. Each returns an ``Expansion`` in a ``Spectrum``.

They are ``hermite``, ``numerical`` and ``polynomial``, among which ``spectral`` picks; ``nystrom``;
``rff``; and ``conditioned`` and ``marginal``, which start from another expansion.
"""
