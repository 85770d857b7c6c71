"""What steering changed besides the reward: paired metrics before and after, in numbers and in plain words."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from srs_lightning.errors import SRSError
from srs_lightning.results.intervals import (
    Interval,
    UpperBound,
    mean_interval,
    paired_proportion_interval,
    proportion_interval,
)
from srs_lightning.results.names import is_reward, title
from srs_lightning.results.phrases import Phrase, moved_phrases
from srs_lightning.results.text import escape_markdown, one_line
from srs_lightning.results.words import announces, echoes, is_empty, opening, words

Row = Mapping[str, Any]


class _Check(NamedTuple):
    """One metric, and how far it may move for the worse.

    Attributes:
        form: The format of its numbers.
        sentence: What the report says of a change.
        worse: The sign of a change for the worse.
        tolerance: Beyond this, the report warns.
        strict: Beyond this, Steer's `guard` breaks. It is at most the tolerance, so a fitted head gets no warning.
        is_relative: Whether the two limits are shares of the value before.
    """

    title: str
    form: str
    sentence: str
    worse: int = 0
    tolerance: float | None = None
    strict: float | None = None
    guard: str | None = None
    is_relative: bool = False


_SHARE = ".0%"
_MOVED = "{moved} from {before} to {after}"
_FLUENCY = "the text became {fluent} fluent (NLL {before} to {after} a token)"
_OPEN_ALIKE = '{after} of responses open with "{opening}", where the commonest opening had {before}'
_FIRST_WORD = f"responses with the commonest first word {_MOVED}"
_CHECKS = {  # with titles so short that their table fits 80 columns
    "correct": _Check("Right answers", _SHARE, f"right answers {_MOVED}", -1, 0.05),
    "relevance": _Check("Relevance", ".2f", f"relevance to the prompt {_MOVED}", -1, 0.1, 0.08, "relevance", True),
    "diversity": _Check("Diversity", ".2f", f"diversity {_MOVED}", -1, 0.2, is_relative=True),
    "length": _Check("Length", ".1f", f"length {_MOVED} tokens", -1, 0.15, 0.1, "length", True),
    "nll": _Check("NLL", ".2f", _FLUENCY, 1, 0.4, 0.25, "fluency"),
    "opening": _Check("Same opening", _SHARE, _OPEN_ALIKE, 1, 0.15, 0.12, "openings"),
    "first_word": _Check("Same 1st word", _SHARE, _FIRST_WORD, 1, None, 0.25, "openings"),
    "loops": _Check("Loops", _SHARE, f"responses that loop {_MOVED}", 1, 0.03, 0.03, "loops"),
    "empty": _Check("Empty", _SHARE, f"empty responses {_MOVED}", 1, 0.03, 0.02, "empty"),
    "echoes": _Check("Echoes", _SHARE, f"responses that only echo the prompt {_MOVED}", 1, 0.05, 0.05, "relevance"),
    "stalls": _Check("Stalls", _SHARE, f"responses that stop at a colon {_MOVED}", 1, 0.05, 0.05, "empty"),
    "kl": _Check("KL", ".2f", ""),
}
GUARDS = tuple(dict.fromkeys(check.guard for check in _CHECKS.values() if check.guard))
_LONGER = 3  # before the report warns, a response may grow by this many times what it may shrink
_SCORER_SHIFT = 0.2  # a guarded scorer may move by this share of its standard deviation among the prompts
LEGEND = (
    "Brackets hold a 95% interval. Length is in tokens, a lower NLL a token is more fluent, and KL is in nats a "
    "response. The percentages are of responses: those with the commonest first three words or first word, and those "
    "that repeat themselves, are empty, only say the prompt again, or stop at a colon."
)
_PHRASES_IN_SUMMARY = 3


@dataclass(frozen=True)
class Change:
    """One metric on the same prompts before and after, and the paired difference."""

    before: Interval
    after: Interval
    difference: Interval

    def unit(self, name: str) -> float:
        """What the check's limits are multiples of. It has a floor, since a share of a value near 0 is only noise."""
        return max(abs(self.before.mean), 0.3) if _CHECKS[name].is_relative else 1.0


