"""`srs validate`, `srs test`, `srs predict`, `srs sweep`, `srs frontier` and `srs agreement`."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback

from srs_lightning.cli import fitting
from srs_lightning.cli.config_files import as_yaml
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.steer_fitting import steer_heads_for_study
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation, ResponseWriter
from srs_lightning.evaluation.judge.run import JudgeCallback, pairs_to_judge
from srs_lightning.evaluation.methods import Method, base_names, require_heads
from srs_lightning.evaluation.studies.agreement import AgreementStudy
from srs_lightning.evaluation.studies.conditions import conditions_of, families_to_trace
from srs_lightning.evaluation.studies.frontier import FrontierStudy
from srs_lightning.evaluation.studies.grid import grid_points
from srs_lightning.evaluation.studies.preview import PreviewStudy
from srs_lightning.evaluation.studies.sweep import SweepStudy
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead, steer_heads
from srs_lightning.models.loading import deferred_loading
from srs_lightning.reporting.render import terminal
from srs_lightning.reporting.render.page import write_report
from srs_lightning.results.own_files import write_own_file
from srs_lightning.rollouts.held_out import validation_prompts

log = logging.getLogger(__name__)

_TRAINED = {"cd": "CD", "steer": "Steer"}


def validate(arguments: list[str]) -> None:
    cli = RunCLI("validate", "Measure a checkpoint's Q heads on the validation responses.", arguments)
    path = cli.config.ckpt_path
    q_heads, other_heads = heads_in(path)
    if not q_heads or not cli.datamodule.heads:
        raise SRSError("give a --ckpt_path with Q heads, such as last. For a Steer head, use `srs test`")
    require_heads(cli.experiment, q_heads, other_heads)
    validation_prompts(cli.datamodule, "`srs validate`")
    with cli.running():
        cli.new_trainer([]).validate(cli.model, datamodule=cli.datamodule, ckpt_path=path, weights_only=True)


def test(arguments: list[str], show: Callable[[Path], None] = terminal.print_results) -> None:
    cli = RunCLI("test", "Decode with every method, measure the responses, and write the report.", arguments)
    evaluation = Evaluation(cli.embedder(), cli.resolved_text(), **cli.evaluation_options)
    methods, judge = _planned_methods(cli, evaluation), cli.config_init.judge
    if judge.model is not None:
        judge.check()
        bases = base_names(cli.experiment, methods)
        pairs_to_judge([method.name for method in methods], judge.pairs, bases)
    with cli.running():
        _evaluate(cli, [evaluation, JudgeCallback(judge, cli.experiment.out)], show, cli.config.ckpt_path)


def predict(arguments: list[str]) -> None:
    cli = RunCLI("predict", "Decode the test prompts with every method, and write the responses.", arguments)
    evaluation = Evaluation(**cli.evaluation_options)
    _planned_methods(cli, evaluation)
    with cli.running():
        trainer, path = cli.new_trainer([evaluation, ResponseWriter()]), cli.config.ckpt_path
        trainer.predict(
            cli.model, datamodule=cli.datamodule, return_predictions=False, ckpt_path=path, weights_only=True
        )
        if trainer.is_global_zero:
            print(f"Responses: {cli.experiment.out / 'predictions'}")


def sweep(arguments: list[str]) -> None:
    switch = {"preview": "Only predict each point's utility and KL from the stored rollouts."}
    cli = RunCLI("sweep", "Choose strength, B, α and M on validation prompts.", arguments, switch)
    data, settings, judge = cli.datamodule, cli.config_init.sweep, cli.config_init.judge
    if cli.config.preview:
        data.check()
        data.test_on([])
        with cli.running():
            _evaluate(cli, [PreviewStudy(settings)], terminal.print_preview)
        return
    data.test_on(validation_prompts(data, "a sweep")[: settings.prompts])
    for section, family in _TRAINED.items():
        if getattr(cli.experiment, section).shapers and not data.has_training_data:
            advice = f"give --data.train, or leave it out with --{section}.shapers '[]'"
            raise SRSError(f"a sweep of {family} trains its heads: {advice}")
    if judge.model is not None:
        judge.check()
    options = _study_options(cli)
    with cli.running():
        variants = {index: point.variant for index, point in enumerate(grid_points(cli.experiment.cd, settings))}
        any_strength = bool(settings.kl or settings.strength)
        heads = fitting.q_heads(cli, data, variants), steer_heads_for_study(cli, data, any_strength)
        search = SweepStudy(settings, *heads, judge, **options)
        _evaluate(cli, [search], terminal.print_sweep)
        if cli.trainer.is_global_zero:
            path = write_own_file(cli.experiment.out, "chosen.yaml", _chosen_config(cli, search.chosen))
            print(f"Chosen settings: {path}")


def frontier(arguments: list[str]) -> None:
    cli = RunCLI("frontier", "Trace each method's true reward against its KL and its cost.", arguments)
    data, settings, path = cli.datamodule, cli.config_init.frontier, cli.config.ckpt_path
    with deferred_loading():
        conditions = conditions_of(cli.experiment, settings, cli.config_init.reward_options.load_other)
    if path is not None:
        if settings.proxies or len(conditions) > 1:
            raise SRSError("a checkpoint's heads learned from one reward: for several, give --data.train in its place")
        conditions[0].heads, conditions[0].steer_heads = heads = heads_in(path)
        require_heads(conditions[0].run, *heads)
    families = families_to_trace(conditions[0], settings, data)
    _ = data.test_prompts  # so that a bad file is refused before any training
    trained_on = read_checkpoint(path)["srs"].get("prompts", []) if path else []
    study = FrontierStudy(settings, conditions, families, trained_on, **_study_options(cli))
    with cli.running():
        for condition in conditions if data.has_training_data else ():
            condition_data = cli.new_data(condition.run)
            condition.heads = condition.heads or fitting.q_heads(cli, condition_data, condition.run.cd.variants())
            condition.steer_heads = condition.steer_heads or steer_heads_for_study(cli, condition_data)
            condition.run.release()
        _evaluate(cli, [study], terminal.print_frontier)


def agreement(arguments: list[str]) -> None:
    cli = RunCLI("agreement", "Measure how far the reward and the scorers agree on the same responses.", arguments)
    _ = cli.datamodule.test_prompts  # so that a bad file is refused before the ranks start
    with cli.running():
        _evaluate(cli, [AgreementStudy()], terminal.print_agreement)


def _planned_methods(cli: RunCLI, evaluation: Evaluation) -> list[Method]:
    """The methods to decode with. It reads the prompts too, so that bad input is refused before a model loads."""
    methods = evaluation.planned_methods(cli.datamodule, *heads_in(cli.config.ckpt_path))
    _ = cli.datamodule.test_prompts
    for section, family in _TRAINED.items():
        if cli.config.ckpt_path is None and getattr(cli.experiment, section).shapers:
            log.info("There is no --ckpt_path, so the %s methods are left out", family)
    return methods


def _study_options(cli: RunCLI) -> dict[str, Any]:
    Evaluation(**cli.evaluation_options)  # checks them
    return {"embedder": cli.embedder(), "validation_prompts": cli.evaluation_options["validation_prompts"]}


def heads_in(path: str | None) -> tuple[dict[str, QHead], dict[str, SteerHead]]:
    """The Q heads and the Steer heads of a checkpoint, by shaper."""
    if path is None:
        return {}, {}
    checkpoint = read_checkpoint(path)
    heads = {name: QHead.from_checkpoint(path, name) for name in checkpoint["srs"]["heads"]}
    return heads, steer_heads(checkpoint, path)


def _chosen_config(cli: RunCLI, chosen_by_family: dict[str, dict[str, dict[str, Any]]]) -> str:
    """The run's config, with the settings that a sweep chose for each family and shaper."""
    config: dict[str, Any] = cli.resolved() | {"ckpt_path": None}
    for family, chosen in chosen_by_family.items():
        per_shaper = config[family]["per_shaper"]
        # An earlier kl or strength must not override the chosen one. CD keeps its strength, which shaped its head.
        rivals = ("kl", "strength") if family == "steer" else ("kl",)
        for name, values in chosen.items():
            per_shaper[name] = {
                key: value for key, value in per_shaper.get(name, {}).items() if key not in rivals
            } | values
        # A shaper with no point inside the constraints has no settings to test with.
        listed = zip(config[family]["shapers"], getattr(cli.experiment, family).names(), strict=True)
        config[family]["shapers"] = [shaper for shaper, name in listed if name in chosen]
    return as_yaml(config)


def _evaluate(
    cli: RunCLI, callbacks: list[Callback], show: Callable[[Path], None], checkpoint: str | None = None
) -> None:
    trainer = cli.new_trainer(callbacks)
    trainer.test(cli.model, datamodule=cli.datamodule, ckpt_path=checkpoint, verbose=False, weights_only=True)
    if trainer.is_global_zero:
        show(cli.experiment.out)
        print(f"Report: {write_report([cli.experiment.out])}")
