"""The tuned numbers of the gaps method, under the module that uses each.

Run `benchmarks/run.py` before and after changing one.
"""

import numpy as np

# --- analysis/gaps/basis_pursuit.py
MAX_PURSUIT_ROUNDS = 12  # the stepwise refit finishes whatever these leave
MIN_JOINING = 300  # columns a round; the solver's set-up costs as much as these do
MAX_NOISE, OUTLIER_SHARE = 3, 0.02  # slack is noise if so few rows have so many errors of it

# --- analysis/gaps/distance.py
# Kurtosis of a polynomial of degree 0, 1, 2 in the Bloch vectors. Up to fourth moments, their
# components are dominated by Gaussians; for higher degrees Bonami's bound 9^d stands in.
KURTOSIS = (1.0, 3.0, 17.0)
KURTOSIS_WITHOUT_MEAN = 15.0  # of degree 2, with no constant part
STAKE = 0.95  # of the bet for the upper bound: nearly all, since a close H never loses it
LOWER_STAKES = (0.15, 0.6)  # one for a distance that barely shows, one for a plain one
NOISE_SHARE = 0.06  # of a scan's mean at the distance tested; less would cost time, more scans
NOISE_MARGIN = 1.5  # for error bars that are a little short
LOSS_PER_SHARE = 2.1  # the bet loses 2·share − share² a scan; rounded up
MAX_RATIO = 8.0  # keeps one gap on the wrong branch from deciding alone

# --- analysis/gaps/estimator.py
MAX_WATCHED = 10  # at 2% each, readout errors on more would spoil too many shots
MIN_BIAS_SHARE = 0.05  # of the worst: a bend can vanish by chance while the bias does not
RMS_OVER_WORST = 0.8  # among gaps with the same bend

# --- analysis/gaps/extrapolation.py
# The next three are not derived. They are tuned so that simulated error bars cover the truth.
PULSE_INTERCEPT = 0.35  # rms phase / (Λ·time) from the preparation and readout pulses
DOUBLE_FLIP_PHASE = 0.3
"""The rms phase from spectators that flip twice, over the squared share of shots dropped."""

# --- analysis/gaps/health.py
SHALLOW_RUNGS = 3
STUCK_SHOTS, STUCK_SHARE = 60, 0.01  # an honest probe reads each way about half the time
LARGEST_GAP = 2.1  # times Λ: 2, and 5% for the bias of a single node
UNAMBIGUOUS = 0.05  # the probability of a wrong branch, above which a bend says nothing
LEAK_NOISE = 1.5  # over √shots: three times the widest binomial error
MIN_SHALLOW_KEPT = 0.02  # keeps the count of shots taken finite when all were dropped
FEW_GAPS, ODD_SHARE = 20, 0.03  # among more, so few odd ones are left to the fit's outliers
FAINT_KEPT = 0.2  # no working qubit is this bad in its shortest circuits
MIN_RAISE, RAISE_MARGIN = 3, 1.5  # for the advice: aliased gaps understate the norm

# --- analysis/gaps/neighbourhoods.py
EDGE_CORRELATION = 1.2  # an edge's terms are correlated, which widens the χ² of their discord

