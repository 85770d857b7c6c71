"""Bytes to text: compression, encodings and line ends are handled here and nowhere else."""

import codecs
import gzip
import io
import logging
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import chardet

from srs_lightning.errors import SRSError, first_line

log = logging.getLogger(__name__)

_MAX_EXPANSION = 200
_ALWAYS_UNPACKED_BYTES = 32_000_000
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)

Line = tuple[int, str]


class TextFile(NamedTuple):
    """A file's text, in which every kind of line end is a line feed, and the name of the encoding that it was in."""

    path: Path
    text: str
    encoding: str

    def lines(self) -> list[Line]:
        """Numbered lines with their ends, from the first that is not blank."""
        lines = list(enumerate(re.findall(r".*\n|.+", self.text), start=1))
        return lines[next((number - 1 for number, line in lines if line.strip()), len(lines)) :]

    def where(self, position: int) -> str:
        line = self.text.count("\n", 0, position) + 1
        return f"{self.path}, line {line}"


def read_text(path: Path, encoding: str | None = None) -> TextFile:
    """The text of a file, which may be gzipped. Without a byte-order mark or an `encoding`, chardet finds that."""
    data = _read_bytes(path)
    if is_detected := encoding is None or data.startswith(_BYTE_ORDER_MARKS):
        # With the Mac and DOS code pages among its choices, chardet often misreads Windows-1252, which is far commoner.
        detected = chardet.detect(data, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=len(data) + 1)
        encoding = "utf-8" if detected["encoding"] in (None, "ascii") else detected["encoding"]
    assert encoding is not None
    text = _decoded(path, data, encoding)
    if is_detected and not encoding.lower().startswith("utf") and (word := re.search(r"\w{0,20}[^\0-~]\w{0,20}", text)):
        # chardet finds a code page for anything, also for UTF-8 with a few bad bytes, all of which it would garble.
        as_utf8 = data.decode("utf-8", "replace")
        if 2 * as_utf8.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", as_utf8)):
            _decoded(path, data, "utf-8")  # which names the line of the first one
        log.warning("%s is not UTF-8, and is read as %s. If %r is wrong, set `encoding`", path, encoding, word[0])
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
    """A limit far above real use, so that a damaged archive is refused before it fills memory."""
    if unpacked_bytes > max(_ALWAYS_UNPACKED_BYTES, _MAX_EXPANSION * packed_bytes):
        raise SRSError(
            f"{path} unpacks to over {_MAX_EXPANSION} times its size. If that is right, save it uncompressed"
        )


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        if not data.startswith(b"\x1f\x8b"):
            return data
        unpacked = bytearray()
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while chunk := file.read(1 << 20):
                unpacked += chunk
                require_plausible_expansion(path, len(data), len(unpacked))
        return bytes(unpacked)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise SRSError(f"{path}: the gzip file is cut short or damaged ({first_line(error)})") from error
    except OSError as error:
        raise SRSError(f"cannot read {path}: {error.strerror}") from error


def _decoded(path: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        problem = f"the text is not {encoding.lower()}. Save it as UTF-8, or set `encoding`"
        raise SRSError(f"{path}, line {line}: {problem}") from error
    except (LookupError, ValueError) as error:
        raise SRSError(f"unknown text encoding {encoding!r}") from error
