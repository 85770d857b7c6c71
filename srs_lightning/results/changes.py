"""What steering changed besides the reward: paired figures before and after, in numbers and in plain words."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from srs_lightning.errors import SRSError
from srs_lightning.results.intervals import Interval, mean_interval, paired_proportion_interval, proportion_interval
from srs_lightning.results.names import is_reward, title
from srs_lightning.results.phrases import Phrase, moved_phrases
from srs_lightning.results.text import escape_markdown, one_line
from srs_lightning.results.words import announces, echoes, is_empty, opening

Row = Mapping[str, Any]


class _Figure(NamedTuple):
    title: str
    form: str
    sentence: str
    worse: int = 0  # the sign of a change for the worse
    tolerance: float | None = None
    is_relative: bool = False  # whether the tolerance is a share of the figure before


COLLAPSE_DROP = 0.2  # the share of its diversity that a method may lose
_SHARE = ".0%"
_MOVED = "{moved} from {before} to {after}"
_OPEN_ALIKE = '{after} of responses open with "{opening}", where the commonest opening had {before}'
_FIGURES = {  # with titles so short that their table fits 80 columns
    "correct": _Figure("Right answers", _SHARE, f"right answers {_MOVED}", -1, 0.05),
    "relevance": _Figure("Relevance", ".2f", f"relevance to the prompt {_MOVED}", -1, 0.1, True),
    "length": _Figure("Length", ".1f", f"length {_MOVED} tokens", -1, 0.15, True),
    "nll": _Figure("NLL", ".2f", "the text became {fluent} fluent (NLL {before} to {after} a token)", 1, 0.4),
    "opening": _Figure("Same opening", _SHARE, _OPEN_ALIKE, 1, 0.15),
    "loops": _Figure("Loops", _SHARE, f"responses that loop {_MOVED}", 1, 0.03),
    "empty": _Figure("Empty", _SHARE, f"empty responses {_MOVED}", 1, 0.03),
    "echoes": _Figure("Echoes", _SHARE, f"responses that only echo the prompt {_MOVED}", 1, 0.05),
    "stalls": _Figure("Stalls", _SHARE, f"responses that stop at a colon {_MOVED}", 1, 0.05),
    "kl": _Figure("KL", ".2f", ""),
}
LEGEND = (
    "Brackets hold a 95% interval. Length is in tokens, a lower NLL a token is more fluent, and KL is in nats a "
    "response. The percentages are of responses: those with the commonest first three words, those that repeat "
    "themselves, are empty, only say the prompt again, or stop at a colon."
)
_PHRASES_IN_SUMMARY = 3
_LONGER = 3  # a response may grow by this many times what it may shrink


@dataclass(frozen=True)
class Change:
    """One figure on the same prompts before and after, and the paired difference."""

    before: Interval
    after: Interval
    difference: Interval

    @property
    def scale(self) -> float:
        """What a relative tolerance is a share of. A relevance near 0, as of continued text, is mostly noise."""
        return max(abs(self.before.mean), 0.3)


@dataclass(frozen=True)
class Changes:
    """What `compare` found.

    Attributes:
        n: The number of prompts.
        figures: Those that the rows allowed, of reward, reward_<name>, correct, relevance, length, nll, opening,
            loops, empty, echoes, stalls and kl.
        openings: The commonest opening before, and after.
        phrases: The words and phrases whose frequency moved most.
        reward_is_about_length: If so, a change in length is no fault.
    """

    n: int
    figures: dict[str, Change]
    openings: tuple[str, str]
    phrases: list[Phrase]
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
        """The figures by which the answers got worse.

        A figure counts if it moved the wrong way by more than its tolerance and the interval excludes zero. It also
        counts if it moved by twice its tolerance, so that a small run is warned too.
        """
        found = []
        for name, figure in _FIGURES.items():
            change = self.figures.get(name)
            if change is None or figure.tolerance is None or (name == "length" and self.reward_is_about_length):
                continue
            moved = change.difference.mean
            harm = max(-moved, moved / _LONGER) if name == "length" else figure.worse * moved
            tolerance = figure.tolerance * (change.scale if figure.is_relative else 1)
            is_all_empty = name == "empty" and change.after.mean == 1
            if is_all_empty or harm > tolerance * (1 if change.difference.excludes(0) else 2) + 1e-9:
                found.append(name)
        return found

    def warnings(self) -> list[str]:
        """A sentence for each way in which the answers got worse. There are none if they held."""
        faults = self.faults()
        if "empty" in faults and self.figures["empty"].after.mean == 1:
            return ["Every response is now empty, so whatever reward was gained is worth nothing."]
        unsure = ", though there are too few prompts to be sure"
        return [
            _sentence(self._clause(name) + ("" if self.figures[name].difference.excludes(0) else unsure))
            for name in faults
        ]

    def summary(self) -> str:
        """A few sentences on what changed and at what price."""
        faults = self.faults()
        others = [name for name in self.figures if name not in (*faults, "reward", "kl")]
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
        """The figures, and the phrases if any moved. Each table is a row of headings, then rows of text."""
        return [rows for rows in (self._figure_rows(), self._phrase_rows()) if len(rows) > 1]

    def _figure_rows(self) -> list[list[str]]:
        rows = [["Figure", "Before", "After", "Difference"]]
        for name, change in self.figures.items():
            heading, form = _FIGURES[name].title if name in _FIGURES else one_line(title(name)), self._form(name)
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
        price = f", for a KL of {self.figures['kl'].after.mean:.2g} nats a response" if "kl" in self.figures else ""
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
        sentence = _FIGURES[name].sentence if name in _FIGURES else "{subject} " + _MOVED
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
        """A reward has no fixed scale, so a small one gets significant digits."""
        if name in _FIGURES:
            return _FIGURES[name].form
        return ".3g" if 0 < abs(self.figures[name].difference.mean) < 0.05 else ".2f"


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
        before: The base policy's rows, as in `generations/*.jsonl`. Only `response` is required. A figure is given
            for the prompts whose rows both have a value for it.
        after: The steered policy's rows, in the same order.
        reward_is_about_length: If so, a change in length is no fault.
        find_phrases: Whether to look for the phrases that moved, which takes most of the time.
    """
    if not len(prompts) == len(before) == len(after) > 0:
        raise SRSError(f"cannot compare {len(before)} responses with {len(after)} on {len(prompts)} prompts")
    texts = [[row["response"] for row in rows] for rows in (before, after)]
    first, second = map(_commonest_opening, texts)
    old = [{"kl": 0.0} | _measured(prompt, row, first) for prompt, row in zip(prompts, before, strict=True)]
    new = [_measured(prompt, row, second) for prompt, row in zip(prompts, after, strict=True)]
    figures = {}
    for name in dict.fromkeys(["reward", *filter(is_reward, new[0]), *_FIGURES]):
        if pairs := [(a[name], b[name]) for a, b in zip(old, new, strict=True) if name in a and name in b]:
            figures[name] = _change(pairs, is_share=name in _FIGURES and _FIGURES[name].form == _SHARE)
    phrases = moved_phrases(*texts) if find_phrases else []
    return Changes(len(prompts), figures, (first, second), phrases, reward_is_about_length)


def relevance(prompt: str, response: str, score: float) -> float:
    """A score such as coherence, which an echo would win: an echo or an empty response gets at most 0."""
    return min(score, 0.0) if is_empty(response) or echoes(prompt, response) else score


def _measured(prompt: str, row: Row, commonest: str) -> dict[str, Any]:
    """A response that was drawn by chance stands for the choice's `expected` figures."""
    text = row["response"]
    values = {name: value for name, value in {**row, **row.get("expected", {})}.items() if value is not None}
    if (score := values.get("relevance", values.get("coherence"))) is not None:
        values["relevance"] = relevance(prompt, text, score)
    if "finished" in values:
        values["stalls"] = values["finished"] and announces(text)
    opens_alike = not is_empty(text) and opening(text) == commonest
    return values | {"opening": opens_alike, "empty": is_empty(text), "echoes": echoes(prompt, text)}


def _commonest_opening(responses: Sequence[str]) -> str:
    counts = Counter(opening(text) for text in responses if not is_empty(text))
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
