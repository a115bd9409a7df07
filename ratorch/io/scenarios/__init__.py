"""Scenario files, and the schema that they share with studies and recipes."""
