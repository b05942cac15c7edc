"""The tuned numbers of `fit` and `learn_layer`, under the module that uses each.

Run `benchmarks/run.py` before and after changing one.
"""

import math

import numpy as np

from cirq_eigenphase.units import rate_unit

# --- analysis/counts/cluster_fit.py
FIELD_SCATTERS = rate_unit("kHz") * np.array([0, 0.7, 1.5, 3, 6, 12])
PRESUMED_SCATTER = FIELD_SCATTERS[2]  # what the usual drift moves in a run of some seconds
ZZ_SCATTERS = np.array([0, 1e-4, 2.5e-4, 6e-4, 1.5e-3])  # rad
PULSE_SCATTERS = np.array([0, 3e-4, 1e-3, 3e-3])  # in a gain, and in rad
AMPLITUDE_SCATTERS = np.array([0, 0.004, 0.008, 0.016])  # more would hide a wrong model
TRIMMED_SHARE = 0.25  # of the circuits: an advancing swap is resonant in fewer

# --- analysis/counts/clusters.py
# Priors, as centre and width. They are about five times what a calibration leaves.
STRAY_PRIOR = 0.02  # rad
PULSE_ERROR = 0.02  # in its gain, and in rad
SKEW = 0.01  # of a pulse's gain and axis
# The share of a pulse that reaches another qubit: during it, and as a turn before or after it.
CROSSTALK = {"crosstalk": 0.008, "early crosstalk": 0.004, "late crosstalk": 0.004}
START_NOISE = (0.01, 0.08)  # e-folds of ⟨Z⟩: twice the share that starts in 1
IDLE_Z, IDLE_ZZ = 0.02, 0.003  # rad in a pulse's time: 130 kHz, and twice 20 kHz, in 25 ns
PADDING_SHARE = 0.1  # of those, for unlisted time after a pulse, which no echo cancels
NEIGHBOUR_PHASE = 0.002  # rad, from another qubit's π pulse
RATE_PRIORS = {"relaxation": (1.5e-5, 4e-5), "dephasing": (1e-5, 1e-4)}  # 1/ns
PULSE_NOISE, GATE_NOISE = (5e-4, 2e-3), (3e-3, 1e-2)  # e-folds of depolarisation
QUASI_STATIC = (10 * rate_unit("kHz"), 15 * rate_unit("kHz"))

# --- analysis/counts/combinations.py
MIN_CORRELATION = 0.3  # n terms with one fixed sum have −1/(n − 1), so this joins up to four
BETTER_KNOWN = 10  # a combination's error is under its terms' own by this factor

# --- analysis/counts/component.py
LOOSER = 1e-2  # the priors' weight, in the test of what rests on them. The offset's is real
RESTS_ON_PRIOR = 1.3  # how much such a value's error then grows
MAX_CORRELATION = 0.9  # keeps the widening finite
# Along a chain: a move in one patch may outdate the degenerate solutions of the one before.
MAX_PASSES = 3

# --- analysis/counts/conclusions.py
MAX_EXCESS = 2.5  # hardware seldom fits to its shot noise; up to here, wider error bars cover it
NOTED_EXCESS = 1.2  # less would widen the error bars by under a tenth
GLITCH_SHARE, MIN_FOR_GLITCHES = 0.02, 30  # more, or among fewer, may be what tests the model
MIN_PLAUSIBLE = 0.1  # χ² a point. Error bars that give less are the spread of single shots

# --- analysis/counts/degeneracies.py
VISIBLE_PHASE = 0.3  # rad in the longest circuit: a smaller term's sign is left to the descent
TRIAL_STEPS = 10  # a trial that ties is near its optimum already
MAX_DESCENTS = 8  # for each kind of degenerate solution, from the likeliest
MAX_MOVES = 10  # to ever smaller or better fits
HOPELESS_SIGN = 3.0  # a true degenerate solution in sign needs no more than a nudge to fit
SMALLER = 0.01  # two signs differ by less, through noise

# --- analysis/counts/layer_fit.py
# A poor fit starts again from draws of the one before, at these multiples of its errors. Shallow
# circuits see a swap mostly by its square, so those errors can hide a second optimum.
RESTARTS = (1, 1, 2, 2, 3, 3)
LAYER_WINDOW_RATIO = 3.0  # of depths: a fit predicts the phases of circuits so much deeper

# --- analysis/counts/layer_findings.py
TIED = 0.3  # of the prior's width: a combination that is no better known rests on it
NAMED_SHARE = 0.3  # of a combination; smaller parts are not named

# --- analysis/counts/train_findings.py
MIRROR_STEPS = 3  # a start with other signs that fits as well is near its optimum already

