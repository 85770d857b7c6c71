"""Reading prompts, preference pairs and sampled responses from files, folders and the hub."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.errors import SRSError
from srs_lightning.files import seed_from
from srs_lightning.prompts.formats.arrow import Part
from srs_lightning.prompts.formats.sources import read_rows
from srs_lightning.prompts.layout import Layout, ReadBack, prompt_keys
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.replies import Pair, Response
from srs_lightning.prompts.rows import Row
from srs_lightning.prompts.splits import content_key

log = logging.getLogger(__name__)

Parsed = TypeVar("Parsed")
_Distinct = dict[str, tuple[Prompt, str | None]]  # by `content_key`, a prompt and the id that its source gives it


def read_prompts(
    source: str | Path,
    *,
    split: str | None = None,
    column: str | None = None,
    limit: int | None = None,
    seed: int | None = None,
    encoding: str | None = None,
    config_name: str | None = None,
    data_dir: str | None = None,
) -> list[Prompt]:
    """The distinct prompts of a source, in its order. Repeated and empty ones are dropped.

    Args:
        source: A JSON Lines, JSON, CSV, TSV, Parquet or text file, a `save_to_disk` folder, or a hub id.
        split: The split of a hub data set or a DatasetDict. Other sources ignore it.
        column: The column that holds all of the prompt, or a dotted path into one. By default the layout is recognised.
        limit: Keep only this many: the first, or with `seed` a random choice.
        seed: Seeds the choice that `limit` makes.
        encoding: The encoding of a text file that has no byte-order mark. By default it is recognised.
        config_name: The configuration of a hub data set, such as GSM8K's `main`.
        data_dir: The folder to read within a hub data set, such as HH-RLHF's `helpful-base`.
    """
    _require_count(limit)
    reader = _Reader(source, column, encoding, split=split, config_name=config_name, data_dir=data_dir)
    distinct: _Distinct = {}
    for prompt, source_id in reader.parse(Layout.prompt):
        if prompt is None:
            reader.dropped["empty"] += 1
        elif (key := content_key(prompt)) in distinct:
            reader.dropped["repeated"] += 1
        else:
            distinct[key] = prompt, source_id
    reader.report(len(distinct), "prompts")

    # Ids are settled before the limit, so that a prompt has the same one in a trial and in the full run.
    prompts = _with_ids_and_columns(distinct)
    ranked = list(prompts) if seed is None else sorted(prompts, key=lambda key: seed_from("limit", seed, key))
    kept = set(ranked[:limit])
    return [prompt for key, prompt in prompts.items() if key in kept]


def read_pairs(source: str | Path, *, limit: int | None = None, **options: Any) -> list[Pair]:
    """The preference pairs of a source, or the first `limit`. Prompts may repeat. Options are as in `read_prompts`."""
    _require_count(limit)
    pairs: list[Pair] = []
    reader = _Reader(source, **options)
    for (prompt, chosen, rejected), _ in reader.parse(Layout.pair):
        if prompt is None or not chosen or not rejected:
            reader.dropped["with an empty prompt or reply"] += 1
        elif chosen == rejected:
            reader.dropped["with identical replies"] += 1
        else:
            pairs.append(Pair(prompt, chosen, rejected))
        if len(pairs) == limit:
            break
    reader.report(len(pairs), "pairs")
    return pairs


def read_responses(
    source: str | Path, *, read_back: ReadBack = lambda text: None, **options: Any
) -> list[tuple[Prompt, list[Response]]]:
    """Responses sampled elsewhere, grouped by prompt in order of first appearance.

    vLLM records a prompt as it was after the chat template. `read_back` may turn such text into its messages.
    """
    reader = _Reader(source, **options)
    distinct: _Distinct = {}
    groups: dict[str, list[Response]] = {}
    for (prompt, responses), source_id in reader.parse(partial(Layout.responses, read_back=read_back)):
        if prompt is None or not responses:
            reader.dropped["rows with an empty prompt or no response"] += 1
            continue
        key = content_key(prompt)
        distinct.setdefault(key, (prompt, source_id))
        groups.setdefault(key, []).extend(responses)
    reader.report(len(groups), "prompts with responses")
    return [(prompt, groups[key]) for key, prompt in _with_ids_and_columns(distinct).items()]


class _Reader:
    """One pass over a source, which ends with one line in the log. `dropped` counts the rows lost for each reason."""

    def __init__(self, source: str | Path, column: str | None = None, encoding: str | None = None, **part: Any) -> None:
        self._source, self._column = source, column
        self._rows, self._encoding = read_rows(source, prompt_keys(column), Part(**part), encoding)
        self._layout: Layout | None = None
        self._row_count = 0
        self.dropped: Counter[str] = Counter()

    def parse(self, parse_row: Callable[[Layout, Row], Parsed]) -> Iterator[tuple[Parsed, str | None]]:
        """Each row's content and id. The first row fixes the prompt's column, so a row that lacks it is an error."""
        for row in self._rows:
            try:
                self._layout = self._layout or Layout.of(row, self._column)
                parsed = parse_row(self._layout, row), self._layout.source_id(row)
            except SRSError as error:
                raise SRSError(f"{row.where}: {error}") from error
            self._row_count += 1
            yield parsed

    def report(self, count: int, noun: str) -> None:
        """Log what was read, as a warning if anything was dropped or left out. Refuse a source that gave nothing."""
        losses = " and ".join(f"{number} {reason}" for reason, number in self.dropped.items())
        note = f"; dropped {losses}" if losses else ""
        if count == 0 or self._layout is None:
            raise SRSError(f"{self._source} has no {noun}{note}")
        usage, total = self._layout.usage, self._row_count
        if usage.with_later_turns:
            note += f"; only the first turn is used, and {usage.with_later_turns} of {total} rows have more"
        if usage.left_out:
            names = " and ".join(f"{name!r} in {rows} of {total} rows" for name, rows in usage.left_out.items())
            note += f"; left out {names}. Write what belongs to the prompt into one column, and name it with `column`"
        columns = " + ".join(map(repr, usage.used or [self._layout.key]))
        encoding = f" as {self._encoding}" if self._encoding else ""
        level = logging.WARNING if note else logging.INFO
        log.log(level, "%s (%s): read %d %s%s%s", self._source, columns, count, noun, encoding, note)


def _with_ids_and_columns(distinct: _Distinct) -> dict[str, Prompt]:
    """The prompts, with the source's ids if each has a different one, and all with the same columns.

    A field that a JSON record omits becomes None, as it would in Parquet or from `datasets`.
    """
    blank_row = dict.fromkeys(name for prompt, _ in distinct.values() for name in prompt.columns)
    are_ids_unique = len({source_id for _, source_id in distinct.values() if source_id}) == len(distinct)
    prompts = {}
    for key, (prompt, source_id) in distinct.items():
        columns = prompt.columns if len(prompt.columns) == len(blank_row) else {**blank_row, **prompt.columns}
        prompts[key] = replace(prompt, id=source_id if are_ids_unique and source_id else prompt.id, columns=columns)
    return prompts


def _require_count(limit: int | None) -> None:
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int) or limit < 1):
        raise SRSError(f"limit must be a whole number of at least 1, but is {limit!r}")
