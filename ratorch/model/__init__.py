"""The physics: cap geometry, panels, patterns, scenes, the channel and its capacity."""
