"""The tuned numbers of the joint fit, under the module that uses each.

Run `benchmarks/run.py` before and after changing one.
"""

import numpy as np

from cirq_eigenphase.analysis.parameters import USUAL_DRIFT
from cirq_eigenphase.analysis.statistics import FALSE_ALARM, OUTLIER_SCORE

# --- analysis/joint/budget.py
# What the model misses of DRAG pulses on three levels, over the norm of the terms on a qubit: as
# measured against their exact phases, with no shot noise.
PULSE_MODEL_ERROR = 1e-4

# --- analysis/joint/calibration.py
# A parameter counts as measured once its error is under this share of its prior.
MEASURED_SHARE = 0.5

# --- analysis/joint/cluster.py
SLICES = 12  # of a control pulse, between which H acts. The fitted shape absorbs what they miss
# Phase variance / (population that leaves the two eigenstates)², as simulated.
OFF_RESONANT_VARIANCE = 0.8

# --- analysis/joint/coherence.py
# The grid of the posterior: finest where working qubits lie.
AMPLITUDES = np.array([0.995, 0.98, 0.96, 0.93, 0.89, 0.83, 0.75, 0.65, 0.5, 0.35, 0.2, 0.05])
DECAYS = np.concatenate([[0.0], np.geomspace(0.02, 20, 25)])  # e-folds in the longest circuit
SPREADS = np.concatenate([[0.0], np.geomspace(0.1, 20, 14)])  # rad, at the largest F
DRIVEN_RATIOS = np.array([0.5, 1.0, 1.5])  # from pure dephasing to pure T1, over the rate along Z
CONTRAST_SCATTER = 0.04  # of a contrast, from what leaves the two eigenstates
MAX_FLIPS = 0.45  # of the shots; at a half, the rate cannot be told

# --- analysis/joint/decoherence.py
MIN_SEQUENCES_FOR_A_RATE = 4  # along an axis, for a rate to be given
MIN_SCATTER = 0.01  # of a signal, whatever the shots
MIN_FREEDOM = 0.1  # of a point that the fit passes through, so that its weight stays finite
MODEL_ERROR = 0.03  # of a rate: padding and the pulses' paths are not in these curves
WIDE = 30.0  # a prior that only holds still a parameter which the records do not show

# --- analysis/joint/diagnosis.py
HARMLESS_TERM = 0.4  # of ε: nor is a term, or a drift, of this size
EARLY_FALSE_ALARM = FALSE_ALARM / 20  # for each round before the last
OUTLIER_SHARE = 0.01  # of the observations: the off-resonant error's long tails give fewer
RESONANT = 0.4  # rad of off-resonant error. Such a phase may be anything, and tests nothing
REPEAT_MARGIN = 4.0  # on the variance, since neighbouring pairs share a sequence

# --- analysis/joint/drift.py
# A run sees only the drift that is faster than itself. If the drift forgets in the time τ, a run
# of length T = xτ leaves the share g = 2(x − 1 + e⁻ˣ)/x² of its variance in the mean.
RUN_OVER_MEMORY = 0.6  # x is not known. This holds for memories up to 1.7 times the run's length
DRIFT_SIZES = USUAL_DRIFT * np.concatenate([[0.0], np.geomspace(1e-3, 100, 41)])
ODD_QUBITS = 0.3  # how many of a chip's qubits are expected to drift unlike the others
DRIFT_SEEN = 10 * FALSE_ALARM  # the probability of no drift under which one is reported

# --- analysis/joint/hidden_flips.py
HIDDEN_FLIP_ERROR = 0.7
"""The share of this correction that counts as an error, since it is only an estimate."""

# --- analysis/joint/hypotheses.py
# These are differences in χ².
SETTLED = 80.0  # an alternative that is so much worse is not tried again
BENEFIT_OF_DOUBT = 3.0  # for the user's always_on. With more, a wrong one could bias the terms
# The off-resonant error has long tails, so those differences are worth so much less than on paper.
TEMPER = 3.0
SUSPECT_PADDING = 0.3  # of an XY pulse: so much hints that always_on is wrong
MIXED_Z_CHI2 = 1.25  # χ² for each observation, above which qubits may differ in their Z pulses

# --- analysis/joint/jumps.py
MIN_GAP = 5 * USUAL_DRIFT  # between the two values. A drift makes smaller ones by chance
GAP_OVER_SPREAD = 6.0  # the spread is the mean miss. Any one hump, cut in two, gives about 3.3
MAX_BETWEEN = 0.08  # of the weight, in the middle half of the gap, which a drift passes through
MAX_SPREAD = 4 / 3 * USUAL_DRIFT  # a field that scatters more about each value only drifts
MIN_SEQUENCES_AT_A_VALUE = 2  # at each value; one alone may be a wrong branch