# --- analysis/counts/scans.py
SCAN_ANGLES = np.arange(0.25e-3, 0.2, 0.5e-3)  # rad in one gate, in steps under any error bar
PHASES_PER_PEAK = 12  # tried for the resonance's place
LINESHAPE_ERROR = 0.06  # of a peak's height: dephasing and quasi-static noise round it off
SPILL = 0.25  # of an excess in the other outcomes, which one decay or misreading brings over

# --- analysis/counts/layer_records.py
MOST_FLIPPED = 0.45  # of a neighbour's shots. At a half, its flips could be any number
MIN_COVARIANCE = 0.02  # of two bits. Crosstalk of the readout gives less

# --- analysis/counts/likelihood.py
MIN_PROBABILITY = 1e-5
"""Of any outcome, so that one stray shot cannot rule a fit."""
MAX_MISREAD = 0.45
"""At a half, the qubit's signal would vanish, and beyond it change sign."""
RATE_PRIOR_E_FOLDS = 5.0  # the prior's width for a rate, over the longest circuit
USUAL_OFFSET_NS, MAX_OFFSET_NS = 40.0, 200.0  # a pulse's ramps last tens of ns
OFFSET_SHARE = 0.05  # of the longest circuit, where that is less

# --- analysis/counts/model.py
MAX_NODES = {1: 40, 2: 5, 3: 3, 4: 2}  # for each qubit, by how many have quasi-static noise

# --- analysis/counts/search.py
UNSEEN = 10.0
"""Fisher information over the prior's: with less, the data say nothing of a term."""
DESCENT_STEPS = 30
"""Of a descent to the end. One that only feeds the next takes `ROUGH_STEPS`."""
ROUGH_STEPS = 6
WINDOW_RATIO = 2.0  # a fit predicts the phases of circuits twice as long as its own
MIN_TIMES = 4  # different ones in the first window
STARTS, MAX_BATCHES = 4, 6  # at a time; more follow as long as the fit is poor
# Of the norm bound, for the first two starts. At zero many terms have no derivative.
NEAR_ZERO = 0.05
FIRST_DECAY = 0.5  # e-folds in the longest circuit
FIRST_NOISE_PHASE = 0.5  # rad in the longest circuit, for slow noise: at zero it has no derivative
FAIR_FIT = 1.5  # χ² a point, which hardware reaches for reasons that are no terms of H
HOPELESS_START = 2.0  # a fit whose objective is so many times the best one's is dropped
FEW_TERMS = 2  # so few have plain lines in the spectrum even if they are not all Zs, as a swap has
MAX_FINISHED = 4  # of each batch of candidates

# --- analysis/counts/spectrum.py
PHASE_STEP = 0.7  # rad in the longest circuit, between a scan's points: four to a peak's width
MAX_POINTS = 3000  # of a scan, which beyond leaves out its longest circuits
PEAKS = 4  # two lines of a beat, and their mirror images
NEARLY_PERIODIC = 0.75  # of the spectral window. Waits that are rounded to a clock stay above it

# --- planning/counts/choosing.py
CANDIDATE_DRAWS = 24  # candidates for each circuit. Circuits that are alike share theirs
TRIALS = 2  # draws from the fit so far, that show how well it predicts a candidate
# Rms change in any probability over those. Beyond, a phase could take a wrong branch.
RISKIEST = 0.25
PROBABILITY_PER_RAD = 0.35  # the rms derivative of a fringe
# Of the candidates: no pulses at all; π pulses alone; axes off X and Y.
PLAIN_SHARE, ECHO_SHARE, GENERIC_SHARE = 0.1, 0.5, 0.25

# --- planning/counts/stages.py
EARLY_SHOTS = 600
"""Of a stage that only picks the next one's branches: they cost about as much as its loading."""
MAX_SHOTS = 20_000
"""Of one circuit. By then the offsets from circuit to circuit outweigh the shots."""
SCAN_SHOTS = 1500
USUAL_DEEP_SHOTS = 2800
"""The most in a deep circuit, before the top-ups: circuits chosen after it pay better."""
DEPTH_RATIO = 4
"""From one stage to the next: that keeps the phases predictable to a few tenths."""
NEARLY_DEEPEST = 1 / math.sqrt(2)
"""Of the best depth. From here on, another stage would gain less than it costs."""
CIRCUITS = 12  # of a stage, for a pair's own terms and pulses; each stray adds one
# The layers in each of two cycles, and the share of the depth. Without a layer, a cycle shows its
# pulses. A shallow circuit catches up on what is too poorly known, or is noisy, for a deep one.
SHAPES = ((1, 1, 1), (2, 2, 1), (1, 1, 1), (0, 0, 1), (1, 1, 1), (1, 1, 1 / DEPTH_RATIO))
USUAL_LOSS = 0.006  # e-folds in a cycle, before any records
USEFUL_E_FOLDS = 0.8  # a phase's information, depth²·exp(−2·e-folds), peaks just beyond
STRAYS_PER_LOSS = 8  # so many neighbours drop as much information as a pair's own decay does
DEEPEST = 256  # cycles. No pulse is trusted to stay the same for longer
ERROR_OF_A_SHOT = 1.5  # a term's error × depth × √(all shots of the stage), as measured
CHECK_REPEATS = 16  # a swap of 10 mrad then moves a tenth of the shots
# Layers in a scan, and so its circuits. A swap of 6 mrad then moves 2% of the shots, and a leakage
# of 0.01% moves 1.4%.
SWAP_SCAN_LAYERS, LEAKAGE_SCAN_LAYERS = 24, 12

