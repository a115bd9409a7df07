"""Every figure: scenes, cells, patterns, sweeps and comparisons."""
