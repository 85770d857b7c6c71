"""Reading lists of phrases and of patterns, as people keep them in files and type them."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.formats.json_files import json_values
from srs_lightning.prompts.formats.tables import csv_records
from srs_lightning.prompts.formats.text_files import TextFile, format_of, read_text

log = logging.getLogger(__name__)

_QUOTED = r""""(?:[^"\\]|\\.|"")*"|'(?:[^']|'')*'|“[^“”]*”|‘[^‘]*’"""
_MARKED = rf"{_QUOTED}|`[^`]+`|\*\*[^*]+\*\*|\*\w[^*]*\*|__[^_]+__"  # quotes, code or emphasis around a phrase
_BULLET = re.compile(r"(?:[-*+•–]|\d+[.)])\s+(?:\[[ xX]\]\s+)?|[-•]$")
_COMMENT = re.compile(r"(?:^|\s)(?:#+|//)(?:\s|$)|\s\s#|^##+\w")  # but not "C#", "#blessed" or "Room #4"
_RULE = re.compile(r"---+|===+|\*\*\*+|___+|```\w*")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"

# The kinds of line in a text file, besides a plain phrase.
_BRACKETED_LIST = re.compile(r"[\w -]+[:=]\s*\[(.*)\]|\[(.*,.*)\]")  # "banned: [delve, realm]"
_LABELLED_LIST = re.compile(r"[\w *]+:\** +[^(\"“]+,.")  # "Verbs: delve, dig", which may as well be one phrase
_PUNCTUATION_OR_REMARK = r"\s*[,;.:]?|\s*(?:[:(–—→#]|-+>?\s|=>|//).*"
_MARKED_PHRASES = re.compile(rf"((?:(?:{_MARKED})\s*[,/]\s*)*?(?:{_MARKED}))(?:{_PUNCTUATION_OR_REMARK})")

# What may follow a plain phrase. An aside is never part of it. The others are part of it unless most lines have them.
_ASIDE = r"(?<=\S)\s+(?:\(.*\)|(?:->|=>|→)\s.*)$"  # "utilise (say use)" or "utilise -> use"
_TRAILING_COMMA = r"(?<=\S)[,;]$"
_TRAILING_COUNT = rf"(?<=\D)[,;:]\s*{_NUMBER}$"
_TRAILING_REMARK = r"(?<=\S)(?::|\s+[-–—])\s.*"

_PHRASE_KEY = re.compile(r"(?i)\s*(phrase|word|term|text|string|ngram)s?\s*")
# The headings of lists that are not of phrases to avoid.
_OTHER_KINDS = r"allow(?:ed)?|exceptions|whitelist|prefer(?:red)?|(?:use|say).instead|replacements|patterns|regexe?s?"
_OTHER_HEADING = re.compile(rf"(?im)^(?=#|.*:\**$)[#* -]*(?:{_OTHER_KINDS})(?: words| phrases| terms)?[:* ]*$")

_ONE_KIND = "Keep the phrases to avoid in a file of their own, and patterns in another"
_ONE_A_LINE = "Write one phrase on each line"
_JSON_AND_YAML = (".json", ".jsonl", ".yaml", ".yml")


def read_phrases(path: Path, encoding: str | None = None) -> list[str]:
    """The phrases of a text, Markdown, CSV, JSON or YAML file. Counts and weights beside them are not used."""
    file = read_text(path, encoding)
    if format_of(path) in _JSON_AND_YAML or re.match(r'\s*[\[{]\s*["\[{]', file.text):
        phrases = list(_in_data(file, _parsed(file), is_patterns=False))
    elif format_of(path) in (".csv", ".tsv") or re.match(r"\s*\w[^\n#]*\t[^\s#]", file.text):  # or opens with two cells
        phrases = _in_table(file)
    else:
        phrases = _in_lines(file)
    if control := next((phrase for phrase in phrases if re.search(r"[\0-\b\x0e-\x1f]", phrase)), None):
        raise SRSError(f"{path}: the phrase {control!r:.80} holds a control character")
    return _logged(f"{path} ({file.encoding})", "phrases", [phrase.strip() for phrase in phrases if phrase.strip()])


def read_patterns(path: Path, encoding: str | None = None) -> list[str]:
    """The patterns of a JSON or YAML list, or of a file with one on each line. Spaces in a pattern count."""
    file = read_text(path, encoding)
    if format_of(path) in _JSON_AND_YAML:
        patterns = list(_in_data(file, _parsed(file), is_patterns=True))
    else:
        patterns = [line for line in file.text.split("\n") if line.strip() and not re.match(r"#( |$)", line)]
    return _logged(f"{path} ({file.encoding})", "patterns", patterns)