@dataclass(frozen=True)
class Changes:
    """What `compare` found.

    Attributes:
        n: The number of prompts.
        figures: The rewards, and the metric of each check that the rows allowed.
        openings: The commonest opening before, and after.
        phrases: The words and phrases whose frequency moved most.
        reward_is_about_length: If so, a change in length is no fault.
    """

    n: int
    figures: dict[str, Change]
    openings: tuple[str, str] = ("", "")
    phrases: list[Phrase] = field(default_factory=list)
    reward_is_about_length: bool = False

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON values, which `from_dict` reads back."""
        return asdict(self) | {"openings": list(self.openings)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Changes":
        try:
            return TypeAdapter(cls).validate_python(content)
        except ValidationError as error:
            first = error.errors()[0]
            raise SRSError(f"the record of changes is damaged at {first['loc']}: {first['msg']}") from error

    def faults(self) -> list[str]:
        """The checks that clearly fail, of which the report warns.

        A check fails if its metric moved for the worse by more than the tolerance and the interval excludes zero. It
        also fails if the metric moved by twice the tolerance, so that a small run is warned too.
        """

        def fails(name: str, tolerance: float) -> bool:
            change = self.figures[name]
            margin = tolerance * (1 if change.difference.excludes(0) else 2)
            return self._harm(name, _LONGER) > margin * change.unit(name) + 1e-9 or self._is_all_empty(name)

        measured = {name: check.tolerance for name, check in _CHECKS.items() if name in self.figures}
        return [name for name, tolerance in measured.items() if tolerance is not None and fails(name, tolerance)]

    def broken_guards(self, guards: Iterable[str] = GUARDS, standard_errors: float = 1) -> list[str]:
        """Those of Steer's guards that fail the strict test, by which `fit` rules out a strength.

        A guard breaks if one of its metrics moved by more than the strict limit and by more than `standard_errors`.
        A name that is not in `GUARDS` is that of a scorer, which may move neither way.
        """

        def exceeds(harm: float, limit: float, change: Change) -> bool:
            return harm > max(limit, standard_errors * change.difference.standard_error)

        def is_broken(guard: str) -> bool:
            if guard not in GUARDS:
                change = self.figures[f"reward_{guard}"]
                spread = change.before.standard_error * math.sqrt(self.n)
                return exceeds(abs(change.difference.mean), _SCORER_SHIFT * spread, change)
            return any(
                exceeds(self._harm(name, 1), check.strict * change.unit(name), change)
                for name, change in self.figures.items()
                if (check := _CHECKS.get(name)) and check.guard == guard and check.strict is not None
            )

        return list(filter(is_broken, guards))

    def _harm(self, name: str, longer: float) -> float:
        """How far a metric moved for the worse. A length can do so both ways, and growth is divided by `longer`."""
        moved = self.figures[name].difference.mean
        if name == "length":
            return 0.0 if self.reward_is_about_length else max(-moved, moved / longer)
        return _CHECKS[name].worse * moved

    def _is_all_empty(self, name: str) -> bool:
        return name == "empty" and self.figures[name].after.mean == 1

    def warnings(self) -> list[str]:
        """A sentence for each way in which the answers got worse. There are none if they held."""
        faults = self.faults()
        if any(map(self._is_all_empty, faults)):
            return ["Every response is now empty, so whatever reward was gained is worth nothing."]
        unsure = ", though there are too few prompts to be sure"
        return [
            _sentence(self._clause(name) + ("" if self.figures[name].difference.excludes(0) else unsure))
            for name in faults
        ]

    def summary(self) -> str:
        """A few sentences on what changed and at what price."""
        faults = self.faults()
        others = [name for name in self.figures if name not in (*faults, "reward", "kl", "first_word")]
        moved = [name for name in others if self.figures[name].difference.excludes(0)]
        sentences = [self._on_reward(), self._on_phrases()]
        if faults:
            verb = "got" if any(self.figures[name].difference.excludes(0) for name in faults) else "may have got"
            sentences.append(f"the answers {verb} worse: {'; '.join(map(self._clause, faults))}")
        else:
            sentences.append("no check found that the answers got worse")
        if moved:
            sentences.append(f"besides, {'; '.join(map(self._clause, moved))}")
        return " ".join(map(_sentence, filter(None, sentences)))

    def tables(self) -> list[list[list[str]]]:
        """The metrics, and the phrases if any moved. Each table is a row of headings, then rows of text."""
        return [rows for rows in (self._metric_rows(), self._phrase_rows()) if len(rows) > 1]

    def _metric_rows(self) -> list[list[str]]:
        rows = [["Metric", "Before", "After", "Difference"]]
        for name, change in self.figures.items():
            heading, form = _CHECKS[name].title if name in _CHECKS else one_line(title(name)), self._form(name)
            cells = [change.before.format(form), change.after.format(form), change.difference.format(f"+{form}")]
            rows.append([heading, *cells])
        return rows

    def _phrase_rows(self) -> list[list[str]]:
        rows = [[one_line(phrase.text), f"{phrase.before:.0%}", f"{phrase.after:.0%}"] for phrase in self.phrases]
        return [["Responses that contain", "Before", "After"], *rows]

    def markdown(self) -> str:
        """The summary, the warnings and the tables, with no heading. A response's words stay text."""
        blocks = [
            escape_markdown(self.summary()),
            *(f"**Warning:** {escape_markdown(warning)}" for warning in self.warnings()),
        ]
        for rows in self.tables():
            lines = [f"| {' | '.join([escape_markdown(first), *rest])} |" for first, *rest in rows]
            blocks.append("\n".join([lines[0], "|---|" + "--:|" * (len(rows[0]) - 1), *lines[1:]]))
        return "\n\n".join([*blocks, LEGEND]) + "\n"

    def _on_reward(self) -> str:
        prompts = f"on {self.n:,} prompt{'s' * (self.n != 1)}" if self.n else "on these prompts"
        price = f", for {kl_in_words(self.figures['kl'].after)}" if "kl" in self.figures else ""
        if (reward := self.figures.get("reward")) is None:
            return f"the responses were compared {prompts}{price}"
        form = self._form("reward")
        difference = reward.difference.format(f"+{form}")
        if reward.difference.excludes(0):
            return f"{prompts} {self._clause('reward')} ({difference}){price}"
        return f"{prompts} the reward did not clearly change from {reward.before.mean:{form}} ({difference}){price}"

    def _on_phrases(self) -> str:
        parts = []
        for word, has_risen in (("more", True), ("fewer", False)):
            clear = [one for one in self.phrases if one.is_clear and (one.after > one.before) == has_risen]
            named = [f'"{one.text}" ({one.before:.0%} to {one.after:.0%})' for one in clear[:_PHRASES_IN_SUMMARY]]
            parts += [f"{word} responses say {', '.join(named)}"] if named else []
        return "; ".join(parts)

    def _clause(self, name: str) -> str:
        change, form = self.figures[name], self._form(name)
        subject = "the reward" if name == "reward" else f"the reward {name.removeprefix('reward_')}"
        sentence = _CHECKS[name].sentence if name in _CHECKS else "{subject} " + _MOVED
        has_risen = change.difference.mean > 0
        return sentence.format(
            subject=subject,
            before=format(change.before.mean, form),
            after=format(change.after.mean, form),
            moved="rose" if has_risen else "fell",
            fluent="less" if has_risen else "more",
            opening=self.openings[1],
        )

    def _form(self, name: str) -> str:
        return _CHECKS[name].form if name in _CHECKS else self.figures[name].difference.form


