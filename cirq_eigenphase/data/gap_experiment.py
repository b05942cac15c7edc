"""The paper's F−^m F+^m circuit, described by its states, wait, depth and readout."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np

from cirq_eigenphase.data.experiment import Experiment, Stopwatch, Timing
from cirq_eigenphase.data.plain import Plain, as_tuple
from cirq_eigenphase.data.schedule import (
    AXES,
    GAMMA,
    Entangle,
    Gate,
    Instruction,
    Layer,
    Measure,
    PhaseControl,
    Repeat,
    Rotation,
    Schedule,
    Vector,
    Wait,
    inverse,
    unit_vector,
)

CNOT = np.eye(4)[[0, 1, 3, 2]]

# A pulse of exactly π has no direction of travel, and an always-on H feels the path taken.
# Stopping just short leaves 2e-8 of the population behind.
NEARLY_PI = math.pi * (1 - 1e-4)


def _vectors(values: Iterable[Iterable[float]]) -> tuple[Vector, ...]:
    return tuple(map(unit_vector, values))


@attrs.frozen(cache_hash=True)
class Setting(Plain):
    """A pair of states x, y for each probe, whose gap ⟨x|H|x⟩ − ⟨y|H|y⟩ is to be measured.

    Attributes:
        states: The Bloch vector of each site in x, before `gates`.
        probes: The sites that carry a phase. y is x with the probe flipped.
        general: Whether the control is the entangling V, which has one probe.
        flips: With general control, further sites that are flipped in y.
        gates: With general control, gates applied to both x and y.
        purpose: What the protocol wants this gap for.
        serial: Tells apart independent measurements of the same states.
    """

    states: tuple[Vector, ...] = attrs.field(converter=_vectors)
    probes: tuple[int, ...] = attrs.field(converter=as_tuple)
    general: bool = False
    flips: tuple[int, ...] = attrs.field(default=(), converter=as_tuple)
    gates: tuple[Gate, ...] = attrs.field(default=(), converter=as_tuple)
    purpose: str = "gap"
    serial: int = 0

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(range(len(self.states)))


@attrs.frozen
class GapExperiment(Experiment):
    """`shots` runs of F−^m F+^m with m = `repeats` and waits of `steps`·τ.

        prepare x + y ─[ wait ─ V ]×m ─[ wait ─ V† ]×m ─ read

    Each probe is read along the direction `quarter`·90° from where it started.
    """

    kind = "gap"

    setting: Setting
    steps: int
    repeats: int
    quarter: int
    shots: int

    def schedule(self, step: float) -> Schedule:
        wait = Wait(self.steps)
        return Schedule(
            (
                *preparation(self.setting),
                Repeat((wait, control(self.setting, +1)), self.repeats),
                Repeat((wait, control(self.setting, -1)), self.repeats),
                *readout(self.setting, self.quarter),
            ),
            step,
        )

    @property
    def width(self) -> int:
        return len(self.setting.states)

    def expected_ones(self) -> np.ndarray:
        return np.isin(self.setting.sites, self.setting.probes) / 2

    def waits(self) -> Counter[int]:
        return Counter({self.steps: 2 * self.repeats})

    def timing(self, step: float, lasts: Stopwatch, always_on: bool) -> Timing:
        pulses = sum(lasts((control(self.setting, sign),)) for sign in (1, -1)) / 2
        # A user's own evolution may last longer than the wait that it stands for.
        pulses += round(lasts((Wait(self.steps),)) - self.steps * step, 6)
        prepare, ending = lasts(preparation(self.setting)), readout(self.setting, 0)
        periods = 2 * self.repeats * (self.steps * step + pulses)
        circuit = prepare + lasts(ending) + periods
        return Timing(step, pulses, prepare, lasts(ending[:-1]), circuit, always_on)


@functools.lru_cache(maxsize=8192)
def pulse_to(site: int, state: Vector, sign: int = 1) -> Rotation:
    """The one pulse about an equatorial axis that takes |0⟩ to `state`, or back if sign < 0."""
    x, y, z = state
    if math.hypot(x, y) < 1e-12:
        return Rotation(site, "X", 0.0 if z > 0 else sign * NEARLY_PI)
    return Rotation(site, (-y, x, 0.0), sign * math.atan2(math.hypot(x, y), z))


@functools.lru_cache(maxsize=4096)
def on_equator(state: Vector, quarter: int) -> Vector:
    """A direction at right angles to `state`, flipped about it by `quarter`·90°.

    It starts 45° from north, so an X or Y probe is prepared and read by pulses about its own
    axis. Those treat the four readouts alike when H acts during pulses.
    """
    axis = np.array(state)
    north = np.array(AXES["X" if abs(state[2]) > 1 - 1e-12 else "Z"])
    north = north - north @ axis * axis
    angle = (quarter + 0.5) * math.pi / 2
    return unit_vector(math.cos(angle) * north + math.sin(angle) * np.cross(axis, north))


def _directions(setting: Setting, quarter: int, role: str) -> Layer:
    states = [AXES["Z"]] * len(setting.states) if setting.general else list(setting.states)
    for probe in setting.probes:
        states[probe] = on_equator(states[probe], quarter)
    sign = 1 if role == "prepare" else -1
    return Layer((pulse_to(site, state, sign) for site, state in enumerate(states)), role)


@functools.lru_cache(maxsize=64)
def _product_basis(setting: Setting) -> tuple[Gate, ...]:
    gates = []
    for site, state in enumerate(setting.states):
        if state[2] < 1:
            pulse = pulse_to(site, state)
            exact = attrs.evolve(pulse, angle=math.pi) if state[2] == -1 else pulse
            gates.append(Gate((site,), exact.unitary))
    return (*gates, *setting.gates)


@functools.lru_cache(maxsize=64)
def _pairing(setting: Setting) -> tuple[Gate, ...]:
    """W, which takes |0…0⟩ to x and the same with the probe set to y."""
    spread = (Gate((setting.probes[0], site), CNOT) for site in setting.flips)
    return (*spread, *_product_basis(setting))


@functools.lru_cache(maxsize=64)
def preparation(setting: Setting) -> tuple[Instruction, ...]:
    layer = _directions(setting, 0, "prepare")
    return (layer, Entangle(_pairing(setting), "prepare")) if setting.general else (layer,)


@functools.lru_cache(maxsize=256)
def readout(setting: Setting, quarter: int) -> tuple[Instruction, ...]:
    """Reads every site, so that shots in which a spectator flipped can be dropped."""
    ending = (_directions(setting, quarter, "measure"), Measure(setting.sites))
    if setting.general:
        return (Entangle(inverse(_pairing(setting)), "measure"), *ending)
    return ending


@functools.lru_cache(maxsize=8192)
def _kick(site: int, state: Vector, multiple: int) -> Rotation:
    return Rotation(site, state, multiple * GAMMA)


@functools.lru_cache(maxsize=128)
def control(setting: Setting, sign: int) -> Layer | PhaseControl:
    """W·V·W† for sign = +1, and its inverse for −1."""
    if setting.general:
        # −V leaves everything but x and y alone, and is diagonal without W's CNOTs.
        flipped = {*setting.probes, *setting.flips}
        x = (0,) * len(setting.states)
        y = tuple(int(s in flipped) for s in setting.sites)
        phases = ((x, sign * math.pi), (y, sign * math.pi / 2))
        return PhaseControl(_product_basis(setting), setting.sites, phases)
    probes = set(setting.probes)
    return Layer(
        _kick(site, state, -sign * (1 if site in probes else 2))
        for site, state in enumerate(setting.states)
    )
