"""What each column of a table of counts is for, and finding that table in a file."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from cirq_eigenphase.reading.cells import is_number
from cirq_eigenphase.reading.columns import Role
from cirq_eigenphase.reading.document import LineError
from cirq_eigenphase.reading.sheets import Sheet, delimited_rows, prose_of
from cirq_eigenphase.reading.stated_units import size_of, without_unit

SETTINGS = (
    "prepare",
    "time",
    "half time",
    "measure",
    "shots",
    "echo",
    "detuning",
    "qubit",
    "control",
)
"""The roles that describe a row's circuit."""

READINGS = ("count", "share", "expectation")
"""The roles that hold what came of it."""

TIME_UNIT = re.compile(
    r"(?<![^\W_])(?:[pnuμm]?s|(?:nano|micro|milli)?sec(?:ond)?s?)(?![^\W_])", re.IGNORECASE
)
_MOST_TITLE_ROWS, _LONGEST_HEADING = 50, 100
_WAIT = r"(time|t|wait|delay|duration|tau|τ|idle)s?"
_PLAIN_ROLES = {
    "prepare": r"prep(are|ared|aration)?( state)?|(initial|init|input)( state)?|state|psi ?0",
    "time": rf"((total|free|idle|evolution|wait|delay|ramsey) )?{_WAIT}( time)?",
    "half time": rf"half {_WAIT}( time)?",
    "measure": r"meas(ure|ured|urement)?( basis| axis)?|(readout )?basis|pauli|observable|axis",
    "shots": r"(n ?|num ?|number of |total )?(shots|repetitions|reps)|n|(n )?total( counts)?",
    "echo": r"(hahn |spin |n |num )?echo(es|ed|s)?( pulses?)?|(n |num )?(pi|π) pulses",
    "detuning": r"(virtual|artificial)? ?detuning",
    "qubit": r"(qubit|qid)s?( index| id| name)?|q|pair|target( qubit)?",
    "control": r"(control|ctrl|spectator|neighbou?r)( state| prep| prepare)?",
    "outcome": r"outcome|bit ?string|bits|result|measured state",
    "harmless": (
        r"|unnamed.*|#|id|idx|index|no|row|line|notes?|comments?|date|timestamp|job( id)?|"
        r"run( id)?|repeat|backend|device"
    ),
}
_STANDARD_ERROR = re.compile(
    r"\b(std ?(err(or)?|dev)|standard (error|deviation)|error bars?|y?err(or)?s?|std|stdd?ev|sd|se|"
    r"sem|sigma|σ|unc\w*)\b"
)
_OUTCOME = r"(?P<bits>[01]+|[ge]+|ones?|zeros?|odd|even|excited|ground)"
_SHARE = r"(p|pr|prob|probability|pop|population|fraction|share|percent|percentage|pct)"
_READING_ROLES = (
    ("count", rf"((n|num|number of|counts?) ?)?{_OUTCOME}( counts?| shots)?"),
    ("share", rf"{_SHARE}( of)? ?{_OUTCOME}( state)?( percent| pct)?"),
    ("share", rf"{_OUTCOME}( state)? {_SHARE}"),
    ("count", r"counts?"),
    ("share", _SHARE),
    ("expectation", r"expectation( value)?|exp ?val(ue)?|exp|ev|mean|avg|polari[sz]ation"),
)
_GATE_COUNT = re.compile(
    r"(?im)^\W*(repetitions|reps|(cycle[ _]?)?depth|(n|num)?[ _]?(cycles|gates|czs?|cliffords))"
    r"\W*[,;\t]"
)
_BITS = {"one": "1", "odd": "1", "excited": "1", "zero": "0", "even": "0", "ground": "0"}
_PLACES = {"target": 0, "spectator": 1, "control": 1}


class Column(NamedTuple):
    """For a reading: the outcome `bits`, and the `basis` and the qubit's `place`, where its heading
    names them."""

    role: str | None
    bits: str = ""
    basis: str = ""
    place: int | None = None


def _reading(words: str) -> Column | None:
    for role, pattern in _READING_ROLES:
        if match := re.fullmatch(pattern, words):
            word = (match.groupdict().get("bits") or "").removesuffix("s")
            return Column(role, _BITS.get(word, word.replace("g", "0").replace("e", "1")))
    return None


