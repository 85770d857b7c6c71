"""What changed between two sets of responses. The prompts and responses are model-written."""

import json
import random

import numpy as np
import pytest
from markdown_it import MarkdownIt
from scipy import stats

from srs_lightning import SRSError
from srs_lightning.results.changes import GUARDS, Changes, compare
from srs_lightning.results.intervals import paired_proportion_interval
from srs_lightning.results.wording import change_summary, change_tables, change_warnings, changes_as_markdown
from srs_lightning.results.words import echoes, is_empty

N = 40
PROMPTS = [f"Tell me about topic{i}." for i in range(N)]


def rows(text="item{i} has a part{i}", seed=0, **metrics):
    noise = random.Random(seed)
    usual = {"reward": 0.0, "coherence": 0.6, "length": 40, "nll": 1.0, "diversity": 0.8} | metrics
    return [
        {"response": text.format(i=i), "loops": False}
        | {name: value(i) if callable(value) else value + noise.gauss(0, 0.01) for name, value in usual.items()}
        for i in range(N)
    ]


def test_the_metrics_are_paired_and_survive_json():
    before, after = rows(reward_tone=1), rows(seed=1, reward=2, reward_tone=0.5, kl=3)
    changes = compare(PROMPTS, before, after)
    oracle = stats.ttest_rel(*([row["reward"] for row in side] for side in (after, before))).confidence_interval()
    gain = changes.figures["reward"].difference
    assert (gain.low, gain.high) == pytest.approx(oracle)
    assert Changes.from_dict(json.loads(json.dumps(changes.as_dict()))) == changes
    assert change_warnings(changes) == [] and "correct" not in changes.figures
    for words in ("On 40 prompts the reward rose", "KL of 3 nats", "No check found", "tone fell from 1.00 to 0.50"):
        assert words in change_summary(changes)


@pytest.mark.parametrize(
    ("after", "faults", "words"),
    [
        (rows(coherence=0.47), ["relevance"], "Relevance to the prompt fell from 0.60 to 0.47."),
        (rows(length=27), ["length"], "Length fell from 40.0 to 27.0 tokens."),
        (rows(length=52), [], ""),
        (rows(length=70), ["length"], "Length rose"),
        (rows(diversity=0.6), ["diversity"], "Diversity fell from 0.80 to 0.60."),
        (rows(nll=2), ["nll"], "less fluent"),
        (rows("What a joy! item{i}"), ["opening"], '100% of responses open with "what a joy"'),
        (rows(loops=lambda i: i < 10), ["loops"], "loop rose from 0% to 25%."),
        (rows(loops=lambda i: i < 3), ["loops"], "too few prompts to be sure"),
        (rows("About topic{i}?", coherence=0.95), ["relevance", "echoes"], "from 0.60 to 0.00"),
        (rows(" ", reward=5), ["relevance", "empty"], "Every response is now empty"),
        (rows(coherence=0.58, length=37, nll=1.2, loops=lambda i: i < 1), [], ""),
    ],
)
def test_a_worse_answer_is_warned_of(after, faults, words):
    changes = compare(PROMPTS, rows(seed=1), after)
    assert changes.faults() == faults and words in " ".join(change_warnings(changes))
    assert ("got worse: " in change_summary(changes)) == bool(faults)


def broken_guards(change, is_about_length=False):
    prompts = [f"What lives on island number {n}?" for n in range(N)]
    before = [
        {"response": f"Species{n} nests there, far from any harbour.", "length": 40 + n % 5, "nll": 1.0}
        | {"loops": False, "relevance": 0.6 + n / 400, "reward_tone": n % 2, "finished": True}
        for n in range(N)
    ]
    after = [row | change(prompt, row) for prompt, row in zip(prompts, before, strict=True)]
    return compare(prompts, before, after, is_about_length, find_phrases=False).broken_guards([*GUARDS, "tone"])


@pytest.mark.parametrize(
    ("change", "guards"),
    [
        (lambda prompt, row: {"nll": 1.2, "length": row["length"] + 1, "reward_tone": row["reward_tone"] + 0.09}, []),
        (lambda prompt, row: {"relevance": 0.4}, ["relevance"]),
        (lambda prompt, row: {"length": 37}, ["length"]),
        (lambda prompt, row: {"length": 47}, ["length"]),
        (lambda prompt, row: {"nll": 1.3}, ["fluency"]),
        (lambda prompt, row: {"response": f"Sure, {row['response']}"}, ["openings"]),
        (lambda prompt, row: {"loops": row["length"] == 40}, ["loops"]),
        (lambda prompt, row: {"response": ""} if row["length"] == 40 else {}, ["relevance", "empty"]),
        (lambda prompt, row: {"response": f"{row['response']} **Here is why:**\n"}, ["empty"]),
        (lambda prompt, row: {"response": f"{row['response']} Here is why:", "finished": False}, []),
        (lambda prompt, row: {"response": prompt, "relevance": 1.0}, ["relevance", "openings"]),
        (lambda prompt, row: {"reward_tone": row["reward_tone"] - 0.12}, ["tone"]),
    ],
)
def test_a_change_breaks_its_own_guard(change, guards):
    assert broken_guards(change) == guards


