"""Bytes to text: compression, encodings and line ends are handled here and nowhere else."""

import codecs
import gzip
import io
import logging
import re
import zlib
from contextlib import suppress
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
    *("koi8-r", "iso8859-2", "mac-roman", "mac-cyrillic", "cp850", "cp866"),  # Unix, Mac and DOS
]
# chardet does not allow for how common a code page is. The last two are rare, and differ little from Windows' own.
_PRIORS = {"Windows-1252": 1.8, "ISO-8859-2": 0.65, "MacCyrillic": 0.65}
_CLEAR_LEAD = 1.4  # the likeliest reading must score this many times as high as the next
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
    """The text of a file, which may be gzipped. A byte-order mark takes precedence over `encoding`."""
    data = _read_bytes(path)
    if encoding is None or data.startswith(_BYTE_ORDER_MARKS):
        encoding = _detected_encoding(path, data)
    text = _decoded(path, data, encoding)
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


def _detected_encoding(path: Path, data: bytes) -> str:
    """A file does not record its code page, so one whose text reads about as well in two of them is refused."""
    found = chardet.detect(data, encoding_era=chardet.EncodingEra.MODERN_WEB)["encoding"]
    if found and found.lower().startswith(("utf-16", "utf-32", "iso-2022")):
        return found
    # UTF-8 with a few bad bytes is damaged UTF-8. A code page would read it without an error, and garble all of it.
    valid = data.decode("utf-8", "ignore")
    bad_bytes, wide_characters = len(data) - len(valid.encode()), len(valid) - len(valid.encode("ascii", "ignore"))
    if bad_bytes <= wide_characters or data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    # Sentences of plain ASCII say nothing of the code page, and would drown out those that do.
    telling = b"\n".join(part for part in re.split(rb'[\r\n"]|[.!?] ', data) if not part.isascii())
    western = telling.decode("cp1252", "replace")
    readings: dict[str, tuple[float, str]] = {}  # many code pages may give one text, which has the best of their scores
    for guess in chardet.detect_all(telling, ignore_threshold=True, include_encodings=_CODE_PAGES):
        with suppress(UnicodeError):
            text = telling.decode(name := guess["encoding"] or "utf-8")
            name = "Windows-1252" if text == western else name
            readings[text] = max(readings.get(text, (0, "")), (guess["confidence"] * _PRIORS.get(name, 1), name))
    ranked = sorted(((score, name, text) for text, (score, name) in readings.items()), reverse=True)[:2]
    if not ranked:
        return "utf-8"  # whose error names the line
    shown = [f"{name}, with the word {_first_non_ascii_word(text)!r}" for _, name, text in ranked]
    if len(ranked) == 2 and ranked[0][0] <= _CLEAR_LEAD * ranked[1][0]:
        raise SRSError(f"{path} may be in {shown[0]}, or in {shown[1]}. Save it as UTF-8, or set `encoding`")
    log.warning("%s is not UTF-8, and is read as %s. If that is wrong, set `encoding`", path, shown[0])
    return ranked[0][1]


def _first_non_ascii_word(text: str) -> str:
    return next((word[:40] for word in text.split() if not word.isascii()), text[:40])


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
