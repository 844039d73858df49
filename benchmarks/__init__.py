"""Timings and experiments. Run them with `make bench` and `make paper`."""
