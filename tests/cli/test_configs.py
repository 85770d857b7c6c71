"""Every shipped config, with tiny models and local files in place of the hub's."""

import json
import math

import pytest
import yaml
from plugins import length
from runs import flags, read, srs, tested

from srs_lightning import FunctionReward
from srs_lightning.cli.config_files import shipped_configs
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.evaluation.studies.conditions import conditions_of, families_to_trace

ARGS_ROWS = ["args", "minmax-args", "meanstd-args", "srs-args"]
CD_ROWS = ["cd", "minmax-cd", "meanstd-cd", "srs-cd"]
ROWS = {
    "eval1": ARGS_ROWS + CD_ROWS,
    "eval2": ARGS_ROWS + CD_ROWS,
    "eval3": ARGS_ROWS,
    "eval4": ARGS_ROWS,
    "gemma-27b": ARGS_ROWS,
    "ablation": ["args", "cap-args", "mean-args", "srs-args", "cd", "cap-cd", "mean-cd", "srs-cd"],
    "transfer-hh": CD_ROWS,
    "transfer-harmfulqa": CD_ROWS,
    "starter": ["args", "srs-args", "cd", "srs-cd"],
    "demo": ["args", "srs-args", "cd", "srs-cd", "steer", "srs-steer"],
    "demo demo-outliers": ["args", "srs-args", "steer", "srs-steer"],
    "steer-vs-best-of-n": ["steer", "steered-best-of-n"],
    "steer-study": ["steer"],
    "dexperts": ["args", "srs-args", "cd", "srs-cd", "steer", "srs-steer"],
    "study": ARGS_ROWS + CD_ROWS,
    "eval1 noisy-reward": ["args", "srs-args", *CD_ROWS],
    "eval1 released-code": ARGS_ROWS + CD_ROWS,
    "eval3 cross-reward": ARGS_ROWS,
    "eval1 reward-hacking": ["args", "srs-args"],
}
# SRS-ARGS B and α, Minmax-ARGS B, then the same for CD.
PAPER = {
    "eval1": [15, 2, 10, 12, 1.5, 10],
    "eval2": [10, 2, 5, 10, 2, 15],
    "eval3": [15, 1, 5],
    "eval4": [8, 1.5, 10],
    "gemma-27b": [12, 2, 10],
    "eval1 released-code": [15, 2, 10, 12, 1.5, 10],
}
LAYOUTS = {
    "stanfordnlp/SHP": lambda i: {
        "post_id": str(i),
        "history": f"Post {i}?",
        "human_ref_A": "a",
        "human_ref_B": "b",
        "labels": 1,
    },
    "declare-lab/HarmfulQA": lambda i: {"topic": "t", "question": f"Question {i}?"},
    "Dahoas/full-hh-rlhf": lambda i: {"prompt": f"\n\nHuman: Why {i}?\n\nAssistant:", "chosen": " a", "rejected": " b"},
}

QUICK_STEER = {"steer.rounds": 1, "steer.passes": 1, "steer.check_tokens": None}
# The rewards that steer each frontier, its families besides Best-of-N, and their shapers.
FRONTIERS = {
    "study": (
        ["exact", "gaussian", "heavy-tails", "outliers", "learned"],
        ["soft-best-of-n"],
        ("vanilla", "srs", "srs-hard", "minmax", "meanstd", "cap", "mean"),
    ),
    "study study-preference study-guides": (["exact", "outliers"], ["args", "cd", "steer"], ("vanilla", "srs")),
    "frontier-8b": (
        ["exact", "outliers", "smaller"],
        ["soft-best-of-n", "args", "cd", "steer", "steered-best-of-n"],
        ("vanilla", "srs"),
    ),
}


def test_every_config_is_listed():
    assert {path.stem for path in shipped_configs().glob("*.yaml")} == {
        name for names in [*ROWS, *FRONTIERS, "steer", "steer-cpu"] for name in names.split()
    }


