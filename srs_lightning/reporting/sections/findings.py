"""The rules behind the report's bold type and its warnings."""

from srs_lightning.results.changes import COLLAPSE_DROP
from srs_lightning.results.names import ORDER_LOW, is_reward, split_method
from srs_lightning.results.schema import Metrics, Results, SteerFits, Sweep, TrainingCurves, Verdicts

_MORE_LOOPS = 0.05
COLLAPSE_RULE = f"mean reward is above base's and mean diversity is more than {COLLAPSE_DROP:.0%} below base's"


def collapsed(metrics: Metrics, base: Metrics) -> bool:
    """Whether reward rose as diversity collapsed. It goes by means, so that a small run is warned too."""
    return (
        all(name in side for name in ("reward", "diversity") for side in (metrics, base))
        and metrics["reward"].mean > base["reward"].mean
        and metrics["diversity"].mean < (1 - COLLAPSE_DROP) * base["diversity"].mean
    )


def faults(results: Results, method: str) -> list[str]:
    return changes.faults() if (changes := results.all_changes.get(method)) else []


def is_worse(results: Results, method: str) -> bool:
    return bool(faults(results, method)) or collapsed(results.metrics[method], results.base_metrics(method))


def featured_methods(results: Results) -> list[str]:
    """The methods that a report opens with: Steer, the best by reward, and the best whose answers got no worse."""
    rewards = {
        name: one.figures["reward"].after.mean for name, one in results.all_changes.items() if "reward" in one.figures
    }
    ranked = sorted(rewards, key=lambda name: -rewards[name])
    steered = [name for name in results.all_changes if split_method(name)[1] == "steer"]
    return list(
        dict.fromkeys([*steered[:1], *ranked[:1], *[name for name in ranked if not is_worse(results, name)][:1]])
    )


def clear_winner(results: Results, metric: str) -> str | None:
    """The method whose interval lies wholly above every other's, on a metric where more is better.

    A method whose answers got worse wins nothing.
    """
    if not (is_reward(metric) or metric in ("correct", "diversity", "coherence")):
        return None
    intervals = {method: metrics[metric] for method, metrics in results.metrics.items() if metric in metrics}
    bounds = {method: interval.bounds for method, interval in intervals.items() if interval.bounds}
    if len(bounds) < max(2, len(intervals)):
        return None
    best = max(bounds, key=lambda method: bounds[method][0])
    if is_worse(results, best):
        return None
    return best if all(high < bounds[best][0] for method, (_, high) in bounds.items() if method != best) else None


def results_warnings(results: Results) -> list[str]:
    warnings = []
    for method, changes in results.all_changes.items():
        if collapsed(metrics := results.metrics[method], base := results.base_metrics(method)):
            warnings.append(_collapse_warning(method, metrics, base))
        if sentences := changes.warnings():
            warnings.append(f"{method}: {' '.join(sentences)}")
    return warnings


def sweep_warnings(sweep: Sweep) -> list[str]:
    warnings = [
        f"{method}: no point of the sweep meets the constraints."
        for method in sweep.methods
        if not any(point.eligible for point in sweep.points if point.method == method)
    ]
    for point in (point for point in sweep.points if point.chosen):
        subject = f"{point.method}, at the sweep's chosen point"
        if collapsed(point.metrics, sweep.base):
            warnings.append(_collapse_warning(subject, point.metrics, sweep.base))
        if point.faults:
            warnings.append(f"{subject}: the answers got worse, by these checks: {', '.join(point.faults)}.")
    return warnings


def judge_warnings(judge: Verdicts) -> list[str]:
    warnings = []
    for comparison in judge.ordered:
        pair = f"{comparison.method} against {comparison.opponent}"
        if failures := comparison.failures:
            causes = ", ".join(f"{cause}: {count}" for cause, count in comparison.failure_causes.items())
            verdicts = "1 failed verdict is" if failures == 1 else f"{failures} failed verdicts are"
            warnings.append(f"{pair}: {verdicts} left out" + (f" ({causes})." if causes else "."))
        bias = comparison.position_bias
        if bias and bias.excludes(0.5):
            warnings.append(f"{pair}: the judge favours the response shown {'first' if bias.mean > 0.5 else 'second'}.")
    return warnings


def training_warnings(training: TrainingCurves) -> list[str]:
    """Warn of a Q head whose pairwise accuracy is at chance or, without that figure, that explains no variance."""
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


def steer_warnings(fits: SteerFits) -> list[str]:
    warnings = []
    for name, fit in fits.heads.items():
        subject, found, last = f"Steer head {name}", fit.validation, fit.rounds[-1] if fit.rounds else None
        if found.nothing_learned:
            warnings.append(f"{subject} learned nothing, and changes nothing: {found.nothing_learned}.")
        if last and last.order is not None and (last.order_low or 0) <= 0.5:
            warnings.append(_chance_warning(f"The critic of Steer head {name}", last.order))
        if (gain := found.reward_gain) and not (gain.mean > 0 and gain.excludes(0)):
            warnings.append(f"{subject} does not clearly raise the reward: it changed it by {gain.mean:+.3g}.")
        if found.changes:
            warnings += [f"{subject}: {sentence}" for sentence in found.changes.warnings()]
        elif (loops := found.loops or 0) > (usual := found.base_loops or 0) + _MORE_LOOPS + 1e-9:
            warnings.append(f"{subject}: {loops:.0%} of responses loop, against {usual:.0%} of base's.")
        if found.prompts == "training":
            warnings.append(f"{subject} was measured on training prompts, since there are no validation prompts.")
    return warnings


def _chance_warning(subject: str, order: float) -> str:
    return (
        f"{subject} cannot be told from chance: it orders {order:.0%} of pairs of responses as the reward does, "
        "where a coin gets 50%. Give it more training prompts, or more validation prompts to tell."
    )


def _collapse_warning(subject: str, metrics: Metrics, base: Metrics) -> str:
    return (
        f"{subject}: reward rose by {metrics['reward'].mean - base['reward'].mean:.3g} as diversity collapsed from "
        f"{base['diversity'].mean:.2f} to {metrics['diversity'].mean:.2f}. "
        "Check for responses that repeat themselves or are very short."
    )
