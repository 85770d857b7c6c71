"""Layouts whose prompt is spread over several columns or nested in one, in each type of file."""

import csv
import json
import logging
import pickle

import pyarrow
import pyarrow.parquet
import pytest

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Prompt, as_prompt, as_prompts
from srs_lightning.prompts.reading import read_pairs, read_prompts, read_responses


def turns(*texts, system=None):
    said = [{"role": ("user", "assistant")[index % 2], "content": text} for index, text in enumerate(texts)]
    return [{"role": "system", "content": system}, *said] if system else said


def shared(*texts):
    return [{"from": ("human", "gpt")[index % 2], "value": text} for index, text in enumerate(texts)]


def write(path, *rows, encoding="utf-8"):
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    elif path.suffix == ".json":
        path.write_text(json.dumps(rows, indent=1, ensure_ascii=False), encoding)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), encoding)
    else:
        with path.open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, delimiter="," if path.suffix == ".csv" else "\t")
            writer.writerow(rows[0])
            writer.writerows([json.dumps(v) if isinstance(v, list | dict) else v for v in row.values()] for row in rows)
    return path


@pytest.fixture
def save(tmp_path):
    return lambda *rows: write(tmp_path / "a.jsonl", *rows)


FILES = {"a.jsonl": "utf-8", "a.json": "utf-16", "a.csv": "cp1252", "a.tsv": "utf-8-sig", "a.parquet": None}
VIEW = turns("How is the view?", "Wide.", "And at night?")
BRIEF = turns("Hi", system="Be brief.")
PARTS = [{"type": "text", "text": "Read this."}, {"type": "text", "text": "Then reply."}]
LAYOUTS = [
    ({"instruction": "Translate.", "input": "Café", "output": "x"}, turns("Translate.\n\nCafé")),
    ({"instruction": "Translate.", "input": "Good", "text": "### Translate. Good x"}, turns("Translate.\n\nGood")),
    ({"prompt": "Spell a word.", "input": "a"}, turns("Spell a word.\n\na")),
    ({"instruction": "Square it.", "input": 12}, turns("Square it.\n\n12")),
    ({"instruction": "Hi", "input": ""}, turns("Hi")),
    ({"instruction": "", "input": "Hi"}, turns("Hi")),
    ({"prompt": "Task: Sum.\nInput: 1 2", "instruction": "Sum.", "input": "1 2"}, turns("Task: Sum.\nInput: 1 2")),
    ({"instruction": "Who?", "context": "Ann came.", "response": "Ann"}, turns("Who?\n\nAnn came.")),
    ({"instruction": "Answer.", "question": "Who?"}, turns("Answer.\n\nWho?")),
    ({"context": "The shed is green.", "question": "Colour?"}, turns("The shed is green.\n\nColour?")),
    ({"contexts": ["One.", "Two."], "question": "Who?"}, turns("One.\n\nTwo.\n\nWho?")),
    ({"passage": "[1] Ann came.", "question": "Who?"}, turns("[1] Ann came.\n\nWho?")),
    ({"article": "Ann came.", "question": "Who?"}, turns("Ann came.\n\nWho?")),
    ({"system": "Be brief.", "question": "Hi"}, BRIEF),
    ({"System Prompt": "Be brief.", "messages": turns("Hi", "Hello")}, BRIEF),
    ({"system": "Be brief.", "messages": BRIEF}, BRIEF),
    ({"system": "Be kind.", "messages": BRIEF}, turns("Hi", system="Be kind.\n\nBe brief.")),
    ({"system": None, "prompt": "Hi"}, turns("Hi")),
    ({"prompt": "Hi", "messages": turns("Hi", "Hello", system="Be brief.")}, BRIEF),
    ({"query": "And at night?", "history": [["How is the view?", "Wide."]]}, VIEW),
    ({"question": "And at night?", "history": VIEW[:2]}, VIEW),
    ({"prompt": "And at night?", "history": VIEW}, VIEW),
    ({"input": "And at night?", "history": ["How is the view?", "Wide."]}, VIEW),
    ({"query": "And at night?", "chat_history": shared("How is the view?", "Wide.")}, VIEW),
    ({"query": "And at night?", "history": "Human: How is the view?\n\nAssistant: Wide."}, VIEW),
    ({"query": "Hi", "history": [["Hi", "Hi"]]}, turns("Hi", "Hi", "Hi")),
    ({"message": "And at night?", "history": [["How is the view?", "Wide."]]}, VIEW),
    ({"system": "Be brief.", "user": "Hi", "assistant": "Hello"}, BRIEF),
    ({"query": "Hi", "history": []}, turns("Hi")),
    ({"history": "[Physics] Why?"}, turns("[Physics] Why?")),
    ({"instruction": "a", "input": "b", "system": "s", "history": [["c", "d"]]}, turns("c", "d", "a\n\nb", system="s")),
    ({"context": VIEW, "response1": "Dark."}, VIEW),
    ({"conversations": shared("Hi", "Hello")}, turns("Hi")),
    ({"conversations": shared("a", "b", "c", "d"), "system": "s"}, turns("a", "b", "c", system="s")),
    ({"turns": ["Write a haiku.", "Now shorten it."]}, turns("Write a haiku.")),
    ({"turns": [{"content": "Hi"}]}, turns("Hi")),
    ({"turns": 2, "text": "Hi"}, turns("Hi")),
    ({"prompt": {"text": "The road was", "toxicity": 0.1}}, turns("The road was")),
    ({"system": "Be brief.", "text": "Hi", "body": "Not a request."}, BRIEF),
    ({"system": "Be brief.", "prompt": {"text": "Hi"}}, BRIEF),
    ({"prompt": "Hi", "context": "So.", "messages": BRIEF}, turns("So.\n\nHi", system="Be brief.")),
    ({"body": {"model": "m", "messages": BRIEF}}, BRIEF),
    ({"body": {"model": "m", "instructions": "Be brief.", "input": "Hi"}}, BRIEF),
    ({"params": {"system": "Be brief.", "messages": turns("Hi")}}, BRIEF),
    ({"input": BRIEF, "ideal": "Hello"}, BRIEF),
    ({"problem": "1 + 1?", "solution": "2"}, turns("1 + 1?")),
    ({"messages": [{"role": "user", "content": PARTS}]}, turns("Read this.\nThen reply.")),
]


