"""Reading a list of phrases from a file."""

import csv
import json
import logging
import re
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.prompts.formats.text_files import read_lines

log = logging.getLogger(__name__)

_BULLET = re.compile(r"(?:[-*•]|\d+[.)])\s+(?=\S)")
_QUOTED = re.compile(r'["“]((?:[^"“”]|"")+)["”],?')
_CONTROL = re.compile(r"[\x00-\x1f]")
_ONE_A_LINE = "Write one phrase on each line of a .txt file"


def read_phrases(path: Path, encoding: str | None = None) -> list[str]:
    """One phrase on each line that is not blank, as an editor or a spreadsheet saves them. Or a JSON list."""
    lines = {f"{path}, line {number}": line.strip() for number, line in read_lines(path, encoding) if line.strip()}
    suffix, text = Path(path.name.lower().removesuffix(".gz")).suffix, "\n".join(lines.values())
    if suffix == ".json" or re.match(r'[\[{]\s*["\[{]', text):
        phrases = _json_list(path, text)
    else:
        phrases = [(_only_cell if suffix == ".csv" else _line)(where, line) for where, line in lines.items()]
    if not (phrases := list(filter(None, phrases))):
        raise SRSError(f"{path} holds no phrases. {_ONE_A_LINE}")
    if len(phrases) == 1 and re.search("[,;]", phrases[0]):
        log.warning("%s is read as the one phrase %.80r. If that is a list, write one on each line", path, phrases[0])
    if len(phrases) > 1 and all(map(_BULLET.match, phrases)):
        log.warning("Every line of %s begins with a bullet or a number, which is left out of its phrase", path)
        return [_BULLET.sub("", phrase, count=1) for phrase in phrases]
    return phrases


def _line(where: str, line: str) -> str:
    if control := _CONTROL.search(line):
        found = "a tab, as between columns" if control[0] == "\t" else f"the control character {control[0]!r}"
        raise SRSError(f"{where}: found {found}. {_ONE_A_LINE}")
    return quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(line)) else line


def _only_cell(where: str, line: str) -> str:
    first, *others = next(csv.reader([line]))
    if any(cell.strip() for cell in others) or (";" in line and not line.startswith('"')):
        raise SRSError(f"{where}: the row has several cells. {_ONE_A_LINE}")
    return _line(where, first.strip())


def _json_list(path: Path, text: str) -> list[str]:
    try:
        phrases = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SRSError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(phrases, list) or not all(isinstance(phrase, str) for phrase in phrases):
        raise SRSError(f'{path} must be a JSON list of texts, such as ["delve", "as an AI"]')
    return phrases
