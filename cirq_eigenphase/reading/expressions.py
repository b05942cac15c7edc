"""Printed sums: OpenFermion's `0.5 [X0 Y1]`, Cirq's `0.5*X(q(0))`, PennyLane's `0.5 * X(0)`."""

import re
from typing import NamedTuple

from cirq_eigenphase.reading.entries import NUMBER, Entry, LineError, Parsed, entry

_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>{NUMBER}j?)
    |(?P<identity>(?:Identity|I)\((?!q\()[^()]*\))
    |(?P<call>(?:Pauli)?(?P<letter>[IXYZ])\((?P<qubit>(?:[^()\n]|\([^()\n]*\))+)\))
    |(?P<label>\[[^\[\]\n]*\]|(?:[IXYZ]_?\d+)+\b|[IXYZ]+\b)
    |(?P<sign>[-+*@()])""",
    re.VERBOSE | re.IGNORECASE,
)
_ROUNDED = (
    "This is a printed cirq.PauliSum, and str() rounds to 3 decimals and drops small terms: "
    "save it with cirq.to_json to keep every digit."
)
_MOST_NESTING = 40
_MOST_PRODUCTS = 1_000_000


class _Token(NamedTuple):
    line: int
    text: str
    value: Entry | None


def _value(match: re.Match[str], line: int) -> Entry | None:
    if match["number"]:
        return Entry(line, (), complex(match["number"]))
    if match["identity"]:
        return entry(line, "I", 1)
    if match["call"]:
        name = re.sub(r"^wires\s*=\s*", "", match["qubit"].strip()).strip("[]'\"")
        return Entry(
            line, ((int(name[:9]) if name.isdecimal() else name, match["letter"].upper()),), 1
        )
    return entry(line, match["label"], 1) if match["label"] else None


def _tokens(text: str) -> list[_Token]:
    tokens, line, position = [], 1, 0
    while position < len(text):
        if (match := _TOKEN.match(text, position)) is None:
            rest = text[position : position + 30].splitlines()[0]
            raise LineError(
                line, f"cannot read {rest!r}: write terms as 0.25 [X0 Z1] or 0.25*X(0)*Z(1)."
            )
        if not match["space"]:
            tokens.append(_Token(line, match[0], _value(match, line)))
        line, position = line + match[0].count("\n"), match.end()
    return [*tokens, _Token(tokens[-1].line if tokens else line, "", None)]


class _Parser:
    """Sums of products. Factors may stand side by side; a new line starts a new term."""

    def __init__(self, text: str) -> None:
        self._tokens, self._at = _tokens(text), 0

    @property
    def next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def sum(self, depth: int) -> list[Entry]:
        terms = self._product(depth)
        while self.next.text not in ("", ")"):
            terms += self._product(depth)
        return terms

    def _product(self, depth: int) -> list[Entry]:
        terms = self._factor(depth)
        while self.next.text not in ("", ")", "+", "-"):
            if self.next.text in ("*", "@"):
                self._take()
            elif self.next.line > self._tokens[self._at - 1].line:
                break
            elif (
                self.next.value
                and not self.next.value.factors
                and self._tokens[self._at - 1].text != ")"
            ):
                raise LineError(
                    self.next.line, f"{self.next.text} follows without a sign: add + or -."
                )
            right = self._factor(depth)
            if len(terms) * len(right) > _MOST_PRODUCTS:
                raise LineError(
                    self.next.line, "the brackets expand to too many terms: multiply them out."
                )
            terms = [
                Entry(
                    b.line,
                    a.factors + b.factors,
                    a.coefficient * b.coefficient,
                    None,
                    a.width or b.width,
                )
                for a in terms
                for b in right
            ]
        return terms

    def _factor(self, depth: int) -> list[Entry]:
        sign = 1
        while (token := self._take()).text in ("+", "-"):
            sign *= -1 if token.text == "-" else 1
        if token.value is not None:
            terms = [token.value]
        elif token.text == "(" and depth < _MOST_NESTING:
            terms = self.sum(depth + 1)
            if self._take().text != ")":
                raise LineError(token.line, "a bracket is never closed: is the file cut short?")
            if not any(term.factors for term in terms):  # a complex number, such as (0.25+0j)
                terms = [Entry(token.line, (), sum(term.coefficient for term in terms))]
        else:
            found = repr(token.text) if token.text else "the end of the file"
            raise LineError(token.line, f"found {found} where a term should be: is it cut short?")
        return [term._replace(coefficient=sign * term.coefficient) for term in terms]


def parse_expression(text: str) -> Parsed:
    text = re.sub(r"\A(\s*)QubitOperator:", r"\1", text)
    parser = _Parser(text)
    entries = parser.sum(0)
    if parser.next.text:
        raise LineError(parser.next.line, "a bracket closes that never opened: remove it.")
    for term in entries:
        if not term.factors and term.coefficient != 0:
            raise LineError(
                term.line, f"{term.coefficient.real:g} has no Pauli term: give it one, such as I."
            )
    printed_by_cirq = re.search(r"\d\.\d{3}j?\)?\*[IXYZ](?:\(|\b)", text)
    return Parsed(entries, warnings=(_ROUNDED,) if printed_by_cirq else ())
