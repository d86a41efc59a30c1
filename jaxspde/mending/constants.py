"""What counts as a fault. Each is far beyond chance, since mending what is real would change the physics."""

BEYOND_CHANCE = 16  # events; where so many are expected, none at all has a probability of 1e-7
FAR_OUT = 8.0  # sds of a step, and as many times the range of a value's neighbours
NOTICEABLE = 0.04  # a share of the brightness, or of a step's variance, under which the lags cope by themselves
IN_PROPORTION = 0.4  # how far from 1 the exponent may be by which the contrast follows the brightness