# --- analysis/gaps/phase.py
AMPLITUDES = np.array([0.995, 0.95, 0.82, 0.6, 0.3])
AMPLITUDE_PRIOR = np.array([0.5, 0.27, 0.13, 0.07, 0.03])
DECAYS = np.array([0, 0.35, 0.9, 2.2, 6, 18, 60, 300, 3000])  # e-folds at the deepest rung
DECAY_PRIOR = np.array([0.72, 0.09, 0.06, 0.04, 0.03, 0.02, 0.02, 0.01, 0.01])
MANY_SHOTS = 40
"""Shots per basis from which a rung's phase is Gaussian, and readout offsets need cancelling."""
GAUSSIAN_VARIANCE = 0.12  # above it, the angle of a signal is far from Gaussian
PSEUDO_SHOTS = 3  # a few shots that happen to agree must not pass for a noiseless rung
MAX_CELLS = 4000
NEGLIGIBLE_LOG = 17.0  # a cell this far under the best is dropped: 4e-8 of its probability
CELL_ERRORS, CELL_PHASE = 1.4, 0.3  # a cell's most width, in standard errors and in rad
FINER_FOR_STEERING = 3.0
MAX_BRANCH_SHOTS = 64.0  # a rung's weight in the posterior; the line fit counts the rest
SLACK_SHOTS, MIN_SLACK = 0.7, 1e-3  # shots·slack² at which noise falls to the slack (rad)
BRANCH_WIDTH = 2.5  # times the ±1σ range: what lies farther from the median is another branch
MIN_RUNG_SHOTS = 0.1  # keeps the variance finite when every shot was dropped
PHASE_SCATTER, CONTRAST_STEP = 1.15, 0.1  # the misfit allows for contrasts between the tabled ones
UNWRAPPED_PHASE = 0.6  # rad of standard error, within which a rung's branch is certain
FADING = 0.02  # the probability of a steady contrast, under which it clearly decays

# --- analysis/gaps/refinement.py
RESIDUAL_SHARE = 0.08
"""The part of the unrefined bias and intercept that the model is taken to leave."""
CONTRAST_RANGE = (0.01, 0.995)  # keeps every rung's noise finite and above zero
FADES = np.concatenate([[0.0], np.geomspace(0.05, 200, 50)])  # e-folds in the longest circuit
FLAT_PRIOR = 100.0  # times a term's first error, which came from these same records

# --- analysis/gaps/sparse.py
MANY_TERMS = 1000  # from here on the convex problem takes longer than the stepwise search
RELATED = 0.3  # the correlation at which dropping one term changes another's significance
ROWS_PER_OUTLIER, ROWS_PER_JOINER = 16, 30  # more would let noise pass for structure
SHORTLIST = 400  # columns whose exact scores are worth computing in a step
FULLEST_START, FULLEST = 0.8, 0.9  # columns a row; the rest of the rows test the fit

# --- analysis/gaps/sparse_model.py
MAX_REFINEMENTS = 3  # each may bring fainter terms to light; two nearly always settle it

# --- planning/gaps/costs.py
LUCKY_STEERING = 0.75  # of its usual cost
DEEPEST_TOP_UP = 8  # times the planned depth, for a gap that is measured further

# --- planning/gaps/design.py
# Λτ. A later group is tried only for precisions that the earlier ones cannot reach.
STEP_SIZES = ((0.041, 0.05, 0.062, 0.075), (0.03,), (0.02,), (0.013,), (0.008,))
LONGEST_PULSE = 0.2  # Λd for an always-on H
ALWAYS_ON_SPREAD = 1.6  # the ratio of two periods, when the pulse alone makes them long
REFINED_MARGIN = 1.25  # for the pulse parameters that the likelihood fit also finds
# It knows which ladders are least off resonance, and leans on those.
REFINED_OFF_RESONANT_ERROR = 0.3
LONGEST_FORCED = 0.37  # Λt, where the pulse, the clock or the user leaves no shorter period
PULSE_OVER_STEP = 16  # at most: a still shorter wait would hardly shorten the period
WORST_OVER_TYPICAL = 4  # of the bias from always-on pulses
FLIP_RATE = 0.35  # a spectator's, over 1/T2: between a Z state's and an X state's
DECOHERENCE_OF_ERROR, DECOHERENCE_OF_BIAS = 0.85, 1.3  # its most; a typical size, not the worst
BACK_OFF = 1.3
"""The factor by which a goal that is out of reach is loosened, until it is within it."""