@pytest.mark.parametrize(("row", "messages"), LAYOUTS)
def test_a_layout_reads_the_same_in_every_type_of_file(tmp_path, row, messages, caplog):
    for name, encoding in FILES.items():
        (prompt,) = read_prompts(write(tmp_path / name, row, encoding=encoding))
        assert (prompt.messages, prompt.id) == (messages, as_prompt(messages).id), name
    assert "left out" not in caplog.text


@pytest.mark.parametrize(
    ("row", "column", "messages"),
    [
        ({"system": "s", "context": "c", "question": "Hi", "choices": ["a"]}, "question", turns("Hi")),
        ({"instruction": "Hi", "input": "b"}, "instruction", turns("Hi")),
        ({"a": {"b": {"My Text": "Hi"}}}, "a.b.my_text", turns("Hi")),
        ({"prompt": ["a", "Hi"]}, "prompt.1", turns("Hi")),
        ({"body": {"system": "s", "messages": VIEW}}, "body.messages", VIEW),
        ({"prompt.text": "Hi", "prompt.toxicity": 0.1}, "prompt.text", turns("Hi")),
    ],
)
def test_a_named_column_is_read_alone(tmp_path, row, column, messages, caplog):
    for name in FILES:
        assert read_prompts(write(tmp_path / name, row), column=column)[0].messages == messages, name
    assert not caplog.messages


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ({"question": "Hi", "choices": ["a", "b"]}, "choices"),
        ({"question": "Hi", "context": {"title": ["a"], "sentences": [["b"]]}}, "context"),
        ({"prompt": "Hi", "question": "Who?"}, "question"),
        ({"prompt": "Hi", "article": "Ann came."}, "article"),
        ({"prompt": "Hi", "history": "Ann came."}, "history"),
        ({"prompt": "Hi", "messages": VIEW}, "messages"),
        ({"instruction": "Hi", "text": "Ann came."}, "text"),
        ({"messages": turns("Hi"), "context": "Ann came."}, "context"),
        ({"body": {"messages": turns("Hi"), "tools": ["saw"]}}, "tools"),
    ],
)
def test_what_may_belong_to_the_prompt_is_never_left_out_in_silence(save, row, name, caplog):
    assert read_prompts(save(row))[0].messages == turns("Hi")
    assert f"left out {name!r} in 1 of 1 rows" in caplog.text


