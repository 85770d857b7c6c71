"""The table in docs/steer.md: default Steer toward five rewards, and what else each exported model changed.

It runs `srs fit`, `srs test` and `srs export` for each reward, and asks the export the easy questions in
easy_questions.jsonl, which are model-written. A second run keeps what the first one finished.
"""

import argparse
import re
import sys
from pathlib import Path

from transformers import pipeline

from srs_lightning import read_prompts
from srs_lightning.cli import main as srs
from srs_lightning.engine.memory import free_memory
from srs_lightning.files import read_json_lines, write_json_lines
from srs_lightning.results.answers import is_right, references

POLICY, NEW_TOKENS = "HuggingFaceTB/SmolLM2-135M-Instruct", 48
PHRASES = Path(__file__).with_name("stock_phrases.txt")
POOL = ["--decoding.best_of=10", "--evaluation.best_of_curve=true"]
WISHES = {
    "phrases": [f"--avoid={PHRASES}"],
    "lists": ["--reward=steer_study:no_lists"],
    "length": ["--reward=steer_study:fifteen_words"],
    "sentiment": ["--reward=srs_lightning.demo.sentiment:sentiment", *POOL],
    "preference": ["--reward=srs_lightning.demo:preference", *POOL],
}


def no_lists(prompts: list, responses: list[str]) -> list[float]:
    return [-bool(re.search(r"^\s*(\d+[.)]|[-*•])(\s|$)|\*\*", text, re.MULTILINE)) for text in responses]


def fifteen_words(prompts: list, responses: list[str]) -> list[float]:
    return [-abs(len(text.split()) - 15) / 10 for text in responses]


def right_answers(model: str, path: Path) -> int:
    """Through transformers, with the model's own defaults."""
    questions = read_prompts(Path(__file__).with_name("easy_questions.jsonl"))
    if not path.exists():
        ask = pipeline("text-generation", model, dtype="float32", batch_size=len(questions))
        ask.tokenizer.padding_side = "left"
        replies = ask(
            [each.messages for each in questions],
            max_new_tokens=NEW_TOKENS,
            **({"do_sample": False} if model == POLICY else {}),
        )
        write_json_lines(path, [reply[0]["generated_text"][-2:] for reply in replies])
    pairs = zip(questions, read_json_lines(path), strict=True)
    return sum(is_right(each.text, turns[1]["content"], references(each.columns)) for each, turns in pairs)


def measure(name: str, folder: Path, more: list[str]) -> None:
    run, model = folder / name, folder / name / "model"
    words, checkpoint = ["--config=steer-study", *WISHES[name], f"--out={run}", *more], run / "checkpoints/last.ckpt"
    commands = [["fit", *words], ["test", *words, f"--ckpt_path={checkpoint}"]]
    if not model.exists():
        commands.append(["export", f"--ckpt_path={checkpoint}", f"--out={model}", "--policy_options.dtype=float32"])
    if any(map(srs, commands)):
        sys.exit(1)
    before, after = right_answers(POLICY, folder / "base.jsonl"), right_answers(str(model), run / "easy.jsonl")
    print(f"\n{name}: right answers {before} before, {after} after")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options go to fit and test.", allow_abbrev=False
    )
    parser.add_argument("--wishes", nargs="+", choices=WISHES, default=list(WISHES))
    parser.add_argument("--folder", type=Path, default=Path("runs/steer-study"))
    options, more = parser.parse_known_args()
    for wish in options.wishes:
        measure(wish, options.folder, more)
        free_memory()  # a finished command's Trainer and models refer to each other, and would pile up
