"""Observation windows: their geometry on the host, and the arrays that compiled code needs.

A public ``Window`` holds a ``Site``, which places a ``Region`` on the user's map. A region is a
``Box`` or a ``Plane``, and gives compiled code the pytrees in ``shapes.py``.
"""