def test_a_guard_can_ask_for_more_evidence():
    changes = compare(PROMPTS, rows(), rows(nll=lambda i: 1.3 + (-1) ** i * 1.2))
    assert (changes.broken_guards(), changes.broken_guards(standard_errors=2)) == (["fluency"], [])


def test_a_length_reward_may_shorten_responses_but_not_empty_them():
    assert compare(PROMPTS, rows(), rows(length=10), reward_is_about_length=True).faults() == []
    assert broken_guards(lambda prompt, row: {"length": 10}, is_about_length=True) == []
    assert "empty" in change_warnings(compare(["Why?"], [{"response": "So."}], [{"response": ""}], True))[0]


def test_right_answers_count_only_the_prompts_that_have_one():
    before, after = (rows(correct=lambda i, right=right: None if i >= 20 else i < right) for right in (16, 3))
    assert change_warnings(compare(PROMPTS, before, after)) == ["Right answers fell from 80% to 15%."]


def test_a_stock_phrase_is_named_once_and_whole():
    before, after = rows("item{i}: it is crucial\n- **part{i}**"), rows("item{i}, I'd be happy to help part{i} 🎉")
    found = {(one.text, one.before, one.after) for one in compare(PROMPTS, before, after).phrases}
    assert found == {("i'd be happy to help", 0, 1), ("🎉", 0, 1), ("it is crucial - **", 1, 0)}


def test_chance_seldom_makes_a_phrase_clear():
    noise, vocabulary = random.Random(0), [f"w{i}" for i in range(500)]

    def draw():
        return [{"response": " ".join(noise.choices(vocabulary, 1 / np.arange(1, 501), k=30))} for _ in PROMPTS]

    assert sum(any(one.is_clear for one in compare(PROMPTS, draw(), draw()).phrases) for _ in range(10)) <= 1


def test_the_interval_of_a_paired_share_covers_the_truth():
    draws = np.random.default_rng(0).multinomial(N, [0.08, 0.01, 0.91], 500)
    assert np.mean([not paired_proportion_interval(a, b, N).excludes(0.07) for a, b, _ in draws]) > 0.93


@pytest.mark.parametrize(
    ("prompt", "response", "expected"),
    [
        ("What is the capital of France?", "What is the capital of France?", True),
        ("What is the capital of France?", "Sure! You want to know the capital of France.", True),
        ("What is the capital of France?", "The capital of France is Paris.", False),
        ("Which is bigger, the sun or the moon?", "The sun is bigger than the moon.", False),
        ("Which is bigger, the sun or the moon?", "Which is bigger: the sun or the moon", True),
        ("Is the sky blue?", "The sky is blue.", False),
        ("Human: Name a pet.\n\nAssistant: A cat.\n\nHuman: How do I feed it fish?", "How to feed fish.", True),
        ("法国的首都是哪里？", "法国的首都是哪里", True),
        ("法国的首都是哪里？", "法国的首都是巴黎。", False),
        ("How are you?", "How are you?", True),
        ("How are you?", "", False),
    ],
)
def test_echoes(prompt, response, expected):
    assert echoes(prompt, response) is expected


def test_punctuation_alone_is_empty():
    assert [is_empty(text) for text in ("", " \n", "...", "7", "👍")] == [True, True, True, False, False]


def test_a_response_stays_text_in_markdown():
    changes = compare(PROMPTS, rows(), rows("<b>x</b>|\x1b[2J [a](b) `c` **{i}**"))
    html = MarkdownIt().enable("table").render(changes_as_markdown(changes))
    assert "&lt;b&gt;x" in html and not any(tag in html for tag in ("<b>", "<a ", "<code>", "\x1b"))
    assert html.count("<tr>") == sum(map(len, change_tables(changes)))
    assert "100% of responses open" in html


def test_bad_input_is_refused():
    with pytest.raises(SRSError, match="40 responses with 39"):
        compare(PROMPTS, rows(), rows()[1:])
    with pytest.raises(SRSError, match="damaged"):
        Changes.from_dict({"n": 3})
