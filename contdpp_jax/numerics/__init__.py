"""Private numerical tools that know nothing of DPPs."""
