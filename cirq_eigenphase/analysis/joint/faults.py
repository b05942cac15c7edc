"""What may be wrong with the pulses: one class for each fault. docs/method.md lists them.

The priors are wide, about ten times what a calibration leaves, so that the records decide.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from cirq_eigenphase.analysis.candidates import Candidates
from cirq_eigenphase.analysis.joint.first_order import FirstOrder
from cirq_eigenphase.analysis.joint.sequences import TURNS
from cirq_eigenphase.analysis.joint.timekeeping import paddings_per_period, waits_per_period
from cirq_eigenphase.analysis.parameters import Parameter
from cirq_eigenphase.data.limits import DeviceLimits
from cirq_eigenphase.data.schedule import AXES

Columns = dict[Hashable, np.ndarray]
"""By parameter, the derivative of each sequence's phase."""


class Fault:
    """`cluster.py` follows it through the pulses, unless it is one of the `LINEAR_FAULTS`."""

    def parameters(
        self, candidates: Candidates, limits: DeviceLimits, norm_bound: float
    ) -> Iterable[Parameter]:
        raise NotImplementedError

    def columns(self, first: FirstOrder) -> Columns:
        """To first order. The planner leaves out a fault that has none."""
        return {}


class Padding(Fault):
    """Extra times for which H acts: after a pulse, after a lone Z pulse, and after a wait."""

    UNLISTED_NS, RESIDUAL_NS = 10.0, 1.5  # the second is what the first leaves unexplained

    def parameters(
        self, candidates: Candidates, limits: DeviceLimits, norm_bound: float
    ) -> Iterable[Parameter]:
        plain_waits = limits.always_on and limits.pulses and limits.pulses.ramps is None
        yield Parameter("padding", 0.0, self.UNLISTED_NS)
        yield Parameter("z padding", 0.0, self.RESIDUAL_NS)
        yield Parameter("wait padding", 0.0, self.RESIDUAL_NS if plain_waits else self.UNLISTED_NS)

    def columns(self, first: FirstOrder) -> Columns:
        rate = first.periods @ first.coefficients
        counts = paddings_per_period(first.sequences, first.controls, first.always_on)
        return {name: rate * count for name, count in counts.items()}


class Envelope(Fault):
    """On 0 ≤ s ≤ 1 it is 1 − peaked·cos 2πs + narrow·cos 4πs − late·sin 2πs."""

    # From square, which is (0, 0, 0), to Gaussian.
    PRIORS = (("peaked", 0.6, 0.5), ("narrow", 0.0, 0.25), ("late", 0.0, 0.25))
    NAMES = tuple(itertools.product(("xy", "z"), (name for name, _, _ in PRIORS)))

    def parameters(self, *_: object) -> Iterable[Parameter]:
        for kind, (name, centre, width) in itertools.product(("xy", "z"), self.PRIORS):
            yield Parameter((kind, name), centre, width)

    @staticmethod
    def slices(count: int) -> np.ndarray:
        """[parameter, slice]: what each adds to a slice's share of the pulse's angle."""
        edges = 2 * np.pi * np.linspace(0, 1, count + 1)
        return np.diff([-np.sin(edges), np.sin(2 * edges) / 2, np.cos(edges)]) / (2 * np.pi)


class MicrowaveGain(Fault):
    """The fractional error of each qubit's XY pulses."""

    def parameters(self, candidates: Candidates, *_: object) -> Iterable[Parameter]:
        return (Parameter(("microwave", site), 0.0, 0.03) for site in range(candidates.size))


class AnharmonicTilt(Fault):
    """A transmon that is driven at the rate Ω tilts towards Z by Ω/α. The parameter is −1/α."""

    def parameters(self, *_: object) -> Iterable[Parameter]:
        # −1/α in ns: 0.72 at α = −2π × 220 MHz, and 0 on two levels.
        yield Parameter("lean", 0.5, 0.4)


class DriveDetuning(Fault):
    """The Stark shift that an XY pulse's tuning leaves, as the phase of a square π pulse, in rad.

    Labs tune at π and π/2, so it may be anything at a probe's angle and at a spectator's.
    """

    @staticmethod
    def names(sites: Iterable[int]) -> list[Hashable]:
        return list(itertools.product(("probe's detuning", "spectator's detuning"), sites))

    def parameters(self, candidates: Candidates, *_: object) -> Iterable[Parameter]:
        return (Parameter(name, 0.0, 0.1) for name in self.names(range(candidates.size)))


class ZPhase(Fault):
    """The phase in rad that a Z pulse of γ and one of −γ leave together."""

    def parameters(self, candidates: Candidates, *_: object) -> Iterable[Parameter]:
        return (Parameter(("z phase", site), 0.0, 0.08) for site in range(candidates.size))

    def columns(self, first: FirstOrder) -> Columns:
        return {("z phase", first.around.probe): first.z_pulse_pairs}


