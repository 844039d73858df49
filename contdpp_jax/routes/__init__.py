"""Routes: the ways to draw, score, condition and bound a process.

``base`` has the interface. ``spectrum`` works from the kernel's eigenvalues and eigenfunctions.
``walk`` runs a Markov chain, and takes any kernel. ``deferred`` chooses between the two as a
program runs.
"""
