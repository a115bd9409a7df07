"""All that a solver sees: the problem, its points and its objectives."""
