"""Qualities, similarities and their product. The public names are at the top level."""
