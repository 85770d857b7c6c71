"""The tables and the plot of a Steer fit. A column that a file's version lacks has no values, and so is left out."""

from srs_lightning.reporting.render.drawing import INK, LARGE, Plot, draw_band, new_panel, root_scale, styles_for
from srs_lightning.reporting.render.table import Column, Row, Table, Value
from srs_lightning.reporting.sections.columns import COUNT, VERSUS_BASE
from srs_lightning.results.schema import SteerFit, SteerFits, StrengthPoint, Trial

_HEAD = Column("head", "Head", label=True)
_KL = Column("kl", "KL a token", decimals=3)
_LOOPS = [Column("loops", "Loops", decimals=3), Column("base_loops", "Base's loops", decimals=3)]
_BROKEN = Column("broken_guards", "Guards broken")
_VALUE_SOURCES = {"reward": "the reward", "gradient": "the reward's gradient", "critic": "a critic"}


def heads_table(fits: SteerFits) -> Table:
    rows = []
    for name, fit in fits.heads.items():
        calls = fit.recipe.reward_calls if fit.recipe else fit.reward_calls
        values = _trial_values(fit.validation) | {"head": name, "strength": fit.strength, "reward_calls": calls}
        rows.append(Row(values | {"values": _VALUE_SOURCES.get(fit.values or "")}))
    columns = [_HEAD, COUNT, VERSUS_BASE, Column("strength", "Strength", decimals=2), _KL]
    columns += [Column("nll", "NLL", decimals=3), *_LOOPS]
    columns += [Column("values", "Token values from"), Column("reward_calls", "Reward calls")]
    return Table("Steer heads on validation", columns, rows)


def training_tables(fits: SteerFits) -> list[Table]:
    """How the heads were trained, and how their strengths were chosen and checked."""
    tables = [_rounds_table(fits)]
    for name, fit in fits.heads.items():
        tables += [_estimates_table(name, fit), _strengths_table(name, fit), _long_table(name, fit)]
    return tables


def _strengths_table(name: str, fit: SteerFit) -> Table:
    rows = []
    for point in fit.tried:
        values = _trial_values(point) | {"status": "chosen" if point.chosen else ""}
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


def _rounds_table(fits: SteerFits) -> Table:
    learned = "Learned is the share of the target's gain in value over the base policy that the head wins."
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
    rows = [Row(dict(round) | {"head": name}, group=name) for name, fit in fits.heads.items() for round in fit.rounds]
    return Table("Rounds", columns, rows)


def _long_table(name: str, fit: SteerFit) -> Table:
    rows = [Row(_trial_values(trial) | {"decoding": decoding}) for decoding, trial in fit.validation.long.items()]
    columns = [Column("decoding", "Decoding", label=True), Column("max_new_tokens", "Tokens"), COUNT]
    return Table(f"{name}: on longer responses", [*columns, VERSUS_BASE, _KL, *_LOOPS, _BROKEN], rows)


def _estimates_table(name: str, fit: SteerFit) -> Table:
    """Only a file of version 1 has these estimates."""
    rho, shares = (fit.recipe.rho, fit.recipe.shares) if fit.recipe else ({}, {})
    rows = [Row({"estimate": estimate, "rho": rho[estimate], "share": shares.get(estimate)}) for estimate in rho]
    columns = [Column("estimate", "Estimate", label=True), Column("rho", "Correlation with the reward", decimals=2)]
    columns += [Column("share", "Weight in the head", decimals=2)]
    return Table(f"{name}: estimates of a token's value, on unseen prompts", columns, rows)


def _trial_values(trial: Trial | StrengthPoint) -> dict[str, Value]:
    return dict(trial) | {VERSUS_BASE.key: trial.reward_gain, _BROKEN.key: ", ".join(trial.broken_guards) or "none"}
