"""One CZ by `learn_layer`, MEADD and XEB, on the same faulty chip."""

import contextlib
import io
import itertools
import time

import cirq
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
from cirq.experiments.xeb_fitting import (
    XEBPhasedFSimCharacterizationOptions,
    characterize_phased_fsim_parameters_with_xeb,
    parameterize_circuit,
)
from cirq.experiments.z_phase_calibration import calibrate_z_phases
from gate_layers import MRAD, XEB_DEPTHS, X, Y, Z, faulty_chip, xeb_circuits
from harness import UNSEEN, rms, share, table, trials
from lab_time import shots_within
from layers import learned, one_pair

import cirq_eigenphase as ce

CZ = cirq.unitary(cirq.CZ)
CYCLE_NS = 42 + 25  # a CZ and a pulse
_A, _B = cirq.LineQubit.range(2)
GENERATORS = np.array(
    [
        cirq.PauliSum.wrap(pulses).matrix([_A, _B])
        for pulses in (
            Z(_A) * Z(_B),
            X(_A) * X(_B) + Y(_A) * Y(_B),
            X(_A) * Y(_B) - Y(_A) * X(_B),
            Z(_A),
            Z(_B),
        )
    ]
)


def parts(error):
    """The coefficients of ZZ and of the two swaps."""
    return np.array([np.trace(g @ error).real / np.trace(g @ g).real for g in GENERATORS[:3]])


def error_of(unitary):
    residue = unitary @ CZ
    return 1j * scipy.linalg.logm(residue / np.sign(np.trace(residue)))


def _pulse(turns, axis):
    return cirq.PhasedXZGate(x_exponent=turns, z_exponent=0, axis_phase_exponent=axis)


_PULSES = {
    "0": _pulse(0, 0),
    "X": _pulse(1, 0),
    "Y": _pulse(1, 0.5),
    "x": _pulse(0.5, 0),
    "y": _pulse(0.5, 0.5),
}
_ECHO_DEPTHS, _PLAIN_DEPTHS = (4, 16, 64, 128), (1, 4, 8)


def _meadd_design():
    """(first pulses, echoes, last pulses, cycles, whether they hold the gate), the shallow first.

    X on both qubits keeps XX + YY and ZZ, and X with Y keeps XY − YX and ZZ. Two such cycles with a
    CZ make ZZ, which cancels the pulses' errors; without the gate, XY4 does that. Cycles with no
    echo give the Zs, which turn the swap's phase. Those with no gate give the echoes' own part.
    """
    same, crossed = ("XX", "YY"), ("XY", "YX")
    echoed = [(first, same, last) for first in ("y0", "yX") for last in ("x0", "y0")]
    echoed += [("X0", same, "00"), ("X0", same, "xy")]
    echoed += [("X0", crossed, "00"), ("X0", crossed, "xx")]
    plain = [(first, (), last) for first in ("y0", "0y") for last in ("xx", "yy")]
    design = [(*circuit, n, True) for circuit in plain for n in _PLAIN_DEPTHS]
    for first, echoes, last in echoed:
        design += [(first, echoes[:1] * 2, last, n, True) for n in _ECHO_DEPTHS]
    design += [(*circuit, _ECHO_DEPTHS[-1], False) for circuit in echoed]
    return sorted(design, key=lambda circuit: circuit[3])


def _meadd_circuit(qubits, first, echoes, last, cycles, gated):
    def moment(word):
        return cirq.Moment(_PULSES[p](q) for p, q in zip(word, qubits, strict=True) if p != "0")

    moments = [moment(first)]
    for cycle in range(cycles):
        moments += [cirq.Moment(cirq.CZ(*qubits))] * gated
        moments += [moment(echoes[cycle % 2])] if echoes else []
    moments = filter(None, [*moments, moment(last)])
    return cirq.Circuit(*moments, cirq.Moment(cirq.measure(*qubits, key="m")))


