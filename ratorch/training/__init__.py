"""Labelling scenes with the teacher, and training the network."""
