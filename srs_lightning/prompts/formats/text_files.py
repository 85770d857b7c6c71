"""Bytes to numbered lines: compression, encodings and line ends are handled here and nowhere else."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import dropwhile
from pathlib import Path

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.formats.limits import MAX_RECORD_CHARACTERS, require_plausible_expansion, require_record_size

logger = logging.getLogger(__name__)

Line = tuple[int, str]

_CHUNK_BYTES = 1 << 20
_FENCE = re.compile(r"\ufeff?```\w*\s*")
_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Bytes that do not decode become this surrogate, which valid text never holds, so that their line can be named.
_UNDECODED = "\udfff"
_MARK_UNDECODED = "srs_lightning.mark_undecoded"
codecs.register_error(_MARK_UNDECODED, lambda error: (_UNDECODED, getattr(error, "end", 0)))

# What other code pages look like when read as Windows-1252, and Western text does not.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}"  # a word of Cyrillic, Greek, Hebrew or Arabic
    r"|[^\x00-\x7f\xa0‘’“”«»–—…•·]{5}"  # Chinese, Japanese or Korean
    r"|[a-z][À-ÖØ-ÞŠŽŒŸ]"  # Mac Roman
    r"|[A-Za-z][‚„†‡ˆ‰‹›˜¡¢£¤¥¦§¨¬¯±³¶¸¹¼½¾¿][a-z]|[a-z]‚|ƒ"  # DOS and Central European
)


def read_lines(path: Path, encoding: str | None, longest: int = MAX_RECORD_CHARACTERS) -> Iterator[Line]:
    """Numbered lines, from the first that is not blank. Every kind of line end becomes a line feed, and is kept."""
    try:
        yield from dropwhile(lambda line: not line[1].strip(), _decoded_lines(path, encoding, longest))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise SRSError(f"{path}: the gzip file is cut short or damaged ({first_line(error)})") from error
    except OSError as error:
        raise SRSError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise SRSError(f"{path} is not {encoding} text: {first_line(error)}") from error


def _decoded_lines(path: Path, requested: str | None, longest: int) -> Iterator[Line]:
    encoding, is_guess = _choose_encoding(path, requested)
    has_warned = False
    with io.TextIOWrapper(_open(path), encoding, _MARK_UNDECODED) as file:  # type: ignore[type-var]
        for number, line in enumerate(iter(partial(file.readline, longest + 1), ""), start=1):
            where = f"{path}, line {number}"
            require_record_size(len(line), where, longest)
            if "\0" in line:
                raise SRSError(f"{where}: found a NUL byte, so the file is binary, damaged or not {encoding}")
            if _UNDECODED in line or (is_guess and not line.isascii() and _NOT_WESTERN.search(line)):
                tried = "UTF-8 or Windows-1252" if is_guess else encoding
                raise SRSError(f"{where}: the text is not {tried}. Save it as UTF-8, or set `encoding`")
            if number == 1 and _FENCE.fullmatch(line):
                raise SRSError(f"{where}: the file is wrapped in a Markdown code fence. Delete the ``` lines")
            if is_guess and not has_warned and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", line)):
                logger.warning("%s: not UTF-8, so read as Windows-1252. If %r is wrong, set `encoding`", where, word[0])
                has_warned = True
            # Concatenated files have BOMs in the middle, and DOS tools end a file with Ctrl-Z.
            yield number, line.lstrip("\ufeff").removesuffix("\x1a")


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if is_gzip else path.open("rb")


def _choose_encoding(path: Path, requested: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. This reads all of the file, so a bad archive fails before any row."""
    decoder = codecs.getincrementaldecoder("utf-8")(_MARK_UNDECODED)
    head, size, has_invalid, has_multibyte = b"", 0, False, False
    with _open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            head, size = head or chunk[:4096], size + len(chunk)
            require_plausible_expansion(path, size)
            text = decoder.decode(chunk)
            has_invalid = has_invalid or _UNDECODED in text
            has_multibyte = has_multibyte or not text.replace(_UNDECODED, "").isascii()
    has_invalid = has_invalid or bool(decoder.decode(b"", final=True))

    if requested is not None:
        try:
            "".encode(requested)
        except (LookupError, ValueError) as error:
            raise SRSError(f"unknown text encoding {requested!r}") from error
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, False
    if requested is not None:
        return requested, False
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and max(even, odd) > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be", False
    # A file with both valid and invalid UTF-8 is damaged or mixed, and no one code page reads it.
    return ("cp1252", True) if has_invalid and not has_multibyte else ("utf-8", False)
