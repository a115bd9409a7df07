"""Experiments: sweeps of a scenario over several schemes, and comparisons of starts.

A sweep begins in ``sweep.py``, and a comparison in ``compare.py``. Both hand plain data to
``ratorch.plotting``, which draws the figures.
"""
