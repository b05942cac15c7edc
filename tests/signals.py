"""Records from closed forms, for testing the survey and the analysis without a simulator."""

import math

import cirq_eigenphase as ce
from cirq_eigenphase.data.experiment import Timing
from cirq_eigenphase.data.gap_experiment import Setting

PROBED = Setting(["Z", "X"], [0])


def ramsey_record(experiment, step, rng, frequency, contrast=1.0, flips=0.0):
    """The probe's phase is `frequency` × time. Each spectator flips with chance `flips`."""
    time = 2 * experiment.repeats * experiment.steps * step
    mean = contrast * math.cos(frequency * time - experiment.quarter * math.pi / 2)
    bits = rng.random((experiment.shots, experiment.width)) < flips
    bits[:, experiment.setting.probes[0]] = rng.random(experiment.shots) > (1 + mean) / 2
    return ce.Record(experiment, Timing(step, circuit=time), bits)


def drive(rounds, answer):
    """Runs a protocol, with `answer(experiment, step, round)` for a device."""
    taken, records = [], None
    while True:
        try:
            step, experiments = rounds.send(records)
        except StopIteration as stop:
            return stop.value, taken
        records = [answer(experiment, step, len(taken)) for experiment in experiments]
        taken.append(records)
