"""`srs generate`."""

import json
import sys
from pathlib import Path
from typing import Any, Literal

from srs_lightning.cli.options import PolicyOptions, RewardOptions, trained_prompting, with_wishes
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.decoding import generation
from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.cd import CD
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.settings import ARGSSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError
from srs_lightning.files import write_json_lines
from srs_lightning.heads.files import is_checkpoint, read_checkpoint, read_shared
from srs_lightning.heads.q import NetworkBuilder, QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.loading import deferred_loading
from srs_lightning.prompts.prompt import Prompt, as_prompt
from srs_lightning.prompts.reading import read_prompts


@command("text")
def generate(
    text: str | None,
    policy_options: PolicyOptions,
    reward_options: RewardOptions,
    prompt: str = "",
    prompts: str | None = None,
    policy: str | None = None,
    reward: str | None = None,
    ckpt_path: str | None = None,
    head: str | None = None,
    shaper: str = "srs",
    strength: float | None = None,
    candidates: int = 10,
    bound: float = 10.0,
    sharpness: float = 2.0,
    max_new_tokens: int = 128,
    batch_size: int = 32,
    sample: bool = False,
    temperature: float = 1.0,
    seed: int = 0,
    column: str | None = None,
    explain: bool = False,
    jsonl: bool = False,
    out: str | None = None,
    method: Literal["steer", "cd"] | None = None,
    min_p: float | None = None,
    split: str | None = None,
    config_name: str | None = None,
    data_dir: str | None = None,
    encoding: str | None = None,
    continue_reply: bool = False,
    avoid: list[str] | str | None = None,
    avoid_pattern: list[str] | str | None = None,
    avoid_pattern_file: list[str] | str | None = None,
    words: int | None = None,
    model: type[NetworkBuilder] | None = None,
) -> None:
    """Steer responses with ARGS (--reward), or with a trained head (--ckpt_path).

    Args:
        text: One prompt. With no prompt and no file, standard input is read as one prompt.
        policy_options: How the policy is loaded and prompted.
        reward_options: How the reward model is loaded and read.
        prompt: The same as giving the text.
        prompts: A file of prompts, or - for one prompt on each line of standard input.
        policy: The language model: a hub id or a folder. By default the one that the head was trained on.
        reward: For ARGS: a reward model's hub id or folder, or a function as module:name.
        ckpt_path: For Steer or CD: a checkpoint of `srs fit`, or the folder or hub id of a shared head.
        head: Which of the checkpoint's heads. By default the one that --shaper names.
        shaper: vanilla, minmax, meanstd, cap, mean, srs or srs-hard.
        strength: 1/β. By default 0.5 for ARGS, and for Steer and CD the head's own.
        candidates: M, how many tokens are scored at each step.
        bound: For ARGS: B, the largest shaped reward.
        sharpness: For ARGS: α, the slope of the sigmoid.
        max_new_tokens: The longest response.
        batch_size: The most prompts in a batch.
        sample: Sample each token, in place of taking the best.
        temperature: Divides the scores before sampling.
        seed: Fixes the samples.
        column: The column of the file that holds the prompt. By default it is recognised.
        explain: Show the candidates at each step that left the base policy's choice.
        jsonl: Print JSON Lines, as several prompts always do.
        out: Write JSON Lines to this new file.
        method: Which kind of a checkpoint's heads. By default steer if it has one, else cd.
        min_p: For ARGS and CD: score only the candidates at least this share as likely as the likeliest.
        split: The split of a hub data set.
        config_name: The configuration of a hub data set.
        data_dir: The folder to read within a hub data set.
        encoding: The file's text encoding. By default it is recognised.
        continue_reply: Go on with the assistant's words, where a prompt that is given as text ends with them.
        words: The length to aim at. Half or twice as many words take about 0.7 off the reward.
        model: For a Q head with a network of your own: the QModule that defines it, such as my_q.MyQ.
    """
    quiet_libraries()
    wishes = avoid, avoid_pattern, avoid_pattern_file, words
    if ckpt_path is not None and any(value is not None for value in (reward, *wishes)):
        raise SRSError(
            "give --reward (or --avoid, --avoid_pattern, --words) for ARGS or --ckpt_path for a trained head, not both"
        )
    if out is not None and Path(out).exists():
        raise SRSError(f"{out} exists already: choose another --out")
    settings = ARGSSettings([shaper], 0.5 if strength is None else strength, candidates, bound, sharpness)
    guide: Guide | None = None
    if ckpt_path is not None:
        trained = _head(ckpt_path, method, head, shaper)
        is_q = isinstance(trained, QHead)
        if min_p is not None and not is_q:
            raise SRSError("Steer acts on the whole vocabulary, so --min_p is for ARGS and CD alone")
        guide = CD(trained, strength, candidates, min_p=min_p) if is_q else Steer(trained, strength)
        policy = policy or trained.config.policy
        policy_options = policy_options.prompted_as(trained_prompting(trained, ckpt_path))
    if policy is None:
        raise SRSError("--policy is required")
    reading = {"column": column, "split": split, "config_name": config_name, "data_dir": data_dir, "encoding": encoding}
    inputs = _prompts(text, prompt, prompts, continue_reply, **reading)
    with deferred_loading():
        loaded = policy_options.load(policy)
        named = None if reward is None else reward_options.load(reward)
        if (wanted := with_wishes(named, *wishes)) is not None:
            guide = ARGS(wanted, *settings.variant(shaper), min_p=min_p)
    if guide is None:
        print("Neither --reward nor --ckpt_path is given, so this is the base policy", file=sys.stderr)
    options: dict[str, Any] = {"sample": sample, "temperature": temperature, "seed": seed, "explain": explain}
    results = generation.generate(
        loaded,
        inputs,
        guide,
        max_new_tokens,
        batch_size,
        progress=len(inputs) > 1,
        continue_reply=continue_reply,
        **options,
    )
    records = [_record(*pair, explain) for pair in zip(inputs, results, strict=True)]
    if out is not None:
        write_json_lines(Path(out), records)
    elif jsonl or prompts is not None:
        print("\n".join(map(json.dumps, records)))
    else:
        print("\n".join([results[0].text, *(_explanation(results[0]) if explain else [])]))