def column_named(heading: str) -> Column:
    if len(heading) > _LONGEST_HEADING:
        return Column(None)
    spaced = re.sub(r"[(\[]([01ge]+)[)\]]|(?<=[a-z])(?=[kMG]Hz)", r" \1 ", heading)
    words = " ".join(TIME_UNIT.sub("", without_unit(spaced)).split()).removesuffix(" in")
    if basis := re.fullmatch(r"(?:s|sigma |σ)?(i*[xyz][ixyz]*)", words):
        return Column("expectation", basis=basis[1].upper())
    for role, pattern in _PLAIN_ROLES.items():
        if re.fullmatch(pattern, words):
            return Column(role)
    if found := _reading(words):
        return found
    if _STANDARD_ERROR.search(words):
        rest = " ".join(_STANDARD_ERROR.sub("", words).removeprefix(" of").split())
        of = column_named(rest) if rest else Column("share")
        if of.role in READINGS:
            return of._replace(role="error")
    if re.fullmatch(Role.ERROR.value, words):
        return Column("other error")
    # As in "X mean", "P1 Y", "q2 ones" or "target ones".
    for part in re.finditer(
        r"\b(?:(i*[xyz][ixyz]*)|q(?:ubit)? ?(\d{1,4})|target|spectator|control)\b", words
    ):
        if found := _reading(" ".join(f"{words[: part.start()]} {words[part.end() :]}".split())):
            place = int(part[2]) if part[2] else _PLACES.get(part[0])
            return found._replace(basis=(part[1] or "").upper(), place=place)
    return Column(None)


def _heads_counts(cells: list[str]) -> bool:
    roles = {column_named(cell).role for cell in cells}
    return bool(roles & {"time", "half time"} and roles & {*READINGS}) or is_scatter_table(cells)


def is_scatter_table(headings: Iterable[str]) -> bool:
    return {"xval", "yval"} <= {heading.lower() for heading in headings}


def _refuse_known_formats(text: str) -> None:
    head = text[: _MOST_TITLE_ROWS * _LONGEST_HEADING]
    if re.search(r"(?m)^## *Columns *=|^(\{\}|G[a-z]\w*[:(G@])\S* +\d", head):
        raise LineError(
            1,
            "this is a pyGSTi data set, which has gates and no waits: use fit-layer.",
        )
    if _GATE_COUNT.search(head):
        raise LineError(
            1,
            "this is a scan over a number of gates, with no time, which fit does not read. For a "
            "gate's errors, give fit-layer its circuits, in Cirq JSON or as a pyGSTi data set.",
        )


def find_counts(text: str) -> Sheet:
    """Titles, comments, footnotes and totals go to the sheet's `prose`."""
    for delimiter in ",;\t| ":
        rows, comments = delimited_rows(text, delimiter)
        # NumPy writes the headings as a comment.
        commented = [
            (line, cells)
            for line, comment in comments[:_MOST_TITLE_ROWS]
            for _, cells in delimited_rows(comment.lstrip("# "), delimiter)[0]
        ]
        for line, cells in [*rows[:_MOST_TITLE_ROWS], *commented]:
            body = [row for row in rows if row[0] > line and row[1] != cells]
            alike = not body or any(
                len(later) == len(cells) for _, later in body[:_MOST_TITLE_ROWS]
            )
            if _heads_counts(cells) and (alike or delimiter != " "):
                prose = prose_of(row for row in rows if row[0] < line)
                prose += [comment for comment in comments if comment[0] != line]
                return _tidied(Sheet(body, cells, line, prose, delimiter))
    _refuse_known_formats(text)
    raise LineError(
        1,
        "no headings name both a time and its counts: write, say, "
        "prepare,time (ns),measure,ones,shots.",
    )


def _is_unit(cell: str) -> bool:
    return bool(TIME_UNIT.fullmatch(cell) or size_of(cell) or cell == "%")


def _tidied(sheet: Sheet) -> Sheet:
    units = [cell.strip("()[]") for cell in sheet.rows[0][1]] if sheet.rows else []
    if any(map(_is_unit, units)) and not any(map(is_number, units)):
        pairs = itertools.zip_longest(sheet.headings, units[: len(sheet.headings)], fillvalue="")
        sheet.headings = [f"{name} [{unit}]" if _is_unit(unit) else name for name, unit in pairs]
        del sheet.rows[0]
    rows = []
    for line, cells in sheet.rows:
        text, filled = " ".join(filter(None, cells)), [cell for cell in cells if cell]
        is_total = re.match(r"(?i)(grand )?(totals?|sum|mean|average)\b", text)
        alone = len(filled) == 1 or len(cells) != len(sheet.headings)
        is_words = re.search(r"[A-Za-z]{3}", filled[0]) and (
            alone or not any(map(is_number, cells))
        )
        if is_total or is_words:
            sheet.prose.append((line, text))
        else:
            rows.append((line, cells))
    sheet.rows = rows
    return sheet
