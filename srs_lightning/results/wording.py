"""What steering changed, in sentences and in tables of text. The report, the terminal and the model card show them."""

from srs_lightning.results.changes import SHARES, Changes
from srs_lightning.results.intervals import Interval, UpperBound
from srs_lightning.results.names import title
from srs_lightning.results.text import escape_markdown, one_line

_MOVED = "{moved} from {before} to {after}"
# Each metric's heading, which is short enough for a table of 80 columns, and the clause that describes its change.
_WORDING = {
    "reward": ("Reward", f"the reward {_MOVED}"),
    "correct": ("Right answers", f"right answers {_MOVED}"),
    "relevance": ("Relevance", f"relevance to the prompt {_MOVED}"),
    "diversity": ("Diversity", f"diversity {_MOVED}"),
    "length": ("Length", f"length {_MOVED} tokens"),
    "nll": ("NLL", "the text became {less_or_more} fluent (NLL {before} to {after} a token)"),
    "opening": ("Same opening", '{after} of responses open with "{opening}", where the commonest opening had {before}'),
    "first_word": ("Same 1st word", f"responses with the commonest first word {_MOVED}"),
    "loops": ("Loops", f"responses that loop {_MOVED}"),
    "empty": ("Empty", f"empty responses {_MOVED}"),
    "echoes": ("Echoes", f"responses that only echo the prompt {_MOVED}"),
    "stalls": ("Stalls", f"responses that stop at a colon {_MOVED}"),
}
_FORMATS = dict.fromkeys(SHARES, ".0%") | dict.fromkeys(["relevance", "diversity", "nll", "kl"], ".2f")
_FORMATS["length"] = ".1f"
_PHRASES_IN_SUMMARY = 3
LEGEND = (
    "Brackets hold a 95% interval. Length is in tokens, a lower NLL a token is more fluent, and KL is in nats a "
    "response. The percentages are of responses: those with the commonest first three words or first word, and those "
    "that repeat themselves, are empty, only say the prompt again, or stop at a colon."
)


def change_warnings(changes: Changes) -> list[str]:
    """A sentence for each way in which the answers got worse."""
    if changes.is_all_empty:
        return ["Every response is now empty, so whatever reward was gained is worth nothing."]
    unsure = ", though there are too few prompts to be sure"
    return [_sentence(_clause(changes, name) + ("" if changes.is_clear(name) else unsure)) for name in changes.faults()]


def change_summary(changes: Changes) -> str:
    """A few sentences on what changed, and at what price."""
    faults = changes.faults()
    clauses = [_on_reward(changes), _on_phrases(changes)]
    if faults:
        verb = "got" if any(map(changes.is_clear, faults)) else "may have got"
        clauses.append(f"the answers {verb} worse: {'; '.join(_clause(changes, name) for name in faults)}")
    else:
        clauses.append("no check found that the answers got worse")
    others = [name for name in changes.figures if name not in (*faults, "reward", "kl", "first_word")]
    if moved := [_clause(changes, name) for name in others if changes.is_clear(name)]:
        clauses.append(f"besides, {'; '.join(moved)}")
    return " ".join(map(_sentence, filter(None, clauses)))


def change_tables(changes: Changes) -> list[list[list[str]]]:
    """The table of metrics, and that of phrases if any moved. Each is a row of headings, then rows of text."""
    metrics = [["Metric", "Before", "After", "Difference"]]
    for name, change in changes.figures.items():
        heading, spec = _WORDING[name][0] if name in _WORDING else one_line(title(name)), _format_spec(changes, name)
        gain = change.difference.format(f"+{spec}")
        metrics.append([heading, change.before.format(spec), change.after.format(spec), gain])
    phrases = [["Responses that contain", "Before", "After"]]
    phrases += [[one_line(phrase.text), f"{phrase.before:.0%}", f"{phrase.after:.0%}"] for phrase in changes.phrases]
    return [rows for rows in (metrics, phrases) if len(rows) > 1]


def changes_as_markdown(changes: Changes) -> str:
    """The summary, the warnings and the tables, with no heading. A response's words stay text."""
    blocks = [escape_markdown(change_summary(changes))]
    blocks += [f"**Warning:** {escape_markdown(warning)}" for warning in change_warnings(changes)]
    for rows in change_tables(changes):
        headings, *lines = (f"| {' | '.join([escape_markdown(first), *rest])} |" for first, *rest in rows)
        blocks.append("\n".join([headings, "|---|" + "--:|" * (len(rows[0]) - 1), *lines]))
    return "\n\n".join([*blocks, LEGEND]) + "\n"


def kl_in_words(kl: Interval) -> str:
    amount = f"{kl.mean:.2g}" if kl.mean < 10 else f"{kl.mean:,.0f}"
    return f"a KL of {'at most ' if isinstance(kl, UpperBound) else ''}{amount} nats a response"


def _on_reward(changes: Changes) -> str:
    prompts = f"on {changes.n:,} prompt{'s' * (changes.n != 1)}" if changes.n else "on these prompts"
    price = f", for {kl_in_words(changes.figures['kl'].after)}" if "kl" in changes.figures else ""
    if (reward := changes.figures.get("reward")) is None:
        return f"the responses were compared {prompts}{price}"
    unchanged = f"the reward did not clearly change from {reward.before.mean:{reward.difference.format_spec}}"
    clause = _clause(changes, "reward") if changes.is_clear("reward") else unchanged
    return f"{prompts} {clause} ({reward.difference.signed()}){price}"


def _on_phrases(changes: Changes) -> str:
    clauses = []
    for quantifier, has_risen in (("more", True), ("fewer", False)):
        quoted = [
            f'"{phrase.text}" ({phrase.before:.0%} to {phrase.after:.0%})'
            for phrase in changes.phrases
            if phrase.is_clear and (phrase.after > phrase.before) == has_risen
        ]
        if quoted:
            clauses.append(f"{quantifier} responses say {', '.join(quoted[:_PHRASES_IN_SUMMARY])}")
    return "; ".join(clauses)


def _clause(changes: Changes, name: str) -> str:
    change, spec = changes.figures[name], _format_spec(changes, name)
    template = _WORDING[name][1] if name in _WORDING else "the reward {scorer} " + _MOVED
    has_risen = change.difference.mean > 0
    return template.format(
        before=format(change.before.mean, spec),
        after=format(change.after.mean, spec),
        moved="rose" if has_risen else "fell",
        less_or_more="less" if has_risen else "more",
        opening=changes.openings[1],
        scorer=name.removeprefix("reward_"),
    )


def _format_spec(changes: Changes, name: str) -> str:
    return _FORMATS.get(name, changes.figures[name].difference.format_spec)


def _sentence(clause: str) -> str:
    return one_line(f"{clause[0].upper()}{clause[1:]}.")
