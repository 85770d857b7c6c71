"""Finding the runs that differ only in their seed, and making one table of theirs."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any, cast

import yaml

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render.table import Column, Row, Table, Value
from srs_lightning.results.intervals import Interval, UpperBound, over_seeds
from srs_lightning.results.names import BASE, SOURCE_ONLY, is_reward
from srs_lightning.results.own_files import own_files
from srs_lightning.results.run_folder import Run, generated_methods, read_generations

# The seeds themselves, and what only says where or when a run was made.
_NO_DIFFERENCE = {"seed", "seed_everything", "created", "libraries", "template_date"}
_NO_DIFFERENCE |= {"out", "ckpt_path", "checkpoint", "cache", "store", "logger", "default_root_dir"}
_ROUNDING = 0.05  # in half precision, another batch can move scores by this share of their standard deviation
_NOTE = (
    "Each number is a mean over seeds, and ± is the standard deviation between them. "
    "An interval covers both the choice of prompts and the seed."
)


def group_by_seed(runs: Sequence[Run]) -> list[list[Run]]:
    """The runs in groups whose members have different seeds and otherwise the same settings."""
    groups: list[list[Run]] = []
    for run in runs:
        for group in groups:
            if all(_seeds_differ(run, other) and not _differences(run, other) for other in group):
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def why_apart(runs: Sequence[Run]) -> list[str]:
    """If no runs could be averaged though their seeds differ, a note that names what else does."""
    pairs = [pair for pair in combinations(runs, 2) if _seeds_differ(*pair)]
    if not pairs or len(group_by_seed(runs)) < len(runs):
        return []
    keys = min((_differences(*pair) for pair in pairs), key=len)
    return [f"The runs are not averaged over their seeds, since they also differ in {', '.join(keys[:5])}."]


def pooled(tables: Sequence[Table]) -> Table:
    """One table from that of each seed. Rows go together if their labels agree, and fail each check that one fails."""
    first = tables[0]
    if len(tables) == 1:
        return first
    labels = [column for column in first.columns if column.label]
    by_labels = defaultdict(list)
    for row in (row for table in tables for row in table.rows):
        by_labels[tuple(row.values.get(column.key) for column in labels)].append(row)
    others = {column.key: column for table in tables for column in table.columns if not column.label}
    rows = []
    for seeds in by_labels.values():
        values = {key: _pooled_value([row.values.get(key) for row in seeds]) for key in others}
        faults = list(dict.fromkeys(fault for row in seeds for fault in row.faults))
        rows.append(Row(seeds[0].values | values | {"seeds": len(seeds)}, group=seeds[0].group, faults=faults))
    columns = [*labels, Column("seeds", "Seeds"), *others.values()]
    return replace(first, columns=columns, rows=rows, notes=[_NOTE, *first.notes]).with_winners()


def _pooled_value(each_seed: Sequence[Value]) -> Value:
    """A number that some seed lacks is left out, since a mean of fewer seeds would pass for one of all."""
    if texts := [value for value in each_seed if isinstance(value, str)]:
        return "; ".join(dict.fromkeys(filter(None, texts)))
    if None in each_seed:
        return None
    if isinstance(each_seed[0], int) and len(set(each_seed)) == 1:
        return each_seed[0]
    intervals = [value if isinstance(value, Interval) else Interval(cast(float, value)) for value in each_seed]
    if any(isinstance(value, UpperBound) for value in intervals):
        return UpperBound(statistics.fmean(value.mean for value in intervals))
    return over_seeds(intervals) if len(intervals) > 1 else each_seed[0]


def _seeds_differ(run: Run, other: Run) -> bool:
    seeds = {each.provenance.get("seed", _config(each, "config.yaml").get("seed_everything")) for each in (run, other)}
    return len(seeds - {None}) == 2


def _differences(run: Run, other: Run) -> list[str]:
    """The settings in which they differ. A file counts if both have it, since a run from Python has no config."""
    found: list[str] = []
    for ours, theirs in zip(_settings(run), _settings(other), strict=True):
        if ours and theirs:
            first, second = dict(_flattened(ours)), dict(_flattened(theirs))
            found += [key for key in first | second if first.get(key) != second.get(key)]
    return list(dict.fromkeys(found)) or _rescored(run, other)


def _rescored(run: Run, other: Run) -> list[str]:
    """The rewards that gave other scores to the same responses of base.

    A digest of a function's source misses an edit to a helper or a data file, which these scores can still show.
    """
    names = [name for name, digest in run.provenance.get("digests", {}).items() if digest.endswith(SOURCE_ONLY)]
    if not names or not all(BASE in generated_methods(each.folder) for each in (run, other)):
        return []
    ours, theirs = (read_generations(each.folder, BASE) for each in (run, other))
    same = [id for id in ours.keys() & theirs.keys() if ours[id]["response"] == theirs[id]["response"]]

    def has_moved(name: str) -> bool:
        spread = statistics.pstdev(row[name] for row in ours.values())
        return statistics.fmean(abs(ours[id][name] - theirs[id][name]) for id in same) > _ROUNDING * spread + 1e-6

    return [f"the {name} of the same responses" for name in names if same and is_reward(name) and has_moved(name)]


def _settings(run: Run) -> list[dict[str, Any]]:
    methods = {}
    for method, settings in run.results.settings.items() if run.results else ():
        # What a fit or a calibration chose depends on the seed.
        chosen = ("strength", "rounds") if "steer" in method else ("strength",) if "kl" in settings else ()
        methods[method] = {key: value for key, value in settings.items() if key not in chosen}
        methods[method]["prompts"] = run.results and run.results.count(method)
    is_best = Path(run.provenance.get("checkpoint") or "").stem == "best"
    provenance = run.provenance and run.provenance | {"best or last checkpoint": is_best}
    judge = {"judge": run.judge.settings} if run.judge else {}
    return [_config(run, "config.yaml"), _config(run, "checkpoints/config.yaml"), provenance, methods, judge]


def _config(run: Run, name: str) -> dict[str, Any]:
    """The one that we wrote, which may lie beside the user's."""
    path = max(own_files(run.folder, name), key=lambda path: path.stat().st_mtime, default=run.folder / name)
    try:
        return dict(yaml.safe_load(path.read_bytes()) or {}) if path.is_file() else {}
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise SRSError(f"{path} is not a config: {error}") from error


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key not in _NO_DIFFERENCE:
            yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
