"""`srs test`, `srs sweep` and `srs agreement`."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Agreement, Evaluation
from srs_lightning.evaluation.judge import Judge, JudgeCallback, pairs_to_judge
from srs_lightning.evaluation.methods import configured_methods
from srs_lightning.evaluation.sweep import Preview, Sweep, require_validation_prompts, train_heads
from srs_lightning.files import write_atomically
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.heads.q import QHead
from srs_lightning.reporting import terminal
from srs_lightning.reporting.page import write_report
from srs_lightning.training.module import QModule

log = logging.getLogger(__name__)


def test(arguments: list[str]) -> None:
    cli = RunCLI("test", "Decode with every method, measure the responses, and write the report.", arguments)
    evaluation = Evaluation(cli.embedder(), cli.resolved_text(), **cli.evaluation_options)
    path, judge = cli.config.ckpt_path, cli.config_init.judge
    heads = {name: QHead.from_checkpoint(path, name) for name in read_checkpoint(path)["srs"]["heads"]} if path else {}
    names = [method.name for method in configured_methods(cli.experiment, heads, evaluation.methods)]
    del heads  # the Trainer loads its own
    if judge.model is not None:
        Judge(judge).check()
        pairs_to_judge(names, judge.pairs)
    _ = cli.datamodule.test_prompts
    if path is None and cli.experiment.cd.shapers:
        log.info("There is no --ckpt_path, so the CD methods are left out")
    with cli.running():
        _evaluate(cli, [evaluation, JudgeCallback(judge, cli.experiment.out)], terminal.print_results, path)


def sweep(arguments: list[str]) -> None:
    switch = {"preview": "Only predict each point's utility and KL from the stored rollouts."}
    cli = RunCLI("sweep", "Choose strength, B, α and M on validation prompts.", arguments, switch)
    data, settings, judge = cli.datamodule, cli.config_init.sweep, cli.config_init.judge
    if cli.config.preview:
        data.check()
        with cli.running():
            _evaluate(cli, [Preview(settings)], terminal.print_preview)
        return
    require_validation_prompts(data)
    if cli.experiment.cd.shapers and not data.has_training_data:
        raise SRSError("a sweep of CD trains Q heads: give --data.train, or sweep ARGS alone with --cd.shapers '[]'")
    if judge.model is not None:
        Judge(judge).check()
    embedder = cli.embedder()
    with cli.running():
        heads = train_heads(data, settings, partial(QModule, **cli.config_init.model), cli.new_trainer)
        search = Sweep(settings, heads, embedder, judge)
        _evaluate(cli, [search], terminal.print_sweep)
        if cli.trainer.is_global_zero:
            config: dict[str, Any] = cli.resolved() | {"ckpt_path": None}
            for family, chosen in search.chosen.items():
                own = config[family]["per_shaper"]
                own |= {name: own.get(name, {}) | values for name, values in chosen.items()}
                # A shaper with no point inside the constraints has no settings to test with.
                listed = zip(config[family]["shapers"], getattr(cli.experiment, family).names(), strict=True)
                config[family]["shapers"] = [shaper for shaper, name in listed if name in chosen]
            write_atomically(cli.experiment.out / "chosen.yaml", yaml.safe_dump(config, sort_keys=False))
            print(f"Chosen settings: {cli.experiment.out / 'chosen.yaml'}")


def agreement(arguments: list[str]) -> None:
    cli = RunCLI("agreement", "Measure how far the reward and the scorers agree on the same responses.", arguments)
    _ = cli.datamodule.test_prompts
    with cli.running():
        _evaluate(cli, [Agreement()], terminal.print_agreement)


def _evaluate(
    cli: RunCLI, callbacks: list[Callback], show: Callable[[Path], None], checkpoint: str | None = None
) -> None:
    trainer = cli.new_trainer(callbacks)
    trainer.test(cli.model, datamodule=cli.datamodule, ckpt_path=checkpoint, verbose=False, weights_only=True)
    if trainer.is_global_zero:
        show(cli.experiment.out)
        print(f"Report: {write_report([cli.experiment.out])}")
