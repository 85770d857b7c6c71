import csv
import gzip
import io
import json
import logging
import subprocess
import sys
from itertools import cycle

import pytest

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.prompts.reading import read_prompts

TEXTS = ["What is a café, really?", "007", "NA", "null", 'Say "hi"; it’s 5 €', "Two\n\nlines"]
ROWS = [{"prompt": text, "topic": "x"} for text in TEXTS]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def table(delimiter=",", header=("prompt", "topic")):
    out = io.StringIO()
    rows = [header, *([text, "x"][: len(header)] for text in TEXTS)]
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return out.getvalue()


def texts(source, **options):
    return [prompt.text for prompt in read_prompts(source, **options)]


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


CLEAN = {
    "lines.jsonl": JSONL,
    "lines.json": JSONL,
    "lines.txt": JSONL,
    "blank.jsonl": "\n" + JSONL.replace("}\n", "}\n \n"),
    "list.json": json.dumps(ROWS, indent=2, ensure_ascii=False),
    "list.jsonl": json.dumps(ROWS),
    "strings.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}, indent=1),
    "comma.CSV": table(),
    "semicolon.csv": table(";"),
    "hint.csv": "sep=;\n" + table(";"),
    "tab.tsv": table("\t"),
    "excel.txt": table("\t"),
    "one.csv": table(header=["prompt"]),
    "one-semicolon.csv": table(";", header=["Prompts"]),
    "names.csv": table(header=[" PROMPT ", "Topic"]),
    "title.csv": "Prompts,\nMade in May,\n" + table(),
    "title-apart.csv": "Our prompts, May\n\n" + table(),
    "title-one.csv": "Prompts\n" + table(header=["prompt"]),
    "blank.csv": "\n" + table().replace("x\n", "x\n,\n\n"),
    "joined.csv": table() + table(),
}


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize(
    ("name", "encoding", "line_end"), [*zip(CLEAN, cycle(ENCODINGS), cycle(["\n", "\r\n", "\r", "\n"]))]
)
def test_every_way_to_save_gives_the_same_prompts(save, name, encoding, line_end):
    content, expected = CLEAN[name].replace("\n", line_end).encode(encoding), as_prompts(TEXTS)
    assert read_prompts(save(name, content)) == read_prompts(save(f"{name}.gz", gzip.compress(content))) == expected


def test_a_text_file_has_one_prompt_a_line(save):
    path = save("a.txt", 'a, b; c\n\n  "quoted" \nprompt\nup\u2028down')
    assert texts(path) == ["a, b; c", '"quoted"', "prompt", "up\u2028down"]


def test_one_column_keeps_unquoted_prose_whole(save):
    lines = ["Hello, world", "for(;;) {}", "Is 1,000 big?"]
    assert texts(save("a.csv", "\n".join(["prompt", *lines]))) == lines


@pytest.mark.parametrize(
    ("text", "encoding", "name"),
    [
        ("Dağda kış nasıl geçer?", "cp1254", "Windows-1254"),
        ("Kā tev šodien klājas?", "cp1257", "Windows-1257"),
        ("Привет", "cp1251", "Windows-1251"),
        ("こんにちは", "shift_jis", "CP932"),
        ("It’s a “café”", "cp1252", "Windows-1252"),
        ("почему небо голубое и как мне научиться готовить", "cp1251", "Windows-1251"),
        ("\ufffd\ufffd", "utf-8", "utf-8"),
        ("Où est la bibliothèque? Je voudrais déjà être là.", "mac_roman", "MacRoman"),
        ("Привет, как дела?", "cp866", "IBM866"),
        ("Is +AOk-t+AOk- a word?", "ascii", "utf-8"),
    ],
)
def test_the_encoding_is_found_and_named(save, caplog, text, encoding, name):
    with caplog.at_level(logging.INFO, "srs_lightning"):
        assert texts(save("a.txt", ("What is a lantern?\n" * 50 + text).encode(encoding)))[1] == text
    assert f"read 2 prompts as {name}" in caplog.text