@pytest.mark.parametrize("names", FRONTIERS)
def test_a_config_plans_the_curves_of_its_frontier(tiny, tmp_path, names):
    """test_docs.py traces the study's curves, and the frontier's own tests trace every kind of curve."""
    configs, run = on_stand_ins(names, tiny, tmp_path)
    cli = RunCLI("frontier", "", [*configs, *flags(run)])
    settings, proxy = cli.config_init.frontier, FunctionReward(length)
    conditions = conditions_of(cli.experiment, settings, lambda name: proxy)
    guides, families, shapers = FRONTIERS[names]
    assert list(dict.fromkeys(condition.name for condition in conditions)) == guides
    assert families_to_trace(conditions[0], settings, cli.datamodule) == ["best-of-n", *families]
    planned = conditions[0].run
    assert {tuple(each.names()) for each in (planned.soft, planned.args, planned.cd, planned.steer)} - {()} == {shapers}


def on_stand_ins(names, tiny, folder):
    """The words that name these configs, and the settings that replace their models and data sets."""
    files = [yaml.safe_load((shipped_configs() / f"{name}.yaml").read_text()) for name in names.split()]
    run = {"policy": tiny.policy(), "reward": tiny.reward(), "embedder": None, "out": folder, "max_new_tokens": 2}
    run |= {"data.store": None, "model.hidden_sizes": [4], "trainer.max_epochs": 1, "trainer.accelerator": "cpu"}
    run |= {"trainer.devices": 1, "max_prompt_tokens": None, "cache": None}
    for offset, part in enumerate(["train", "validation", "test"]):
        source = files[0]["data"].get(part)
        if source or part != "validation":
            layout, path = LAYOUTS.get(source, LAYOUTS["Dahoas/full-hh-rlhf"]), folder / f"{part}.jsonl"
            path.write_text("".join(json.dumps(layout(10 * offset + i)) + "\n" for i in range(3)))
            run[f"data.{part}"] = path
    if names == "dexperts":
        run |= {"reward_options.label": None, "reward_options.output": "logit", "data.held_out": 1}
    elif "scorers" in files[-1]:
        stand_ins = [tiny.reward(seed=9), tiny.reward(tokens="pieces"), tiny.ultrarm()]
        run["scorers"] = dict(zip(files[-1]["scorers"], map(str, stand_ins), strict=True))
    return [f"--config={config}" for config in names.split()], run


@pytest.mark.parametrize("names", ROWS)
def test_a_config_reads_its_prompts_and_has_its_shapers_at_the_papers_values(tiny, tmp_path, names):
    configs, run = on_stand_ins(names, tiny, tmp_path)
    cli = RunCLI("test", "", [*configs, *flags(run)])
    shapers = {
        f"{name}-{family}".removeprefix("vanilla-"): variant.shaper
        for family in ("args", "cd", "steer")
        for name, variant in getattr(cli.experiment, family).variants().items()
    }
    assert list(shapers) == [row for row in ROWS[names] if row != "steered-best-of-n"]
    assert len(cli.datamodule.test_prompts) == 3
    if any(not row.endswith("args") for row in shapers):
        cli.datamodule.check()
    if names in PAPER:
        keys = [("srs", "bound"), ("srs", "sharpness"), ("minmax", "bound")]
        rows = [(f"{shaper}-{family}", key) for family in ("args", "cd") for shaper, key in keys]
        assert [getattr(shapers[row], key) for row, key in rows if row in shapers] == PAPER[names]


@pytest.mark.parametrize(
    "names", ["eval1 released-code", "eval3 cross-reward", "eval1 reward-hacking", "steer-vs-best-of-n"]
)
def test_a_config_gives_the_rows_of_its_table(tiny, tmp_path, names):
    """These four set what no other does. The rest differ from them in their models, prompts and numbers."""
    configs, run = on_stand_ins(names, tiny, tmp_path)

    def command(name, settings):
        srs(name, {}, *configs, *flags(settings | QUICK_STEER))

    if has_heads := {"cd", "steer"} & set(ROWS[names]):
        command("fit", run)
    command("test", tested(run) if has_heads else run)
    settings = read(tmp_path)["settings"]
    assert list(settings) == ["base", "best-of-n", *ROWS[names]]
    if "released-code" in names:
        assert settings["srs-cd"]["shaper"]["max_k"] == pytest.approx(math.e**2) and settings["args"]["raw_ids"]
    if "cross-reward" in names:
        assert "reward_ultrarm" in read(tmp_path)["methods"]["args"]
    if "reward-hacking" in names:
        command("sweep", run)
        strengths = [point["settings"]["strength"] for point in read(tmp_path, "sweep.json")["points"]]
        assert strengths == [0.5, 1, 1.5, 2] * 2
