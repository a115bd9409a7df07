"""A proven upper bound on the capacity. ``docs/explanation/bound.md`` gives the argument."""
