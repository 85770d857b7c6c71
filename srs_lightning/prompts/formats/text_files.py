"""Bytes to text: compression, encodings and line ends are handled here and nowhere else."""

import gzip
import io
import json
import logging
import re
import zlib
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import chardet

from srs_lightning.errors import SRSError, first_line

log = logging.getLogger(__name__)

_MAX_EXPANSION = 200
_ALWAYS_UNPACKED_BYTES = 32_000_000
_CODE_PAGES = [
    *(f"cp{number}" for number in (*range(1250, 1258), 874)),  # Windows
    *("cp932", "euc-jp", "gb18030", "big5", "cp949"),  # Japanese, Chinese and Korean
    *("koi8-r", "mac-roman", "cp850", "cp866"),  # Unix, Mac and DOS
]
_REMEDY = "Save it as UTF-8, or set `encoding`"

Line = tuple[int, str]
"""A line's number, and its text with its line feed."""


class TextFile(NamedTuple):
    """A file's text, in which every kind of line end is a line feed, and the name of the encoding that it was in."""

    path: Path
    text: str
    encoding: str

    def lines(self) -> list[Line]:
        """The lines, from the first that is not blank."""
        return list(dropwhile(lambda line: line[1].isspace(), enumerate(io.StringIO(self.text), start=1)))

    def where(self, position: int) -> str:
        line = self.text.count("\n", 0, position) + 1
        return f"{self.path}, line {line}"


def read_text(path: Path, encoding: str | None = None) -> TextFile:
    """The text of a file, which may be gzipped. A byte-order mark takes precedence over `encoding`."""
    data = _read_bytes(path)
    unicode_form = json.detect_encoding(data)  # tells UTF-8, UTF-16 and UTF-32 apart by the first bytes of any text
    if unicode_form in ("utf-8-sig", "utf-16", "utf-32"):
        encoding = unicode_form
    elif encoding is None:
        encoding = unicode_form if unicode_form != "utf-8" or _is_mostly_utf8(data) else _code_page(path, data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SRSError(f"{path}, line {line}: the text is not {encoding}. {_REMEDY}") from error
    except (LookupError, ValueError) as error:
        raise SRSError(f"unknown text encoding {encoding!r}") from error
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Concatenated files have byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\n\ufeff", "\n").lstrip("\ufeff").removesuffix("\x1a")
    file = TextFile(path, text, encoding)
    if (position := text.find("\0")) >= 0:
        raise SRSError(f"{file.where(position)}: found a NUL byte, so the file is binary, damaged or not {encoding}")
    if re.match(r"```\w*[ \t]*\n", text):
        raise SRSError(f"{file.where(0)}: the file is wrapped in a Markdown code fence. Delete the ``` lines")
    return file


def format_of(path: Path) -> str:
    """The suffix that says how a file is laid out, such as `.csv` for `A.CSV.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def require_plausible_expansion(path: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    """Refuse a damaged archive before it fills memory. The limit is far above that of real data."""
    if unpacked_bytes > max(_ALWAYS_UNPACKED_BYTES, _MAX_EXPANSION * packed_bytes):
        raise SRSError(
            f"{path} unpacks to over {_MAX_EXPANSION} times its size. If that is right, save it uncompressed"
        )


def _is_mostly_utf8(data: bytes) -> bool:
    """Damaged UTF-8 must count too. A code page would read it without an error, and garble all of it."""
    valid = data.decode("utf-8", "ignore")
    invalid_bytes = len(data) - len(valid.encode())
    return invalid_bytes <= len(valid) - len(valid.encode("ascii", "ignore"))


def _code_page(path: Path, data: bytes) -> str:
    """chardet's guess, if that is the usual Windows-1252 or is likelier than all its other readings together."""
    # Sentences of plain ASCII say nothing of the code page, and would drown out those that do.
    evidence = b"\n".join(part for part in re.split(rb'[\r\n"]|[.!?] ', data) if not part.isascii())
    readings: dict[str, tuple[str, float]] = {}  # from a text to its likeliest code page, and chardet's confidence
    for guess in chardet.detect_all(evidence, include_encodings=_CODE_PAGES):
        with suppress(UnicodeError):
            name = guess["encoding"] or "utf-8"
            readings.setdefault(evidence.decode(name), (name, guess["confidence"]))
    if not readings:
        raise SRSError(f"{path} is binary, or in an encoding that is not recognised. {_REMEDY}")
    (text, (name, confidence)), *others = readings.items()
    word = next((word for word in text.split() if not word.isascii()), text)
    if text == evidence.decode("cp1252", "replace"):
        name = "Windows-1252"
    elif confidence <= sum(other for _, (_, other) in others):
        raise SRSError(f"{path} is not UTF-8. It may be {name}, with the word {word!r:.40}, or another. {_REMEDY}")
    log.warning("%s is not UTF-8, and is read as %s. If the word %.40r is wrong, set `encoding`", path, name, word)
    return name


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        if not data.startswith(b"\x1f\x8b"):  # gzip's signature
            return data
        unpacked = bytearray()
        with gzip.open(io.BytesIO(data)) as file:
            while chunk := file.read(1 << 20):
                unpacked += chunk
                require_plausible_expansion(path, len(data), len(unpacked))
        return bytes(unpacked)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise SRSError(f"{path}: the gzip file is cut short or damaged ({first_line(error)})") from error
    except OSError as error:
        raise SRSError(f"cannot read {path}: {error.strerror}") from error
