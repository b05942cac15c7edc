"""A text file as any editor saves it."""

import codecs
import gzip
import os
import re
import unicodedata
import zlib

from cirq_eigenphase.errors import InputError

MOST_BYTES = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"


def read_text(path: str | os.PathLike[str], most_bytes: int = MOST_BYTES) -> str:
    """With plain line ends. The size limit of a gzipped file is on what it unpacks to."""
    try:
        with open(os.fspath(path), "rb") as file:
            zipped = file.peek(2).startswith(_GZIP)
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(most_bytes + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is gzipped, but damaged or cut short: copy it again.") from None
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if len(data) > most_bytes:
        raise InputError(
            f"{path} is over the limit of {most_bytes / 1e6:g} MB: is it the right file?"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}, line 1: this is {_binary_kind(data)}")
    return (
        re.sub(r"(?<!\r)\r++\n", "\n", text)
        .replace("\r", "\n")
        .replace("\ufeff", "")
        .rstrip("\x1a")
    )


def _binary_kind(data: bytes) -> str:
    if b"QubitOperator" in data[:64] or b"FermionOperator" in data[:64]:
        return "OpenFermion's binary form. Save it with plain_text=True."
    if data.startswith(b"\x93NUMPY"):
        return "a NumPy array. Save the Pauli terms of a matrix as CSV."
    if data.startswith(b"PK"):
        return "a workbook or a zip archive. Save its table as CSV."
    return "a binary file. Save it as text, CSV or JSON."


def plain_text(text: str) -> str:
    """Without what word processors and Markdown add."""
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "")
    text = re.sub(r"(?m)^```\w*+$", "", text)
    text = re.sub(r"(?<![^\W_])([kKMG])[ _](?=Hz\b)", r"\1", text)  # "k Hz" must not read as Hz
    return text.translate(str.maketrans("−–‐’‘“”", "---''\"\""))
