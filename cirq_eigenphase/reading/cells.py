"""Labels, numbers and qubits, as people write them."""

import contextlib
import re
from typing import cast

from cirq_eigenphase.reading.document import Entry, Label, LineError, QubitName

NUMBER = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?"
LONGEST_CELL = 5000
"""Characters. No label or number is longer, and the limit keeps every pattern's time linear."""

_INDEXED = r"([IXYZ])\s*+[_(]?\s*+(\d{1,9}+)\s*+\)?"
_ERROR_BAR = rf"\s*+(?:\+/-|±|\+-(?![\d.e]*+[ij]))\s*+{NUMBER}|(?<=\d)\(\d++\)"
_PAIR = rf"[(\[]\s*+([-+]?{NUMBER})\s*+,\s*+([-+]?{NUMBER})\s*+[)\]]"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
_QUBIT = re.compile(
    r"""(?:cirq\.)?(?:q|GridQubit)?[(\[]\s*+(?P<row>-?\d{1,9})\s*+,\s*+(?P<column>-?\d{1,9})\s*+[)\]]
    |q?_?(?P<row2>\d{1,9})_(?P<column2>\d{1,9})
    |(?P<line>q\(\d{1,9}\))
    |(?:q(?:ubit)?[_\[]?)?(?P<index>\d{1,9})(?:\.0+)?(?![\w.])
    |(?P<name>[^\s,;&/()\[\]'"-]++)""",
    re.VERBOSE | re.IGNORECASE,
)


def parse_label(text: str) -> Label | None:
    """Such as "XZI", "X Z I", Stim's "XZ_", or "X0 Z1"."""
    label = text.strip().upper() if len(text) <= LONGEST_CELL else ""
    if label[:1] + label[-1:] == "[]":
        label = label[1:-1].strip() or "I"
    if re.fullmatch(r"[IXYZ_](?:[\s⊗*@^]*+[IXYZ_])*+", label):
        letters = re.sub(r"[\s⊗*@^]", "", label).replace("_", "I")
        return Label() if letters == "I" else Label(letters)
    factors = tuple((int(index), letter) for letter, index in re.findall(_INDEXED, label))
    if factors and not re.sub(_INDEXED, "", label).strip(" *@⊗,\t"):
        return Label(factors=factors)
    return None


def parse_signed_label(text: str) -> tuple[Label, complex] | None:
    """Stim and Qiskit put a sign or a phase first, as in "-XZ" or "+iXZ"."""
    text = re.sub(r"""^(?:stim\.)?Pauli(?:String)?\(["'](.*)["']\)$""", r"\1", text.strip())
    sign, phase, rest = cast(
        re.Match, re.match(r"([-+]?)((?<=[-+])i(?=[IXYZ_]))?(.*)", text, re.S)
    ).groups()
    label = parse_label(rest)
    return None if label is None else (label, (-1 if sign == "-" else 1) * (1j if phase else 1))


def parse_number(text: str) -> tuple[complex, str | None] | None:
    """Such as "0.25", "(0.25+0j)", "(0.25,0)", "310+/-4" or "250 kHz": the number and its unit."""
    text = text.strip() if len(text) <= LONGEST_CELL else ""
    with contextlib.suppress(ValueError):
        return float(text), None
    if not re.search(r"\d", text):
        return None
    unit = re.search(r"(?<=[\d.)j\s])(?:rad\s*/\s*\w{1,2}|[a-zA-Z]?[hH][zZ])$", text)
    digits = text[: unit.start()] if unit else text
    if pair := re.fullmatch(_PAIR, digits.strip()):
        return complex(float(pair[1]), float(pair[2])), unit and unit[0]
    digits, error_bars = re.subn(_ERROR_BAR, "", digits)
    if error_bars:  # as in (3.10+/-0.04)e+02
        digits = re.sub(r"[()]", "", digits)
    digits = re.sub(r" ?([-+()]) ?", r"\1", " ".join(digits.split()))
    try:
        return complex(re.sub(r"(?<=[\d.])(?:i|\*I)\b", "j", digits)), unit and unit[0]
    except ValueError:
        return None


def with_decimal_point(text: str) -> str:
    """A spreadsheet's number as Python writes it: "1,310.5", "1.310,5" and "0,25" all have one."""
    if len(text) > LONGEST_CELL or re.match(_PAIR, text):
        return text
    digits, unit = cast(re.Match, re.match(r"([-+\d.,' ]*+)(.*)", text, re.S)).groups()
    for group, point in ((",", "."), (".", ","), (" '", ".,")):
        marks = sum(map(digits.strip().count, ".,"))
        if (marks > 1 or group == " '") and re.fullmatch(
            _GROUPED.format(group, point), digits.strip()
        ):
            text = re.sub(f"[{group}]", "", digits.strip()) + unit
            break
    return text.replace(",", ".")


def is_number(text: str) -> bool:
    return parse_number(with_decimal_point(text)) is not None


def parse_qubits(text: str, several: bool = True) -> tuple[QubitName, ...]:
    """Such as "0", "0-1", "[0, 1]", "q4_5" or "q(4, 5) q(4, 6)".

    Where `several` qubits are expected, "(0, 1)" is two of them, and otherwise one on the grid.
    """
    text = text.strip()[:LONGEST_CELL]
    if re.fullmatch(r"\d(?:\.\d++)?[eE]\+0\d", text):
        text = f"{float(text):g}"
    if several and re.fullmatch(r"[(\[][\d\s,]*+[)\]]", text):
        text = text[1:-1]
    elif not several and re.fullmatch(r"\d++\s*+,\s*+\d++", text):
        text = f"({text})"
    names: list[QubitName] = []
    for match in _QUBIT.finditer(text):
        if row := match["row"] or match["row2"]:
            names.append(f"q({int(row)},{int(match['column'] or match['column2'])})")
        elif match["index"] and match[0][0].isdigit():
            names.append(int(match["index"]))
        else:
            names.append(match[0])
    return tuple(names)


def entry(line: int, label: str, number: object) -> Entry:
    parsed = parse_signed_label(label)
    if parsed is None:
        raise LineError(line, f"{label[:40]!r} is no Pauli label: write it as XZI or as X0 Z1.")
    value = None if isinstance(number, bool) else parse_number(str(number))
    if value is None:
        raise LineError(
            line, f"the coefficient {str(number)[:40]!r} of {label} is no number: write it as 0.25."
        )
    return Entry(line, parsed[0], value[0] if parsed[1] == 1 else parsed[1] * value[0], value[1])