# --- protocols/counts/conclusions.py
MIMICKED_SWAP = 6e-3  # rad. A good fit can take a larger, advancing swap for a constant one of 2e-3

# --- protocols/counts/method.py
EXPECTED_DRIFT = 3.0  # of a term since a prior, in tolerances

# --- analysis/counts/patch.py and patch_pulses.py: the widths of priors
Z_PULSE_ERROR = 0.01  # in its gain: five times what a calibration leaves
OVERRUN_NS = 2.0  # of a wait, which a lab's electronics add
RAMP_NS = 0.6  # times Λ: a term of Λ/4 that acts through half of a ramp of 5 ns
RAMP_ORDER = 0.25  # κ over a ramp's length. Couplings that rise in a straight line give 1/6
DECAY_OVER_NORM = 0.01  # with more, an e-fold would take only 100 periods

# --- analysis/counts/patch_fit.py and patch_search.py
ROUGH_SPREAD, FINE_SPREAD = 1.0, 0.02  # of the probability, spread evenly in the weights alone
PATCH_STEPS = 12  # of a descent. One from within the right basin takes three or four
DECAY_SCATTERS = (0.0, 0.1, 0.2, 0.35, 0.5)  # rms, over an even share. More would hide a misfit
PULSE_MODEL_EXCESS = 1.2  # in χ² a point: what real pulses leave. It widens the error bars
FIRST_STARTS, QUICK_DIMENSION = 32, 32  # on more qubits a start is dear, and each term turns less
TRIED_OVERRUNS = (0.5, 1.2, 0.0, 2.0, -0.5)  # of the prior's width, the likeliest first
MAX_ALIASES = 3  # under the longest step, the circle has no room for more such gaps
DISTINCT_ANGLE = 0.5  # rad in one step, between two optima. An alias is about π away

# --- planning/counts/long_step.py and patch_choice.py
LONGEST_STEP, USUAL_LONG_STEP = 2.0, 1.0  # Λτ. Beyond the longest, the first fit fails more often
DEVICE_WAITS = (3, 6, 6)  # Λ × wait, in turn with one step. A period's pulses outlast them all
PROBE_SHARE = 0.6  # of the qubits. With one probe, as in the paper, fits lose their branch
FIRST_CIRCUITS, STAGE_CIRCUITS, LAST_CIRCUITS = 48, 28, 64  # the last is on a device
BARE_CIRCUITS = 8  # with no wait, for the readout
FIRST_SHOTS, MIN_DEVICE_SHOTS = 200, 300  # the second cost an eighth of loading their circuit
SAFE_DISTANCE = 0.64  # rms, in Fisher's metric, of a new circuit's outcomes from their prediction
IDEAL_RATIO, DEVICE_RATIO = 2.3, 4.0  # of depths: where shots are dear, and where circuits are
MAX_DEEPENINGS = 10  # which leaves a campaign room for its top-ups
MAX_DRAWS, DRAWS_BY_DIMENSION = 6, 256  # candidates for a circuit; fewer where each is dear
FISHER_INFORMATION = 0.08  # of a term, in one shot, over its evolution time squared. As simulated

# --- protocols/counts/long_step.py and patch_conclusions.py
MAX_PATCH_SITES = 8  # a circuit's time grows eightfold with each
MAX_PATCH_TERMS = 1023  # all those of five qubits
MAX_LEAP = 1.5  # times the planned ratio of depths: the distance was sampled no farther out
WARM_LOOKS = 5  # trial stages, each deeper, to find how far a prior predicts
PATCH_DRIFT = 1.0  # of a term since a prior, over the standard error that it needs
MAX_UNLISTED = 250  # terms of the lowest weights that are looked for; all of them on four qubits