# --- planning/gaps/ladder.py
MAX_SHOTS = 2_000_000
"""For one node of one gap. A precision that needs more counts as out of reach."""
INEFFICIENCY = 1.2  # the estimator's error over the Cramér-Rao bound at full contrast
FRINGE_SHOTS, FRINGE_NOISE = 30, 0.56  # with many shots, fringes not quite full cost this more
BEST_DECAY = 0.8  # e-folds; past it a rung yields less per shot, and much less per ns
STRIDE_PHASE = 0.6  # a rung's error times the next ratio stays well under π
SHALLOWEST = 1.8  # a depth under this is taken as 1
NEAR_ENOUGH = 1.03
SPREADS = (1, 3, 8)  # how many depths may share the extra shots
TOP_SPACING, TOP_SPAN = 50, 0.7  # they lie 1/50 of the top apart, and above this share of it
ANCHOR_SPAN, ANCHOR_SHOTS = 0.3, 0.6  # shallow ones lie under this share, with so many shots
CIRCUIT_WEIGHT = 1.5  # the power of the number of rungs in a ladder's price

# --- planning/gaps/steering.py
OPENING_ERROR = 20.0
"""A planned ladder brings the error to this many goals, before steering starts."""
DRIFT_CHECK_OPENING_ERROR = 2.0
"""The same for a gap that must show drift by itself."""
MAX_STEERED_ROUNDS = 24
# Times are in units of 1/goal. Nearby values cost about the same in simulation.
DEEPEST_STEERED = 0.6
TIME_PER_ROUND = 0.5
MAX_PAIRS = 6
CANDIDATES = 64
STEERING_CONTRAST = 0.95
PHASE_SPREADS = (0.1, 2.5)  # rad; under them a shot tells little, and over them it is ambiguous
STEERED_TIME = 0.7  # over a planned ladder's, as measured

# --- planning/gaps/top_ups.py
MIN_TOP_UP = 0.3  # of the goal's information: less would not repay a round
MAX_OVERSPEND = 40.0  # times a gap's planned time, when contrast is worse than the plan knew
SETTLED_PHASE = 0.35  # rad; rungs whose phase is known this well need no more shots
TOP_RUNGS = 2.1  # those within this factor of the deepest are always taken
ERROR_STEPS, RATE_STEPS = 8, 2  # to an octave. Rounding lets many gaps share one plan
MIN_TOP_UP_KEPT = 0.01
ACCIDENTAL_LOSS = 0.3  # in the logarithm of the share of shots kept, from noise alone
NOTABLE_DECAY = 0.25  # e-folds at the deepest rung
AMPLITUDE_BIAS, MIN_AMPLITUDE = 0.03, 0.1  # the posterior's mean lies under a full contrast

# --- protocols/gaps/certifier.py
MAX_BLAME_ENTRIES = 2_000_000  # candidates × scans; more would take minutes to search
MAX_CERTIFIER_BIAS = 0.8  # of a gap's standard error
USUAL_RETAKES = 1.1
WIDE_INTERVAL = 4  # upper over lower bound

# --- protocols/gaps/lattice/base.py
# One hop of a probe's excitation is weaker than H by about Λt, the coupling being half the bound.
MIN_HOP, HOP_PER_PULSE = 0.06, 0.8

# --- protocols/gaps/lattice/learning.py
MAX_FALLBACKS = 2
CHECK_SCANS = 3
SECOND_DOUBT = 0.05  # the p-value that confirms a doubt which crowding cannot explain
ERROR_MARGIN = 1.2  # for the bias and the top-ups that the planned error leaves out
MAX_LATTICE_BIAS, MAX_PULSE_BIAS = 0.3, 0.8  # of ε. The second is judged again from the records
MAX_TIGHTENINGS, WITHIN_REACH = 3, 5  # a bound more times ε than this is not pursued

# --- protocols/gaps/learning/discovery.py
DISCOVERY_SCANS = 10  # in tilted states, where every term shows in each
DISCOVERY_VIEWS = 6  # with states one pulse away, a string of Zs shows in only 3^-k of the scans
# The probability that any idle qubit is taken for active, which costs only time.
FALSE_ACTIVE = 0.02
LOST_CONTRAST = 1.6  # an error this many times the planned one gives a qubit away

