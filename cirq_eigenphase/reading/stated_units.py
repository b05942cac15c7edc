"""Finding units in headings and in prose, and settling on one."""

import functools
import re
from collections.abc import Sequence

from cirq_eigenphase.reading.cells import LONGEST_CELL
from cirq_eigenphase.reading.document import Force, LineError, Statement
from cirq_eigenphase.units import find_rate_unit

_RATE = re.compile(
    r"(?<![^\W\d_])(?:(?:kilo|mega|giga)?hertz|[kmgt]?hz|[kmg]?rad(?:ians?)?[ _]?(?:/|"
    r"per)[ _]?[pnuμm]?s)(?![^\W_])",
    re.IGNORECASE,
)
_SPELLED = {"hertz": "Hz", "kilohertz": "kHz", "megahertz": "MHz", "gigahertz": "GHz"}
_OTHER_ENERGIES = re.compile(r"\b(?:hartrees?|[mμu]?eV|1/[nuμm]?s|[nuμm]?s\^?-1)\b", re.IGNORECASE)
_UNITS_ARE = re.compile(r"^\W*+units?\b[\s:=,;]++([^,;]++)[\s,;]*+$", re.IGNORECASE)
_TIED_BEFORE = re.compile(
    r"(?:[(\[_/]|\bin|\bunits?(?: of| are| is)?\W*|2\W?(?:π|pi)\W*)\s*$", re.IGNORECASE
)
_ANOTHER_SUBJECT = re.compile(
    r"convert|origin|\bnot\b|drive|amplitude|readout|resonator|anharm|error|uncertain|sampl|"
    r"qubit freq|resolution|precision",
    re.IGNORECASE,
)
_CONTEXT = 16  # characters before a unit that say what it belongs to


def heading_unit(heading: str) -> str | None:
    """As in "J (kHz)", "zz_kHz" or "value / rad_per_us". One in brackets need not be a rate."""
    if rate := _RATE.search(re.sub(r"(?<=[a-z])(?=[kMG]Hz)", " ", heading)):
        return rate[0]
    bracketed = re.search(r"[(\[]([^()\[\]]++)[)\]]", heading)
    return bracketed[1].removeprefix("in ") if bracketed else None


def without_unit(heading: str) -> str:
    """The heading's own words, in lower case and with spaces between them."""
    bare = re.sub(r"[(\[][^()\[\]]*+[)\]]", " ", _RATE.sub(" ", heading))
    return " ".join(re.findall(r"[^\W_]++|±|\+/-|#", bare)).lower().removesuffix(" in")


def statements_in(line: int, text: str, where: str) -> list[Statement]:
    """The units in a title, a comment or a description."""
    text, found = text[:LONGEST_CELL], []
    where = f"{where} {text.strip(' #,;')[:40]!r}"
    for match in _RATE.finditer(text):
        before = text[max(match.start() - _CONTEXT, 0) : match.start()]
        after = text[match.end() : match.end() + _CONTEXT]
        has_own_number = re.search(r"\d\s*$", before) or re.match(
            r"[)\]]?\s*[:=]\s*[-+.\[\d]", after
        )
        tied = _TIED_BEFORE.search(before) or not after.strip(" .,;:")
        stated = tied and not has_own_number and not _ANOTHER_SUBJECT.search(text)
        found.append(Statement(line, match[0], where, Force.STATED if stated else Force.MENTIONED))
    if not found and (other := _UNITS_ARE.match(text) or _OTHER_ENERGIES.search(text)):
        found.append(Statement(line, other[other.lastindex or 0].strip(), where))
    return found


@functools.lru_cache(maxsize=64)
def size_of(unit: str) -> float | None:
    """In rad/ns, or None if it is no rate. No lab means millihertz by "mhz"."""
    rate = _RATE.fullmatch(re.sub(r"^2\W?(?:π|pi)\W*", "", unit.strip(" ()[]")))
    name = re.sub(r"(?:ians?)?[ _]?(?:/|per)[ _]?", "/", rate[0]) if rate else unit
    return find_rate_unit(
        "MHz" if is_miscased_megahertz(name) else _SPELLED.get(name.lower(), name)
    )


def is_miscased_megahertz(unit: str) -> bool:
    return unit.lower() == "mhz" and unit not in ("mHz", "MHz")


def settled_unit(
    statements: Sequence[Statement], asked: str | None, remarks: list[str]
) -> Statement | None:
    """The one rate that the file, or else the caller, gives for all coefficients."""
    rates = [s for s in statements if size_of(s.unit)]
    firmest = max((s.force for s in rates), default=Force.MENTIONED)
    settled = Statement(1, asked, f"units={asked!r}") if asked else None
    if firmest == Force.STATED or (firmest == Force.IMPLIED and not asked):
        settled, *others = (s for s in rates if s.force == firmest)
        for other in others:
            if size_of(other.unit) != size_of(settled.unit):
                raise LineError(
                    other.line,
                    f"{other.where} says {other.unit}, but {settled.where} on line {settled.line} "
                    f"says {settled.unit}: state one unit.",
                )
        if asked and size_of(asked) != size_of(settled.unit):
            raise LineError(
                settled.line,
                f"the file is in {settled.unit} but units={asked!r} was given: leave that out.",
            )
        if is_miscased_megahertz(settled.unit) and not asked:
            remarks.append(f"{settled.unit!r} is taken as MHz, not mHz: write it so.")
        if firmest == Force.IMPLIED:
            remarks.append(
                f"The coefficients are taken to be in {settled.unit}, as {settled.where} is."
            )
    for unused in statements:
        if unused.force == Force.STATED and not size_of(unused.unit) and not asked:
            remarks.append(_unknown_unit(unused, settled))
        elif settled is None and unused.force == Force.MENTIONED:
            remarks.append(
                f"Line {unused.line}: {unused.where} mentions {unused.unit}, but numbers are taken "
                f"as rad/ns. Give units={unused.unit!r} if it is their unit."
            )
    return settled


def _unknown_unit(statement: Statement, settled: Statement | None) -> str:
    if settled is None and re.search(r"hz|hertz|rad\s*/", statement.unit, re.IGNORECASE):
        raise LineError(
            statement.line,
            f"the unit {statement.unit!r} is unknown: write it as kHz or rad/us, say.",
        )
    taken = settled.unit if settled else "rad/ns"
    return f"The unit {statement.unit!r} is no rate that we know: numbers are taken as {taken}."
