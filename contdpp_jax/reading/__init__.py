"""Reading users' data as they have it: arrays, tables with named columns, dates, and map layers.

``tables.py`` turns any of those into numbers, and ``points.py`` checks them as points or as sets of
points. The other files serve those two. Libraries such as pandas and GeoPandas are recognised by
their objects' attributes, so none of them is a dependency.

Throughout, an argument called ``name`` is what an error message calls the user's value.
"""
