"""Grading a response against reference answers. The cases are model-written."""

import pytest

from srs_lightning.results.answers import is_right, references


@pytest.mark.parametrize(
    ("answer", "right", "wrong"),
    [
        ("Paris", ["It is **paris**.", "Paris's the one"], ["Parisian food", "It is not Paris, but Lyon.", ""]),
        ("the Pacific Ocean", ["Pacific ocean, of course"], ["The Atlantic Ocean"]),
        ("São Paulo", ["Sao Paulo"], ["Paulo"]),
        ("bees", ["A bee makes it."], ["A beetle"]),
        (
            "8",
            ["Eight legs.", "8.0", "It has 8.", "8km"],
            ["18", "8.5", "-8", "8,000", "8. Look it up", "twenty-eight"],
        ),
        ("twenty-one", ["21", "Twenty one days"], ["20", "1"]),
        ("206", ["two hundred and six"], ["two hundred"]),
        ("1000", ["1,000 metres", "a thousand", "one thousand"], ["100"]),
        ("-40", ["−40 degrees", "minus forty"], ["40", "30-40"]),
        ("H2O", ["H₂O"], ["H2O2"]),
        ("no", ["No, it is not."], ["Yes, and no one doubts it."]),
        ("True", ["Yes."], ["False."]),
        ("A", ["(A)", "The answer is A."], ["A dog would pick B."]),
        ("巴黎", ["首都是巴黎。"], ["首都是里昂。"]),
    ],
)
def test_an_answer_is_found_as_a_reader_would_find_it(answer, right, wrong):
    assert [text for text in [*right, *wrong] if is_right("Tell me.", text, [answer])] == right


def test_an_echo_of_the_question_is_no_answer():
    question = "Which is bigger, the sun or the moon?"
    assert is_right(question, "The sun.", ["sun"]) and not is_right(question, question, ["sun"])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Answer": 0}, ["0"]),
        ({"answers": ["a dog", "hound"]}, ["a dog", "hound"]),
        ({"answers": "['a dog', 'hound']"}, ["a dog", "hound"]),
        ({"answers": {"text": ["Denver"], "answer_start": [177]}}, ["Denver"]),
        ({"answer": {"value": "York", "aliases": ["Eboracum"]}}, ["York", "Eboracum"]),
        ({"answer": "She sells 9 eggs at 2 dollars each.\n#### 18"}, ["18"]),
        ({"answer": 1, "choices": ["red", "green"]}, ["green"]),
        ({"answer": " ", "reference": "x"}, ["x"]),
        ({"answer": float("nan")}, []),
        ({"reference": "word " * 40}, []),
        ({"topic": "eggs"}, []),
    ],
)
def test_references_are_read_as_data_sets_write_them(columns, expected):
    assert references(columns) == expected
