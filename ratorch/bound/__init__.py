"""A proven upper bound on the capacity. ``docs/bound.md`` gives the argument."""
