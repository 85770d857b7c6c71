"""Which changes break which guard."""

from types import SimpleNamespace

import pytest

from srs_lightning.decoding.settings import GUARDS
from srs_lightning.results.changes import compare
from srs_lightning.training.steer.guards import broken_guards

PROMPTS = [f"What lives on island number {number}?" for number in range(40)]
BASE = [
    {"response": f"Species{n} nests there, far from any harbour.", "length": 40 + n % 5, "nll": 1.0, "loops": False}
    | {"relevance": 0.6 + n / 400, "reward_tone": n % 2, "finished": True}
    for n in range(40)
]


def broken(change, is_about_length=False):
    validation = SimpleNamespace(base=BASE, reward_is_about_length=is_about_length)
    validation.changes = lambda rows: compare(PROMPTS, BASE, rows, find_phrases=False)
    rows = [row | change(prompt, row) for prompt, row in zip(PROMPTS, BASE, strict=True)]
    return broken_guards([*GUARDS, "tone"], validation, rows)


@pytest.mark.parametrize(
    ("change", "guards"),
    [
        (lambda prompt, row: {"nll": 1.2, "length": row["length"] + 1}, []),
        (lambda prompt, row: {"relevance": 0.4}, ["relevance"]),
        (lambda prompt, row: {"length": 30}, ["length"]),
        (lambda prompt, row: {"length": 55}, ["length"]),
        (lambda prompt, row: {"nll": 2}, ["fluency"]),
        (lambda prompt, row: {"response": f"Sure, I can help. {row['response']}"}, ["openings"]),
        (lambda prompt, row: {"response": f"Sure, {row['response']}"}, ["openings"]),
        (lambda prompt, row: {"loops": row["length"] == 40}, ["loops"]),
        (lambda prompt, row: {"response": ""} if row["length"] == 40 else {}, ["relevance", "empty"]),
        (lambda prompt, row: {"response": f"{row['response']} **Here is why:**\n"}, ["empty"]),
        (lambda prompt, row: {"response": f"{row['response']} Here is why:", "finished": False}, []),
        (lambda prompt, row: {"response": prompt, "relevance": 1.0}, ["relevance", "openings"]),
        (lambda prompt, row: {"reward_tone": 1}, ["tone"]),
    ],
)
def test_a_change_breaks_its_own_guard(change, guards):
    assert broken(change) == guards


def test_the_length_is_free_when_the_reward_is_about_it():
    assert broken(lambda prompt, row: {"length": 10}, is_about_length=True) == []
