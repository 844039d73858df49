"""Markov chains on the true kernel. The public names are at the top level."""
