"""The report's warnings."""

from srs_lightning.results.names import ORDER_LOW
from srs_lightning.results.schema import Results, SteerFits, Sweep, TrainingCurves, Verdicts
from srs_lightning.results.wording import change_warnings


def results_warnings(results: Results) -> list[str]:
    warnings = {method: change_warnings(changes) for method, changes in results.all_changes.items()}
    return [f"{method}: {' '.join(sentences)}" for method, sentences in warnings.items() if sentences]


def sweep_warnings(sweep: Sweep) -> list[str]:
    warnings = [
        f"{method}: no point of the sweep meets the constraints."
        for method in sweep.methods
        if not any(point.eligible for point in sweep.points if point.method == method)
    ]
    return warnings + [
        f"{point.method}, at the sweep's chosen point: the answers got worse, by these checks: {', '.join(faults)}."
        for point in sweep.points
        if point.chosen and (faults := sweep.faults(point))
    ]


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
    """Warn of a Q head that orders pairs at chance or, where that was not measured, that explains no variance."""
    orders, warnings = training.get("val/order", {}), []
    for head, curve in orders.items():
        epoch, best = max(curve, key=lambda point: point[1])
        lower_bounds = dict(training.get(ORDER_LOW, {}).get(head, []))  # by epoch
        if lower_bounds.get(epoch, 0) <= 0.5:
            warnings.append(_chance_warning(f"Q head {head}", best))
    return warnings + [
        f"Q head {head} ends no better than a constant on validation (explained variance {curve[-1][1]:.2f})."
        for head, curve in training.get("val/explained_variance", {}).items()
        if curve[-1][1] <= 0 and head not in orders
    ]


def steer_warnings(fits: SteerFits, is_tested: bool = False) -> list[str]:
    """Validation has few prompts, so its doubt about a gain is left out beside the result of a test."""
    warnings = []
    for name, fit in fits.heads.items():
        subject, validation = f"Steer head {name}", fit.validation
        if validation.nothing_learned:
            warnings.append(f"{subject} learned nothing, and changes nothing: {validation.nothing_learned}.")
        for last in fit.rounds[-1:]:
            if last.order is not None and (last.order_low or 0) <= 0.5:
                warnings.append(_chance_warning(f"The critic of {subject}", last.order))
        if (gain := validation.reward_gain) and not (gain.is_gain or is_tested):
            warnings.append(f"{subject} does not clearly raise the reward on the validation prompts: {gain.signed()}.")
        if validation.changes:
            warnings += [f"{subject}: {sentence}" for sentence in change_warnings(validation.changes)]
        for decoding, trial in validation.long.items():
            if trial.broken_guards:
                responses = f"{decoding} responses of up to {trial.max_new_tokens} tokens"
                warnings.append(f"{subject} breaks these guards on {responses}: {', '.join(trial.broken_guards)}.")
        if validation.prompts == "training":
            warnings.append(f"{subject} was measured on training prompts, since there are no validation prompts.")
    return warnings


def _chance_warning(subject: str, order: float) -> str:
    return (
        f"{subject} cannot be told from chance: it orders {order:.0%} of pairs of responses as the reward does, "
        "where a coin gets 50%. Give it more training prompts, or more validation prompts to tell."
    )
