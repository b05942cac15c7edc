"""TOML, with errors that name the usual slips."""

import re
import tomllib
from typing import Any

from cirq_eigenphase.errors import InputError
from cirq_eigenphase.reading.text import read_text

_SLIPS = (
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false, in lower-case letters."),
    (r"=\s*[-+]?\d+,\d", "Write a point for the decimal comma."),
    (r"[“”‘’]", 'Write straight quotes ("), not curly ones.'),
    (r"=\s*[-+.\d][-+.\de]*\s*[^\W\d]", 'Quote quantities, as "5 kHz".'),
    (r"=\s*[^\W\d]", 'Quote text, as "willow_pink".'),
    (r"^\s*\w+\s*:", "Write = between a key and its value."),
)


def read_toml(path: str) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:200]
        cure = next((cure for slip, cure in _SLIPS if re.search(slip, line)), "")
        raise InputError(
            f"{path} is not valid TOML: {error}, in {line[:60]!r}. {cure}".strip()
        ) from None
