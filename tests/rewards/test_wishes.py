import logging
import math
import random
import re

import pytest
from runs import flags, refusal, srs

from srs_lightning import Avoid, FunctionReward, Length, NoisyReward, SRSError, WeightedReward
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.rewards import patterns
from srs_lightning.rewards.wishes import avoid_from_flags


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
        (["등불"], "등불이 밝다. 등불, 청사등불, 사과 등 불량", 2),
        (["할 수 있다", "인공지능", "AI"], "할수 있다, 인공 지능은 AI가", 3),
        (["作为AI助手", "深い 霧"], "作为 AI 助手，深い霧", 2),
        (["فانوس", "פנס"], "الفانوس وفَانُوس, הַפָּנָס", 3),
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
        (r"\p{Emoji_Presentation}|\p{Emoji}\uFE0F", "1 # 😀 © ❤️ ✔️", 3),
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


def test_walk_reaches_the_parts_of_parts():
    avoid, length = Avoid(["so"]), Length(3)
    outer = WeightedReward([inner := WeightedReward([avoid]), length])
    assert list(outer.walk()) == [outer, inner, avoid, length]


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
        (lambda: Avoid(patterns=["\bso"]), "backspace"),
        (lambda: avoid_from_flags("delve", None), "takes a file, or a list"),
        (lambda: avoid_from_flags("[ ]", None), "no phrases"),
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


LISTS = [
    ("a.txt", "\r\nlantern\r\n\r\nvelvet hush \r\n".encode("utf-16")),
    ("a.txt", '# House style\n\n- lantern\n- "velvet hush"\n'),
    ("a.txt", "lantern  # too common\n#\n# glow\nvelvet hush\t# twice\n// gone\n"),
    ("a.txt", "lantern,\nvelvet hush\n"),
    ("a.txt", '"lantern",\n“velvet hush”,\n'),
    ("a.txt", "'lantern', 'velvet hush'"),
    ("a.txt", "banned:\n  - lantern\n  - 'velvet hush'  # sic\n"),
    ("a.txt", "banned: [lantern, velvet hush]"),
    ("a.txt", "Words\n=====\n1. lantern\n\n---\n**Phrases:**\n2) velvet hush\n<!-- - glow\n-->"),
    ("a.txt", "lantern\t312\nvelvet hush\t0.5\n"),
    ("a.txt", "Words\n-----\n- lantern (say lamp)\n- velvet hush -> quiet\n"),
    ("a.txt", "lantern – too common\nvelvet hush: too soft\n"),
    ("a.txt", "lantern: 312\nvelvet hush: 40\n"),
    ("a.txt", '[\n "lantern",\n "velvet hush"\n]'),
    ("a.md", "# Style\nNever say these.\n* Nouns:\n  * **lantern** (say lamp)\n- [ ] `velvet hush` – too soft\n"),
    ("a.csv", 'lantern,\n,\n"velvet hush",\n'.encode("utf-8-sig")),
    ("a.csv", "lantern,312\nvelvet hush,40\nTotal,352\n"),
    ("a.csv", "Our list;\nreason;Phrase\ncommon;lantern\nsoft;velvet hush\n"),
    ("a.json", '[["lantern", 312], ["velvet hush", 0.03]]'),
    ("a.json", '[["lantern"], ["velvet hush"]]'),
    ("a.json", '{"lantern": 312, "velvet hush": 40}'),
    ("a.json", '{"version": 2, "words": ["lantern"], "phrases": [{"phrase": "velvet hush", "why": "soft"}]}'),
    ("a.jsonl", '["lantern", 312]\n{"word": "velvet hush"}\n'),
    ("a.yaml", "name: ours\nbanned:\n  nouns: [lantern]\n  others:\n    - velvet hush  # soft\n"),
]


@pytest.mark.parametrize(("name", "content"), LISTS)
def test_a_list_is_read_however_it_is_kept(tmp_path, name, content):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert Avoid(file=tmp_path / name).phrases == ["lantern", "velvet hush"]