@pytest.mark.parametrize(("text", "encoding"), [("What is a café?", "mac_roman"), ("Is she naïve?", "cp1252")])
def test_a_file_that_says_too_little_of_its_code_page_is_refused(save, text, encoding):
    with pytest.raises(SRSError, match=r"is not UTF-8. It may be .*set `encoding`"):
        read_prompts(save("a.txt", text.encode(encoding)))


def test_a_given_encoding_holds_unless_the_file_is_marked(save):
    assert texts(save("a.txt", "café".encode("mac_roman")), encoding="mac_roman") == ["café"]
    assert texts(save("a.txt", "café".encode("utf-8-sig")), encoding="mac_roman") == ["café"]
    with pytest.raises(SRSError, match="unknown text encoding"):
        read_prompts(save("a.txt", "a"), encoding="klingon")


BROKEN = [
    ("a.jsonl", '{"prompt": "a"}\n\n{"prompt": "b', "line 3: not valid JSON"),
    ("a.json", '[\n{"prompt": "a"},\n{"prompt": }]', "not valid JSON: .*line 3"),
    ("a.json", '[\n{"prompt": "a"}', "line 1: not valid JSON"),
    ("a.jsonl", '["id", "prompt"]\n["1", "a"]', "line 1: .*list of texts"),
    ("a.jsonl", '{"prompt": "a"\n{"prompt": "b"}', "line 1: not valid JSON: .*line 2"),
    ("a.json", '[\n{"prompt": "a"},\n{"prompt": 7}]', "line 3, item 2: 'prompt' must be text, but is int"),
    ("a.jsonl", '{"prompt": "a"}\n{"text": "b"}', "line 2: no column 'prompt'"),
    ("a.jsonl", '{"prompt": "a", "prompt": "b"}', "line 1: .*the key 'prompt' appears twice"),
    ("a.jsonl", '{"prompt": "a", "Prompt": "b"}', "line 1: more than one column"),
    ("a.jsonl", r'{"prompt": "a\ud83d"}', "line 1: .*lone surrogate"),
    ("a.jsonl", '{"prompt": "a", "x": ' + "9" * 5000 + "}", "line 1: .*digits"),
    ("a.json", "[" * 100_000, "line 1: .*recursion"),
    ("a.jsonl", "", "has no prompts"),
    ("a.jsonl.gz", gzip.compress(JSONL.encode())[:-12], "cut short or damaged"),
    ("a.csv", "Hello, world\nBye; now\n", "line 1: found no header"),
    ("a.csv", "name,words\n1,question\n2,b\n", "line 1: found no header"),
    ("a.csv", "id,prompt\n1,Hello, world\n", "line 2: the row has 3 cells, but the header has 2"),
    ("a.csv", "id,prompt,\n1,Hello, world\n", "line 2: the row has 3 cells"),
    ("a.csv", 'id,prompt\n1,"a\nb"\n2,c\nd\n', "line 5: the row has 1 cells"),
    ("a.csv", "prompt\nHello,greeting\n", "line 2: the header has one column"),
    ("a.csv", 'id,prompt\n1,"a\n2,b\n', "line 2: a double quote is never closed"),
    ("a.tsv", 'id\tprompt\n1\t"Hi" she said\n', "line 2: a double quote closes before"),
    ("a.csv", "prompt,prompt\na,b\n", "line 2: more than one column"),
    ("a.csv", "messages\n\"[{'role': 'user', 'content': 'a'}]\"\n", "line 2: .*not valid JSON"),
    ("a.csv", "```csv\nprompt\na\n```\n", "line 1: .*code fence"),
    ("a.txt", "a long first line\nb\0\n", "line 2: found a NUL"),
    ("a.txt", "Human: a\n\nAssistant: b\n", "line 3: .*one prompt a line"),
    ("a.txt", "é\n".encode() + b"caf\xe9\n", "line 2: the text is not utf-8"),
    ("a.txt", "a\nb".encode("utf-16")[:-1], "line 2: the text is not utf-16"),
    ("a.parquet", "PAR1 and no more", "as Parquet"),
    ("a.xlsx", "PK", "unknown format"),
]