def read_typed_list(text: str) -> list[str]:
    """The phrases of `[a, b, "c, d"]`. All that is not a comma, or a quote around a whole phrase, is text."""
    return _logged("the list", "phrases", _split_list(text.strip()[1:-1]))


def _logged(source: str, noun: str, items: list[str]) -> list[str]:
    """Show the user the first items, which makes a misread list plain."""
    if not items:
        raise SRSError(f"{source} holds no {noun}")
    first = ", ".join(f"{item!r:.60}" for item in items[:5])
    log.info("%s: read %s %s to avoid: %s%s", source, f"{len(items):,}", noun, first, ", …" if items[5:] else "")
    return items


def _in_lines(file: TextFile) -> list[str]:
    if heading := _OTHER_HEADING.search(file.text):
        raise SRSError(f"{file.where(heading.start())}: the list {heading[0]!r} may be of another kind. {_ONE_KIND}")
    entries = list(_entries(file))

    def is_on_most_lines(ending: str) -> bool:
        """If so, it is the list's layout. On a few lines it is part of the phrase, as in "Sure," or "Note: this"."""
        return len(entries) > 1 and 2 * sum(bool(re.search(ending, text)) for _, text in entries) >= len(entries)

    endings = [_ASIDE, *filter(is_on_most_lines, (_TRAILING_COMMA, _TRAILING_COUNT, _TRAILING_REMARK))]
    phrases = []
    for where, text in entries:
        if listed := _BRACKETED_LIST.fullmatch(text):
            phrases += _split_list(listed[1] or listed[2] or "")
        elif _LABELLED_LIST.match(text):
            raise SRSError(f"{where}: {text!r:.80} may be a phrase or a heading with its list. {_ONE_A_LINE}")
        elif marked := _MARKED_PHRASES.fullmatch(text):
            phrases += map(_unmarked, re.findall(_MARKED, marked[1]))
        else:
            for ending in endings:
                text = re.sub(ending, "", text)
            _require_one_phrase(where, text, is_alone=len(entries) == 1)
            phrases.append(text)
    return phrases


def _entries(file: TextFile) -> Iterator[tuple[str, str]]:
    """The place and text of each line that holds a phrase, without its bullet and its comment."""
    text = re.sub(r"(?s)<!--.*?-->", lambda comment: "\n" * comment[0].count("\n"), file.text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _without_comment(line.strip())]
    is_markdown_list = format_of(file.path) == ".md" and any(_BULLET.match(line.strip()) for _, line in lines)
    for (number, line), (next_number, following) in zip(lines, [*lines[1:], (0, "")], strict=False):
        bullet = _BULLET.match(line.strip())
        entry = _without_comment(line.strip()[bullet.end() if bullet else 0 :])
        opens_list = _BULLET.match(following.strip()) and (not bullet or _indent(following) > _indent(line))
        underline = following if not bullet and next_number == number + 1 else ""
        is_underlined = underline.startswith("===") or underline == "-" * len(entry)
        is_heading = is_underlined or (opens_list and entry.rstrip("*").endswith(":"))
        is_prose = is_markdown_list and not bullet
        if entry and not (is_heading or is_prose or _RULE.fullmatch(entry)):
            yield f"{file.path}, line {number}", entry


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _without_comment(line: str) -> str:
    quoted = re.match(_MARKED, line)
    comment = _COMMENT.search(line, quoted.end() if quoted else 0)
    return line[: comment.start()].rstrip() if comment else line


def _require_one_phrase(where: str, text: str, is_alone: bool) -> None:
    if "\t" in text or re.fullmatch(r"\|.*\w.*\|", text):
        raise SRSError(f"{where}: found a tab or a table's bars, as between columns. {_ONE_A_LINE}")
    parts = re.split(r"[,;，、](?!\d|$)", text)
    if len(parts) > (1 if is_alone else 3):
        raise SRSError(f"{where}: {text!r:.80} may be one phrase or several. {_ONE_A_LINE}, or put it in quotes")


def _split_list(text: str) -> list[str]:
    items = re.findall(rf"\s*(?:({_QUOTED})\s*(?:,|\Z)|([^,]+))", text)
    return list(filter(None, (_unmarked(quoted) if quoted else plain.strip() for quoted, plain in items)))


