"""Reading a list of phrases from a file."""

from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.prompts.formats.text_files import read_lines


def read_phrases(path: Path, encoding: str | None = None) -> list[str]:
    """One phrase on each line that is not blank."""
    phrases = [line.strip() for _, line in read_lines(path, encoding) if line.strip()]
    if not phrases:
        raise SRSError(f"{path} holds no phrases: write one on each line")
    return phrases
