"""What each column of a table of terms is for."""

import enum
import re

from cirq_eigenphase.reading.cells import is_number, parse_label, parse_signed_label
from cirq_eigenphase.reading.document import Label, LineError, acting_factors
from cirq_eigenphase.reading.sheets import Sheet
from cirq_eigenphase.reading.stated_units import heading_unit, size_of, without_unit

_MOST_COLUMNS = 2000
_SAMPLE_ROWS = 200  # enough to tell what a column holds
_LONGEST_HEADING = 100


class Role(enum.Enum):
    """Each is known by the words of its heading, and the first that fits wins."""

    ERROR = (
        r".*(\b(err(or)?s?|std|stdd?ev|stderr|sd|se|sem|sigma|σ|unc\w*|variance|ci\d*|lower|upper|"
        r"tolerance)\b|±|\+/-).*"
    )
    IMAGINARY = r"(.* )?(im|imag|imaginary)( .*)?"
    UNIT = r"((value|coef\w*) )?units?"
    HARMLESS = (
        r"(unnamed .*|#|id|idx|index|no|n|number|line|notes?|comments?|description|source|date|"
        r"time(stamp)?|"
        r"reliable|locality|degree|order|shots|(n|num|number of) ?qubits|pauli weight)"
    )
    QUBIT = (
        r"(?!.*\b(freq\w*|count)\b)((\w+ )?(qubit|qid|site|wire|node)(s?| ?\w| ind\w*| name| id)|"
        r"q ?(\d|[a-dijk])?|control|target|pair|edge|coupler|indices|support)"
    )
    ROW = r"(\w+ )?row ?\w?"
    COLUMN = r"(\w+ )?col(umn)? ?\w?"
    DRIVE = r".*\b(drive|driving|pulse|rabi)\b.*"
    VALUE = (
        r"(?!.*\bname\b)((.* )?coef.*|(value|estimate|strength|rate).*|.* (value|estimate|"
        r"strength)|h( .*)?|re(al)?( part)?)"
    )
    LABEL = r"(pauli|label|term|op\b|operator|observable|string|word|interaction|axis|axes).*"
    LIKELY_VALUE = (
        r"([jgc]|j ?[xyz]{1,2}|[xyz]{1,3}|ζ|zeta|χ|chi|coupling|energy|shift|field|detuning)( .*)?"
    )
    WEAK_VALUE = r"(weight|amplitude|amp\b).*"


_VALUE_ROLES = (Role.VALUE, Role.LIKELY_VALUE, Role.WEAK_VALUE, None, Role.DRIVE)
"""The likeliest first."""


def role_named(heading: str) -> Role | None:
    words = without_unit(heading[:_LONGEST_HEADING]) if len(heading) <= _LONGEST_HEADING else ""
    return next((role for role in Role if re.fullmatch(role.value, words)), None)


def pauli_heading(heading: str) -> str | None:
    """The label in a heading such as "zz_kHz" or "X0 Z1 (MHz)"."""
    words = re.sub(
        r"^(?:static |residual |[jh] ?)|\b(?:shift|coupling|rate|strength|coef\w*|value| 2π|"
        r" 2pi)\b",
        "",
        without_unit(heading[:_LONGEST_HEADING]),
    )
    return words.strip().upper() if parse_label(words) not in (None, Label()) else None


def names_columns(cells: list[str]) -> bool:
    """Whether these words head a table of terms, rather than give it a title."""
    roles = set(map(role_named, cells))
    if all(map(pauli_heading, filter(None, cells))):
        return True
    if (
        any(parse_label(cell) and not role_named(cell) and cell.lower() != "i" for cell in cells)
        and Role.QUBIT not in roles
    ):
        return False
    return (
        bool(roles & {Role.LABEL, Role.QUBIT, Role.ROW, Role.VALUE})
        and max(map(len, cells)) <= _LONGEST_HEADING
    )


