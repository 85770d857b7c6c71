"""The one table that the demo ends on, and what it says of shaping."""

from collections.abc import Mapping

from srs_lightning.demo.equal_kl import TOLERANCE
from srs_lightning.reporting.render.table import METHOD, Column, Row, Table, Value
from srs_lightning.results.names import BASE, unshaped
from srs_lightning.results.schema import Results

_COLUMNS = [
    Column("guide", "Guide", label=True),
    METHOD,
    Column("gain", "Reward over base", difference=True, decimals=2),
    Column("diversity", "Diversity", decimals=2),
    Column("coherence", "Coherence", decimals=2),
    Column("kl", "KL", decimals=2),
    Column("cost", "Cost", decimals=1),
]


def summary_table(runs: Mapping[str, Results]) -> Table:
    """`runs` are keyed by the kind of reward that guided them. They share their base, which is shown once."""
    first = next(iter(runs.values()))
    rows = [_row("", first, BASE)]
    rows += [_row(guide, run, method) for guide, run in runs.items() for method in run.metrics if method in run.base_of]
    notes = ["KL is in nats a token, and cost is decoding time as a multiple of base's."]
    if sampling := [method for method, base in first.base_of.items() if base != BASE]:
        notes.append(f"Decoding is greedy, but {sampling[0]} samples, and is set against one sample.")
    return Table(f"{first.count(BASE)} unseen prompts", _COLUMNS, rows, notes)


def shaping_verdicts(runs: Mapping[str, Results]) -> list[str]:
    """For each shaped method, its paired difference in the true reward from the unshaped one."""
    lines = []
    for guide, run in runs.items():
        for method in run.metrics:
            if (plain := unshaped(method)) and (gap := run.difference(method, plain).get("reward")):
                verdict = "no clear difference" if not gap.excludes(0) else "better" if gap.mean > 0 else "worse"
                if abs(_kl(run, method) - _kl(run, plain)) > TOLERANCE * _kl(run, plain):
                    verdict += ", but their KL could not be matched"
                bounds = " [{:+.2f}, {:+.2f}]".format(*gap.bounds) if gap.bounds else ""
                lines.append(f"{guide:<8}  {method:<9}  {gap.mean:+.2f}{bounds}  {verdict}")
    return lines


def _row(guide: str, run: Results, method: str) -> Row:
    metrics = run.metrics[method]
    means = {name: metrics[name].mean for name in ("diversity", "coherence")}
    means |= {"kl": _kl(run, method), "cost": run.cost[method]["relative_seconds"]}
    values: dict[str, Value] = {"guide": guide, "method": method, "gain": run.from_base(method).get("reward")}
    return Row(values | means, faults=run.faults(method))


def _kl(run: Results, method: str) -> float:
    return run.metrics[method]["kl"].mean / run.metrics[method]["length"].mean