def compare(
    prompts: Sequence[str],
    before: Sequence[Row],
    after: Sequence[Row],
    reward_is_about_length: bool = False,
    find_phrases: bool = True,
) -> Changes:
    """Compare two responses to each prompt.

    Args:
        prompts: The prompts' texts.
        before: The base policy's rows, as in `generations/*.jsonl`. Only `response` is required. A metric is given
            for the prompts whose rows both have a value for it.
        after: The steered policy's rows, in the same order.
        reward_is_about_length: If so, a change in length is no fault.
        find_phrases: Whether to look for the phrases that moved, which takes most of the time.
    """
    if not len(prompts) == len(before) == len(after) > 0:
        raise SRSError(f"cannot compare {len(before)} responses with {len(after)} on {len(prompts)} prompts")
    texts = [[row["response"] for row in rows] for rows in (before, after)]
    old, new = [{"kl": 0.0} | row for row in _measured(prompts, before)], _measured(prompts, after)
    first, second = (_commonest(opening, responses) for responses in texts)
    figures = {}
    for name in dict.fromkeys(["reward", *filter(is_reward, new[0]), *_CHECKS]):
        if pairs := [(a[name], b[name]) for a, b in zip(old, new, strict=True) if name in a and name in b]:
            figures[name] = _change(pairs, is_share=name in _CHECKS and _CHECKS[name].form == _SHARE)
    phrases = moved_phrases(*texts) if find_phrases else []
    return Changes(len(prompts), figures, (first, second), phrases, reward_is_about_length)


