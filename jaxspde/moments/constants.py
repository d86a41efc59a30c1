"""The constants that change an estimate, each with its reason.

Sizes of samples and caps on iterations stand with their code. What counts as a fault is in
`preprocessing/constants.py`.
"""

# Significance.
LEVEL = 1e-3  # of each specification test; several are made, and clean data should pass them all
SDS = 4.0  # how many standard errors make one statistic among hundreds real, such as the skill at one wavenumber
CONTRAST_SDS = 2.5  # for a coefficient's change between specifications; a false alarm only costs one more fit
PLAUSIBLE = 0.02  # a time rule or stencil of lower probability is dropped
SURE = 0.99  # the probability at which a missing term, or a solver's rule behind a lag, is taken as fact

# Tolerances.
DISCREPANCY = 0.01  # no library, stencil or time rule is trusted beyond this share of the drift
NYQUIST_DISCREPANCY = 0.3  # what is added to that share at the shortest wave of a real field
NOISE_TOLERANCE = 0.05  # likewise for the noise, which is read off residuals and so inherits the drift's errors
ROUNDING_ULPS = 4  # what a solver's arithmetic leaves in the last digits of its output

# Resolution.
FEW_FRAMES = 20  # fewer cannot show the moments whether a field can be forecast, or which lag is long enough
POOLED_SAMPLES = 1500  # behind each wavenumber's decay, which keeps its bias of order 1/N under 0.1%
MEMORIES = (0.0, 0.5, 0.75, 0.875, 0.94, 0.97)  # of the forecast: each averages over twice the frames of the last
MA_COEFFICIENTS = (*MEMORIES, 0.985, 0.992)  # of the residual, which with sensor noise alone has no end
NEIGHBOURS = 4  # frequencies to each side that stand in for a periodogram's own, which is the score itself
STENCIL_WIDTH = 4  # nodes to each side: the nine-point second derivative is within 1% up to half of Nyquist
CLUSTERS_PER_TERM = 40  # which makes the scores' covariance good to a third in every direction
FASTEST_DECAY = 8.0  # e-folds in one step, beyond which nothing is left of a mode
LONGEST_NOISE_LAG = 8  # frames; noise that remembers for longer is not white, and is reported
SHELLS = 16  # of wavenumbers, evenly spaced in the logarithm of their rank, for the noise's spectrum
ROLL_OFFS = (-0.3, 4.005)  # the range of asinh(b k²) at the last shell; aliasing can make the power rise a little
PAUSE = 2.5  # a step this many times the 90th percentile has lost two frames or more, and is no increment

# Priors.
RULE_PRIORS = {"continuous": 0.5, "semi-implicit": 0.25, "explicit": 0.25}  # an experiment or a solver, at even odds
SUBSTEP_SD = 0.25  # n Euler steps to a frame move the drift's place in the step by 1/2n, and this is n = 2
LOG_ODDS_PER_POWER = 1.0  # against each power past the first, where lagged instruments make terms look alike
LOG_ODDS_PER_DERIVATIVE = 0.5  # likewise for each derivative past the second
VARIATION_ODDS = 0.1  # that a term varies, times its own prior odds
WIDE_SLAB = 1e3  # tried beside the usual slab, since terms that cancel are many times the net drift
FAR_FROM_ZERO = 2.0  # sds; beyond it, powers of a field are so alike that it is also expanded about its mean
