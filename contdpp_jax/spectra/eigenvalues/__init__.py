"""The interface in ``base``, its cases ``listed`` and ``tailed``, and how lists are made."""
