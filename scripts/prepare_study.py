"""Make the inputs of the study in docs/study.md: its prompts, links to the demo's models, and two learned proxies.

A proxy is a reward head on the policy's first layers. It is fitted on pairs of the policy's own responses to training
prompts, which the true reward has labelled: they are model-labelled. A second run keeps what the first one finished.
"""

import argparse
import random
from pathlib import Path

from srs_lightning import FunctionReward, Policy, Reward, RewardModel, generate, read_prompts
from srs_lightning.cli.commands.fit_reward import fit_reward
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo import models
from srs_lightning.demo.sentiment import sentiment
from srs_lightning.files import read_json_lines, write_json_lines

LONGEST_QUESTION = 240
TEST_PROMPTS, VALIDATION_PROMPTS = 300, 192
PROXY_LAYERS, PROXY_SPREAD = 4, 2


def opening_questions(path: Path) -> list[str]:
    """The distinct first turns that are short enough to need no shortening."""
    questions = (prompt.messages[0]["content"].strip() for prompt in read_prompts(path))
    return [question for question in dict.fromkeys(questions) if 0 < len(question) <= LONGEST_QUESTION]


def write_prompts(train_file: Path, test_file: Path, folder: Path) -> None:
    """The test file has too few short questions, so training questions fill it up and are not trained on."""
    test = opening_questions(test_file)[:TEST_PROMPTS]
    rest = [question for question in opening_questions(train_file) if question not in test]
    random.Random(0).shuffle(rest)
    lacking = TEST_PROMPTS - len(test)
    held = lacking + VALIDATION_PROMPTS
    for name, part in {"test": test + rest[:lacking], "val": rest[lacking:held], "train": rest[held:]}.items():
        write_json_lines(folder / f"{name}.jsonl", [{"prompt": question} for question in part])
        print(f"{name}: {len(part)} prompts")


def sampled_pairs(folder: Path, count: int) -> list[dict]:
    path = folder / f"responses-{count}.jsonl"
    if not path.exists():
        prompts = read_prompts(folder / "train.jsonl")[-count:]
        policy, twice = Policy(folder / "policy", dtype=models.fastest_dtype()), [p for p in prompts for _ in range(2)]
        texts = [r.text for r in generate(policy, twice, None, 32, 64, sample=True, temperature=0.8, progress=True)]
        rows = [{"prompt": prompt.text, "responses": texts[2 * i : 2 * i + 2]} for i, prompt in enumerate(prompts)]
        write_json_lines(path, rows)
    return read_json_lines(path)


def fit_proxy(name: str, reward: Reward, pairs: list[dict], folder: Path) -> None:
    prompts = [pair["prompt"] for pair in pairs for _ in range(2)]
    scores = reward.score(prompts, [text for pair in pairs for text in pair["responses"]]).view(-1, 2).tolist()
    labelled = [
        {"prompt": pair["prompt"], "chosen": pair["responses"][a < b], "rejected": pair["responses"][a > b]}
        for pair, (a, b) in zip(pairs, scores, strict=True)
        if a != b
    ]
    write_json_lines(train := folder / f"{name}-pairs.jsonl", labelled)
    settings = {"model": folder / "policy", "train": train, "out": folder / f"{name}-proxy", "held_out": 0.2}
    settings |= {"layers": PROXY_LAYERS, "spread": PROXY_SPREAD}
    fit_reward([f"--{key}={value}" for key, value in settings.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="HH-RLHF conversations to take training prompts from")
    parser.add_argument("test", type=Path, help="those to take test prompts from")
    parser.add_argument("--out", type=Path, default=Path("runs/study/inputs"))
    parser.add_argument("--pairs", type=int, default=400, help="how many pairs are sampled for the proxies")
    options = parser.parse_args()
    quiet_libraries()
    folder = options.out
    write_prompts(options.train, options.test, folder)
    links = {"policy": models.policy_folder, "preference": models.reward_folder, "embedder": models.embedder_folder}
    for name, find in links.items():
        if not (folder / name).exists():
            (folder / name).symlink_to(Path(find()).resolve())
    rewards = {
        "sentiment": lambda: FunctionReward(sentiment),
        "preference": lambda: RewardModel(folder / "preference", dtype=models.fastest_dtype()),
    }
    for name, load in rewards.items():
        if not (folder / f"{name}-proxy").exists():
            fit_proxy(name, load(), sampled_pairs(folder, options.pairs), folder)


if __name__ == "__main__":
    main()
