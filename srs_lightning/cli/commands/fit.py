"""`srs fit`."""

import logging
from pathlib import Path

from srs_lightning.cli.fitting import q_trainer, training_settings
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.precedence import portable
from srs_lightning.cli.steer_fitting import fit_steer_heads
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.prompts.splits import count_overlap
from srs_lightning.reporting.render import terminal
from srs_lightning.results.own_files import write_own_file
from srs_lightning.training.checkpoints import RunCheckpoint
from srs_lightning.training.steer.module import require_fittable

log = logging.getLogger(__name__)


def fit(arguments: list[str]) -> None:
    about = "Sample and score responses, then train Q and the Steer head for each shaper."
    cli = RunCLI("fit", about, arguments)
    if (checkpoint := fit_run(cli)).exists() and cli.trainer.is_global_zero:
        terminal.print_training(cli.experiment.out)
        print(f"Checkpoint: {checkpoint}")


def fit_run(cli: RunCLI) -> Path:
    """Train the run's Q heads and Steer heads, and return the checkpoint's path."""
    data, run = cli.datamodule, cli.experiment
    if not data.heads and not run.steer.shapers:
        raise SRSError(
            "cd.shapers and steer.shapers are empty, so there is nothing to train: ARGS needs only `srs test`"
        )
    evaluation = Evaluation(**cli.evaluation_options)
    evaluation.embedder = cli.embedder() if evaluation.every_n_epochs else None
    checkpoint = RunCheckpoint(run.out, portable(cli.resolved()), cli.resolved_text(), training_settings(cli))
    trainer = q_trainer(cli, [evaluation, checkpoint])
    if data.has_test_prompts and (overlap := count_overlap(data.train_prompts, data.test_prompts)):
        log.warning("%d of the %d test prompts are training prompts too", overlap, len(data.test_prompts))
    data.check()
    given = cli.config.ckpt_path and Path(cli.config.ckpt_path)
    if given and not data.heads and given.resolve() != checkpoint.path.resolve():
        raise SRSError("--ckpt_path gives Q heads to train further, and cd.shapers is empty. Steer resumes by itself")
    with cli.running():
        if data.heads:
            if run.steer.shapers:  # before Q's samples are drawn
                require_fittable(data, cli.evaluation_options["validation_prompts"])
            checkpoint.fit(trainer, cli.model, data, given)
        fitted = fit_steer_heads(cli, data)
        if not getattr(trainer, "fast_dev_run", False):
            Ranks.of(trainer).on_rank_zero(lambda: checkpoint.finish(fitted, data))
        is_tested = (run.out / "results.json").exists()  # then config.yaml belongs to that test
        if trainer.is_global_zero and checkpoint.path.exists() and not is_tested:
            write_own_file(run.out, "config.yaml", cli.resolved_text())
    return checkpoint.path
