"""Cells whose users each have one fixed port, as in :mod:`ratorch.problem.objectives.cell`.

Here the base station is always the end ``tx``, and the users' precoders are real amplitudes.
"""
