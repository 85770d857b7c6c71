"""The LightningModule that trains one Q head for each shaper."""

import inspect
import json
import logging
import math
from typing import Any, Literal

import torch
from lightning import Callback, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.parsing import collect_init_args
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.evaluation.module import DecodingModule
from srs_lightning.files import digest, require_format, seed_from
from srs_lightning.heads.files import NEWEST_VERSION
from srs_lightning.heads.provenance import prompting_of
from srs_lightning.heads.q import NetworkBuilder, QConfig, QHead, tanh_network, weights_of
from srs_lightning.heads.steer import SteerHead, steer_heads
from srs_lightning.precision import full_precision
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.batches import Batch
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.q.additive import AdditiveObjective, PromptGroups, additive_optimizer
from srs_lightning.training.q.metrics import ExplainedVariance, PairwiseAccuracy
from srs_lightning.training.q.targets import next_values, td_targets
from srs_lightning.training.q.tf32 import TF32Steps

log = logging.getLogger(__name__)

_CALIBRATION_RESPONSES = 128
_LEARNING_RATE = 1e-4  # the paper's


class QModule(DecodingModule, NetworkBuilder):
    """Trains Q heads on the same batches. Each ends as it would have if trained alone.

    A subclass may override `configure_network`, `loss` and `configure_optimizers`.

    Args:
        hidden_sizes: The widths of Q's hidden layers. By default twice and once the policy's width, which is the
            paper's [8192, 4096] for an 8B model. An additive Q has none by default.
        learning_rate: Adam's step size. By default the paper's 1e-4. An additive Q by default takes steps that suit
            the scale of its weights, and shrinks them over time.
        td_lambda: 0 is the paper's one-step target, and 1 is regression on the final reward. By default 0, and for an
            additive Q 0.9.
        td_loss: paper stops the gradient at the target and sums all errors. released follows the authors' code,
            which lets it through and averages the terminal errors and the others apart.
        additive: Whether Q is the running sum of what each token adds, which learns from far fewer responses than
            the paper's form.
        prefix_stride: For an additive Q: also score every so many tokens of each unfinished response, and credit tokens
            with the changes. It needs a reward that can judge unfinished text, and calls it that much more often.
    """

    def __init__(
        self,
        hidden_sizes: list[int] | None = None,
        learning_rate: float | None = None,
        td_lambda: float | None = None,
        td_loss: Literal["paper", "released"] = "paper",
        additive: bool = False,
        prefix_stride: int | None = None,
    ) -> None:
        super().__init__()
        # The arguments of the outermost subclass alone, since those are the ones that build it again.
        self.save_hyperparameters(collect_init_args(inspect.currentframe(), [], (QModule,))[-1])  # type: ignore[arg-type]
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
        self.seen_prompts: list[str] = []
        self.steer_heads: dict[str, SteerHead] = {}  # a loaded checkpoint's, for the callbacks to test
        # Plain dicts, since `bf16-true` would cast the sums of Metrics that are submodules.
        self._losses: dict[str, Metric] = {}
        self._validation: dict[str, dict[str, Metric]] = {}
        self._optimizer_settings: dict[str, Any] = {}
        self._resumed: dict[str, Any] | None = None  # the checkpoint that a fit is about to go on from

    @property
    def data(self) -> RolloutDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def configure_network(self, width: int) -> nn.Module:
        """A new network from standardised hidden states, (tokens, width), to values, (tokens, 1).

        It is called for each head, and again whenever a stored head is loaded. No Trainer is attached then.
        """
        return tanh_network(width, self._hidden_sizes(width), self.additive)

    def loss(self, values: Tensor, batch: Batch, head: str) -> Tensor:
        """One head's loss, summed over the responses of `batch`. The module divides by their number on all ranks.

        Args:
            values: Q at each token, response after response: (tokens,).
            batch: Its `lengths` are the tokens of each response, and `rewards[head]` their shaped rewards, both
                (responses,). On several ranks it may be empty.
            head: The name of the head's shaper.
        """
        if self.additive:
            return self._additive_loss(values, batch, head, self.heads[head])
        lengths, rewards = batch.lengths, batch.rewards[head]
        if self.td_loss == "paper":
            return (values - td_targets(values.detach(), lengths, rewards, self.td_lambda or 0)).square().sum()
        errors = (values - next_values(values, lengths, rewards)).square()
        terminal = errors[lengths.cumsum(0) - 1].sum()
        # Once divided by the number of responses, this is the mean terminal error plus the mean of the other errors.
        return terminal + (errors.sum() - terminal) * batch.responses / max(batch.tokens - batch.responses, 1)

    def configure_optimizers(self) -> Any:
        epsilon = 1e-3 if self.dtype == torch.float16 else 1e-8  # in float16, small squared gradients round to 0
        if self.additive and self.learning_rate is None:
            return additive_optimizer(list(self.heads.values()), _LEARNING_RATE, epsilon)
        groups = [{"params": head.parameters()} for head in self.heads.values()]
        return torch.optim.Adam(groups, self.learning_rate or _LEARNING_RATE, eps=epsilon)

    def identity(self) -> Any:
        """What determines the trained weights. A subclass's fit resumes by itself only if it overrides this."""
        if not self.additive:
            learning_rate = self.learning_rate or _LEARNING_RATE
            return digest(self.hidden_sizes, learning_rate, float(self.td_lambda or 0), self.td_loss)
        given = [self.hidden_sizes, self.learning_rate, self.td_lambda]
        return digest("additive", self.prefix_stride, *(given if given != [None] * 3 else []))

    def configure_callbacks(self) -> Any:
        """Lightning sets callbacks up before the module, and some, such as WeightAveraging, need the heads by then."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if not any(isinstance(callback, _HeadsFirst) for callback in callbacks):
            callbacks[:0] = [_HeadsFirst(), TF32Steps()]
        return super().configure_callbacks()

    def setup(self, stage: str) -> None:
        if stage in ("fit", "validate") and self.trainer.overfit_batches:  # type: ignore[attr-defined]
            raise SRSError("trainer.overfit_batches does not work with Q's batches: use data.train_limit")
        if stage == "validate" and self.data.validation_set is None:
            raise SRSError("there are no validation prompts: set data.held_out or data.validation")
        if stage != "fit":
            return
        _require_plain(self.hparams)
        if self.additive:
            self._additive_loss = AdditiveObjective(self.data.train_set, self.td_lambda)
        if self.prefix_stride is not None:
            self.data.add_step_rewards(self.prefix_stride)
        if not self.heads:
            self._make_heads()
        self._require_heads_for(self.data)
        self.seen_prompts = sorted({*self.seen_prompts, *map(content_key, self.data.train_prompts)})

    def on_fit_start(self) -> None:
        """Lightning is about to restore the checkpoint's optimizer, whose settings must not replace the user's."""
        self._optimizer_settings = settings = _optimizer_settings(self.trainer)
        checkpoint, self._resumed = self._resumed, None
        if checkpoint is None:
            return
        # Checkpoints of version 1 and 2 record no settings, so only their learning rates are compared.
        groups = [group for state in checkpoint["optimizer_states"] for group in state["param_groups"]]
        if checkpoint["srs"].get("optimizer", settings | {"rates": _initial_rates(groups)}) != settings:
            log.info("The checkpoint was trained with another optimizer or learning rate, so yours starts afresh")
            checkpoint.update(optimizer_states=[], lr_schedulers=[])

    def training_step(self, batch: Batch, index: int) -> Tensor:
        batch = _with_exact_rewards(batch, self.data.train_set)
        losses = []
        for name in self.heads:
            values = self._values(name, batch)
            with full_precision(values.device):
                # DDP averages the ranks' gradients, and each rank's loss is its part of a sum.
                loss = self.loss(values, batch, name) * self.trainer.world_size / batch.responses
                if name not in self._losses:
                    self._losses[name] = MeanMetric(nan_strategy="disable").to(values.device)
                self._losses[name].update(loss.detach(), batch.responses)
            losses.append(loss)
        return torch.stack(losses).sum()

    def on_train_epoch_end(self) -> None:
        losses = {f"train/loss/{name}": metric.compute() for name, metric in self._losses.items()}
        self._losses = {}
        if not all(loss.isfinite() for loss in losses.values()):
            is_half = self.dtype == torch.float16
            advice = "raise the optimizer's eps, or use bf16-true" if is_half else "lower the learning rate"
            raise SRSError(f"Q's loss is no longer finite: {advice}. The last checkpoint is kept")
        self.log_dict(losses)

    def on_validation_epoch_start(self) -> None:
        self._require_heads_for(self.data)
        responses: Any = self.data.validation_set
        self._validation = {
            name: {
                "td_error": MeanMetric(nan_strategy="disable").to(self.device),
                "explained_variance": ExplainedVariance().to(self.device),
                "order": PairwiseAccuracy(responses.raw_rewards).to(self.device),
            }
            for name in self.data.heads
        }

    def validation_step(self, batch: Batch, index: int) -> None:
        batch = _with_exact_rewards(batch, self.data.validation_set)
        for name, metrics in self._validation.items():
            values, lengths, rewards = self._values(name, batch).float(), batch.lengths, batch.rewards[name].float()
            with full_precision(values.device):
                metrics["order"].update(values, lengths, batch.indices)
                if self.additive:  # it predicts only how a response differs from its prompt's others
                    groups = PromptGroups(batch.lengths, batch.group_sizes)
                    values, lengths, rewards = groups.centred_values(values), groups.lengths, groups.centred(rewards)
                metrics["td_error"].update((values - next_values(values, lengths, rewards)).square())
                metrics["explained_variance"].update(values, rewards.repeat_interleave(lengths))

    def on_validation_epoch_end(self) -> None:
        by_head = {}
        for name, metrics in self._validation.items():
            by_head[name] = {key: metrics[key].compute() for key in ("td_error", "explained_variance")}
            by_head[name] |= metrics["order"].compute()
            self.log_dict({f"val/{key}/{name}": value for key, value in by_head[name].items()})
        for key in ("explained_variance", "order"):
            values = [results[key] for results in by_head.values() if key in results]  # equal rewards have no order
            if len(values) == len(by_head):
                self.log(f"val/{key}", sum(values) / len(values), prog_bar=key == "order")

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clip each head apart, since a norm over all of them would tie them together."""
        clip = nn.utils.clip_grad_value_ if gradient_clip_algorithm == "value" else nn.utils.clip_grad_norm_
        for head in self.heads.values() if gradient_clip_val else ():
            clip(head.parameters(), gradient_clip_val)  # type: ignore[arg-type]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("srs", {}).update(
            format_version=NEWEST_VERSION,
            heads={name: head.record(weights_of(checkpoint, name)) for name, head in self.heads.items()},
            prompts=self.seen_prompts,
            optimizer=self._optimizer_settings,
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint.get("srs"), NEWEST_VERSION, "the checkpoint")
        records = checkpoint["srs"]["heads"]
        if self._trainer is not None and self.trainer.state.fn == "fit":
            if "optimizer_states" not in checkpoint:
                raise SRSError("this checkpoint holds weights alone, so training cannot go on from it: use last.ckpt")
            if _trained_as(records) != _trained_as({name: vars(head.config) for name, head in self.heads.items()}):
                raise SRSError(
                    "the checkpoint's heads have another shaper, network, form or size: fit without --ckpt_path"
                )
            self._resumed = checkpoint
        builder = self if self._has_own_network else None
        saved = {name: QHead.in_checkpoint(checkpoint, name, "the checkpoint", builder) for name in records}
        if self._resumed is not None:  # a fit keeps its own heads, and loads these only to check them
            for head in saved.values():
                head.require_policy(self.data.experiment.policy)
        else:
            self.heads = nn.ModuleDict(saved)
            self.additive = any(head.config.additive for head in saved.values())  # which decides how batches are made
        self.seen_prompts = sorted({*self.seen_prompts, *checkpoint["srs"]["prompts"]})
        self.steer_heads = steer_heads(checkpoint)

    @property
    def _has_own_network(self) -> bool:
        return is_overridden("configure_network", self, QModule)

    def _hidden_sizes(self, width: int) -> list[int]:
        if self.hidden_sizes is not None:
            return list(self.hidden_sizes)
        return [] if self.additive else [2 * width, width]

    def _make_heads(self) -> None:
        run, responses = self.data.experiment, self.data.train_set
        policy, width = run.policy, run.policy.hidden_size
        stride = math.ceil(len(responses) / _CALIBRATION_RESPONSES)
        states = responses.states(range(0, len(responses), stride))  # (tokens, width)
        network = {"class_path": self.class_path(), "init_args": dict(self.hparams)} if self._has_own_network else None
        for name, (shaper, strength, _) in self.data.heads.items():
            config = QConfig(
                input_size=width,
                hidden_sizes=self._hidden_sizes(width),
                policy=policy.name,
                policy_fingerprint=policy.files.fingerprint,
                strength=strength,
                shaper=shaper.describe(),
                additive=self.additive,
                vocabulary_size=policy.files.config.get_text_config().vocab_size if self.additive else 0,
                prompting=prompting_of(policy),
                network=network,
            )
            with torch.random.fork_rng(devices=[]):
                # Every head starts from the same weights. `torch.manual_seed` would reseed the GPUs too.
                torch.default_generator.manual_seed(seed_from("Q", run.seed))
                self.heads[name] = head = QHead(config, self.configure_network(width))
            if network is not None:
                head.probe()  # which checks the shape of its output
            head.calibrate(states, responses.rewards[name])
            if self.additive:
                self._additive_loss.calibrate(name, head)

    def _require_heads_for(self, data: RolloutDataModule) -> None:
        if missing := [name for name in data.heads if name not in self.heads]:
            raise SRSError(f"there is no Q head for the shaper {missing[0]}: fit one, or load a checkpoint that has it")
        for head in self.heads.values():
            head.require_policy(data.experiment.policy)

    def _values(self, head: str, batch: Batch) -> Tensor:
        """Q at each token: (tokens,)."""
        outputs = self.heads[head](batch.states, batch.token_ids)
        return PromptGroups(batch.lengths, batch.group_sizes).running_sums(outputs) if self.additive else outputs