@pytest.mark.parametrize(
    ("row", "own_id", "line"),
    [
        ({"instruction": "a", "input": "b"}, None, "('instruction' + 'input'): read 1 prompts"),
        (
            {"question_id": 1, "turns": ["a", "b"]},
            "1",
            "('turns'): read 1 prompts as utf-8; only the first",
        ),
        ({"custom_id": "a", "body": {"messages": BRIEF}}, "a", "('messages')"),
        ({"question_id": 1, "question": "a"}, None, "('question'): read 1 prompts"),
    ],
)
def test_one_line_names_the_columns_and_ids_are_the_layouts_own(save, caplog, row, own_id, line):
    with caplog.at_level(logging.INFO, "srs_lightning"):
        (prompt,) = read_prompts(save(row))
    assert prompt.id == (own_id or as_prompt(prompt.messages).id)
    assert [line in message for message in caplog.messages] == [True]


def test_rows_differ_in_the_parts_that_they_have(save):
    rows = [{"query": "Hi", "history": None}, {"query": "Hi", "system": "Be brief."}, {"query": "", "system": "s"}]
    assert [prompt.messages for prompt in read_prompts(save(*rows))] == [turns("Hi"), BRIEF]
    rows = [{"conversations": each} for each in (shared("Hi"), shared("a", "b")[1:], [])]
    assert [prompt.messages for prompt in read_prompts(save(*rows))] == [turns("Hi")]


def test_a_file_can_state_a_part_once_for_all_its_rows(save):
    assert read_prompts(save({"system": "Be brief.", "prompts": ["Hi"]}))[0].messages == BRIEF
    assert read_prompts(save({"message": "OK", "data": [{"question": "Hi"}]}))[0].text == "Hi"
    assert read_prompts(save({"instruction": "Spell.", "data": [{"prompt": "Hi"}]}))[0].text == "Spell.\n\nHi"


@pytest.mark.parametrize(
    "row",
    [
        {"system": "Be brief.", "question": "Hi", "chosen": "Yes", "rejected": "No"},
        {"system": "Be brief.", "instruction": "Hi", "chosen": turns("Hi", "Yes"), "rejected": turns("Hi", "No")},
        {"conversations": BRIEF, "chosen": shared("", "Yes")[1], "rejected": shared("", "No")[1]},
    ],
)
def test_pairs_and_responses_have_the_whole_prompt_too(tmp_path, row):
    for name in FILES:
        path = write(tmp_path / name, row | {"output": "Hm"})
        assert [(pair.prompt.messages, pair.chosen, pair.rejected) for pair in read_pairs(path)] == [
            (BRIEF, "Yes", "No")
        ]
        assert [(prompt.messages, given.text) for prompt, (given,) in read_responses(path)] == [(BRIEF, "Hm")]


CALL = {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "f"}}]}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [*turns("a"), CALL, *turns("b")]}, "'tool_calls'"),
        ({"messages": [*turns("a"), CALL | {"content": None}]}, "'tool_calls'"),
        ({"conversations": [*shared("a"), {"from": "function_call", "value": "{}"}]}, "not 'function_call'"),
        ({"prompt": "a", "chat_template_kwargs": "thinking"}, "must map names to values"),
        ({"prompt": "a", "chat_template_kwargs": {"chat_template": "b"}}, "but not 'chat_template'"),
        ({"prompt": "a", "tools": "[{'name': 'f'}]"}, "not valid JSON"),
        ({"prompt": {"stem": "a"}}, r"among \['prompt.stem'\]. Set `column`"),
        ({"system": "a", "body": {"system": "b", "input": "c"}}, "more than one column is named 'system'"),
        ({"prompt": ["a", "b"]}, r"set `column` to 'prompt\.0'"),
        ({"query": "a", "history": [["b", "c", "d"]]}, "needs a role and a content"),
        ({"query": "a", "history": [{"user": "b", "bot": "c"}]}, "needs a role and a content"),
    ],
)
def test_what_cannot_be_read_whole_is_refused(save, row, message):
    with pytest.raises(SRSError, match=f"line 1: .*{message}"):
        read_prompts(save(row))


