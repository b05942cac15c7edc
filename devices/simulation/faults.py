"""Calibration faults and slow noise for the simulated device."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import cirq
import numpy as np
import scipy.signal

from cirq_eigenphase.devices.target import Target, nanoseconds
from cirq_eigenphase.errors import InputError, one_of, real_number
from cirq_eigenphase.units import rate_unit

PerQubit = float | Mapping[cirq.Qid, float]

SLOW_NOISES = ("jitter", "wander", "jumps")
OF_GATE_LAYERS = ("mixer_skew", "microwave_crosstalk", "thermal_population", "readout_crosstalk")
_KHZ = rate_unit("kHz")


@attrs.frozen(kw_only=True)
class Faults:
    """What an ordinary calibration leaves. All are off by default; rates are in rad/ns.

    A `PerQubit` fault is one number for all qubits, or a dict with each one's own. For the two
    amplitude errors and the neighbour's phase, one number is the rms of a random draw. The mixer's
    skew and the microwave crosstalk have that size, and a random phase.

    Attributes:
        anharmonicity: Gives each qubit a third level, so far from twice the first. Microwave pulses
            are then DRAG pulses, tuned at π and π/2, and level 2 reads as 1.
        microwave_error: The fractional error in the amplitude of XY pulses.
        one_way_z: Whether a physical Z plays a negative angle −γ as 2π − γ.
        z_error: The fractional error in the amplitude of physical Z pulses.
        neighbour_phase: The phase that a π pulse leaves on each neighbour, in rad. It grows as the
            angle squared.
        mixer_skew: The most by which an XY pulse's gain, and its axis in rad, change with its axis.
        microwave_crosstalk: The share of an XY pulse that drives each neighbour.
        thermal_population: The probability of starting in 1.
        readout_crosstalk: The probability that a reading is flipped by a neighbour's reading of 1.
        flux_crosstalk: The share of a physical Z's angle by which it turns each other qubit. One
            number is the rms of a draw for each ordered pair; a dict is by (pulsed, turned).
        padding: Unlisted time after each moment of pulses.
        overrun: Unlisted time in each wait, where H is not always on.
        ramps: Whether H also acts for half of each ramp of a `CouplerPulse`, and whether the
            couplings follow the ramps of an `AnalogDetuneCouplerOnly`.
        level_mixing: Whether X and Y of H reach level 2, so that a flip-flop mixes 11 with 20 and
            02. It needs a third level, and an H that is not always on.
        leakage: The amplitude that each two-qubit gate moves from |11⟩ to |02⟩. It needs a third
            level.
        frame_detuning: Of each qubit's frame from the one in which the two-qubit gates hold still.
            A swap's phase then advances at the difference between its two qubits'.
        jitter: The rms change of each Z coefficient from shot to shot.
        wander: The rms of each Z coefficient's slow drift.
        wander_time: How long the drift takes to forget.
        jumps: Each Z coefficient is so much too high or too low, and jumps between the two, as
            beside a two-level defect.
        jump_time: The mean time between two jumps.
        circuit_time: The wall-clock time that loading a circuit takes, for the drift and jumps.
        shot_time: The same for one shot.
        t2: The sampler's `t2`, unless it is given its own.
        readout_error: The same for its `readout_error`.
    """

    anharmonicity: PerQubit = 0.0
    microwave_error: PerQubit = 0.0
    one_way_z: bool | Mapping[cirq.Qid, bool] = False
    z_error: PerQubit = 0.0
    neighbour_phase: PerQubit = 0.0
    mixer_skew: PerQubit = 0.0
    microwave_crosstalk: PerQubit = 0.0
    thermal_population: PerQubit = 0.0
    readout_crosstalk: PerQubit = 0.0
    flux_crosstalk: float | Mapping[tuple[cirq.Qid, cirq.Qid], float] = 0.0
    padding: cirq.Duration = attrs.field(default=cirq.Duration())
    overrun: cirq.Duration = attrs.field(default=cirq.Duration())
    ramps: bool = False
    level_mixing: bool = False
    leakage: float = 0.0
    frame_detuning: PerQubit = 0.0
    jitter: PerQubit = 0.0
    wander: PerQubit = 0.0
    wander_time: cirq.Duration = attrs.field(default=cirq.Duration(millis=20_000))
    jumps: PerQubit = 0.0
    jump_time: cirq.Duration = attrs.field(default=cirq.Duration(millis=10_000))
    circuit_time: cirq.Duration = attrs.field(default=cirq.Duration(millis=50))
    shot_time: cirq.Duration = attrs.field(default=cirq.Duration(micros=100))
    t2: cirq.Duration | None = None
    readout_error: tuple[float, float] = (0.0, 0.0)
    phase_seed: int = attrs.field(default=0, repr=False)  # of those random phases, once `drawn`

    @classmethod
    def typical(cls, **changes: Any) -> Faults:
        """The usual faults, at sizes that we find plausible. They are not measured on a chip."""
        sizes: dict[str, Any] = {
            "anharmonicity": -220e3 * _KHZ,
            "microwave_error": 0.005,
            "one_way_z": True,
            "z_error": 0.002,
            "neighbour_phase": 5e-4,
            "padding": cirq.Duration(nanos=2),
            "ramps": True,
            "jitter": 15 * _KHZ,
            "wander": 3 * _KHZ,
            "t2": cirq.Duration(micros=60),
            "readout_error": (0.005, 0.02),
        }
        return cls(**sizes | changes)

    def __attrs_post_init__(self) -> None:
        for name in (
            "anharmonicity",
            "microwave_error",
            "z_error",
            "neighbour_phase",
            "leakage",
            "frame_detuning",
            "jitter",
            "wander",
            "flux_crosstalk",
            "jumps",
            *OF_GATE_LAYERS,
        ):
            value = getattr(self, name)
            is_share = name.endswith(("error", "leakage", "crosstalk", "skew", "population"))
            largest = 1 if is_share else math.inf
            for size in value.values() if isinstance(value, Mapping) else [value]:
                real_number(name, size, -largest, largest)
                if size < 0 and name in OF_GATE_LAYERS:
                    raise InputError(f"{name}={size} is negative: give its size.")
        if self.leakage and not self.anharmonicity:
            raise InputError(f"leakage={self.leakage} needs a third level: give an anharmonicity.")
        if self.level_mixing and not self.anharmonicity:
            raise InputError("level_mixing=True needs a third level: give an anharmonicity.")
        for name in ("padding", "overrun"):
            if getattr(self, name) != cirq.Duration():
                nanoseconds(name, getattr(self, name))
        for name in ("wander_time", "jump_time", "circuit_time", "shot_time"):
            nanoseconds(name, getattr(self, name))
        if not isinstance(self.one_way_z, bool | Mapping) or not isinstance(self.ramps, bool):
            raise InputError(
                f"one_way_z={self.one_way_z!r} and ramps={self.ramps!r} must be True or False."
            )

    def drawn(self, target: Target, rng: np.random.Generator) -> Faults:
        """With a dict of all the target's qubits for each fault that a qubit has."""
        if target.always_on and (self.level_mixing or self.overrun != cirq.Duration()):
            raise InputError("level_mixing and overrun need always_on=False: leave them out.")

        def each(name: str, random: bool = False) -> dict[cirq.Qid, Any]:
            value = getattr(self, name)
            if not isinstance(value, Mapping):
                return {q: value * rng.normal() if random else value for q in target.sites}
            if strangers := set(value) - set(target.sites):
                raise InputError(
                    f"{name} names {strangers.pop()!r}, which is not on the target: leave it out."
                )
            return {qubit: value.get(qubit, 0) for qubit in target.sites}

        fixed = ("anharmonicity", "one_way_z", "frame_detuning", "jitter", "wander", "jumps")
        changes = {name: each(name) for name in (*fixed, *OF_GATE_LAYERS)}
        changes |= {
            name: each(name, True) for name in ("microwave_error", "z_error", "neighbour_phase")
        }
        crosstalk = self._drawn_crosstalk(target, rng)
        seed = int(rng.integers(2**32)) if self.mixer_skew or self.microwave_crosstalk else 0
        drawn: dict[str, Any] = {**changes, "flux_crosstalk": crosstalk, "phase_seed": seed}
        return attrs.evolve(self, **drawn)

    def _drawn_crosstalk(self, target: Target, rng: np.random.Generator) -> dict[Any, float]:
        pairs = list(itertools.permutations(target.sites, 2)) if self.flux_crosstalk else []
        if not isinstance(self.flux_crosstalk, Mapping):
            return {pair: self.flux_crosstalk * rng.normal() for pair in pairs}
        if strangers := set(self.flux_crosstalk) - set(pairs):
            raise InputError(
                f"flux_crosstalk names {strangers.pop()!r}: give pairs (pulsed, turned) of the "
                "target's qubits."
            )
        return dict(self.flux_crosstalk)

    def on(self, name: str, qubit: cirq.Qid) -> float:
        """One qubit's value, in faults that have been `drawn`."""
        return getattr(self, name).get(qubit, 0.0)

    def has(self, *names: str) -> bool:
        return any(any(getattr(self, name).values()) for name in names)


