"""The tables of a frontier."""

from collections.abc import Sequence

from srs_lightning.reporting.render.table import METHOD, Column, Row, Table, Value
from srs_lightning.reporting.sections.advice import place_in_words
from srs_lightning.reporting.sections.columns import COSTS, VERSUS_BASE, VERSUS_UNSHAPED, metric_columns
from srs_lightning.results.schema import ConditionCurves, Curve, CurvePoint, mark_kl_bound

_CASE = Column("case", "Guide", label=True)
_PLACE = Column("place", "At", label=True)
_MATCH = Column("match", "Matches Best-of-N at")
_FAULTS = Column("faults", "Failed checks")
_OWN_BASE = "Each point is set against the base that decodes as it does."
_ESTIMATES = "Best-of-N's costs are estimates below its largest N."


def points_table(cases: Sequence[ConditionCurves]) -> Table:
    points = [(case, curve, point) for case in cases for curve in case.ordered for point in curve.points]
    rows = [_row(case, curve, point, group=f"{case.name} {curve.method}") for case, curve, point in points]
    metrics = metric_columns(point.metrics for *_, point in points)
    extras = [Column("openings_alike", "Openings alike", decimals=3), Column("strength", "Strength"), *COSTS]
    columns = [*_case_column(cases), METHOD, _PLACE, VERSUS_BASE, _MATCH, *metrics, *extras, _FAULTS]
    return Table("Frontier", columns, rows, [_OWN_BASE, _ESTIMATES])


def highest_points_table(cases: Sequence[ConditionCurves]) -> Table:
    rows = [
        _row(case, curve, max(curve.points, key=lambda point: point.metrics["reward"].mean), group=case.name)
        for case in cases
        for curve in case.ordered
    ]
    metrics = [Column("kl", "KL", decimals=2), Column("loops", "Loops", decimals=3)]
    columns = [*_case_column(cases), METHOD, _PLACE, VERSUS_BASE, _MATCH, *metrics, _FAULTS]
    return Table("Each method's highest point", columns, rows, [_OWN_BASE])


def matched_table(cases: Sequence[ConditionCurves]) -> Table:
    rows = []
    comparisons = [(case, matched) for case in cases for matched in case.matched if matched.overall]
    for case, matched in comparisons:
        values: dict[str, Value] = {
            "case": case.name,
            "method": matched.method,
            VERSUS_UNSHAPED.key: matched.overall["reward"],
            "kl": _range([point.kl for point in matched.points], ".2f"),
            "seeds": _range(matched.by_seed, "+.2f") if len(matched.by_seed) > 1 else None,
        }
        rows.append(Row(values, group=f"{case.name} {matched.baseline}"))
    columns = [*_case_column(cases), METHOD, VERSUS_UNSHAPED, Column("kl", "Over KL"), Column("seeds", "Over seeds")]
    note = "The mean of the paired differences at each KL, in nats a response, that both curves reach."
    return Table("Shapers at matched KL", columns, rows, [note])


def _row(case: ConditionCurves, curve: Curve, point: CurvePoint, group: str) -> Row:
    strength = point.settings[0].get("strength")
    values: dict[str, Value] = {
        "case": case.name,
        "method": curve.method,
        "place": place_in_words(point.place),
        VERSUS_BASE.key: point.gain.get("reward"),
        "strength": None if strength is None else float(f"{strength:.3g}"),
        "faults": ", ".join(point.faults) or None,
        "openings_alike": point.openings_alike,
        **point.cost,
        **mark_kl_bound(point.metrics, curve.kl_is_bound and point.place != {"samples": 1}),
    }
    for best_of in case.curves:
        if best_of.method == "best-of-n" and best_of is not curve and point.matching_n:
            values[_MATCH.key] = point.matching_n.format(int(best_of.points[-1].place["samples"]))
    return Row(values, group=group, faults=point.faults)


def _case_column(cases: Sequence[ConditionCurves]) -> list[Column]:
    return [_CASE] if len(cases) > 1 else []


def _range(values: Sequence[float], spec: str) -> str:
    return " to ".join(dict.fromkeys([format(min(values), spec), format(max(values), spec)]))