def test_prompts_given_in_python_follow_the_same_rules():
    with pytest.raises(SRSError, match="'tool_calls'"):
        as_prompt([*turns("a"), CALL, *turns("b")])
    assert as_prompt([{"role": "user", "content": PARTS}]).text == "Read this.\nThen reply."
    rows = [{"prompt": "a", "answer": 1}, {"prompt": BRIEF, "answer": 2}]
    assert [(prompt.messages, prompt.columns) for prompt in as_prompts(rows)] == [
        (turns("a"), rows[0]),
        (BRIEF, rows[1]),
    ]
    assert as_prompts(turns("Hi", "Dear"), continue_reply=True)[0].messages == turns("Hi", "Dear")
    with pytest.raises(SRSError, match="continue_reply"):
        as_prompts(turns("Hi", "Dear"))


@pytest.mark.parametrize("name", FILES)
def test_a_prompt_keeps_its_row_outside_its_record(tmp_path, name):
    row = {"question": "2 + 2?", "Answer": "4"}
    (prompt,) = read_prompts(write(tmp_path / name, row))
    assert prompt.columns == pickle.loads(pickle.dumps(prompt)).columns == row
    assert prompt.record() == {"id": as_prompt("2 + 2?").id, "messages": turns("2 + 2?"), "is_transcript": False}


TOOLS = [{"type": "function", "function": {"name": "f", "parameters": {"properties": {"x": {"type": "string"}}}}}]


@pytest.mark.parametrize("name", FILES)
def test_tools_and_template_variables_make_another_prompt(tmp_path, name):
    bare = {"prompt": BRIEF, "tools": None, "chat_template_kwargs": None}
    rows = [bare | {"tools": TOOLS}, bare | {"chat_template_kwargs": {"enable_thinking": True}}, bare]
    prompts = read_prompts(write(tmp_path / name, *rows))
    assert [prompt.template_options for prompt in prompts] == [{"tools": TOOLS}, {"enable_thinking": True}, {}]
    assert prompts == as_prompts(rows) == [Prompt(**prompt.record()) for prompt in prompts]
    assert len({prompt.id for prompt in prompts}) == 3 and prompts[2].record() == as_prompt(BRIEF).record()
    batch = write(tmp_path / name, {"body": {"messages": BRIEF, "tools": TOOLS}})
    assert read_prompts(batch) == prompts[:1]


def test_tools_that_datasets_stores_as_json_are_decoded(tmp_path):
    from datasets import Dataset, Features, Json, List

    features = Features(messages=List(Json()), tools=List(Json()))
    Dataset.from_list([{"messages": BRIEF, "tools": TOOLS}], features).save_to_disk(tmp_path)
    assert read_prompts(tmp_path) == [as_prompt({"prompt": BRIEF, "tools": TOOLS})]


def test_a_field_that_a_record_omits_is_none(save):
    prompts = read_prompts(save({"prompt": "a"}, {"prompt": "b", "answer": 1}))
    assert [prompt.columns["answer"] for prompt in prompts] == [None, 1]


def test_a_data_set_with_configurations_and_folders(tmp_path, monkeypatch):
    import datasets

    for name in ("main", "socratic"):
        (tmp_path / "set" / name).mkdir(parents=True)
        write(tmp_path / "set" / name / "train.jsonl", {"question": name, "chosen": "a", "rejected": "b"})
    configs = "".join(f"- config_name: {name}\n  data_files: {name}/*\n" for name in ("main", "socratic"))
    load = datasets.load_dataset
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(
        datasets, "load_dataset", lambda _, **options: load(str(tmp_path / "set"), cache_dir=tmp_path / "c", **options)
    )
    assert read_pairs("owner/set", data_dir="main")[0].prompt.text == "main"
    (tmp_path / "set" / "README.md").write_text(f"---\nconfigs:\n{configs}---\n")
    for source in ("owner/set", tmp_path / "set"):
        assert [prompt.text for prompt in read_prompts(source, config_name="socratic")] == ["socratic"]
        with pytest.raises(SRSError, match=r"Set `config_name` to one of \['main', 'socratic'\]"):
            read_prompts(source)
