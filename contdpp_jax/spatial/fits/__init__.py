"""Fitting a model by maximum likelihood. ``fitting`` has the public function."""
