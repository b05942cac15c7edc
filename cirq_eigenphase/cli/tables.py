"""The tables of an experiment file that describe the device: its target, and its faults."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import attrs
import cirq
import cirq_google

from cirq_eigenphase.devices.qiskit_device import qiskit_module
from cirq_eigenphase.devices.simulation.faults import Faults
from cirq_eigenphase.devices.target import PROCESSORS, Target, google_device
from cirq_eigenphase.errors import InputError, one_of, suggestion, whole_number
from cirq_eigenphase.reading.specifications import read_device
from cirq_eigenphase.reading.text import read_text
from cirq_eigenphase.units import is_bare, parse_rate, parse_time

_TARGET_TIMES = ("max_duration", "coherence_time", "clock")
_TABLES_OF_TIMES = ("durations", "overheads")
TARGET_KEYS = (
    "device",
    "qubits",
    "ancillas",
    "always_on",
    "synthesis",
    *_TARGET_TIMES,
    *_TABLES_OF_TIMES,
)
_FAULT_RATES = ("anharmonicity", "frame_detuning", "jitter", "wander", "jumps")
_FAULT_TIMES = ("padding", "overrun", "wander_time", "jump_time", "circuit_time", "shot_time", "t2")


def read_cirq_json(path: str | Path) -> Any:
    text = read_text(path, most_bytes=2_000_000_000)
    try:
        return cirq.read_json(json_text=text)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{path} is not Cirq JSON ({error}): write it with cirq.to_json."
        ) from None


def leaves(value: Any) -> Iterator[Any]:
    """What a Cirq JSON file holds, however it is nested in lists and dicts."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def checked_table(table: Any, where: str, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys, not {table!r}.")
    for key in table:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, known)}")
        # The text "false" would count as true.
        misread = key in ("always_on", "typical") or (
            key == "refine" and str(table[key]).lower() != "true"
        )
        if misread and isinstance(table[key], str):
            raise InputError(
                f"{key} = {table[key]!r} is text: write true or false, without quotes."
            )
    return dict(table)


def duration_of(name: str, value: Any) -> cirq.Duration | None:
    return None if str(value).lower() == "none" else cirq.Duration(nanos=parse_time(name, value))


def grid_qubits(name: str, value: Any) -> list[cirq.Qid]:
    """From a list of [row, column] or of "row,column"."""
    qubits: list[cirq.Qid] = []
    for item in value if isinstance(value, list) else [value]:
        if not (match := re.fullmatch(r"[\[(q\s]*(-?\d+)\s*[,_]\s*(-?\d+)[\])\s]*", str(item))):
            raise InputError(f"{name} holds {item!r}: give each qubit as [row, column].")
        qubits.append(cirq.GridQubit(int(match[1]), int(match[2])))
    return qubits


def _device(name: str, folder: Path) -> cirq_google.GridDevice | None:
    if name.lower() not in ("ideal", *PROCESSORS) and (
        Path(name).suffix or (folder / name).exists()
    ):
        return read_device(folder / name)
    known = one_of("device", name.lower(), ("ideal", *PROCESSORS))
    return None if known == "ideal" else google_device(known)


def _backend(name: str) -> Any:
    """A fake back end needs no account, and no network."""
    runtime = qiskit_module("qiskit_ibm_runtime")
    if name.startswith("fake_"):
        fakes = vars(qiskit_module("qiskit_ibm_runtime.fake_provider")).values()
        known = {fake.backend_name: fake for fake in fakes if getattr(fake, "backend_name", None)}
        return known[one_of("device", name, known)]()
    try:
        return runtime.QiskitRuntimeService().backend(name)
    except qiskit_module("qiskit.exceptions").QiskitError as error:
        raise InputError(f"Cannot reach {name} ({error}): check your saved IBM account.") from None


def _qiskit_target(name: str, table: dict[str, Any]) -> Target:
    checked_table(table, "The [target] of a back end", ("device", "qubits", "max_duration"))
    target = Target.from_qiskit(_backend(name), table["qubits"])
    longest = duration_of("max_duration", table.get("max_duration", "none"))
    return attrs.evolve(target, max_duration=longest)


def target_of(table: dict[str, Any], folder: Path) -> Target:
    name = str(table.pop("device", "ideal"))
    if "qubits" not in table:
        raise InputError("[target] has no qubits: add qubits = [[row, column], ...].")
    if re.fullmatch(r"(ibm|fake)_\w+", name) and not (folder / name).exists():
        return _qiskit_target(name, table)
    device = _device(name, folder)
    qubits, ancillas = table.pop("qubits"), table.pop("ancillas", [])
    options: dict[str, Any] = {
        k: duration_of(k, v) if k in _TARGET_TIMES else v for k, v in table.items()
    }
    for key in options.keys() & _TABLES_OF_TIMES:
        if isinstance(options[key], dict):
            options[key] = {name: duration_of(name, time) for name, time in options[key].items()}
    if device is None:
        checked_table(
            options, "An ideal [target]", ("device", "qubits", "ancillas", "coherence_time")
        )
        if isinstance(qubits, int) or is_bare(qubits):
            line = cirq.LineQubit.range(
                whole_number("qubits", qubits) + whole_number("ancillas", ancillas or 0, 0)
            )
            return Target.ideal(line[:qubits], line[qubits:], **options)
        return Target.ideal(
            grid_qubits("qubits", qubits), grid_qubits("ancillas", ancillas), **options
        )
    if "always_on" not in options:
        raise InputError(
            "[target] must say always_on = true if H acts during pulses too (an idling chip), or "
            "always_on = false if only during waits. The wrong choice gives a wrong answer."
        )
    chosen = sorted(device.metadata.qubit_set) if qubits == "all" else grid_qubits("qubits", qubits)
    return Target.google(device, chosen, grid_qubits("ancillas", ancillas), **options)


def faults_of(value: Any, target: Target) -> Faults | str:
    """Either "typical", or a table of faults. With `typical = true` it starts from those sizes."""
    if not isinstance(value, dict):
        return value
    table = checked_table(value, "faults", ("typical", *attrs.fields_dict(Faults)))

    def read(key: str, item: Any) -> Any:
        if key in _FAULT_TIMES:
            return (
                cirq.Duration()
                if key == "padding" and item in (0, "0 ns")
                else duration_of(key, item)
            )
        if key == "readout_error" or not isinstance(item, list):
            return parse_rate(key, item) if key in _FAULT_RATES else item
        if len(item) != len(target.sites):
            raise InputError(
                f"{key} has {len(item)} values: give one, or one for each of {len(target.sites)} "
                "qubits."
            )
        return {qubit: read(key, size) for qubit, size in zip(target.sites, item, strict=True)}

    make = Faults.typical if table.pop("typical", False) else Faults
    return make(**{key: read(key, item) for key, item in table.items()})