@pytest.mark.parametrize("suffix", [".txt", ".yaml"])
def test_what_only_looks_like_markup_stays_in_a_phrase(tmp_path, suffix):
    phrases = ["No", "C#", "1.10", "Sure,", "Sure, here is", "'tis", "e.g.", "-ish", "and/or", "catch 22"]
    phrases += ["#blessed", "Room #4", "Tip:", "**", "—", "[sic]", "a: b"] if suffix == ".txt" else []
    lines = phrases if suffix == ".txt" else [f"- {phrase}".replace("'tis", '"\'tis"') for phrase in phrases]
    (path := tmp_path / f"a{suffix}").write_text("\n".join(lines))
    assert Avoid(file=path).phrases == phrases


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", " \n# none\n", "no phrases"),
        ("a.txt", "so\ndelve\tdig\n", "line 2: found a tab"),
        ("a.md", "| word | why |\n|---|---|\n| delve | stale |", "line 1: .*a table's bars"),
        ("a.txt", "delve, realm", "line 1: .*one phrase or several"),
        ("a.txt", "so\ndelve, realm, glow, hush", "line 2: .*one phrase or several"),
        ("a.txt", "\x1b[32mdelve", "control character"),
        ("a.md", "## Avoid\n- delve\n## Use instead\n- dig", "line 3: .*another kind"),
        ("a.md", "- **Verbs:** delve, dig\n- glow", "line 1: .*a heading with its list"),
        ("a.csv", "delve,dig\n", "several cells"),
        ("a.csv", "phrase\nSure, here is\n", "line 2: .*more cells"),
        ("a.json", '[["delve", "dig"]]', "is not one text"),
        ("a.json", '{"banned": ["delve"], "allowed": ["dig"]}', "'allowed' may be of another kind"),
        ("a.json", '["delve"', "not valid JSON"),
        ("a.yaml", "- Tip:\n", "is not one text"),
        ("a.yaml", "- #blessed\n", "is not one text"),
        ("a.yaml", "- so\n- **\n", "line 2: not valid YAML"),
    ],
)
def test_a_list_that_is_unclear_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(SRSError, match=cause):
        Avoid(file=tmp_path / name)


@pytest.mark.parametrize(
    ("typed", "phrases"),
    [
        ("[Yes, No, Well]", ["Yes", "No", "Well"]),
        ("[lantern, **, Tip:, #1, null, 1.10,]", ["lantern", "**", "Tip:", "#1", "null", "1.10"]),
        (
            """[I'm sorry, 'tis, "Sure, here", 'it''s', "\\"so\\""]""",
            ["I'm sorry", "'tis", "Sure, here", "it's", '"so"'],
        ),
        (f"[{'a' * 300}]", ["a" * 300]),
    ],
)
def test_what_is_typed_is_text(typed, phrases):
    assert avoid_from_flags(typed, None).phrases == phrases


def test_patterns_add_up_from_flags_and_files(tmp_path):
    (tmp_path / "a.txt").write_text("# lists\n^- \n\n#\\w+\n[\"']\n")
    (tmp_path / "a.json").write_text(r'["\\bso\\b"]')
    avoid = avoid_from_flags(None, ["x", "[yz]"], [str(tmp_path / "a.txt"), str(tmp_path / "a.json")])
    assert avoid.patterns == ["x", "[yz]", "^- ", r"#\w+", "[\"']", r"\bso\b"]
    assert Avoid(pattern_file=tmp_path / "a.json").patterns == [r"\bso\b"]


def test_a_pattern_that_would_hang_is_stopped(monkeypatch):
    monkeypatch.setattr(patterns, "SECONDS_FOR_A_TEXT", 0.05)
    with pytest.raises(SRSError, match="too many ways to try"):
        score(Avoid(patterns=[r"^(\w|\w\w| )+$"]), "lanterns " * 12 + "!")


def test_the_user_is_shown_what_was_read_and_what_came_up(tmp_path, caplog):
    (path := tmp_path / "a.txt").write_bytes("Dağda kış\nnasıl geçer\nLantern\n".encode("cp1254"))
    with caplog.at_level(logging.INFO, "srs_lightning"):
        avoid = Avoid(patterns=[r"\d"], file=path)
    assert "Windows-1254" in caplog.text and "read 3 phrases to avoid: 'Dağda kış', 'nasıl geçer'" in caplog.text
    summary = avoid.summary(["a lantern, 1 LANTERN", "none"])
    assert summary.startswith("2 of the 4 phrases and patterns to avoid came up in 2 responses: 'Lantern' (2), ")