class _HeadsFirst(Callback):
    """Makes the heads before the other callbacks are set up."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if isinstance(pl_module, QModule):
            QModule.setup(pl_module, stage)


def _with_exact_rewards(batch: Batch, responses: Any) -> Batch:
    """Lightning's `bf16-true` rounds a batch's rewards to three digits, so take them from the data set again."""
    if all(rewards.dtype.itemsize >= 4 for rewards in batch.rewards.values()):
        return batch
    indices: Any = batch.indices
    exact = {name: rewards.to(indices.device)[indices] for name, rewards in responses.rewards.items()}
    return batch._replace(rewards=exact)


def _require_plain(hyperparameters: Any) -> None:
    for name, value in hyperparameters.items():
        try:
            json.dumps(value)
        except TypeError:
            raise SRSError(
                f"a checkpoint holds no objects, so the argument {name} must be made of numbers, text, lists and "
                f"dicts. Or leave it out with self.save_hyperparameters(ignore={name!r})"
            ) from None


def _optimizer_settings(trainer: Any) -> dict[str, Any]:
    """The classes and the hyperparameters of the optimizers and their schedulers, before the first step."""
    groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
    schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
    return {
        "rates": _initial_rates(groups),
        "classes": [type(part).__name__ for part in (*trainer.optimizers, *schedulers)],
        "numbers": [
            {key: value for key, value in settings.items() if type(value) in (int, float) or key == "betas"}
            for settings in (*groups, *map(vars, schedulers))
        ],
    }


def _initial_rates(groups: list[dict[str, Any]]) -> list[float]:
    return [float(group.get("initial_lr", group["lr"])) for group in groups]


def _trained_as(records: dict[str, dict[str, Any]]) -> list[tuple]:
    """What must be the same in a checkpoint's heads and in those of a fit that goes on from it."""
    return [
        (name, r["hidden_sizes"], r["shaper"], bool(r.get("additive")), bool(r.get("network")))
        for name, r in records.items()
    ]
