"""The numerical constants that both backends share."""

# A channel with a larger Frobenius norm is treated as having overflowed.
MAX_CHANNEL_NORM = 1e100
# An eigenvalue of H^H H below this fraction of the largest one (-148 dB) is only rounding error.
GRAM_ROUNDOFF = 1.5e-15
# Weak eigenmodes may be ignored while their total SNR times the water level is below this. It
# bounds the capacity that is lost [nat/s/Hz]; the actual loss is near the square of the bound.
NEGLIGIBLE_NATS = 1e-4

# A gradient step of length one would aim each antenna at its ray, if it had only one. The length
# changes by at most the factor STEP_GROWTH from one step to the next.
STEP_GROWTH = 8.0
MAX_STEP_LENGTH = 1e3
# Gradient ascent never predicts more than this many times the improvement of its last step.
MAX_IMPROVEMENT_RATIO = 30.0
# Values with a smaller relative difference count as equal, so that rounding never decides.
TIE_TOLERANCE = 1e-9

# A point that misses a constraint has a value of this or less, which is below any objective.
INFEASIBLE = -1e30

# For an objective other than a link's capacity, the unit of a coordinate pass's noise is this many
# times the mean distance of the candidates' values from the best one.
TEMPERATURE_PER_SPREAD = 2.0
# This fraction of the best value is added to that unit, so that noise decides ties, not rounding.
MIN_RELATIVE_SPREAD = 1e-5
