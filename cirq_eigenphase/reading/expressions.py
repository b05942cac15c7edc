"""Printed sums, such as OpenFermion's `0.5 [X0 Y1]`, Cirq's `0.5*X(q(0))` or Qulacs's `0.5 X 0`."""

import re
from typing import NamedTuple

from cirq_eigenphase.reading.cells import LONGEST_CELL, NUMBER, entry
from cirq_eigenphase.reading.document import Document, Entry, Label, LineError
from cirq_eigenphase.reading.term_sheets import read_prose

_COMPLEX = rf"[-+]?{NUMBER}\s*+(?:,\s*+[-+]?{NUMBER}|[-+]{{1,2}}\s*+{NUMBER}[ij])"
_UNIT = r"[ \t]*+(?-i:[kMG]?Hz|rad/[pnuμm]?s)\b"
_TOKEN = re.compile(
    rf"""(?P<space>\s++)|(?P<comment>\#[^\n]*+)
    |(?P<number>\({_COMPLEX}\)|\[{_COMPLEX}\]|\({NUMBER}\s*+(?:\+/-|±)\s*+{NUMBER}\)(?:e[-+]?\d++)?(?:{_UNIT})?
        |{NUMBER}(?:\s*+(?:\+/-|±)\s*+{NUMBER})?(?:j|(?-i:i)\b|{_UNIT})?)
    |(?P<identity>(?:Identity|I)\((?!q\()[^()]{{0,2000}}+\)|\(\))
    |(?P<call>(?:(?:cirq|spin|qml)\.)?(?:Pauli)?(?P<letter>[IXYZ])\((?P<qubit>(?:[^()\n]|\([^()\n]{{0,99}}+\)){{1,99}}+)\))
    |(?P<label>\[[^\[\]\n]{{0,{LONGEST_CELL}}}+\]
        |(?:[IXYZ][_ ]?\d++(?![.,]\d))++\b|[IXYZ_]++\b(?:[ \t*@^⊗]++[IXYZ_]++\b(?![(]|[_ ]?\d))*+)
    |(?P<sign>[-+*@⊗()])""",
    re.VERBOSE | re.IGNORECASE,
)
_NAME = re.compile(r"[^\n:=]{1,200}+[:=]")
_ROUNDED = (
    "This is a printed cirq.PauliSum, and str() rounds to 3 decimals and drops small terms: "
    "save it with cirq.to_json to keep every digit."
)
_MOST_NESTING = 40
_MOST_PRODUCTS = 1_000_000
_MOST_FACTORS = 1000


class _Token(NamedTuple):
    line: int
    text: str
    value: Entry | None
    is_number: bool = False


def _token(match: re.Match[str], line: int) -> _Token:
    value = None
    if number := match["number"]:
        plain = number if "," in number else number.strip("[]").replace("+-", "-")
        value = entry(line, "I", plain)
    elif match["identity"]:
        value = Entry(line, Label(), 1)
    elif match["call"]:
        name = re.sub(r"^wires\s*=\s*", "", match["qubit"].strip()).strip("[]'\"")
        name = re.sub(r"^(?:cirq\.)?(?:Line|Grid)Qubit", "q", name)
        factor = (int(name[:9]) if name.isdecimal() else name, match["letter"].upper())
        value = Entry(line, Label(factors=(factor,)), 1)
    elif match["label"]:
        value = entry(line, match["label"], 1)
    return _Token(line, match[0], value, bool(number))


def _line_tokens(text: str, line: int, document: Document) -> list[_Token]:
    tokens, position = [], 0
    while position < len(text):
        if (match := _TOKEN.match(text, position)) is None:
            rest = text[position : position + 30]
            if re.match(r",\d", rest):
                raise LineError(line, f"{text.strip()[:30]!r} has a decimal comma: write a point.")
            raise LineError(
                line, f"cannot read {rest!r}: write terms as 0.25 [X0 Z1] or 0.25*X(0)*Z(1)."
            )
        if match["comment"]:
            read_prose(line, match[0], document)
        elif not match["space"]:
            tokens.append(_token(match, line))
        position = match.end()
    return tokens


def _tokens(text: str, document: Document) -> list[_Token]:
    tokens: list[_Token] = []
    for line, words in enumerate(text.split("\n"), 1):
        name = _NAME.match(words)
        if (
            name
            and not tokens
            and "#" not in name[0]
            and _TERM.search(words, name.end())
            and re.match(r"\s*+[^\W\d]", words)
        ):
            read_prose(line, name[0], document)  # as in "H (kHz) = 0.5 X0"
            words = words[name.end() :]
        if is_title(words):
            read_prose(line, words, document)
            if _TERM.search(words):
                document.remarks.append(
                    f"Line {line} is taken for a title or a note, and is not used."
                )
        else:
            tokens += _line_tokens(words, line, document)
    return [*tokens, _Token(tokens[-1].line if tokens else 1, "", None)]


_TERM = re.compile(r"[\d.)\]j] ?\*? ?[(\[]?[IXYZ]++(?:[_ (]?\d|\(|\b)|\b[IXYZ]\d")


