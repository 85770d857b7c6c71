"""The LightningModule that trains one Q head for each shaper."""

import logging
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.files import digest, require_format, seed_from
from srs_lightning.heads.files import FORMAT_VERSION, NEWEST_VERSION
from srs_lightning.heads.q import QConfig, QHead
from srs_lightning.heads.steer import SteerHead, steer_heads
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.batches import Batch
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.pairwise_accuracy import PairwiseAccuracy
from srs_lightning.training.q.additive import AdditiveObjective, PromptGroups, additive_optimizer
from srs_lightning.training.q.targets import next_values, td_targets

log = logging.getLogger(__name__)

_CALIBRATION_RESPONSES = 128


class ExplainedVariance(Metric):
    """1 − mean squared error / variance of the target: 1 is perfect, and no constant gets above 0.

    Unlike torchmetrics' R2Score it sums in float64, and takes the empty batches that a rank may get.
    """

    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        targets = targets.double()
        self.sums += torch.stack([targets**0, targets, targets**2, (predictions - targets) ** 2]).sum(-1)

    def compute(self) -> Tensor:
        count, total, squares, errors = self.sums
        variance = squares - total**2 / count
        return torch.where(variance > 1e-9 * squares, 1 - errors / variance, 0.0).float()


class QModule(LightningModule):
    """Trains Q heads on the same batches. Each ends as it would have if trained alone.

    Args:
        hidden_sizes: The widths of Q's hidden layers. By default twice and once the policy's width, which is the
            paper's [8192, 4096] for an 8B model.
        learning_rate: Adam's step size.
        td_lambda: 0 is the paper's one-step target, and 1 is regression on the final reward.
        td_loss: paper stops the gradient at the target and sums all errors. released follows the authors' code,
            which lets it through and averages the terminal errors and the others apart.
        additive: Whether Q is the running sum of a linear head, which learns from far fewer responses than the
            paper's form. It sets its own size, step size and λ, so the settings above are for the paper's form alone.
        prefix_stride: For an additive Q: also score every so many tokens of each unfinished response, and credit tokens
            with the changes. It needs a reward that can judge unfinished text, and calls it that much more often.
    """

    def __init__(
        self,
        hidden_sizes: list[int] | None = None,
        learning_rate: float = 1e-4,
        td_lambda: float = 0.0,
        td_loss: Literal["paper", "released"] = "paper",
        additive: bool = False,
        prefix_stride: int | None = None,
    ) -> None:
        super().__init__()
        require_positive(
            learning_rate=learning_rate, hidden_sizes=min(hidden_sizes or [1]), prefix_stride=prefix_stride
        )
        require_within(0, 1, td_lambda=td_lambda)
        if td_loss == "released" and td_lambda:
            raise SRSError("the released td_loss has one-step targets alone, so td_lambda must be 0")
        if additive and td_loss == "released":
            raise SRSError("the released td_loss is for the paper's form of Q, so model.additive must be false")
        if prefix_stride is not None and not additive:
            raise SRSError("only an additive Q learns from prefixes: give model.additive true, or prefix_stride null")
        self.additive, self.prefix_stride = additive, prefix_stride
        self.hidden_sizes, self.learning_rate = hidden_sizes, learning_rate
        self.td_lambda, self.td_loss = td_lambda, td_loss
        self.heads: Any = nn.ModuleDict()
        self.figures: Any = nn.ModuleDict()
        self.orderings: Any = nn.ModuleDict()
        self.seen_prompts: list[str] = []
        self.steer_heads: dict[str, SteerHead] = {}  # a loaded checkpoint's, for the callbacks to test

    @property
    def data(self) -> RolloutDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def identity(self) -> str:
        if self.additive:
            return digest("additive", self.prefix_stride)
        return digest(self.hidden_sizes, self.learning_rate, float(self.td_lambda), self.td_loss)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.additive:
            self._prepare_additive()
        if stage == "fit" and not self.heads:
            self._make_heads()
            self.seen_prompts = list(map(content_key, self.data.train_prompts))
        if stage in ("fit", "validate"):
            for name in self.data.heads:
                self.figures[f"train/loss/{name}"] = MeanMetric(nan_strategy="disable")
                self.figures[f"val/td_error/{name}"] = MeanMetric(nan_strategy="disable")
                self.figures[f"val/explained_variance/{name}"] = ExplainedVariance()
                if self.data.validation_set is not None:
                    self.orderings[name] = PairwiseAccuracy(self.data.validation_set.raw_rewards)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses, groups = [], _groups_of(batch)
        for name, head in self.heads.items():
            outputs = head(batch.states, batch.token_ids).float()
            # DDP averages the ranks' gradients, and each rank's loss is its part of a sum.
            if groups is None:
                losses.append(self._loss(outputs, batch, batch.rewards[name]) * self.trainer.world_size)
            else:
                with torch.autocast(outputs.device.type, enabled=False):
                    part = self._objective.loss(name, outputs, batch, groups)
                losses.append(part * self.trainer.world_size + self._objective.penalty(head))
            self.figures[f"train/loss/{name}"].update(losses[-1].detach(), batch.responses)
        return torch.stack(losses).sum()

    def validation_step(self, batch: Batch, index: int) -> None:
        groups = _groups_of(batch)
        for name, head in self.heads.items():
            outputs, lengths, rewards = head(batch.states, batch.token_ids).float(), batch.lengths, batch.rewards[name]
            values = outputs if groups is None else groups.running_sums(outputs)
            self.orderings[name].update(values, lengths, batch.indices)
            if groups is not None:  # an additive Q predicts only how a response differs from its prompt's others
                values, lengths, rewards = groups.centred_sums(outputs), groups.lengths, groups.centred(rewards)
            self.figures[f"val/td_error/{name}"].update((values - next_values(values, lengths, rewards)).square())
            self.figures[f"val/explained_variance/{name}"].update(values, rewards.repeat_interleave(lengths))

    def test_step(self, batch: Any, index: int) -> Any:
        """`Evaluation` has decoded the batch. Other Callbacks get its generations as their `outputs`."""
        return batch.generations

    def on_validation_epoch_end(self) -> None:
        figures = self._collect("val/")
        explained = torch.stack([figures[f"val/explained_variance/{name}"] for name in self.heads]).mean()
        self.log_dict(figures)
        self.log("val/explained_variance", explained)
        orders = {name: self.orderings[name].compute() for name in self.heads}
        for name, order in orders.items():
            self.log_dict({f"val/{key}/{name}": value for key, value in order.items()})
            self.orderings[name].reset()
        if all(orders.values()):
            self.log("val/order", sum(order["order"] for order in orders.values()) / len(orders), prog_bar=True)

    def on_train_epoch_end(self) -> None:
        figures = self._collect("train/")
        if not all(figure.isfinite() for figure in figures.values()):
            raise SRSError("Q's loss is no longer finite: lower model.learning_rate. The last checkpoint is kept")
        self.log_dict(figures)

    def on_train_start(self) -> None:
        # A checkpoint's rate must not beat the one asked for.
        for group in () if self.additive else self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate

    def configure_optimizers(self) -> Any:
        if self.additive:
            return additive_optimizer(list(self.heads.values()))
        return torch.optim.Adam([{"params": head.parameters()} for head in self.heads.values()], self.learning_rate)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Head by head, since a norm over all of them would tie them together."""
        clip = nn.utils.clip_grad_value_ if gradient_clip_algorithm == "value" else nn.utils.clip_grad_norm_
        for head in self.heads.values() if gradient_clip_val else ():
            clip(head.parameters(), gradient_clip_val)  # type: ignore[arg-type]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        heads = {name: head.config.record() for name, head in self.heads.items()}
        version = max((head.config.format_version for head in self.heads.values()), default=FORMAT_VERSION)
        checkpoint.setdefault("srs", {}).update(format_version=version, heads=heads, prompts=self.seen_prompts)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint.get("srs"), NEWEST_VERSION, "the checkpoint")
        if self.trainer.state.fn == "fit" and "optimizer_states" not in checkpoint:
            raise SRSError("this checkpoint holds weights alone, so training cannot go on from it: use last.ckpt")
        saved = {name: QConfig(**config) for name, config in checkpoint["srs"]["heads"].items()}
        if not self.heads or self.trainer.state.fn != "fit":
            self.heads = nn.ModuleDict({name: QHead(config) for name, config in saved.items()})
            self.additive = any(config.additive for config in saved.values())  # which decides how batches are made
        elif _trained_as(saved) != _trained_as({name: head.config for name, head in self.heads.items()}):
            raise SRSError("the checkpoint's heads have another policy, shaper, form or size: fit without --ckpt_path")
        self.seen_prompts = sorted({*self.seen_prompts, *checkpoint["srs"]["prompts"]})
        self.steer_heads = steer_heads(checkpoint)

    def _prepare_additive(self) -> None:
        if self.trainer.is_global_zero and (self.hidden_sizes or self.learning_rate != 1e-4 or self.td_lambda):
            log.warning("An additive Q sets its own hidden_sizes, learning_rate and td_lambda: yours are not used")
        self._objective = AdditiveObjective(self.data.train_set)
        if self.prefix_stride is not None:
            self.data.add_step_rewards(self.prefix_stride)

    def _make_heads(self) -> None:
        run, responses = self.data.experiment, self.data.train_set
        width = run.policy.hidden_size
        sizes = [2 * width, width] if self.hidden_sizes is None else list(self.hidden_sizes)
        states = responses.states(range(0, len(responses), -(-len(responses) // _CALIBRATION_RESPONSES)))
        for name, (shaper, strength, _) in self.data.heads.items():
            config = QConfig(width, sizes, run.policy.name, run.policy.files.fingerprint, strength, shaper.describe())
            if self.additive:
                vocabulary = run.policy.files.config.get_text_config().vocab_size
                config = replace(config, hidden_sizes=[], additive=True, vocabulary_size=vocabulary)
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(seed_from("Q", run.seed))  # the same start, whichever heads there are
                self.heads[name] = QHead(config)
            self.heads[name].calibrate(states, responses.rewards[name])
            if self.additive:
                self._objective.calibrate(name, self.heads[name])

    def _loss(self, values: Tensor, batch: Batch, rewards: Tensor) -> Tensor:
        if self.td_loss == "paper":
            with torch.autocast(values.device.type, enabled=False):
                targets = td_targets(values.detach(), batch.lengths, rewards, self.td_lambda)
            return (values - targets).square().sum() / batch.responses
        errors = (values - next_values(values, batch.lengths, rewards)).square()
        terminal = errors[batch.lengths.cumsum(0) - 1].sum()
        return terminal / batch.responses + (errors.sum() - terminal) / max(batch.tokens - batch.responses, 1)

    def _collect(self, prefix: str) -> dict[str, Tensor]:
        figures = {name: metric.compute() for name, metric in self.figures.items() if name.startswith(prefix)}
        for name in figures:
            self.figures[name].reset()
        return figures


def _groups_of(batch: Batch) -> PromptGroups | None:
    """None for the paper's form, whose batches are of single responses."""
    return None if batch.group_sizes is None else PromptGroups(batch.lengths, batch.group_sizes)


def _trained_as(configs: dict[str, QConfig]) -> list[tuple]:
    return [(name, c.policy_fingerprint, c.additive, c.hidden_sizes, c.shaper) for name, c in configs.items()]