def _unmarked(text: str) -> str:
    """A phrase without the quotes or the emphasis around it."""
    if text[0] in "*_":
        inner = text.strip(text[0])
        return _unmarked(inner) if re.fullmatch(_QUOTED, inner) else inner
    with suppress(ValueError):
        return json.loads(text)  # with its escapes
    return text[1:-1].replace(text[0] * 2, text[0])


def _in_table(file: TextFile) -> list[str]:
    """The column that a header names as the phrases, or else each row's one cell that is no number."""
    lines = [(number, line) for number, line in file.lines() if not re.match(r'#( |$)|"?sep=', line)]
    delimiters = "\t;," if format_of(file.path) == ".csv" else "\t"
    unquoted = [re.sub('"[^"]*"', "", line) for _, line in lines]
    delimiter = max(delimiters, key=lambda delimiter: sum(delimiter in line for line in unquoted))
    records = csv_records(file.path, lines, delimiter, is_padded=True)
    rows = [(where, cells) for where, _, cells in records if "".join(cells).strip()]
    if rows and rows[-1][1][0] == "Total" and any(map(_is_number, rows[-1][1])):  # a spreadsheet's sum of the counts
        rows.pop()
    for index, (_, header) in enumerate(rows[:5]):  # there may be a title above the header
        named = [column for column, name in enumerate(header) if _PHRASE_KEY.fullmatch(name)]
        is_below_title = all(sum(map(bool, cells)) < len(header) for _, cells in rows[:index])
        if len(named) == 1 and is_below_title:
            if ragged := [where for where, cells in rows[index:] if "".join(cells[len(header) :]).strip()]:
                raise SRSError(f"{ragged[0]}: the row has more cells than the header")
            return [cells[named[0]] for _, cells in rows[index:] if cells != header and len(cells) > named[0]]
    phrases = []
    for where, cells in rows:
        filled = [cell for cell in cells if cell.strip()]
        texts = [cell for cell in filled if not _is_number(cell.replace(",", "."))] or filled
        if len(texts) > 1:
            raise SRSError(f"{where}: the row has several cells of text. {_ONE_A_LINE}, or head their column `phrase`")
        phrases += texts
    return phrases


def _parsed(file: TextFile) -> Any:
    if format_of(file.path) in (".yaml", ".yml"):
        try:
            return yaml.load(file.text, yaml.BaseLoader) or []  # in which `No` and `1.10` stay text
        except (yaml.YAMLError, RecursionError) as error:
            line = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
            problem = getattr(error, "problem", first_line(error))
            raise SRSError(f"{file.path}{line}: not valid YAML: {problem}. A phrase may need quotes") from error
    values = [value for _, value in json_values(file)]
    return values[0] if len(values) == 1 and format_of(file.path) != ".jsonl" else values


def _in_data(file: TextFile, data: Any, is_patterns: bool) -> Iterator[str]:
    """The texts of a list, of lists under headings, or of a mapping from each text to its count."""
    if isinstance(data, list):
        yield from (_item_text(file, item) for item in data)
        return
    if isinstance(data, dict) and all(map(_is_number, data.values())):
        yield from data
        return
    # Keys whose values are no lists hold a name, a version or the like.
    headings = [key for key in data if isinstance(data[key], list | dict)] if isinstance(data, dict) else []
    if not headings:
        raise SRSError(f'{file.path} must hold a list of texts, such as ["delve", "as an AI"], but has {data!r:.80}')
    for heading in headings:
        is_other_kind = len(headings) > 1 if is_patterns else re.search(f"(?i)(?<![a-z])(?:{_OTHER_KINDS})", heading)
        if is_other_kind:
            raise SRSError(f"{file.path}: the list {heading!r} may be of another kind. {_ONE_KIND}")
        yield from _in_data(file, data[heading], is_patterns)


def _item_text(file: TextFile, item: Any) -> str:
    """The text of `"a"`, `["a", 312]`, `{"a": 312}` or `{"phrase": "a", "count": 312}`."""
    text = item
    if isinstance(item, list) and item and all(map(_is_number, item[1:])):
        text = item[0]
    elif isinstance(item, dict):
        named = [value for key, value in item.items() if _PHRASE_KEY.fullmatch(key) or key == "pattern"]
        texts = named or (list(item) if all(map(_is_number, item.values())) else [])
        text = texts[0] if len(texts) == 1 else None
    if not isinstance(text, str) or not text:
        raise SRSError(f"{file.path}: the item {item!r:.80} is not one text. A phrase may need quotes")
    return text


def _is_number(value: Any) -> bool:
    return re.fullmatch(_NUMBER, str(value).strip()) is not None
