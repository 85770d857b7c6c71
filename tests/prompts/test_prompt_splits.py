from dataclasses import replace

import pytest

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import as_prompt, as_prompts
from srs_lightning.prompts.replies import Pair
from srs_lightning.prompts.splits import content_key, count_overlap, split_by_prompt

PROMPTS = as_prompts([f"p{number}" for number in range(20)])


@pytest.mark.parametrize(
    ("total", "held_out", "expected"),
    [
        (20, 3, 3),
        (20, 1, 1),
        (20, 0.25, 5),
        (20, 0, 0),
        (20, 0.0, 0),
        (20, 99, 19),
        (2, 0.01, 1),
        (2, 0.99, 1),
        (1, 0.5, 0),
        (0, 1, 0),
    ],
)
def test_sizes_and_order(total, held_out, expected):
    kept, held = split_by_prompt(PROMPTS[:total], held_out, seed=0)
    assert len(held) == expected
    assert kept == [prompt for prompt in PROMPTS[:total] if prompt not in held]
    assert held == sorted(held, key=PROMPTS.index)


def test_only_content_and_seed_decide():
    def held_texts(prompts, seed):
        return {prompt.text for prompt in split_by_prompt(prompts, 5, seed)[1]}

    renamed = [replace(prompt, id=str(number)) for number, prompt in enumerate(PROMPTS[::-1] * 2)]
    assert held_texts(PROMPTS, 0) == held_texts(renamed, 0) != held_texts(PROMPTS, 1)
    assert len(split_by_prompt(renamed, 5, 0)[1]) == 10


def test_pairs_of_one_conversation_stay_together():
    endings = ("", "\n\nAssistant: a\n\nHuman: more")
    pairs = [Pair(as_prompt(f"Human: {prompt}{ending}"), "a", "b") for ending in endings for prompt in PROMPTS]
    kept, held = split_by_prompt(pairs, 0.5, seed=0)
    assert len(held) == 20
    assert not {pair.prompt.messages[0]["content"] for pair in kept} & {
        pair.prompt.messages[0]["content"] for pair in held
    }


def test_any_item_can_be_split_with_a_key():
    _, held = split_by_prompt(enumerate(PROMPTS), 4, 0, key=lambda item: content_key(item[1]))
    assert [prompt for _, prompt in held] == split_by_prompt(PROMPTS, 4, 0)[1]


@pytest.mark.parametrize("held_out", [-1, -0.1, 1.0, 2.5, float("nan")])
def test_a_bad_amount_is_refused(held_out):
    with pytest.raises(SRSError, match="held_out must be"):
        split_by_prompt(PROMPTS, held_out, 0)


def test_overlap_is_by_content():
    a = [replace(as_prompt(text), id=str(number)) for number, text in enumerate(["café", "b", "b", "c"])]
    b = [replace(as_prompt(text), id=str(number)) for number, text in enumerate(["x", "cafe\u0301 ", "Human: b"])]
    assert count_overlap(a, b) == 2
