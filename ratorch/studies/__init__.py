"""Experiments: the paper's schemes and sweeps, the comparison of starts, and their figures."""
