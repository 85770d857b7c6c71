"""An export that avoids phrases, against transformers' `bad_words_ids` and `sequence_bias` on the same phrases."""

from pathlib import Path

import torch
import yaml
from jsonargparse import auto_cli
from measuring import table
from transformers import pipeline

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.files import write_json_lines
from srs_lightning.results.intervals import mean_interval

BIAS = -5.0


def benchmark(run: Path, model: Path) -> None:
    """Print the uses of the phrases in 100 responses, and write the responses to `banning.jsonl` in the run.

    Args:
        run: A tested run of a chat model, whose `avoid` is a list of phrases.
        model: Its export.
    """
    quiet_libraries()
    cli = RunCLI("test", "", [f"--config={run}/config.yaml"])
    experiment, prompts = cli.experiment, cli.datamodule.test_prompts
    base, steered = (
        pipeline("text-generation", name, dtype=torch.float32, batch_size=48)
        for name in (experiment.policy.name, str(model))
    )
    phrases = yaml.safe_load((run / "config.yaml").read_text())["avoid"]
    spellings = {space + form for p in phrases for form in (p, p[0].upper() + p[1:]) for space in ("", " ")}
    banned = [base.tokenizer.encode(text, add_special_tokens=False) for text in sorted(spellings)]
    ways = {
        "base": (base, {}),
        "bad_words_ids": (base, {"bad_words_ids": banned}),
        f"sequence_bias of {BIAS:g}": (base, {"sequence_bias": [[tokens, BIAS] for tokens in banned]}),
        "Steer": (steered, {}),
    }
    chats, responses, rows = [prompt.messages for prompt in prompts], {}, []
    for name, (ask, options) in ways.items():
        ask.tokenizer.padding_side = "left"
        replies = ask(chats, max_new_tokens=experiment.max_new_tokens, do_sample=False, **options)
        responses[name] = texts = [reply[0]["generated_text"][-1]["content"] for reply in replies]
        uses = mean_interval((-100 * experiment.reward.score(prompts, texts)).tolist())
        kept = sum(text == own for text, own in zip(texts, responses["base"], strict=True)) / len(texts)
        rows.append([name, f"{uses.mean:.0f} ± {uses.high - uses.mean:.0f}", f"{kept:.0%}"])
    table([f"{len(prompts)} prompts", "uses in 100 responses", "responses unchanged"], rows)
    lines = [{"prompt": p.text} | {name: each[at] for name, each in responses.items()} for at, p in enumerate(prompts)]
    write_json_lines(run / "banning.jsonl", lines)


if __name__ == "__main__":
    auto_cli(benchmark)