class FluxCrosstalk(Fault):
    """The same for a neighbour's pair of Z pulses: 2π times the crosstalk, if they turn one way."""

    @staticmethod
    def names(sites: Sequence[int]) -> list[Hashable]:
        """By the site that is turned, and then the one that is pulsed."""
        return list(itertools.product(["crosstalk"], sites, sites))

    def parameters(self, candidates: Candidates, *_: object) -> Iterable[Parameter]:
        for around in candidates.around:
            for other in around.neighbours:
                yield Parameter(("crosstalk", around.probe, other), 0.0, 0.025)

    def columns(self, first: FirstOrder) -> Columns:
        pairs = first.z_pulse_pairs[:, None] * first.controls.z_pulsed[:, 1:]
        names = (("crosstalk", first.around.probe, other) for other in first.around.neighbours)
        return dict(zip(names, pairs.T, strict=True))


class NeighbourPhase(Fault):
    """The phase in rad that a neighbour's π pulse leaves. It grows as the angle squared."""

    def parameters(self, candidates: Candidates, *_: object) -> Iterable[Parameter]:
        for around in candidates.around:
            for other in around.neighbours:
                yield Parameter(("neighbour", around.probe, other), 0.0, 2e-3)

    def columns(self, first: FirstOrder) -> Columns:
        controls, around = first.controls, first.around
        turning = ~controls.z_pulsed[:, 1:] & first.sequences.controlled[:, None]
        # A tilted probe lies along Z for half of a change of basis.
        tilting = controls.tilted[:, 1:] * np.where(controls.tilted[:, :1], 0.5, 1.0)
        pulses = first.z_pulse_pairs[:, None] * (2 * (TURNS[1] / np.pi) ** 2 * turning + tilting)
        names = (("neighbour", around.probe, other) for other in around.neighbours)
        return dict(zip(names, pulses.T, strict=True))


class LevelTwo(Fault):
    """Beyond the tilt, level 2 shortens a driven Bloch vector by (Ω/α)²/4 and lowers it by twice
    that. The parameters are those two for a π pulse: 0.3% and 0.6% in 25 ns, or 0 on two levels."""

    def parameters(self, *_: object) -> Iterable[Parameter]:
        yield Parameter("level two, length", 0.002, 0.003)
        yield Parameter("level two, height", 0.004, 0.005)

    def columns(self, first: FirstOrder) -> Columns:
        is_probe = (np.arange(len(first.around.sites)) == 0)[:, None]
        driven, factors = ~first.controls.z_pulsed[..., None], first.around.factors
        nudges = _NUDGE * driven * (np.where(is_probe, *TURNS) / np.pi) ** 2
        changes = {
            "level two, length": lambda states: factors(states * (1 - nudges)),
            # A probe's height is the same in x and in y, and so leaves their gap alone.
            "level two, height": lambda states: factors(states - nudges * ~is_probe * AXES["Z"]),
        }
        exposure = first.always_on * first.controls.turn_ns / _NUDGE
        return {
            name: (first.sequences.summed(change) - first.periods) @ first.coefficients * exposure
            for name, change in changes.items()
        }


class Ramps(Fault):
    """What each term adds, in rad, during the ramps of a user's own evolution."""

    def parameters(
        self, candidates: Candidates, limits: DeviceLimits, norm_bound: float
    ) -> Iterable[Parameter]:
        if limits.pulses and limits.pulses.ramps:
            # H is half on during a ramp, and the terms on a probe share its norm.
            crowd = max(len(around.columns) for around in candidates.around)
            size = norm_bound * limits.pulses.ramps / 2 / math.sqrt(crowd)
            yield from (Parameter(("ramp", term), 0.0, size) for term in candidates.terms)

    def columns(self, first: FirstOrder) -> Columns:
        ramps = first.periods.T * waits_per_period(first.sequences)
        return dict(zip((("ramp", term) for term in first.around.names), ramps, strict=True))


_NUDGE = 1e-6  # for derivatives of the factors, which are linear in each site's state
LINEAR_FAULTS = (NeighbourPhase(), LevelTwo(), Ramps())
PLANNED_FAULTS = (Padding(), ZPhase(), FluxCrosstalk(), NeighbourPhase(), Ramps())
FAULTS = (
    Padding(),
    Envelope(),
    MicrowaveGain(),
    AnharmonicTilt(),
    DriveDetuning(),
    ZPhase(),
    FluxCrosstalk(),
    *LINEAR_FAULTS,
)
