"""The calibrations that ship in cirq-google."""

import dataclasses

import cirq
import cirq_google

from cirq_eigenphase.devices.target import Target
from cirq_eigenphase.errors import InputError

CALIBRATED = ("willow_pink", "rainbow", "weber")


def calibration(target: Target) -> cirq_google.GoogleNoiseProperties:
    """The calibration that ships in cirq-google, cut down to the target's qubits."""
    if target.name not in CALIBRATED:
        raise InputError(
            f"cirq-google ships no calibration for {target.name!r}: use one of "
            f"{', '.join(CALIBRATED)}, or give your own noise and Hamiltonian."
        )
    full = cirq_google.engine.load_device_noise_properties(target.name)
    sites = set(target.sites)
    physical_z = cirq.Z(target.qubits[0]).with_tags(cirq_google.PhysicalZTag())
    return dataclasses.replace(
        full,
        # Willow's table gives Z the zero length of a virtual one; ours are pulses.
        gate_times_ns={**full.gate_times_ns, cirq.ZPowGate: target.operation_ns(physical_z)},
        t1_ns={q: full.t1_ns[q] for q in sites},
        tphi_ns={q: full.tphi_ns[q] for q in sites},
        readout_errors={q: full.readout_errors[q] for q in sites},
        gate_pauli_errors={k: v for k, v in full.gate_pauli_errors.items() if {*k.qubits} <= sites},
        fsim_errors={k: v for k, v in full.fsim_errors.items() if {*k.qubits} <= sites},
    )
