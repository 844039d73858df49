"""Likelihoods, fitting and Monte Carlo gradients. The public names are at the top level."""
