"""Finding the runs that differ only in their seed, and making one table of theirs."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import yaml

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render.table import Column, Row, Table, Value
from srs_lightning.results.intervals import Interval, UpperBound, over_seeds
from srs_lightning.results.names import BASE, SOURCE_ONLY, is_reward
from srs_lightning.results.own_files import own_files
from srs_lightning.results.run_folder import Run, generated_methods, read_generations
from srs_lightning.results.schema import Results

# These keys hold the seed itself, or only say where or when a run was made.
_IGNORED_KEYS = {"seed", "seed_everything", "created", "libraries", "template_date"}
_IGNORED_KEYS |= {"out", "ckpt_path", "checkpoint", "cache", "store", "logger", "default_root_dir"}
_ROUNDING = 0.05  # in half precision, another batch can move scores by this share of their standard deviation
_NOTE = (
    "Each number is a mean over seeds, and ± is the standard deviation between them. "
    "An interval covers both the choice of prompts and the seed."
)


def group_by_seed(runs: Sequence[Run]) -> tuple[list[list[Run]], list[str]]:
    """The runs in groups whose members have different seeds and otherwise the same settings.

    If seeds differ and yet no runs could be grouped, a note comes with them that names what else differs.
    """
    groups: list[list[Run]] = []
    mismatches: list[list[str]] = []  # for each pair with different seeds, the settings that keep it apart

    def matches(run: Run, other: Run) -> bool:
        if len({_seed(run), _seed(other)} - {None}) < 2:
            return False
        mismatches.append(_differences(run, other))
        return not mismatches[-1]

    for run in runs:
        if group := next((group for group in groups if all(matches(run, other) for other in group)), None):
            group.append(run)
        else:
            groups.append([run])
    if not mismatches or len(groups) < len(runs):
        return groups, []
    keys = ", ".join(min(mismatches, key=len)[:5])
    return groups, [f"The runs are not averaged over their seeds, since they also differ in {keys}."]


def pooled(tables: Sequence[Table]) -> Table:
    """One table from that of each seed. Rows with the same labels become one, which has the faults of them all."""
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


def _pooled_value(by_seed: Sequence[Value]) -> Value:
    """A number that some seed lacks is left out, since a mean of fewer seeds would pass for one of all."""
    if texts := [value for value in by_seed if isinstance(value, str)]:
        return "; ".join(dict.fromkeys(filter(None, texts)))
    if None in by_seed:
        return None
    if isinstance(by_seed[0], int) and len(set(by_seed)) == 1:
        return by_seed[0]
    intervals = [value if isinstance(value, Interval) else Interval(cast(float, value)) for value in by_seed]
    if any(isinstance(value, UpperBound) for value in intervals):
        return UpperBound(statistics.fmean(value.mean for value in intervals))
    return over_seeds(intervals) if len(intervals) > 1 else by_seed[0]


def _seed(run: Run) -> int | None:
    return run.provenance["seed"] if "seed" in run.provenance else _config(run, "config.yaml").get("seed_everything")


def _differences(run: Run, other: Run) -> list[str]:
    """The settings in which they differ. A file counts only if both have it, since a run from Python has no config."""
    keys: list[str] = []
    for ours, theirs in zip(_settings(run), _settings(other), strict=True):
        if ours and theirs:
            first, second = dict(_flattened(ours)), dict(_flattened(theirs))
            keys += [key for key in first | second if first.get(key) != second.get(key)]
    return list(dict.fromkeys(keys)) or _rescored(run, other)


def _rescored(run: Run, other: Run) -> list[str]:
    """The rewards that gave other scores to the same responses of base.

    A digest of a function's source misses an edit to a helper or a data file, which these scores can still show.
    """
    names = [name for name, digest in run.provenance.get("digests", {}).items() if digest.endswith(SOURCE_ONLY)]
    folders = run.folder, other.folder
    if not names or not all(BASE in generated_methods(folder) for folder in folders):
        return []
    ours, theirs = (read_generations(folder, BASE) for folder in folders)
    same = [id for id in ours.keys() & theirs.keys() if ours[id]["response"] == theirs[id]["response"]]

    def has_moved(name: str) -> bool:
        spread = statistics.pstdev(row[name] for row in ours.values())
        return statistics.fmean(abs(ours[id][name] - theirs[id][name]) for id in same) > _ROUNDING * spread + 1e-6

    return [f"the {name} of the same responses" for name in names if same and is_reward(name) and has_moved(name)]


def _settings(run: Run) -> list[dict[str, Any]]:
    """What each of the run's files says of its settings. It is empty for a file that the run lacks."""
    methods = {}
    results = run.results or Results()
    for method, settings in results.settings.items():
        methods[method] = settings | {"prompts": results.count(method)}
        if "steer" in method or "kl" in settings:  # what a fit or a calibration chose depends on the seed
            methods[method] |= {"strength": None, "rounds": None}
    is_best = Path(run.provenance.get("checkpoint") or "").stem == "best"
    provenance = run.provenance and run.provenance | {"best or last checkpoint": is_best}
    judge = {"judge": run.judge.settings} if run.judge else {}
    return [_config(run, "config.yaml"), _config(run, "checkpoints/config.yaml"), provenance, methods, judge]


def _config(run: Run, name: str) -> dict[str, Any]:
    """The config that we wrote, which may lie beside the user's own."""
    path = max(own_files(run.folder, name), key=lambda path: path.stat().st_mtime, default=run.folder / name)
    try:
        return dict(yaml.safe_load(path.read_bytes()) or {}) if path.is_file() else {}
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise SRSError(f"{path} is not a config: {error}") from error


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key not in _IGNORED_KEYS:
            yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
