"""``KDPP`` and ``DPP``, which check their arguments, pick a route, and hand the work to it."""
