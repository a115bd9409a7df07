"""Antenna patterns from files."""
