"""What counts as a fault. Each threshold is far beyond chance, since mending what is real would change the physics."""

LEAST_EVENTS = 16  # where so many changes or visits are expected, none at all has a probability of 1e-7

# Pixels.
SPIKE_SIZE = 8.0  # an outlier's distance from its neighbours, over the larger of a step's sd and their range
VALUES_PER_LEVEL = 16  # a field is rounded only if its distinct values recur so often, on average
LEVEL_TOLERANCE = 1 / 16  # how far the gaps between levels may be from whole numbers of steps
ROUNDING_SHARE = 0.04  # of an increment's mean square, from which rounding biases a fit at lag 0

# Light.
LEAST_GAIN_CHANGE = 0.04  # in ln brightness, from which fading or uneven light is corrected
LEAST_JITTER = 0.04**4  # the mean square of ln brightness's second difference in time, from which it is flicker
FLICKER_VARIANCE_RATIO = 16  # of that mean square to the one that the field's own long waves would give
SLOPE_TOLERANCE = 0.4  # how far from 1 the exponent may be by which the contrast follows the brightness
SLOPE_T_SQUARED = 16  # the square of the t statistic from which that exponent is not zero
