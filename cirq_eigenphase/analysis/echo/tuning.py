"""The tuned numbers of the echo method, under the module that uses each.

Run `benchmarks/run.py` before and after changing one.
"""

import numpy as np

# --- analysis/echo/fit.py
RISKIEST = 0.6  # rad: a phase that is predicted no better could take a wrong branch
MIN_VARIANCE = 0.05  # of one shot, so that a full fringe does not get all the weight
UNSEEN_DECAY_ERROR = 0.1  # of that correction: the misreadings' part, which may be wrong starts
EXCESS_P_VALUE = 0.05  # the p-value under which an excess of χ² widens the errors

# --- analysis/echo/model.py
# The shares of a pulse for which an always-on ZZ acts, under a cosine envelope that has turned by
# θ(s): ⟨cos²θ⟩ in an echo, and ⟨sin θ⟩ in each of the two π/2 pulses.
ECHO_SHARE, OUTER_SHARE = 0.72, 0.58
PADDING_NS = 10.0  # the prior's width for unlisted time in an echo and its two waits
ENVELOPE_DOUBT = 0.1  # of a pulse: what another envelope changes in the two outer ones
PULSE_PHASE = 0.05  # rad for an echo: ten times what a calibration leaves
CONTRAST_PRIOR = (0.7, 0.5)  # centre and width

# --- analysis/echo/spectators.py
MAX_DECAYED = 0.95  # beyond, the rate cannot be told

# --- planning/echo/expected_errors.py
EARLY_SKEW, LAST_SKEW = 0.5, 0.2
"""In rad, by which a probe is read off the direction across its phase, to show its contrast."""
SAFE_PHASE = 0.3
"""The most standard error of a predicted phase, in rad. Reading across it then loses little."""
USUAL_MISREAD = 0.02  # of the shots, for either state

# --- planning/echo/patterns.py
MIN_ROWS = 8  # fewer could not test the fit
MAX_CIRCUIT_SHOTS = 30_000  # of a circuit. Loading another then costs little, and tests the fit
MAX_COPIES = 8  # of the rows; more would test it no better

# --- planning/echo/stages.py
MAX_SHOTS = 20_000_000
"""Of one stage, for a class of probes: about half an hour."""
FIRST_PHASE, MAX_FIRST_PHASE = 1.0, 2.0  # rad, at the norm bound. Up to 1, no reading turns back
STEPS_IN_THE_FIRST = 4  # of the clock, in the first wait, where the target has no clock
EARLY_SHOTS, CHEAP_SHOTS = 10_000, 800  # of a stage: they let the next go 10 or 3 times deeper
SHOTS_OVER_LOADING = 1.5  # in time. A last stage with fewer shots would save little
DEPTHS = np.geomspace(1 / 30, 1, 40)  # those that are tried, over the deepest that is allowed
NEARLY_BEST = 0.6  # of the best depth, from where another stage would gain less than it costs

# --- protocols/echo/method.py
USUAL_STAGES = 3  # as simulated; only the choice of a method rests on it
CHECK_LEAP = 8  # a check has no branch to find, so it goes as deep as the last stage will
CHECK_SHARES = (1.0, 0.62)  # of that, so that no oscillation has a node at both
TIMING_SHARE = 0.3  # of a coupling's allowed error: unlisted time that takes more is measured
MAX_TRAIN = 32  # echoes, which time a pulse to about 1 ns
ADVICE_MARGIN = 1.3  # over the best that the most shots reach
