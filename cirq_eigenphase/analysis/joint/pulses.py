"""What is unknown about the pulses, as named parameters and as discrete hypotheses."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from cirq_eigenphase.analysis.joint.candidates import Candidates
from cirq_eigenphase.analysis.joint.sequences import Controls, Sequences
from cirq_eigenphase.analysis.parameters import Parameter
from cirq_eigenphase.data.limits import DeviceLimits, PulseLengths

SHAPES = ("peaked", "narrow", "late")
"""An envelope on 0 ≤ s ≤ 1 is 1 − peaked·cos 2πs + narrow·cos 4πs − late·sin 2πs."""

LEVEL_TWO = tuple(f"level two, {effect}" for effect in ("probe", "spectator", "height", "both"))

# Priors. They are wide, about ten times what a calibration leaves, since the records decide.
_SHAPE_PRIORS = ((0.6, 0.5), (0.0, 0.25), (0.0, 0.25))  # from square (0, 0, 0) to Gaussian
_PADDING_NS, _SMALL_PADDING_NS = 10.0, 1.5
_MICROWAVE_ERROR = 0.03
_Z_PHASE = 0.08  # rad, for a pair of pulses
_NEIGHBOUR_PHASE = 2e-3  # rad, for a π pulse
_LEVEL_TWO_SHARE = (0.002, 0.004)  # in a π pulse: from none, to a transmon's 0.4% and beyond
_READOUT_OFFSET = 0.1
_RAMP_SHARE = 0.5  # of Λ × the ramps' length, shared among a probe's terms


class Hypothesis(NamedTuple):
    """`z_direction` has, for each site, 0 if a Z pulse turns the shorter way, else its one sign."""

    always_on: bool
    z_direction: tuple[int, ...]


def pulse_parameters(
    candidates: Candidates, limits: DeviceLimits, norm_bound: float
) -> list[Parameter]:
    """The paddings are extra times for which H acts: after a pulse, a lone Z pulse and a wait."""
    found = [Parameter(("readout", site), 0.0, _READOUT_OFFSET) for site in range(candidates.size)]
    if (pulses := limits.pulses) is None:
        return found
    told_of_waits = limits.always_on and pulses.ramps is None
    found += [
        Parameter("padding", 0.0, _PADDING_NS),
        Parameter("z padding", 0.0, _SMALL_PADDING_NS),
        Parameter("wait padding", 0.0, _SMALL_PADDING_NS if told_of_waits else _PADDING_NS),
    ]
    found += [Parameter(name, *_LEVEL_TWO_SHARE) for name in LEVEL_TWO]
    for kind in ("xy", "z"):
        found += [
            Parameter((kind, name), *prior)
            for name, prior in zip(SHAPES, _SHAPE_PRIORS, strict=True)
        ]
    for around in candidates.around:
        probe, *neighbours = around.sites.tolist()
        found += [
            Parameter(("microwave", probe), 0.0, _MICROWAVE_ERROR),
            Parameter(("z phase", probe), 0.0, _Z_PHASE),
        ]
        found += [
            Parameter(("neighbour", probe, other), 0.0, _NEIGHBOUR_PHASE) for other in neighbours
        ]
    if pulses.ramps:
        crowd = max(len(around.columns) for around in candidates.around)
        size = _RAMP_SHARE * norm_bound * pulses.ramps / math.sqrt(crowd)
        found += [Parameter(("ramp", term), 0.0, size) for term in candidates.terms]
    return found


def shape_slices(count: int) -> np.ndarray:
    """[shape, slice]: what each shape parameter adds to a slice's share of the pulse's angle."""
    edges = 2 * np.pi * np.linspace(0, 1, count + 1)
    return np.diff([-np.sin(edges), np.sin(2 * edges) / 2, np.cos(edges)]) / (2 * np.pi)


class Timekeeping(NamedTuple):
    """The parts of a period in which H acts, in ns, for each sequence."""

    wait: np.ndarray
    basis: np.ndarray
    turn: np.ndarray
    padding: float

    @classmethod
    def of(
        cls,
        sequences: Sequences,
        controls: Controls,
        pulses: PulseLengths,
        always_on: bool,
        values: Mapping[Hashable, float],
    ) -> "Timekeeping":
        extra = values.get("wait padding", 0.0) + always_on * (pulses.ramps or 0.0)
        z_padding = always_on * values.get("z padding", 0.0) * controls.z_only
        wait = sequences.wait + extra * waits_per_period(sequences) + z_padding
        return cls(
            wait,
            always_on * controls.basis_ns,
            always_on * controls.turn_ns,
            always_on * values.get("padding", 0.0),
        )

    def period(self, controls: Controls) -> np.ndarray:
        return self.wait + self.turn + 2 * self.basis + self.padding * controls.moments


def waits_per_period(sequences: Sequences) -> np.ndarray:
    """Without the control, each half is one long wait."""
    return np.where(sequences.controlled, 1.0, 0.5 / sequences.repeats)


def paddings_per_period(
    sequences: Sequences, controls: Controls, always_on: bool
) -> dict[str, np.ndarray]:
    return {
        "padding": always_on * controls.moments,
        "z padding": always_on * 1.0 * controls.z_only,
        "wait padding": waits_per_period(sequences),
    }