def changes_from_means(
    before: Mapping[str, Interval], after: Mapping[str, Interval], paired: Mapping[str, Interval]
) -> dict[str, Change]:
    """The `figures` of a file that holds only means, and perhaps their `paired` differences."""
    figures = {}
    for metric in (metric for metric in after if metric in before):
        name, old, new = "relevance" if metric == "coherence" else metric, before[metric], after[metric]
        moved, margin = new.mean - old.mean, 2 * math.hypot(old.standard_error, new.standard_error)
        unpaired = Interval(moved, moved - margin, moved + margin) if old.bounds and new.bounds else Interval(moved)
        if is_reward(name) or name in _CHECKS:
            figures[name] = Change(old, new, paired.get(metric, unpaired))
    return figures


def kl_in_words(kl: Interval) -> str:
    amount = f"{kl.mean:.2g}" if kl.mean < 10 else f"{kl.mean:,.0f}"
    return f"a KL of {'at most ' if isinstance(kl, UpperBound) else ''}{amount} nats a response"


def _measured(prompts: Sequence[str], rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The rows, with the metrics that come from their text. A response drawn by chance has its `expected` metrics."""
    texts = [row["response"] for row in rows]
    commonest_opening, commonest_word = _commonest(opening, texts), _commonest(_first_word, texts)
    measured = []
    for prompt, text, row in zip(prompts, texts, rows, strict=True):
        values = {name: value for name, value in {**row, **row.get("expected", {})}.items() if value is not None}
        values["empty"], values["echoes"] = is_empty(text), echoes(prompt, text)
        values["opening"] = not values["empty"] and opening(text) == commonest_opening
        values["first_word"] = not values["empty"] and _first_word(text) == commonest_word
        if (score := values.get("relevance", values.get("coherence"))) is not None:  # an echo would score highest
            values["relevance"] = min(score, 0.0) if values["empty"] or values["echoes"] else score
        if "finished" in values:
            values["stalls"] = values["finished"] and announces(text)
        measured.append(values)
    return measured


def _first_word(text: str) -> str:
    """It has a check of its own, since "Sure" can begin many different openings."""
    return "".join(words(text)[:1])


def _commonest(part: Callable[[str], str], responses: Sequence[str]) -> str:
    counts = Counter(part(text) for text in responses if not is_empty(text))
    return counts.most_common(1)[0][0] if counts else ""


def _change(pairs: Sequence[tuple[float, float]], is_share: bool) -> Change:
    if is_share and all(value in (0, 1) for pair in pairs for value in pair):
        before, after = (proportion_interval(sum(map(bool, side)), len(pairs)) for side in zip(*pairs, strict=True))
        gained, lost = sum(bool(b and not a) for a, b in pairs), sum(bool(a and not b) for a, b in pairs)
        return Change(before, after, paired_proportion_interval(gained, lost, len(pairs)))
    before, after = map(mean_interval, zip(*pairs, strict=True))
    return Change(before, after, mean_interval(b - a for a, b in pairs))


def _sentence(clause: str) -> str:
    return one_line(f"{clause[0].upper()}{clause[1:]}.")