def _head(source: str, method: str | None, head: str | None, shaper: str) -> Any:
    """The Steer head or the Q head that the flags name, from a checkpoint or a shared folder."""
    if not is_checkpoint(source):
        is_steer = method == "steer" or (method is None and "input_size" not in read_shared(source, None, "head")[0])
        return (SteerHead if is_steer else QHead).from_pretrained(source)
    saved = read_checkpoint(source)["srs"]
    has_steer = bool(saved.get("steer")) and (head in saved["steer"] or head not in saved["heads"])
    is_steer = method == "steer" or (method is None and has_steer)
    return (SteerHead if is_steer else QHead).from_checkpoint(source, head, preferred=shaper)


def _prompts(text: str | None, prompt: str, file: str | None, continue_reply: bool, **reading: Any) -> list[Prompt]:
    """The prompts from a file, from the command line or from standard input."""
    if (text is not None) + bool(prompt) + (file is not None) > 1:
        raise SRSError("give one prompt or --prompts, not more")
    if file not in (None, "-"):
        return read_prompts(str(file), **reading)
    if file is None and (text not in (None, "-") or prompt):
        return [as_prompt(text or prompt, continue_reply)]
    if sys.stdin.isatty():
        print("Reading the prompt from standard input. End it with Ctrl-D.", file=sys.stderr)
    typed = sys.stdin.read().removeprefix("\ufeff")
    if not typed.strip():
        raise SRSError("there is no prompt: give one, or --prompts, or write it to standard input")
    lines = typed.split("\n") if file == "-" else [typed]
    return [as_prompt(line.strip(), continue_reply) for line in lines if line.strip()]


def _record(prompt: Prompt, result: Generation, explain: bool) -> dict[str, Any]:
    record: dict[str, Any] = {"id": prompt.id, "prompt": prompt.text, "response": result.text}
    if explain:
        record["departures"] = [
            {**step._asdict(), "candidates": [candidate._asdict() for candidate in step.candidates]}
            for step in result.departures
        ]
    return record


def _explanation(result: Generation) -> list[str]:
    lines = ["", f"{result.deviations} of {len(result.token_ids)} steps left the base policy's choice."]
    for step in result.departures:
        lines += ["", f"  {f'token {step.position + 1}':<24}{'log-prob':>10}{'reward':>10}{'shaped':>10}"]
        lines += [
            f"{'>' if index == step.chosen else ' '} {candidate.text!r:<24}"
            f"{candidate.log_prob:10.3f}{candidate.reward:10.3f}{candidate.shaped_reward:10.3f}"
            for index, candidate in enumerate(step.candidates)
        ]
    return lines