@pytest.mark.parametrize(("name", "content", "message"), BROKEN, ids=[case[2] for case in BROKEN])
def test_a_broken_file_is_refused_with_its_place_and_cause(save, name, content, message):
    with pytest.raises(SRSError, match=message) as refusal:
        read_prompts(save(name, content))
    assert name in str(refusal.value)


def test_a_huge_prompt_is_refused(save):
    with pytest.raises(SRSError, match=r"line 1.*longer than the limit"):
        read_prompts(save("a.jsonl", json.dumps({"prompt": "a" * 16_000_001})))


def test_a_long_cell_is_read(save):
    assert texts(save("a.csv", "id,prompt\n1," + "a" * 500_000)) == ["a" * 500_000]


def test_a_decompression_bomb_is_refused(save):
    with pytest.raises(SRSError, match="unpacks to over 200 times"):
        read_prompts(save("a.jsonl.gz", gzip.compress(b"\n" * 1_000_000) * 40))


def test_parquet(tmp_path):
    import pyarrow
    import pyarrow.parquet

    path = tmp_path / "a.parquet"
    pyarrow.parquet.write_table(pyarrow.table({"Question ": [*TEXTS, None], "n": range(7)}), path)
    assert texts(path, split="ignored") == TEXTS
    with pytest.raises(SRSError, match="row 1: 'n' must be text"):
        read_prompts(path, column="n")
    pyarrow.parquet.write_table(pyarrow.table([["a"], ["b"]], names=["prompt", "prompt"]), path)
    with pytest.raises(SRSError, match="more than one column"):
        read_prompts(path)
    pyarrow.parquet.write_table(pyarrow.table({"words": ["a"]}), path)
    with pytest.raises(SRSError, match=r"no prompt column among \['words'\]"):
        read_prompts(path)


def test_saved_folders(tmp_path):
    from datasets import Dataset, DatasetDict

    data = Dataset.from_list(ROWS)
    data.save_to_disk(tmp_path / "one")
    DatasetDict(train=data, test=data.select([1])).save_to_disk(tmp_path / "two")
    assert texts(tmp_path / "one", split="ignored") == TEXTS
    assert texts(tmp_path / "two", split="test") == ["007"]
    for split in (None, "dev"):
        with pytest.raises(SRSError, match="splits are train, test"):
            read_prompts(tmp_path / "two", split=split)
    with pytest.raises(SRSError, match="Name a file in it"):
        read_prompts(tmp_path)
    next((tmp_path / "one").glob("*.arrow")).write_bytes(b"cut")
    with pytest.raises(SRSError, match="cannot read"):
        read_prompts(tmp_path / "one")


def test_hub_ids_take_splits_and_slices(tmp_path, save, monkeypatch):
    import datasets

    load, files = datasets.load_dataset, {"train": str(save("train.jsonl", JSONL))}

    def load_locally(path, split, **part):
        assert path == "owner/name-v0.1"
        return load(str(tmp_path), data_files=files, split=split, cache_dir=str(tmp_path / "cache"))

    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets, "load_dataset", load_locally)
    assert texts("owner/name-v0.1") == TEXTS
    assert texts("owner/name-v0.1", split="train[1:3]") == TEXTS[1:3]
    with pytest.raises(SRSError, match=r"test.*train"):
        read_prompts("owner/name-v0.1", split="test")


@pytest.mark.parametrize("source", ["a.jsonl", "owner/a.jsonl", "prompts", "a/b/c", "./a", "runs/saved"])
def test_a_missing_file_is_not_looked_up_on_the_hub(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "datasets", None)
    (tmp_path / "runs").mkdir()
    with pytest.raises(SRSError, match="no such file"):
        read_prompts(source)


def test_text_formats_load_no_heavy_library(save):
    script = (
        "import sys; from srs_lightning.prompts.reading import read_prompts; read_prompts(sys.argv[1]);"
        "print({'torch', 'datasets', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, save("a.jsonl", JSONL)], text=True).strip() == "set()"
