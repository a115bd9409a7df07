"""The numerical constants that both backends share."""

# A channel of a larger norm counts as having overflowed.
MAX_CHANNEL_NORM = 1e100
# A mode with this share of the strongest one's energy (-148 dB) is the rounding of H^H H.
GRAM_ROUNDOFF = 1.5e-15
# Modes are left out while their energy times the water level is below this. That bounds the
# capacity lost, in nats; the loss itself is near the square of the bound.
NEGLIGIBLE_NATS = 1e-4

# A joint step of length one aims each antenna at a lone ray. Its length changes by at most
# STEP_GROWTH from one step to the next.
STEP_GROWTH, MAX_STEP_LENGTH = 8.0, 1e3
# A climb is taken to have no more ahead of it than this many times its last gain.
MAX_IMPROVEMENT_RATIO = 30.0
# Candidates this close in value tie, so that rounding never chooses between them.
TIE_TOLERANCE = 1e-9