class Columns:
    """The columns of a sheet, by what they hold.

    Attributes:
        label: The column of Pauli labels, if there is one.
        values: The columns of coefficients: one, or else each with the label in its heading.
        unused: Those of numbers that may matter, and that nothing reads.
    """

    def __init__(self, sheet: Sheet) -> None:
        line = sheet.rows[0][0]
        width = sheet.width
        if width > _MOST_COLUMNS:
            raise LineError(
                line, f"the table has over {_MOST_COLUMNS} columns: give each term a row."
            )
        self._sheet = sheet
        self._roles = [role_named(heading) for heading in sheet.headings] or [None] * width
        self._sample = [
            [cells[i] for _, cells in sheet.rows[:_SAMPLE_ROWS] if i < len(cells) and cells[i]]
            for i in range(width)
        ]
        self._settle_by_content()
        self.label = self._label_column()
        candidates = [
            i
            for i, role in enumerate(self._roles)
            if i != self.label
            and role in _VALUE_ROLES
            and (role is Role.VALUE or any(map(is_number, self._sample[i])))
        ]
        self.values = self._value_columns(candidates)
        self.unused = [
            i for i in candidates if i not in self.values and not self._is_pauli_weight(i)
        ]

    def having(self, *roles: Role) -> list[int]:
        return [i for i, role in enumerate(self._roles) if role in roles]

    def name(self, column: int) -> str:
        heading = self._sheet.headings[column] if self._sheet.headings else ""
        return repr(heading) if heading else f"column {column + 1}"

    def _settle_by_content(self) -> None:
        words = [without_unit(heading[:_LONGEST_HEADING]) for heading in self._sheet.headings]
        for i, (word, cells) in enumerate(zip(words, self._sample, strict=False)):
            whole = all(cell.isdecimal() for cell in cells)
            if whole and word in ("i", "j", "k", "a", "b") and ("i" in words or "a" in words):
                self._roles[i] = Role.QUBIT
            elif whole and not word and len(words) > 2 and i == 0:
                self._roles[i] = Role.HARMLESS
        for i, cells in enumerate(self._sample):
            if cells and self._roles[i] is None:
                if all(map(size_of, cells)):
                    self._roles[i] = Role.UNIT
                elif all(re.match(r"q(\(|\d+_)", cell) for cell in cells):
                    self._roles[i] = Role.QUBIT
        if len(self.having(Role.ROW)) != len(self.having(Role.COLUMN)):
            self._roles = [
                Role.HARMLESS if role in (Role.ROW, Role.COLUMN) else role for role in self._roles
            ]

    def _label_column(self) -> int | None:
        holding = [i for i, cells in enumerate(self._sample) if any(map(parse_signed_label, cells))]
        named = self.having(Role.LABEL)
        return next(iter([i for i in holding if i in named] or holding or named), None)

    def _is_pauli_weight(self, column: int) -> bool:
        if self._roles[column] is not Role.WEAK_VALUE or self.label is None:
            return False
        for _, cells in self._sheet.rows[:_SAMPLE_ROWS]:
            label = parse_label(cells[self.label]) if max(column, self.label) < len(cells) else None
            if label is None or re.sub(r"\.0*$", "", cells[column]) != str(
                len(acting_factors(label))
            ):
                return False
        return True

    def _value_columns(self, candidates: list[int]) -> dict[int, str | None]:
        sheet, line = self._sheet, self._sheet.heading_line
        if self.label is None:
            if found := {
                i: pauli
                for i in candidates
                if sheet.headings and (pauli := pauli_heading(sheet.headings[i]))
            }:
                return dict(found)
            raise LineError(
                line, "no column holds Pauli labels: add one headed 'term', with ZZ or X0 Z1 in it."
            )
        if not candidates:
            others = ", ".join(self.name(i) for i in range(len(self._roles)) if i != self.label)
            raise LineError(
                line,
                f"no column holds the coefficients (there is {others}): head one 'coefficient'.",
            )

        def rank(i: int) -> tuple[bool, int, bool]:
            has_rate = bool(sheet.headings and size_of(heading_unit(sheet.headings[i]) or ""))
            return (
                self._is_pauli_weight(i),
                _VALUE_ROLES.index(self._roles[i]),
                self._roles[i] is Role.VALUE or not has_rate,
            )

        best = min(map(rank, candidates))
        tied = [i for i in candidates if rank(i) == best]
        if len(tied) > 1:
            raise LineError(
                sheet.rows[0][0],
                "several columns could be the coefficient "
                f"({' and '.join(map(self.name, tied[:4]))}): "
                "head just one of them 'coefficient' and any qubits 'qubit', and quote any "
                "decimal commas.",
            )
        return {tied[0]: None}

    @property
    def doubts(self) -> list[str]:
        chosen, found = next(iter(self.values)), []
        if self.unused:
            unused = ", ".join(map(self.name, self.unused[:6]))
            found.append(
                f"The coefficients are read from {self.name(chosen)}; {unused} is not used."
            )
        if self._roles[chosen] is Role.DRIVE:
            found.append(
                f"{self.name(chosen)} is read as the coefficient, which a drive's amplitude may "
                "not be."
            )
        if self._is_pauli_weight(chosen):
            found.append(
                f"{self.name(chosen)} is read as the coefficient, but equals each term's Pauli "
                "weight."
            )
        return found
