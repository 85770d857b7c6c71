"""Configs as people save them, and what is said of a faulty one."""

import os
import re
import threading

import pytest
from runs import flags

from srs_lightning import QModule, SRSError
from srs_lightning.cli.lightning_cli import RunCLI


@pytest.fixture
def parsed(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def parse(content, *words):
        if content is not None:
            (tmp_path / "my.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        first = flags({"policy": tiny.policy(), "words": 3, "decoding.best_of": 7})
        return RunCLI("fit", "", [*first, "--config", "my.yaml", *words]).resolved()

    return parse


def test_a_section_with_nothing_under_it_sets_nothing(parsed):
    plain = parsed("# nothing\n")
    sections = [key for key, value in plain.items() if isinstance(value, dict)]
    assert {"decoding", "args", "policy_options", "trainer"} <= set(sections) and plain["decoding"]["best_of"] == 7
    assert parsed("".join(f"{key}:\n" for key in sections)) == plain
    assert parsed("args:\n  per_shaper:\ndecoding:\n  stop:\n") == plain
    assert parsed("embedder:\n") == plain | {"embedder": None}


def test_a_key_that_takes_a_value_or_a_mapping_is_no_section(parsed, tiny, tmp_path):
    (tmp_path / "off.yaml").write_text("proxy:\nreward_noise: 0.5\n")
    config = parsed(f"proxy: {tiny.reward()}\nreward_noise: {{std: 2}}\n", "--config", "off.yaml")
    assert (config["proxy"], config["reward_noise"]) == (None, 0.5)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_config_may_have_any_encoding_of_a_prompt_file(parsed, encoding):
    text = 'avoid: [café, "1e3", "I’m"]\r\nmodel: {learning_rate: 1e-3}\r\navoid_pattern: |-\r\n  a\r\n  b\r\n'
    config = parsed(text.encode(encoding))
    assert (config["avoid"], config["avoid_pattern"]) == (["café", "1e3", "I’m"], "a\nb")
    assert config["model"]["init_args"]["learning_rate"] == 0.001


@pytest.mark.parametrize(
    ("words", "text", "uses"),
    [
        (["--avoid", "[Yes, No, 1e3, **, Tip:]", "--avoid_pattern", r"#\w+"], "Tip: ** yes 1e3 #one #two", 6),
        (["--avoid", "[null]", "--avoid", "[1e3, on]", "--avoid_pattern_file", "patterns.txt"], "null on 1e3 #c", 4),
        (["--avoid_pattern", "a: b", "--avoid_pattern=null", "--avoid_pattern", "-{2,}"], "a: b null --", 3),
    ],
)
def test_wishes_are_text_and_survive_the_saved_and_the_printed_config(
    tiny, tmp_path, monkeypatch, capsys, words, text, uses
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "patterns.txt").write_text("[#]\\w+\n")
    words = [f"--policy={tiny.policy()}", *words]
    with pytest.raises(SystemExit):
        RunCLI("fit", "", [*words, "--print_config"])
    (tmp_path / "printed.yaml").write_text(capsys.readouterr().out)
    (tmp_path / "saved.yaml").write_text(RunCLI("fit", "", words).resolved_text())
    for again in (words, ["--config=printed.yaml"], ["--config=saved.yaml"]):
        assert RunCLI("fit", "", again).experiment.reward.score(["Why?"], [text]).item() == -uses


def test_a_configs_phrases_are_text_and_a_flag_replaces_them(parsed):
    assert parsed("avoid: [Yes, 1.10, null]")["avoid"] == ["Yes", "1.10", "null"]
    assert parsed("avoid_pattern: a", "--avoid_pattern", "b", "--avoid_pattern", "c")["avoid_pattern"] == ["b", "c"]


def test_a_key_in_an_address_is_neither_saved_nor_printed(parsed, capsys):
    config = "judge: {base_url: 'http://127.0.0.1:9/v1?key=hunter2'}"
    with pytest.raises(SystemExit):
        parsed(config, "--print_config")
    for text in (capsys.readouterr().out, str(parsed(config))):
        assert "127.0.0.1:9/v1" in text and "hunter2" not in text


class Faster(QModule):
    def __init__(self, learning_rate: float | None = 0.5, **settings):
        super().__init__(learning_rate=learning_rate, **settings)


def test_a_subclass_has_its_own_defaults_and_keeps_what_was_given_before(parsed, tmp_path):
    (tmp_path / "sub.yaml").write_text(f"model: {{class_path: {__name__}.Faster}}")
    for words in (["--model", f"{__name__}.Faster"], ["--config", "sub.yaml"]):
        arguments = parsed("model: {additive: true}", *words)["model"]["init_args"]
        assert arguments["additive"] and arguments["learning_rate"] == 0.5


def test_an_optimizers_bare_name_is_torchs_though_bitsandbytes_has_it_too(parsed):
    pytest.importorskip("bitsandbytes")
    for config, *words in (["", "--optimizer", "AdamW"], ["", "--optimizer=AdamW"], ["optimizer: {class_path: AdamW}"]):
        assert parsed(config, *words)["optimizer"]["class_path"] == "torch.optim.AdamW"


def test_a_released_additive_config_sets_nothing_that_it_ignored(parsed):
    saved = "hidden_sizes: null, learning_rate: 0.0001, td_lambda: 0.0, td_loss: paper, prefix_stride: null"
    assert parsed(f"model: {{{saved}, additive: true}}") == parsed("model: {additive: true}")


def test_a_config_may_be_yaml_that_is_longer_than_any_file_name(parsed):
    phrases = [f"phrase {number}" for number in range(40)]
    assert parsed("", "--config", f"avoid: {phrases}")["avoid"] == phrases


def test_a_config_may_be_a_pipe(parsed, tmp_path):
    os.mkfifo(pipe := tmp_path / "my.yaml")
    threading.Thread(target=pipe.write_bytes, args=["out: café".encode("utf-16")], daemon=True).start()
    assert parsed(None)["out"] == "café"


@pytest.mark.parametrize(
    ("content", "words", "message"),
    [
        ("", ["--judge.pairs", "[[steer, base]]"], "judge.pairs takes Optional[list[str]], but is"),
        ("trainer: {max_epochs: many}", [], "trainer.max_epochs takes Optional[int], but is many"),
        ("", ["--policy_options.format", "chatml"], "Literal['chat', 'raw', 'transcript'"),
        ("args:\n  shapers:\n", [], "args.shapers takes list[str | Shaper], but has no value"),
        ("\n\ndecoding: 3", [], "my.yaml, line 3: decoding is a section"),
        ("decoding:\n\tbest_of: 3", [], "my.yaml, line 2: not valid YAML"),
        ("config: my.yaml", [], "includes itself"),
        ("out: é\nseed: é".encode() + b"\xe9", [], "Save it as UTF-8"),
        ("", ["--model.learning_rate", "many"], "learning_rate takes float | None"),
        ("model: {additiv: true}", [], "additiv"),
        ("args: {strenght: 1}", [], "strenght"),
        ("", ["--model", "nowhere.MyQ"], "No module named 'nowhere'"),
        ("reward:\n  class_path: srs_lightning.Avoid\n  init_args:\n", [], "there is nothing to avoid"),
        ("", ["--reward", "{class_path: srs_lightning.Length, init_args: {word: 3}}"], "'word' is not accepted"),
    ],
)
def test_a_faulty_config_is_explained_in_plain_words(parsed, content, words, message):
    with pytest.raises(SRSError, match=re.escape(message)) as refused:
        parsed(content, *words)
    assert not re.search("Union|<class|\n", str(refused.value))
