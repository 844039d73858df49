"""``KDPP`` and ``DPP``: they check their arguments, and hand the work to a route."""
