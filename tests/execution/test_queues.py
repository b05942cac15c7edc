"""The day that the private members of cirq-google's samplers get other names."""

import inspect

import cirq_google
import pytest
from engines import Processor
from systems import KHZ, couplings_of, distance, idling_hamiltonian, willow

import cirq_eigenphase as ce

PAIR = willow(2, always_on=True)
H = idling_hamiltonian(PAIR, 0)
OPTIONS = {"terms": "ZZ", "norm_bound": 200 * KHZ, "epsilon": KHZ, "seed": 0}


def with_renamed_member(monkeypatch, class_name, member):
    original = getattr(cirq_google, class_name)
    source, names = inspect.getsource(inspect.getmodule(original)), {}
    exec(source.replace(f".{member}", "._renamed").replace(f"def {member}", "def _renamed"), names)
    monkeypatch.setattr(cirq_google, class_name, names[class_name])


@pytest.mark.parametrize(
    ("class_name", "member"),
    [
        ("ProcessorSampler", "_jobs_per_batch"),
        ("ValidatingSampler", "_sampler"),
        ("ValidatingSampler", "_validate_circuit"),
    ],
)
def test_each_circuit_is_still_validated_and_run_once(monkeypatch, class_name, member):
    with_renamed_member(monkeypatch, class_name, member)
    processor, validated = Processor(ce.HamiltonianSampler(H, PAIR, 0)), []
    sampler = cirq_google.ValidatingSampler(
        sampler=processor.get_sampler(256),
        validator=lambda circuits, sweeps, _: validated.extend(len(s or [0]) for s in sweeps),
    )
    assert not any(hasattr(s, member) for s in (sampler, processor.get_sampler()))
    result = ce.learn(sampler, PAIR, **OPTIONS)
    assert distance(result.hamiltonian, couplings_of(H)) < KHZ
    assert sum(validated) == processor.circuits == result.cost.circuits
