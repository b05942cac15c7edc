"""A saved Google device: a `DeviceSpecification` as text, JSON or bytes; or Cirq JSON."""

import contextlib
from pathlib import Path

import cirq
import cirq_google
from cirq_google.api import v2
from google.protobuf import json_format, message, text_format

from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.text import MOST_BYTES, read_text


def _specification(path: Path) -> v2.device_pb2.DeviceSpecification | cirq_google.GridDevice:
    blank = v2.device_pb2.DeviceSpecification
    if path.is_file() and path.stat().st_size < MOST_BYTES:
        with contextlib.suppress(message.DecodeError):
            if (found := blank.FromString(path.read_bytes())).valid_qubits:
                return found
    text = read_text(path)
    if '"cirq_type"' in text:
        return cirq.read_json(json_text=text)
    if text.lstrip().startswith("{"):
        return json_format.Parse(text, blank())
    return text_format.Parse(text, blank(), allow_unknown_field=True)


def read_device(path: Path) -> cirq_google.GridDevice:
    cure = "save processor.get_device_specification() as text, JSON or bytes"
    try:
        found = _specification(path)
        if isinstance(found, v2.device_pb2.DeviceSpecification):
            found = cirq_google.GridDevice.from_proto(found)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, text_format.Error, json_format.Error) as error:
        raise InputError(
            f"{path} is no device specification ({str(error)[:80]}): {cure}."
        ) from None
    if not isinstance(found, cirq_google.GridDevice) or not found.metadata.qubit_set:
        raise InputError(f"{path} holds no device with qubits: {cure}.")
    return found