# --- analysis/joint/likelihood.py
KNEE = 3.0  # standard errors, beyond which a residual may be a wrong branch

# --- analysis/joint/model.py
MAX_EXACT_SITES = 5  # a cluster's time grows eightfold with each
MAX_EXACT_SITES_ON_A_CHIP, FEW_SITES = 3, 6  # a chip has a cluster for each of its qubits

# --- analysis/joint/noise.py
MIN_SIGNAL = 1.5  # over the shot noise. A fainter one's phase is random, and would drag the fit
DOUBLE_FLIP_PHASE = 0.4  # rad, over the squared probability of one flip, as simulated
TRUNCATION = 0.5  # the bias that pairs miss, over (norm of the probe's couplings)³·period²
NOISE_FLOORS = np.r_[0.0, np.geomspace(0.01, 0.75, 12)]  # rad: from harmless to useless
MAX_PHASE_FLOOR = 0.16  # rad. More is no noise but a fault, for the diagnosis to find
FAST_DRIFTS = USUAL_DRIFT * np.array([0, 0.5, 1, 1.7, 3, 5, 8])  # less is left to the floors
JUMP_SCORE = 2 * OUTLIER_SCORE  # a residual counts no more beyond

# --- analysis/joint/period.py
EDGE_WIDTH = 0.7  # the part of its moment that a pulse outside the control fills, in 4 slices

# --- analysis/joint/priors.py
DOUBTFUL_PHASE = 2.0  # rad: so near to π, a sequence may have taken the wrong branch
DOUBTFUL_SHARE = 0.002  # none on a few qubits; on a chip, what noise alone gives

# --- analysis/joint/problem.py
MIN_PHASE_ERROR = 0.005
"""In rad: what the model is taken to miss on any sequence, as simulated without shot noise."""
# Rad; under the control, the off-resonant error of a sequence is the same in each repeat.
SHARED_ERROR = 0.05

# --- planning/joint/stages.py
SAFE_PHASE = 0.42
"""The most standard error, in rad, of a new sequence's predicted phase: π is 7 times that."""
MAX_STAGE_SHOTS = 200_000
"""For one circuit, so that a job still holds several."""
MAX_SHALLOW_SHOTS = 1500  # more would lean on the pulse model, where depth would not
MAX_COPIES = 8
"""Of the usual number of sequences, in a last stage that more shots cannot help."""
OFF_RESONANT_ERROR = 0.4
"""The typical rms phase by which a sequence misses the model, over (norm × period)²."""
MAX_EXTRA_SHOTS = 5  # times the planned ones. If the goal needs more, a deeper stage is cheaper
MAX_E_FOLDS = 2.0  # a probe that would fade more gets sequences of its own depth
DEVICE_KAPPA, IDEAL_KAPPA = 1.6, 1.35  # a new sequence's error over an old one's, as measured
PULSE_FLOOR = 0.025  # rad: what no shots remove under a device's control, as measured
TRIED_SHOTS = np.unique(np.geomspace(8, 6000, 24).round())  # for an early stage
# A circuit's shots take at least this share of its loading, which often saves a round; within these
# limits, since beyond them the off-resonant error outweighs the shots.
SHOTS_OVER_LOADING, MIN_SHOTS = 0.5, (100, 900)
FLOOR_MARGIN = 2.0  # shots cannot beat the floor, so a last stage keeps clear of it
DEPTH_RATIO = 1.15  # between the depths that are tried
LONG_PERIOD = 0.38  # Λt. Beyond, spectators resonate and the off-resonant error swamps the shots
IDEAL_PERIOD = 0.1  # Λt. With no pulses to outweigh, a short one has the least off-resonant error
LONG_WAIT_NS = 150.0  # six times a pulse
MIN_WAIT_RATIO = 3  # nearer waits would not tell a field from a pulse's error
LONGEST_PULSE = 0.22  # Λd for an always-on H: the largest that has been measured to work
LONGEST_STEP = 0.5  # Λτ. Beyond, even the shorter wait is past the longest period
FIRST_PHASE = 2.8  # rad, for the largest gap that the bound allows: short of a wrap
COHERENCE_LEAP = 6  # in depth: the coherence that a stage shows says little beyond this
LONGEST_COHERENCE_NS = 40_000.0  # where a target lifts its limit, ε alone decides the depth
DRIFT_BLOCKS = 6  # of a closer look at the drift; each costs a job
# By preset: what a circuit costs on an ideal target, in units of 1/(a gap's error); and by what
# factor a device's price of a circuit or a job is scaled.
CIRCUIT_PRICES = {"adaptive": 0.15, "time": 0.15, "balanced": 0.55, "circuits": 5.0}
OVERHEAD_FACTORS = {"adaptive": 0.02, "time": 0.02, "balanced": 1.0, "circuits": 10.0}

