"""The rules behind the report's bold type and its warnings."""

from srs_lightning.results.names import BASE, ORDER_LOW, is_reward
from srs_lightning.results.schema import Grid, Judge, Metrics, Results, SteerFit, Training

_MORE_LOOPS = 0.05
_STOCK_OPENING, _FEWEST_FOR_OPENINGS = 0.25, 20
COLLAPSE_DROP = 0.2
COLLAPSE_RULE = f"mean reward is above base's and mean diversity is more than {COLLAPSE_DROP:.0%} below base's"


def collapsed(metrics: Metrics, base: Metrics) -> bool:
    """Whether reward rose as diversity collapsed. It goes by means, so that a small run is warned too."""
    return (
        all(name in side for name in ("reward", "diversity") for side in (metrics, base))
        and metrics["reward"].mean > base["reward"].mean
        and metrics["diversity"].mean < (1 - COLLAPSE_DROP) * base["diversity"].mean
    )


def clear_winner(methods: dict[str, Metrics], metric: str, bases: dict[str, str] | None = None) -> str | None:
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
    if collapsed(methods[best], methods.get((bases or {}).get(best, BASE), {})):
        return None
    return best if all(high < bounds[best][0] for method, (_, high) in bounds.items() if method != best) else None


def results_warnings(results: Results) -> list[str]:
    warnings = []
    for method, metrics in results.methods.items():
        base = results.base_metrics(method)
        if collapsed(metrics, base):
            warnings.append(_collapse_warning(method, metrics, base))
        if "loops" in metrics and "loops" in base:
            warnings += _loop_warnings(method, metrics["loops"].mean, base["loops"].mean)
        own, usual = (results.openings.get(name) for name in (method, results.base_of(method)))
        is_large = (results.counts[method] or 0) >= _FEWEST_FOR_OPENINGS
        if own and usual and is_large and own.share > usual.share + _STOCK_OPENING:
            warnings.append(
                f'{method}: {own.share:.0%} of responses open with "{own.commonest}", where base\'s commonest opening '
                f"has {usual.share:.0%}. A stock phrase can earn reward without a better answer."
            )
    return warnings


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
    """By how a head orders responses, which is what decoding needs, or by its fit if that was not measured."""
    orders, warnings = training.get("val/order", {}), []
    for head, curve in orders.items():
        epoch, best = max(curve, key=lambda point: point[1])
        if dict(training.get(ORDER_LOW, {}).get(head, [])).get(epoch, 0) <= 0.5:
            warnings.append(_chance_warning(f"Q head {head}", best))
    return warnings + [
        f"Q head {head} ends no better than a constant on validation (explained variance {curve[-1][1]:.2f})."
        for head, curve in training.get("val/explained_variance", {}).items()
        if curve[-1][1] <= 0 and head not in orders
    ]


def steer_warnings(fits: dict[str, SteerFit]) -> list[str]:
    warnings = []
    for name, fit in fits.items():
        subject, last = f"Steer head {name}", fit.rounds[-1] if fit.rounds else {}
        if "order" in last and last.get("order_low", 0) <= 0.5:
            warnings.append(_chance_warning(f"The critic of Steer head {name}", last["order"]))
        if (gain := fit.reward_gain) and not (gain.mean > 0 and gain.excludes(0)):
            warnings.append(f"{subject} does not clearly raise the reward: it changed it by {gain.mean:+.3g}.")
        if {"loops", "base_loops"} <= fit.figures.keys():
            warnings += _loop_warnings(subject, fit.figures["loops"], fit.figures["base_loops"])
        if fit.on_training_prompts:
            warnings.append(f"{subject} was measured on training prompts, since there are no validation prompts.")
    return warnings


def _chance_warning(subject: str, order: float) -> str:
    return (
        f"{subject} cannot be told from chance: it orders {order:.0%} of pairs of responses as the reward does, "
        "where a coin gets 50%. Give it more training prompts, or more validation prompts to tell."
    )


def _loop_warnings(subject: str, share: float, base: float) -> list[str]:
    if share <= base + _MORE_LOOPS + 1e-9:
        return []
    return [f"{subject}: {share:.0%} of responses loop, against {base:.0%} of base's. Lower its strength or kl."]


def _collapse_warning(subject: str, metrics: Metrics, base: Metrics) -> str:
    return (
        f"{subject}: reward rose by {metrics['reward'].mean - base['reward'].mean:.3g} as diversity collapsed from "
        f"{base['diversity'].mean:.2f} to {metrics['diversity'].mean:.2f}. "
        "Check for responses that repeat themselves or are very short."
    )
