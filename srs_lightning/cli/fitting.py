"""Training Q heads for a command: the run's own for `fit`, and many for a sweep or a frontier."""

from collections import UserDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.decoding.settings import Variant
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.rewards.identity import UNSTATED, identity_of
from srs_lightning.rollouts.batches import shaped_rewards
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import RunCheckpoint

_EPOCHS = 30
_HEADS_PER_FIT = 8  # with Adam's state, a head of the paper's size takes 1 GB
_TRAINING_KEYS = (
    "optimizer",
    "lr_scheduler",
    "evaluation.every_n_epochs",
    "trainer.callbacks",
    "trainer.min_epochs",
    "trainer.min_steps",
    "trainer.limit_val_batches",
    "trainer.val_check_interval",
    "trainer.check_val_every_n_epoch",
)


class StoredHeads(UserDict):
    """Q heads, each given as a checkpoint and its name there, and read on every lookup so that none stays in memory."""

    def __getitem__(self, key: Any) -> QHead:
        return QHead.from_checkpoint(*self.data[key])


def q_trainer(cli: RunCLI, callbacks: list[Callback]) -> Trainer:
    """The Trainer for Q, which has 30 epochs unless the user limits its training in some way."""
    options = cli.config.trainer
    has_limit = options.max_epochs is not None or options.max_steps != -1 or options.max_time is not None
    limit = {} if has_limit else {"max_epochs": max(_EPOCHS, options.min_epochs or 0)}
    return cli.new_trainer(callbacks, training=True, **limit)


def training_settings(cli: RunCLI) -> dict[str, Any]:
    """For a fit's key: the settings that affect its weights or its curves, where they are not at their defaults."""
    config = cli.resolved()
    config |= {f"{part}.{key}": value for part in ("trainer", "evaluation") for key, value in config[part].items()}
    settings = {key: config[key] for key in _TRAINING_KEYS if config.get(key) != cli.parser.get_default(key)}
    classes = [config[key]["class_path"] for key in ("optimizer", "lr_scheduler") if config.get(key)]
    return settings | {path: UNSTATED for path in classes if not path.startswith(("torch.", "lightning."))}


def q_heads(cli: RunCLI, data: RolloutDataModule, variants: Mapping[Any, Variant]) -> StoredHeads:
    """Train a head for each variant, in the run's `sweep` folder. Variants with equal shaped rewards share one."""
    if not variants:
        return StoredHeads()
    data.trainer = cli.trainer  # so that its ranks share the sampling
    groups, _ = data.groups
    # A head is named by a digest of its shaped rewards.
    names = {key: digest(shaped_rewards(groups, variant).tolist()) for key, variant in variants.items()}
    distinct = list({names[key]: variant for key, variant in variants.items()}.items())
    paths: dict[str, Path] = {}
    for start in range(0, len(distinct), _HEADS_PER_FIT):
        data.heads, module = dict(distinct[start : start + _HEADS_PER_FIT]), cli.new_module()
        folder = digest(data.fit_key(cli.trainer, module.prefix_stride), identity_of(module))
        checkpoint = RunCheckpoint(data.experiment.out / "sweep" / folder, settings=training_settings(cli))
        checkpoint.fit(q_trainer(cli, [checkpoint]), module, data)
        paths |= dict.fromkeys(data.heads, checkpoint.path)
    return StoredHeads({key: (paths[name], name) for key, name in names.items()})