# --- protocols/gaps/learning/learner.py
VERIFIABLE = 0.3  # the error, over ε, that the verifier is sure to accept
AFTER_DISCOVERY = 0.85  # the rest of ε is for terms too faint to give their qubits away
FIRST_GUESS = 4
# Gaps to draw for s of m terms, fitted to where recovery starts to succeed in simulation.
DENSE_GAPS, DENSE_SPARE = 1.8, 6  # 1.8·m + 6 fit all the candidates
SPARSE_GAPS, SPARSE_SPARE = 2.2, 10  # 2.2·s·log(m/s) + 2·s + 10 find s of them
# Of each term, so one bad gap cannot hide it; one less among more.
VIEWS_OF_A_TERM, FEW_CANDIDATES = 4, 200
MAX_CROWDING = 0.6  # the share of the gaps' information that fitting the other terms takes
# For ℓ∞: noise reaches the first; a term hides the second more.
NOISE_AS_A_TERM, HIDDEN_TERM = 0.1, 2.4
L2_MARGIN, RARELY_SEEN = 1.05, 0.3  # for ℓ2: plan for the terms at this quantile of views
MAX_COVERED_SITES = 8  # on more, the terms one weight up are too many to cover one by one
GENERAL_CHECKS, ONE_PULSE_CHECKS = 12, 6  # scans; these show a given term only now and then
SMALL_SYSTEM = 6  # qubits, up to which a third scan of checks is cheap
GENERAL_DRIFT_CHECKS = 4
HARMLESS = 0.3  # of a gap's planned error

# --- protocols/gaps/learning/loops.py
CHECK_GAIN = 1.5  # fresh gaps are this much more precise than the others
MAX_ATTEMPTS = 6
MAX_MISFITS = 3
BIAS_IN_BOUND = 1.4  # an error bound is at least this many times the systematic errors' norm
POORLY_SEEN = 0.625  # a candidate's error over a gap's: that of less than one plain view of it
BOLDEST_TIGHTENING = 0.3  # so that a retry spends at most ten times the shots

# --- protocols/gaps/learning/settings.py
MAX_CANDIDATES = 300_000  # their table and the search through it still fit in a few GB
MIN_DISCOVERED_QUBITS = 8  # on fewer, discovery costs more than it saves

# --- protocols/gaps/learning/task.py
UNDISCOVERED = 0.6  # of ε, for the terms too faint to give their qubits away
MAX_LEARNING_BIAS, MAX_VERIFIED_BIAS = 0.4, 0.2  # of ε; the verifier accepts only a third of it

# --- protocols/gaps/single_gaps.py
MAX_GAP_BIAS = 0.6  # of a gap's standard error
INSIDE = 0.985  # a gap is topped up just before its error bound reaches ε
WRONG_BRANCH = 0.1  # the share of δ for it
ROOM_FOR_SHOTS = 1.05  # times the systematic error; closer to it, shots cannot help

# --- protocols/gaps/survey/requests.py
DRIFT_CHECK_SPAN = 16  # rungs within this factor of the deepest run twice
# Of a rung's shots in each of its two runs, where no other gap shares the cost.
DRIFT_CHECK_SHARE = 0.7

# --- protocols/gaps/survey/survey.py
FIRST_ERROR = 2e-5  # in units of Λ. Finer goals are approached in passes, each checked
PASS_GAIN = 100.0
MIN_GAIN = 3  # a goal closer than this to a pass's own needs no pass before it
MAX_TOP_UPS = 4
MIN_AMBIGUITY = 1e-6  # the posterior's tails are not known better

# --- protocols/gaps/verification.py
RETAKE_SCORE = 9.0  # errors; a real distance of ε seldom gives so large a residual
SETTINGS_PER_RETAKE = 40  # more outliers than one in so many are no accident
COARSEST = 1 / 8  # of Λ: a ladder's shallowest rungs give this error anyway
MIN_DRIFT_CHECKS = 4
LOOKS_FAR = 0.6  # of ε
FIRST_SCANS = 8
MAX_SCANS = 3
"""Times the number that a Hamiltonian at the close radius needs."""