def _meadd_probabilities(x, design):
    """x: E's five parts, the echoes' three, decay rates with and without the gate, misreadings,
    and the Z that the echoes leave on the first qubit, with and without the gate."""
    gate = scipy.linalg.expm(-1j * np.tensordot(x[:5], GENERATORS, 1)) @ CZ
    of_echo = scipy.linalg.expm(-1j * np.tensordot(x[5:8], GENERATORS[:3], 1))
    confusion = np.array([[1 - x[10], x[11]], [x[10], 1 - x[11]]])
    single = {letter: cirq.unitary(pulse) for letter, pulse in _PULSES.items()}
    pulses = {a + b: np.kron(single[a], single[b]) for a, b in itertools.product(single, repeat=2)}
    found = []
    for first, echoes, last, cycles, gated in design:
        step = gate if gated else np.eye(4)
        if echoes:
            step = pulses[echoes[1]] @ of_echo @ step @ pulses[echoes[0]] @ of_echo @ step
        whole = np.linalg.matrix_power(step, cycles // 2 if echoes else cycles)
        if echoes and first[0] == "y":
            whole = np.exp(-1j * cycles * x[13 - gated] * GENERATORS[3].diagonal())[:, None] * whole
        kept = np.exp(-cycles * x[9 - gated])
        probabilities = kept * abs(pulses[last] @ whole @ pulses[first][:, 0]) ** 2 + (1 - kept) / 4
        found.append(np.kron(confusion, confusion) @ probabilities)
    return np.array(found)


def meadd(sampler, target, ns):
    """Gross et al., arXiv:2404.12550. The fit takes in one depth at a time, for the branches."""
    design = _meadd_design()
    mean_cycles = np.mean([circuit[3] for circuit in design])
    shots = shots_within(ns, target, len(design), mean_cycles * CYCLE_NS)
    results = (
        sampler.run(_meadd_circuit(target.qubits, *circuit), repetitions=shots)
        for circuit in design
    )
    seen = np.array([np.bincount(r.measurements["m"] @ (2, 1), minlength=4) for r in results])
    x = usual = np.r_[np.zeros(8), 0.005, 0.002, 0.01, 0.01, 0, 0]
    for depth in _ECHO_DEPTHS:
        count = sum(circuit[3] <= depth for circuit in design)

        def residuals(y, count=count):
            misses = _meadd_probabilities(y, design[:count]) - seen[:count] / shots
            return np.r_[misses.ravel(), (y - usual)[5:]]  # these stay as usual until they are seen

        x = scipy.optimize.least_squares(residuals, x, x_scale=0.01).x
    return x[:3]


def xeb(sampler, target, ns):
    """Cirq's own fit, with all five angles free. It takes minutes for 70 circuits."""
    depths, circuits = (5, 10, 20, 35, 50, 70, 95), 10
    shots = shots_within(ns, target, circuits * len(depths), np.mean(depths) * CYCLE_NS)
    with contextlib.redirect_stdout(io.StringIO()):
        gates = calibrate_z_phases(
            sampler,
            target.qubits,
            options=XEBPhasedFSimCharacterizationOptions().with_defaults_from_gate(cirq.CZ),
            n_repetitions=shots,
            n_combinations=1,
            n_circuits=circuits,
            cycle_depths=depths,
            random_state=0,
            num_workers_or_pool=0,
        )
    (gate,) = gates.values()
    return parts(error_of(cirq.unitary(gate)))


def trial(seed, rival):
    """Only MEADD and ours meet a third level, and so leakage."""
    target, layer, error = one_pair(seed)
    result, _ = learned(faulty_chip(target, error, seed), target, layer, error, seed)
    ns = target.device_overheads.device_time(result.cost)
    lifted = {} if rival is meadd else {"anharmonicity": 0, "leakage": 0}
    theirs = rival(faulty_chip(target, error, seed, **lifted), target, ns)
    ours, true = (
        parts(hamiltonian.matrix(target.qubits)) for hamiltonian in (result.hamiltonian, error)
    )
    return {"ours": (ours - true) / MRAD, "theirs": (theirs - true) / MRAD, "seconds": ns / 1e9}


def _beside(rival, count):
    found = trials(trial, count, UNSEEN, rival=rival)
    row = [count, np.mean(found["seconds"])]
    for key in ("ours", "theirs"):
        row += [rms(found[key][::3]), rms([found[key][1::3], found[key][2::3]])]
    name = rival.__name__.upper()
    return table(f"runs | our device time (s) | ours: ZZ | swaps | {name}: ZZ | swaps", [row])


def cirq_fit(circuits, results, qubits):
    """`characterize_phased_fsim_parameters_with_xeb` on records of `xeb_circuits`."""
    rows = [
        {
            "pair": tuple(qubits),
            "circuit_i": index // len(XEB_DEPTHS),
            "cycle_depth": XEB_DEPTHS[index % len(XEB_DEPTHS)],
            "sampled_probs": np.bincount(r.measurements["m"] @ (2, 1), minlength=4) / r.repetitions,
        }
        for index, r in enumerate(results)
    ]
    sampled = pd.DataFrame(rows).set_index(["circuit_i", "cycle_depth"])
    options = XEBPhasedFSimCharacterizationOptions().with_defaults_from_gate(cirq.CZ)
    longest = circuits[len(XEB_DEPTHS) - 1 :: len(XEB_DEPTHS)]
    free = [parameterize_circuit(c[:-1], options, cirq.GateFamily(cirq.CZ)) for c in longest]
    found = characterize_phased_fsim_parameters_with_xeb(
        sampled, free, XEB_DEPTHS, options, initial_simplex_step_size=0.03, verbose=False
    )
    gate = cirq.PhasedFSimGate(**found.final_params[tuple(qubits)])
    return parts(error_of(cirq.unitary(gate)))


def records_trial(seed, with_cirq):
    target, layer, error = one_pair(seed)
    chip, circuits = faulty_chip(target, error, seed), xeb_circuits(*target.qubits, seed)
    results = [chip.run(circuit, repetitions=2000) for circuit in circuits]
    true, start = parts(error.matrix(target.qubits)), time.process_time()
    result = ce.fit_layer(circuits, results, target, layer)
    found = {"`fit_layer`": parts(result.hamiltonian.matrix(target.qubits)) - true}
    found["`fit_layer` time"] = time.process_time() - start
    if with_cirq:
        found["Cirq"] = cirq_fit(circuits, results, target.qubits) - true
        found["Cirq time"] = time.process_time() - start - found["`fit_layer` time"]
    return found


def records_that_exist():
    both, ours = (trials(records_trial, n, UNSEEN, with_cirq=n < 20) for n in (4, 20))
    rows = []
    for name, found in (("`fit_layer`", ours), ("`fit_layer`", both), ("Cirq", both)):
        errors = found[name].reshape(-1, 3) / MRAD
        row = [name, share(abs(errors).max(axis=1) <= 3), rms(errors[:, 0]), rms(errors[:, 1:])]
        rows.append([*row, np.median(found[f"{name} time"])])
    return table("fit | all within 3 mrad | rms: ZZ | swaps | seconds", rows)


def against_meadd():
    return _beside(meadd, 12)


def against_xeb():
    return _beside(xeb, 2)
