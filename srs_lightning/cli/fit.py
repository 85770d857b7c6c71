"""`srs fit`."""

import logging

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.files import write_atomically
from srs_lightning.prompts.splits import count_overlap
from srs_lightning.reporting import terminal
from srs_lightning.training.checkpoints import RunCheckpoint

log = logging.getLogger(__name__)


def fit(arguments: list[str]) -> None:
    cli = RunCLI("fit", "Sample and score responses, then train a Q head for each shaper.", arguments)
    data, out = cli.datamodule, cli.experiment.out
    if not data.heads:
        raise SRSError("cd.shapers is empty, so there is nothing to train: ARGS needs only `srs test`")
    evaluation = Evaluation(**cli.evaluation_options)
    evaluation.embedder = cli.embedder() if evaluation.every_n_epochs else None
    checkpoint = RunCheckpoint(out, cli.checkpoint_defaults(), cli.resolved_text())
    trainer = cli.new_trainer([evaluation, checkpoint], training=True)
    if data.sources["test"] is not None and (overlap := count_overlap(data.train_prompts, data.test_prompts)):
        log.warning("%d of the %d test prompts are training prompts too", overlap, len(data.test_prompts))
    data.check()
    with cli.running():
        own = checkpoint.resumable(trainer, cli.model, data)
        if start := cli.config.ckpt_path or own:
            log.info("Resuming from %s", start)
        trainer.fit(cli.model, datamodule=data, ckpt_path=start, weights_only=True)
        if trainer.is_global_zero and checkpoint.path.exists():
            if not (out / "results.json").exists():  # or else config.yaml belongs to that test
                write_atomically(out / "config.yaml", cli.resolved_text())
            terminal.print_training(out)
            print(f"Checkpoint: {checkpoint.path}")