def is_title(text: str) -> bool:
    """It starts with a word that is no Pauli term's, or with a date or a rule."""
    start = text.strip()[:200]
    if re.match(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|[-=*~]{3}|H\b|//|%", start):
        return True
    words = re.sub(
        r"(?i)(?:cirq|spin|qml)\.\w*+|Identity|Pauli[XYZ]|\b[IXYZ_\d]++\b|\([^()]*\)", "", start
    )
    is_word = (
        re.search(r"[^\W\d_]{3}", words) and not re.fullmatch(r"[A-Z\s\W\d]*+", words)
    ) or re.search(r"[A-HJ-W]{3}", words)
    starts_as_term = re.match(
        r"(?i)[-+(\[#]|[\d.]++(?![-\s]*+[a-hj-w]{2})|(?:cirq\.|qml\.|Pauli)?[IXYZ]\(|Identity\(",
        start,
    )
    return bool(is_word and not starts_as_term)


def _product_of(a: Entry, b: Entry) -> Entry:
    label = Label(a.label.letters + b.label.letters, a.label.factors + b.label.factors)
    if label.letters and label.factors:
        raise LineError(b.line, "a term mixes letters with and without indices: index them all.")
    if len(label.factors) > _MOST_FACTORS or len(label.letters) > LONGEST_CELL:
        raise LineError(b.line, "a term has too many factors: are its + signs missing?")
    return Entry(b.line, label, a.coefficient * b.coefficient, a.unit or b.unit)


class _Parser:
    """Sums of products. Factors may stand side by side; a new line starts a new term."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens, self._at = tokens, 0
        self._products_left = _MOST_PRODUCTS + _MOST_NESTING * len(tokens)

    @property
    def next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def sum(self, depth: int) -> list[Entry]:
        terms: list[Entry] = []
        while not terms or self.next.text not in ("", ")"):
            start, joined = self._at, not terms or self.next.text in ("+", "-")
            terms += self._product(depth)
            read = self._tokens[start : self._at]
            # A number on a line of its own is more likely a slip than a constant.
            is_constant = all(token.is_number or not token.value for token in read)
            if (
                is_constant
                and terms[-1].coefficient
                and not (joined and self.next.text in ("", ")", "+", "-"))
            ):
                raise LineError(
                    read[0].line,
                    f"{terms[-1].coefficient.real:g} has no Pauli term: give it one, such as I.",
                )
        return terms

    def _product(self, depth: int) -> list[Entry]:
        terms = self._factor(depth)
        while self.next.text not in ("", ")", "+", "-"):
            last = self._tokens[self._at - 1]
            if self.next.text in ("*", "@", "⊗"):
                self._take()
            elif self.next.line > last.line:
                break
            elif self.next.is_number and last.text != ")":
                raise LineError(
                    self.next.line, f"{self.next.text} follows without a sign: add + or -."
                )
            right = self._factor(depth)
            self._products_left -= len(terms) * len(right)
            if self._products_left < 0 or len(terms) * len(right) > _MOST_PRODUCTS:
                raise LineError(
                    self.next.line, "the brackets expand to too many terms: multiply them out."
                )
            terms = [_product_of(a, b) for a in terms for b in right]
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
        else:
            found = repr(token.text) if token.text else "the end of the file"
            raise LineError(token.line, f"found {found} where a term should be: is it cut short?")
        return [term._replace(coefficient=sign * term.coefficient) for term in terms]


def read_expression(text: str, document: Document) -> None:
    text = re.sub(r"<SparseObservable[^:\n]{0,99}:([^>]*+)>", r"\1", text, count=1)
    if projector := re.search(r"[( ]([-+01rl])_\d", text):
        line = text.count("\n", 0, projector.start()) + 1
        raise LineError(
            line, f"{projector[1]!r} is a SparseObservable's projector: save its as_paulis()."
        )
    # CUDA-Q's bracketed numbers and Stim's underscores come with qubit 0 first.
    if not re.search(rf"\[{_COMPLEX}\]|[XYZ]_+(?!\d)|_[XYZ]", text):
        document.qubit_zero = None
    tokens = _tokens(text, document)
    if len(tokens) == 1:
        raise LineError(1, "the file has words but no terms: write them as 0.25 X0 Z1.")
    parser = _Parser(tokens)
    document.entries = parser.sum(0)
    if parser.next.text:
        raise LineError(parser.next.line, "a bracket closes that never opened: remove it.")
    if all(t.is_number or not t.value for t in tokens) and any(
        e.coefficient for e in document.entries
    ):
        raise LineError(1, "the file has numbers but no Pauli term: write them as 0.25 X0 Z1.")
    if tokens[0].line > 1 and not any(token.is_number for token in tokens):
        document.remarks.append("No term has a coefficient: each is taken as 1.")
    if re.search(r"\d\.\d{3}j?\)?\*[IXYZ](?:\(|\b)", text):
        document.remarks.append(_ROUNDED)
