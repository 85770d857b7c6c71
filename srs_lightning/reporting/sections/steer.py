"""The tables, the plot and the warnings of a Steer fit. A column that a file's version lacks drops out by itself."""

from srs_lightning.reporting.render.drawing import INK, LARGE, Plot, draw_band, new_panel, root_scale, styles_for
from srs_lightning.reporting.render.table import Column, Row, Table, Value
from srs_lightning.reporting.sections.columns import COUNT, VERSUS_BASE
from srs_lightning.reporting.sections.findings import chance_warning
from srs_lightning.results.changes import Changes, changes_from_means
from srs_lightning.results.intervals import Interval
from srs_lightning.results.schema import SteerFit, SteerFits, Trial

_HEAD = Column("head", "Head", label=True)
_KL = Column("kl", "KL a token", decimals=3)
_LOOPS = [Column("loops", "Loops", decimals=3), Column("base_loops", "Base's loops", decimals=3)]
_BROKEN = Column("broken_guards", "Guards broken")
_VALUES = {"reward": "the reward", "gradient": "the reward's gradient", "critic": "a critic"}


def heads_table(fits: SteerFits) -> Table:
    rows = []
    for name, fit in fits.heads.items():
        calls = fit.recipe.reward_calls if fit.recipe else fit.reward_calls
        own: dict[str, Value] = {"head": name, "strength": fit.strength, "reward_calls": calls}
        rows.append(Row(_values(fit.validation) | own | {"values": _VALUES.get(fit.values or "")}))
    columns = [_HEAD, COUNT, VERSUS_BASE, Column("strength", "Strength", decimals=2), _KL]
    columns += [Column("nll", "NLL", decimals=3), *_LOOPS]
    columns += [Column("values", "Token values from"), Column("reward_calls", "Reward calls")]
    return Table("Steer heads on validation", columns, rows)


def training_tables(fits: SteerFits) -> list[Table]:
    """How the heads were trained, and how their strengths were chosen and checked."""
    tables = [_rounds_table(fits)]
    for name, fit in fits.heads.items():
        tables += [_estimates_table(name, fit), strengths_table(name, fit), _long_table(name, fit)]
    return tables


def strengths_table(name: str, fit: SteerFit) -> Table:
    rows = []
    for point in fit.tried:
        values = dict(point) | {VERSUS_BASE.key: point.reward_gain, "status": "chosen" if point.chosen else ""}
        values[_BROKEN.key] = ", ".join(point.broken_guards) or "none"
        values["first_words"] = "left alone" if point.spares_preambles else None
        rows.append(Row(values, group=str(point.spares_preambles)))
    columns = [Column("strength", "Strength", label=True, decimals=2), _KL, VERSUS_BASE, _BROKEN]
    columns += [Column("status", "Status"), Column("first_words", "First words")]
    return Table(f"{name}: strengths tried", columns, rows)


def strengths_plot(fits: SteerFits) -> Plot:
    """For each head, the curve that its strength was chosen from."""
    panels, style = [], styles_for(["args"])["args"]
    for name, fit in fits.heads.items():
        spares = any(point.chosen and point.spares_preambles for point in fit.curve)
        if points := [point for point in fit.tried if point.spares_preambles == spares]:
            x_label = "KL from the base policy, in nats a token"
            panels.append(axes := new_panel("steer strengths", x_label, "Reward over base", title=name, size=LARGE))
            axes.axhline(0, color=INK, linewidth=0.8)
            filled, ringed = [not point.broken_guards for point in points], [point.chosen for point in points]
            draw_band(axes, [(point.kl, point.reward_gain) for point in points], style, 1, filled, ringed)
            root_scale(axes)
    return Plot(panels, large=True)


def warnings(fits: SteerFits, is_tested: bool = False) -> list[str]:
    """Validation has few prompts, so its doubt about a gain is left out beside the result of a test."""
    found = []
    for name, fit in fits.heads.items():
        subject, validation, last = f"Steer head {name}", fit.validation, fit.rounds[-1] if fit.rounds else None
        if validation.nothing_learned:
            found.append(f"{subject} learned nothing, and changes nothing: {validation.nothing_learned}.")
        if last and last.order is not None and (last.order_low or 0) <= 0.5:
            found.append(chance_warning(f"The critic of {subject}", last.order))
        if (gain := validation.reward_gain) and not (gain.is_gain or is_tested):
            change = gain.format(f"+{gain.form}")
            found.append(f"{subject} does not clearly raise the reward on the validation prompts: {change}.")
        found += [f"{subject}: {sentence}" for sentence in (validation.changes or _loops(validation)).warnings()]
        for decoding, trial in validation.long.items():
            if trial.broken_guards:
                responses = f"{decoding} responses of up to {trial.max_new_tokens} tokens"
                found.append(f"{subject} breaks these guards on {responses}: {', '.join(trial.broken_guards)}.")
        if validation.prompts == "training":
            found.append(f"{subject} was measured on training prompts, since there are no validation prompts.")
    return found


def _loops(trial: Trial) -> Changes:
    """The one check that the oldest files allow."""
    before, after = ({"loops": Interval(share or 0)} for share in (trial.base_loops, trial.loops))
    return Changes(trial.n or 0, changes_from_means(before, after, {}))


def _rounds_table(fits: SteerFits) -> Table:
    learned = "Learned is the share of the KL between the base policy and the target that training removed."
    order = "Pairs in order is the share of pairs of responses that a critic orders as the reward does. Chance is 0.5."
    columns = [
        _HEAD,
        Column("round", "Round", label=True),
        Column("responses", "Responses"),
        Column("sampled_reward", "Their reward", decimals=2),
        Column("learned", "Learned", decimals=2, note=learned),
        Column("learned_held_out", "On held-out prompts", decimals=2),
        Column("order_quarter", "Pairs in order at a quarter", decimals=2, note=order),
        Column("order_half", "At half", decimals=2),
        Column("order_whole", "At the end", decimals=2),
    ]
    rows = [Row(dict(one) | {"head": name}, group=name) for name, fit in fits.heads.items() for one in fit.rounds]
    return Table("Rounds", columns, rows)


def _long_table(name: str, fit: SteerFit) -> Table:
    rows = [Row(_values(trial) | {"decoding": decoding}) for decoding, trial in fit.validation.long.items()]
    columns = [Column("decoding", "Decoding", label=True), Column("max_new_tokens", "Tokens"), COUNT]
    return Table(f"{name}: on longer responses", [*columns, VERSUS_BASE, _KL, *_LOOPS, _BROKEN], rows)


def _estimates_table(name: str, fit: SteerFit) -> Table:
    """Only version 1 has these."""
    rho, shares = (fit.recipe.rho, fit.recipe.shares) if fit.recipe else ({}, {})
    rows = [Row({"estimate": each, "rho": rho[each], "share": shares.get(each)}) for each in rho]
    columns = [Column("estimate", "Estimate", label=True), Column("rho", "Correlation with the reward", decimals=2)]
    columns += [Column("share", "Weight in the head", decimals=2)]
    return Table(f"{name}: estimates of a token's value, on unseen prompts", columns, rows)


def _values(trial: Trial) -> dict[str, Value]:
    return dict(trial) | {VERSUS_BASE.key: trial.reward_gain, _BROKEN.key: ", ".join(trial.broken_guards) or "none"}
