"""How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer."""

import re
from collections import Counter
from typing import Any

from srs_lightning.evaluation.pools import Outcome

_WORDS = 3
# Scripts that are written without spaces count a character as a word.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")


def opening(text: str) -> str:
    words = [word.strip('.,:;!?"*') or word for word in _WORD.findall(text.casefold().replace("’", "'"))[:_WORDS]]
    return " ".join(words)


def openings(outcome: Outcome) -> dict[str, Any]:
    """`alike` is the chance that two prompts' responses share their first three words. It is None for one prompt."""
    total: dict[str, float] = Counter()  # type: ignore[assignment]
    within = 0.0
    for group, weights in zip(outcome.pool.responses, outcome.weights.tolist(), strict=True):
        chances: dict[str, float] = Counter()  # type: ignore[assignment]
        for response, weight in zip(group, weights, strict=True):
            if weight:
                chances[opening(response["response"])] += weight
        within += sum(chance**2 for chance in chances.values())
        for words, chance in chances.items():
            total[words] += chance
    count, commonest = len(outcome.weights), max(total, key=total.__getitem__)
    pairs = max(sum(mass**2 for mass in total.values()) - within, 0.0)
    return {
        "alike": pairs / (count * (count - 1)) if count > 1 else None,
        "commonest": commonest,
        "share": total[commonest] / count,
    }
