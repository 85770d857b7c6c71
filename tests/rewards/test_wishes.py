import math
import random
import re

import pytest
from runs import flags, refusal, srs

from srs_lightning import Avoid, FunctionReward, Length, NoisyReward, SRSError, WeightedReward
from srs_lightning.cli.lightning_cli import RunCLI


def score(reward, text):
    return reward.score("Why?", text).item()


@pytest.mark.parametrize(
    ("phrases", "text", "uses"),
    [
        (["delve"], "Delve, DELVE and _delve_.", 3),
        (["delve"], "She delved, and would redelve", 0),
        (["I'm sorry"], "I’m\u00a0sorry. i'M\n  SORRY", 2),
        (["“quite” so’s"], '"quite" so\'s', 1),
        (["as an AI"], "As an **AI**, as an aide", 1),
        (["as an AI", "AI", "as an"], "as an AI and as an ox", 2),
        (["as an AI model", "AI"], "as an AI mode", 1),
        (["can", "AI"], "I can't say the AI's name", 1),
        (["C++", "a.b", "(x", r"\d"], r"C++ is not C, axb or 7 (x) \d", 3),
        (["**"], "**bold** * *", 2),
        (["—"], "so—so - so", 1),
        (["well-known", "wait..."], "well\u2011known, wait…", 2),
        (["straße", "café", "istanbul"], "STRASSE, cafe\u0301, cafe, İstanbul", 3),
        (["fine", "AI", "Acme"], "ﬁne ＡＩ fi\u00adne Acme™", 4),
        (["кот"], "Кот и который", 1),
        (["कम"], "कम कमी", 1),
        (["人工智能", "AI"], "作为人工智能助手和AI模型", 2),
        (["ขอโทษ"], "ฉันขอโทษครับ", 1),
        (["❤️"], "I❤you ❤️", 2),
        (["delve"], "", 0),
    ],
)
def test_phrases_match_as_a_reader_would(phrases, text, uses):
    assert score(Avoid(phrases), text) == -uses


def test_the_trie_counts_as_one_regular_expression_does():
    draw = random.Random(0)

    def words(most):
        return " ".join(draw.choices(["a", "b", "ab", "c"], k=draw.randint(1, most)))

    for _ in range(200):
        phrases, text = [words(3) for _ in range(4)], words(20)
        oracle = rf"\b(?:{'|'.join(sorted(phrases, key=len, reverse=True))})\b"
        assert score(Avoid(phrases), text) == -len(re.findall(oracle, text))


@pytest.mark.parametrize(
    ("pattern", "text", "matches"),
    [
        (r"\p{Han}", "so 你好", 2),
        (r"\p{Emoji_Presentation}", "1 # 😀 ©", 1),
        (r"^ *(#+|[-*]|\d+\.) ", "# So\n1. this - that\n  - and", 3),
        ("Sure", "Sure, sure", 1),
    ],
)
def test_patterns_match_as_written(pattern, text, matches):
    assert score(Avoid(patterns=[pattern]), text) == -matches


@pytest.mark.parametrize(
    ("text", "words"),
    [("", 0), ("- **It's** well-known—so,\n3.5 … ", 4), ("你好，AI世界。", 5), ("안녕 하세요", 2), ("สวัสดีครับ", 3)],
)
def test_length_counts_words(text, words):
    assert score(Length(words=9), text) == pytest.approx(-abs(math.log((words + 1) / 10)))


def test_unfinished_text_gains_up_to_the_target_and_saying_nothing_is_no_way_out():
    scores = [score(Length(words=15), "word " * count) for count in range(129)]
    assert scores[:16] == sorted(scores[:16]) and scores[15:] == sorted(scores[15:], reverse=True)
    assert scores[15] == 0 and scores[0] == min(scores)


def test_a_sum_or_noise_is_about_length_if_a_part_is():
    avoid, length = Avoid(["so"]), Length(3)
    assert all(each.is_about_length for each in (length, NoisyReward(WeightedReward([avoid, length]))))
    assert not any(each.is_about_length for each in (avoid, NoisyReward(avoid), FunctionReward("plugins:length")))


