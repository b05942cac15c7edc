"""What the joint fit finds out about the device itself."""

from typing import Any

import attrs

from cirq_eigenphase.data.plain import Plain
from cirq_eigenphase.data.significance import Significance, is_significant


@attrs.frozen
class Estimate(Plain):
    value: float = attrs.field(converter=float)
    standard_error: float = attrs.field(converter=float)

    def is_significant(self, level: Significance) -> bool:
        return is_significant(self.value, self.standard_error, level)


@attrs.frozen(kw_only=True)
class Calibration(Plain):
    """Tuples have one entry for each qubit. An entry is None where the run did not measure it.

    Attributes:
        always_on: Whether H acts during pulses.
        padding: How much longer H acts in each period than the target's durations say, in ns.
        one_way_z: Whether physical Z pulses turn one way only. None if the records cannot tell.
        z_phases: The phase that a Z pulse of γ and one of −γ leave together, in rad. For pulses
            that turn one way, it is 2π times their fractional error.
        wander: The rms drift of the Z coefficient during the run, in rad/ns.
        jumps: Half the gap between two values that the Z coefficient jumps between, in rad/ns.
        decay_rates, driven_decay_rates: Of a probe's contrast, in 1/ns, under the control about Z
            and about X or Y. The first is 1/T2 under echo, and the second (1/T1 + 1/T2)/2.
        flip_rates, driven_flip_rates: Of a spectator along Z, and along X or Y, in 1/ns.
        relaxation_rates, dephasing_rates: 1/T1 and 1/T2, in 1/ns. These and the rest are `fit`'s.
        misread_zeros, misread_ones: The probabilities of reading 0 as 1, and 1 as 0.
        parity_splittings: In rad/ns. A splitting ν multiplies the qubit's coherence by cos(νt).
        jitter: The rms change of the Z coefficient from shot to shot, in rad/ns.
        time_offset: How much longer H acts in each wait than it says, in ns.
        error_budget: For each source of error, its name and the rms standard error that it gives
            the Z fields and the other terms, in rad/ns.
        model: The joint fit's own parameters, for a later run that takes this one as its prior.
    """

    always_on: bool | None = None
    padding: Estimate | None = None
    one_way_z: bool | None = None
    z_phases: tuple[Estimate | None, ...] = ()
    wander: tuple[Estimate | None, ...] = ()
    jumps: tuple[Estimate | None, ...] = ()
    decay_rates: tuple[Estimate | None, ...] = ()
    driven_decay_rates: tuple[Estimate | None, ...] = ()
    flip_rates: tuple[Estimate | None, ...] = ()
    driven_flip_rates: tuple[Estimate | None, ...] = ()
    relaxation_rates: tuple[Estimate | None, ...] = ()
    dephasing_rates: tuple[Estimate | None, ...] = ()
    misread_zeros: tuple[Estimate | None, ...] = ()
    misread_ones: tuple[Estimate | None, ...] = ()
    parity_splittings: tuple[Estimate | None, ...] = ()
    jitter: tuple[Estimate | None, ...] = ()
    time_offset: Estimate | None = None
    error_budget: tuple[tuple[str, float, float], ...] = ()
    model: tuple[tuple[Any, float, float], ...] = attrs.field(default=(), repr=False)