def checked_faults(faults: Faults | str | None) -> Faults:
    if isinstance(faults, str):
        one_of("faults", faults, ("typical",))
        return Faults.typical()
    if not isinstance(faults, Faults | None):
        raise InputError(f"faults={faults!r} must be a Faults or 'typical'.")
    return faults or Faults()


class SlowNoise:
    """Each shot's change of the Z coefficients: quasi-static noise, an Ornstein-Uhlenbeck drift,
    and jumps."""

    def __init__(
        self, faults: Faults, qubits: Sequence[cirq.Qid], rng: np.random.Generator
    ) -> None:
        self._qubits, self._rng = qubits, rng
        self._jitter, self._wander, self._jumps = (
            np.array([faults.on(name, qubit) for qubit in qubits]) for name in SLOW_NOISES
        )
        gaps = np.array([faults.circuit_time.total_nanos(), faults.shot_time.total_nanos()], float)
        self._over_circuit, self._over_shot = np.exp(-gaps / faults.wander_time.total_nanos())
        self._jump_probabilities = -np.expm1(-2 * gaps / faults.jump_time.total_nanos()) / 2
        self._now = rng.normal(size=len(qubits))
        self._signs = rng.choice((-1, 1), len(qubits)) if self._jumps.any() else None
        self._sum, self._circuits = np.zeros(len(qubits)), 0

    @property
    def mean(self) -> dict[cirq.Qid, float]:
        """Of the drift and the jumps, over the circuits so far."""
        return dict(zip(self._qubits, (self._sum / max(self._circuits, 1)).tolist(), strict=True))

    def _jumping(self, shots: int) -> np.ndarray | float:
        """[shot, qubit]."""
        if self._signs is None:
            return 0.0
        probabilities = np.repeat(self._jump_probabilities, (1, shots - 1))[:, None]
        jumped = self._rng.random((shots, len(self._qubits))) < probabilities
        signs = self._signs * (-1) ** np.cumsum(jumped, axis=0)
        self._signs = signs[-1]
        return self._jumps * signs

    def detunings(self, shots: int) -> dict[cirq.Qid, np.ndarray]:
        """For the next circuit: x(t + dt) = a·x(t) + √(1 − a²)·noise, with a = exp(−dt/τ)."""
        if not shots or not (self._jitter.any() or self._wander.any() or self._jumps.any()):
            return {}
        kicks, jitter = self._rng.normal(size=(2, shots, len(self._qubits)))
        first = self._over_circuit * self._now + math.sqrt(1 - self._over_circuit**2) * kicks[0]
        kicks *= math.sqrt(1 - self._over_shot**2)
        kicks[0] = first
        path = scipy.signal.lfilter([1], [1, -self._over_shot], kicks, axis=0)
        self._now, self._circuits = path[-1], self._circuits + 1
        slow = self._wander * path + self._jumping(shots)
        self._sum += slow.mean(axis=0)
        return dict(zip(self._qubits, (slow + self._jitter * jitter).T, strict=True))
