"""Scenario files, readers of scenes, and result files."""
