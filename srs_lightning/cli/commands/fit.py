"""`srs fit`."""

import logging
from collections.abc import Callable
from pathlib import Path

from srs_lightning.cli.fitting import q_trainer, training_settings
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.precedence import portable
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.prompts.splits import count_overlap
from srs_lightning.reporting.render import terminal
from srs_lightning.results.own_files import write_own_file
from srs_lightning.training.checkpoints import RunCheckpoint
from srs_lightning.training.steer.fitting import fit_steer_heads
from srs_lightning.training.steer.module import require_fittable

log = logging.getLogger(__name__)


def fit(arguments: list[str]) -> None:
    about = "Sample and score responses, then train Q and the Steer head for each shaper."
    fit_run(RunCLI("fit", about, arguments), terminal.print_training)


def fit_run(cli: RunCLI, show: Callable[[Path], None]) -> None:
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
    if run.steer.shapers:
        require_fittable(data, run.steer.rounds or 1, cli.evaluation_options["validation_prompts"])
    with cli.running():
        ranks = Ranks.of(trainer)
        if data.heads:
            checkpoint.fit(trainer, cli.model, data, cli.config.ckpt_path and Path(cli.config.ckpt_path))
        if run.steer.shapers and not getattr(trainer, "fast_dev_run", False):
            fitted = fit_steer_heads(
                data, cli.new_trainer, cli.evaluation_options["validation_prompts"], cli.guard_embedder()
            )
            ranks.on_rank_zero(lambda: checkpoint.add_steer_heads(fitted, data))
        if trainer.is_global_zero and checkpoint.path.exists():
            if not (run.out / "results.json").exists():  # or else config.yaml belongs to that test
                write_own_file(run.out, "config.yaml", cli.resolved_text())
            show(run.out)
            print(f"Checkpoint: {checkpoint.path}")
