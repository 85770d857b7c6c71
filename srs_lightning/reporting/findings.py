"""The rules behind the report's bold type and its warnings."""

from srs_lightning.reporting.names import BASE, is_reward
from srs_lightning.reporting.run import Grid, Judge, Metrics, Results, Training

COLLAPSE_DROP = 0.2
COLLAPSE_RULE = f"mean reward is above base's and mean diversity is more than {COLLAPSE_DROP:.0%} below base's"


def collapsed(metrics: Metrics, base: Metrics) -> bool:
    """Whether reward rose as diversity collapsed. It goes by means, so that a small run is warned too."""
    return (
        all(name in side for name in ("reward", "diversity") for side in (metrics, base))
        and metrics["reward"].mean > base["reward"].mean
        and metrics["diversity"].mean < (1 - COLLAPSE_DROP) * base["diversity"].mean
    )


def clear_winner(methods: dict[str, Metrics], metric: str) -> str | None:
    """The method whose interval lies wholly above every other's, on a metric where more is better.

    A method whose diversity collapsed wins nothing.
    """
    if not (is_reward(metric) or metric in ("diversity", "coherence")):
        return None
    intervals = {method: metrics[metric] for method, metrics in methods.items() if metric in metrics}
    bounds = {method: interval.bounds for method, interval in intervals.items() if interval.bounds}
    if len(bounds) < max(2, len(intervals)):
        return None
    best = max(bounds, key=lambda method: bounds[method][0])
    if collapsed(methods[best], methods.get(BASE, {})):
        return None
    return best if all(high < bounds[best][0] for method, (_, high) in bounds.items() if method != best) else None


def results_warnings(results: Results) -> list[str]:
    base = results.methods.get(BASE, {})
    return [
        _collapse_warning(method, metrics, base)
        for method, metrics in results.methods.items()
        if collapsed(metrics, base)
    ]


def sweep_warnings(sweep: Grid) -> list[str]:
    unmet = [
        f"{method}: no point of the sweep meets the constraints."
        for method in dict.fromkeys(point.name for point in sweep.points)
        if not any(point.eligible for point in sweep.points if point.name == method)
    ]
    return unmet + [
        _collapse_warning(f"{point.name}, at the sweep's chosen point", point.metrics, sweep.base)
        for point in sweep.points
        if point.chosen and collapsed(point.metrics, sweep.base)
    ]


def judge_warnings(judge: Judge) -> list[str]:
    warnings = []
    for comparison in judge.comparisons:
        pair = f"{comparison.method} against {comparison.opponent}"
        if failures := comparison.counts["failures"]:
            causes = ", ".join(f"{cause}: {count}" for cause, count in comparison.failure_causes.items())
            verdicts = "1 failed verdict is" if failures == 1 else f"{failures} failed verdicts are"
            warnings.append(f"{pair}: {verdicts} left out" + (f" ({causes})." if causes else "."))
        bias = comparison.rates.get("position_bias")
        if bias and bias.excludes(0.5):
            warnings.append(f"{pair}: the judge favours the response shown {'first' if bias.mean > 0.5 else 'second'}.")
    return warnings


def training_warnings(training: Training) -> list[str]:
    return [
        f"Q head {head} ends no better than a constant on validation (explained variance {curve[-1][1]:.2f})."
        for head, curve in training.get("val/explained_variance", {}).items()
        if curve[-1][1] <= 0
    ]


def _collapse_warning(subject: str, metrics: Metrics, base: Metrics) -> str:
    return (
        f"{subject}: reward rose by {metrics['reward'].mean - base['reward'].mean:.3g} as diversity collapsed from "
        f"{base['diversity'].mean:.2f} to {metrics['diversity'].mean:.2f}. "
        "Check for responses that repeat themselves or are very short."
    )
