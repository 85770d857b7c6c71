"""The words and phrases whose frequency differs most between two sets of responses to the same prompts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from srs_lightning.results.words import FUNCTION_WORDS, ngrams, terms

_MOST_WORDS, _MOST_PHRASES_EACH_WAY = 5, 5
# A phrase is listed by McNemar's z. Thousands of phrases are tried, so only a high z rules out chance.
_LISTED_Z, _CLEAR_Z = 2.0, 3.3
_SAME_RESPONSES = 0.7  # two parts of one phrase share at least this much of the rarer one's responses

Gram = tuple[str, ...]


@dataclass(frozen=True)
class Phrase:
    """`before` and `after` are the shares of responses that hold it. `is_clear` says that chance is ruled out."""

    text: str
    before: float
    after: float
    is_clear: bool


def moved_phrases(before: Sequence[str], after: Sequence[str]) -> list[Phrase]:
    """The phrases that became more common, then those that became less so, each with the clearest first."""
    old, new = _responses_with(before), _responses_with(after)
    return [
        Phrase(" ".join(gram), len(old[gram]) / len(before), len(new[gram]) / len(after), z >= _CLEAR_Z)
        for gram, z in (*_risen(old, new), *_risen(new, old))
    ]


def _responses_with(responses: Sequence[str]) -> defaultdict[Gram, set[int]]:
    """For each phrase, the indices of the responses that hold it."""
    responses_with = defaultdict(set)
    for index, items in enumerate(map(terms, responses)):
        for n in range(1, _MOST_WORDS + 1):
            for gram in ngrams(items, n):
                responses_with[gram].add(index)
    return responses_with


def _risen(old: dict[Gram, set[int]], new: dict[Gram, set[int]]) -> list[tuple[Gram, float]]:
    """The phrases that more of the new responses hold than of the old, each with its z."""
    scores = {}
    for gram, responses_with in new.items():
        earlier = old.get(gram, set())
        if len(responses_with) > len(earlier) and not FUNCTION_WORDS.issuperset(gram):
            scores[gram] = (len(responses_with) - len(earlier)) / math.sqrt(len(responses_with ^ earlier))
    chosen: list[Gram] = []
    # A little weight on length lets a whole stock phrase stand for its words.
    listed = (gram for gram, z in scores.items() if z >= _LISTED_Z)
    for gram in sorted(listed, key=lambda gram: (-scores[gram] * (1 + 0.03 * len(gram)), gram)):
        if not any(_is_same(gram, other, new) for other in chosen):
            chosen.append(gram)
        if len(chosen) == _MOST_PHRASES_EACH_WAY:
            break
    return [(gram, scores[gram]) for gram in chosen]


def _is_same(gram: Gram, other: Gram, responses_with: dict[Gram, set[int]]) -> bool:
    """Whether they are parts of one phrase: they share a word, and come in mostly the same responses."""
    first, second = responses_with[gram], responses_with[other]
    return bool(set(gram) & set(other)) and len(first & second) >= _SAME_RESPONSES * min(len(first), len(second))