def test_stored_scores_follow_the_phrases_and_not_their_file(tmp_path):
    (path := tmp_path / "phrases.txt").write_text("delve\n\n as an AI \n")
    assert Avoid(file=path).identity() == Avoid(["delve", "as an AI"]).identity() != Avoid(["delve"]).identity()
    assert Avoid(["so"]).identity() != Avoid(patterns=["so"]).identity()
    assert Length(3).identity() != Length(4).identity()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Avoid(), "nothing to avoid"),
        (lambda: Avoid("phrases.txt"), "must be a list.*`file`"),
        (lambda: Avoid(["so", 3]), "one is 3"),
        (lambda: Avoid([" "]), "blank"),
        (lambda: Avoid(patterns=["(so"]), "not a regular expression"),
        (lambda: Avoid(patterns=[r"\d*"]), "empty text"),
        (lambda: Avoid(file="absent.txt"), "cannot read absent.txt"),
        (lambda: Length(0), "at least 1"),
        (lambda: Length("40"), "a number"),
    ],
)
def test_bad_wishes_are_refused(make, cause):
    with pytest.raises(SRSError, match=cause):
        make()


def test_flags_and_configs_add_wishes_up(tiny, tmp_path, capsys):
    def parsed(settings):
        return RunCLI("fit", "", flags({"policy": tiny.policy(), "out": tmp_path} | settings))

    (path := tmp_path / "phrases.txt").write_text("delve\nas an AI\n")
    text = "As an AI I delve #1"
    for avoid in (path, "[delve, as an AI]"):
        assert score(parsed({"avoid": avoid}).experiment.reward, text) == -2
    cli = parsed({"avoid": path, "avoid_pattern": "[#1]", "words": 13, "reward": "plugins:length"})
    expected = pytest.approx(score(FunctionReward("plugins:length"), text) - 4 - math.log(2))
    assert score(cli.experiment.reward, text) == expected
    (config := tmp_path / "config.yaml").write_text(cli.resolved_text())
    assert score(parsed({"config": config}).experiment.reward, text) == expected
    by_class = {"class_path": "srs_lightning.Avoid", "init_args": {"file": str(path)}}
    assert score(parsed({"reward": by_class}).experiment.reward, text) == -2
    assert "takes a file, or a list" in refusal(capsys, "fit", {"policy": tiny.policy(), "avoid": "delve"})


def test_generate_avoids_a_pattern(tiny, capsys):
    responses = []
    for wish in ({}, {"avoid_pattern": "[a-m]", "shaper": "vanilla", "strength": 100}):
        srs("generate", {"policy": tiny.policy(), "max_new_tokens": 12} | wish, "Why?")
        responses.append(capsys.readouterr().out)
    assert [bool(re.search("[a-m]", response)) for response in responses] == [True, False]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "\r\ncafé\r\n\r\nSure, “thing” \r\n".encode("utf-16")),
        ("a.txt", "café\rSure, “thing”".encode("cp1252")),
        ("a", "1. café\n2. Sure, “thing”\n".encode()),
        ("a.txt", '“café”\n"Sure, ""thing"""\n'.encode()),
        ("a.csv", 'café,\n,\n"Sure, ""thing""",\n'.encode("utf-8-sig")),
        ("a.txt", '[\n "café",\n "Sure, “thing”"\n]'.encode()),
    ],
)
def test_a_file_of_phrases_may_be_saved_in_any_ordinary_way(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert [phrase.replace("“", '"').replace("”", '"') for phrase in Avoid(file=tmp_path / name).phrases] == [
        "café",
        'Sure, "thing"',
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", " \n", "no phrases"),
        ("a.txt", "so\ndelve\t3\n", "line 2: found a tab"),
        ("a.txt", "\x1b[32mdelve", "control character"),
        ("a.csv", "delve,3\n", "several cells"),
        ("a.json", '[["delve", 0.03]]', "list of texts"),
        ("a.json", '["delve"', "not valid JSON"),
    ],
)
def test_a_file_that_is_no_list_of_phrases_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(SRSError, match=cause):
        Avoid(file=tmp_path / name)


def test_a_list_on_one_line_gets_a_warning(tmp_path, caplog):
    (path := tmp_path / "a.txt").write_text("delve, realm")
    assert Avoid(file=path).phrases == ["delve, realm"] and "the one phrase" in caplog.text
