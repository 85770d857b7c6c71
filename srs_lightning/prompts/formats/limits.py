"""Limits on input, set well above real use, so that a damaged file is refused before it fills memory."""

from pathlib import Path

from srs_lightning.errors import SRSError

MAX_RECORD_CHARACTERS = 16_000_000
MAX_JSON_DOCUMENT_CHARACTERS = 1_000_000_000
MAX_NESTING = 64
MAX_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 32_000_000


def require_record_size(characters: int, where: str, limit: int = MAX_RECORD_CHARACTERS) -> None:
    if characters > limit:
        raise SRSError(f"{where}: the record is longer than the limit of {limit:,} characters")


def require_plausible_expansion(path: Path, unpacked_bytes: int) -> None:
    if unpacked_bytes > ALWAYS_UNPACKED_BYTES and unpacked_bytes > MAX_EXPANSION * path.stat().st_size:
        raise SRSError(f"{path} unpacks to over {MAX_EXPANSION} times its size. If that is right, save it uncompressed")