# --- planning/joint/checks.py
CHECK_SCANS = 2  # of X or Y probes: one would miss a term whenever its sign cancels another's
MAX_COVERED_SITES = 5  # on more, the unlisted terms are too many to cover one by one
MAX_UNLISTED, MAX_NAMED_SITES = 6000, 30  # more would slow every round's checks

# --- planning/joint/choosing.py
CANDIDATE_DRAWS = 40  # random assignments of a neighbourhood, to choose the best from
RISKIEST = 1.5 * SAFE_PHASE  # a single sequence may be this uncertain
SAFE_QUANTILE, WARM_QUANTILE = 0.85, 0.92  # a first stage must leave no direction unmeasured
BOLD_PHASE = (
    0.9 * RISKIEST
)  # at that quantile, where a stage is costly and there are many to choose
MAX_GROWTH = 40  # in depth, from one stage to the next: the model is not trusted farther
SAMPLED_PROBES = 12  # enough for a quantile of a chip's risks
MAX_SHARED_TERMS = 160  # beyond, each probe plans with its own part of the covariance
MIN_LOT = 0.5  # a random factor on each probe's need, so that none is passed over for ever
MIN_WARM_SHARE = 0.75  # uneven depths, so that no stale term can be off by 2π in all of them

# --- planning/joint/planner.py
DRIFT_PRECISION = 1 / 18  # of the tolerance: a drift this small must still be seen
MAX_DRIFT_SHOTS = 3000  # with more, the drift would change within a circuit
DRIFT_PROBES_IN_A_LAST_STAGE = 3  # what its Z probes are worth, in sequences for each block
TOP_UP_SHARE = 0.5  # of the sequences: a second last stage needs only the weakest terms
# A last stage within this factor of the deepest is taken as it is. A shallower one must promise
# that share of the tolerance, with so many times the least shots: the off-resonant error can double
# its errors.
DEEP_ENOUGH, EARLY_AIM, EARLY_EXTRA_SHOTS = 3, 0.55, 3
# For each class. Each has its own off-resonant error, which only others average away.
FIELD_SEQUENCES = 5
CHECK_SHARES = (1, 1 / 3, 1 / 9)  # of the depth, in turn, until a check knows its branch
WARM_SHOTS = 3  # times the planned ones, since no shallower stage helps
LARGE_SHORTFALL = 1.5  # from here on, the weakest terms alone do not explain it

# --- planning/joint/sizing.py
LATER_SHARE = 0.7
"""Of the sequences, in a device's stages after the first, which has fixed the pulses."""
MIN_SEQUENCES = 12  # first and last, on a device: its pulses' errors are unknowns too
MIN_PLAIN_SEQUENCES = 20  # first and last. Fewer leave some term loose, and save little
SEQUENCES_PER_TERM = 1.2  # one would fix the terms, and the rest tests the fit
SPARE_SEQUENCES = 2  # for each group of probes under the control, for the pulses' errors
CROWDING = 1.3  # a term's error over what it would be if the others were known
DEMANDING_QUANTILE = 0.25  # of the terms' tolerances. The greedy choice favours those below it
# Over (norm × period)²; and the most that it explains.
OFF_RESONANT_ERROR_E_FOLDS, MAX_OVERSTATED = 3.0, 20
USUAL_NORM, USUAL_LOCAL_NORM = 0.6, 0.3  # the ℓ2 norm on a qubit, over each kind of bound

# --- protocols/joint/method.py
MAX_JOINT_TERMS = 600  # off a lattice: its circuits grow with them, the gaps' with the sparsity
MAX_FAILED_SHARE = 0.25  # of a chip's qubits; with more, the fault is not local
DEEP_QUANTILE = 0.75  # a stage's depth, past the Z probes that slow noise held back
EXPECTED_DRIFT = 0.2  # of a term's tolerance, since a prior. Branches survive several times that

# --- protocols/joint/shortfalls.py
DRIFT_SHARE = 0.85  # of a tolerance: a drift that takes more of it leaves no room for shots
BLAMED_SHARE = 0.3  # of a field's error: a smaller drift is not the cause
