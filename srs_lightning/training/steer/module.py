"""The LightningModule that distils the paper's guide into a LoRA. An epoch is a round."""

import logging
import math
from functools import partial
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation.module import DecodingModule
from srs_lightning.files import digest, require_format, seed_from
from srs_lightning.heads.files import LORA_VERSION, choose_head
from srs_lightning.heads.steer import LoRAHead, SteerConfig, SteerHead, output_weight, steer_heads
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.splits import content_key
from srs_lightning.rewards.identity import identity_of
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.store import scoring_identity
from srs_lightning.training.steer.sampling import prompts_of_round, rewards_of
from srs_lightning.training.steer.strength import StrengthSearch, most_validation_calls
from srs_lightning.training.steer.student import Student
from srs_lightning.training.steer.target import TOKENS_A_BATCH, Batch
from srs_lightning.training.steer.teacher import TRIAL_CALLS, Teacher, has_gradient, require_comparisons
from srs_lightning.training.steer.validation import Validation

log = logging.getLogger(__name__)

_MOST_ROUNDS = 3  # unless steer.rounds is given
_GENERALISES = 0.9  # more samples would not help once held-out prompts are learned this nearly as well as the others
_FEWEST_STEPS, _VALIDATION_STEPS, _WARM_UP = 16, 8, 0.1
# A rare wish gives small gradients. Under the usual 1e-8 Adam would scale their noise up to full steps, which change
# responses that have nothing to mend.
_ADAM_EPS = 3e-4


class SteerModule(DecodingModule):
    """Fits a Steer head for each of the experiment's `steer.shapers`, on a `RolloutDataModule`.

    Each epoch is a round. It samples from the student, gives the likely tokens values, and trains the LoRA on the
    samples of all rounds so far. The fit ends after `steer.rounds`, or when more samples would not help, or when the
    Trainer ends it. The strength is then chosen on validation prompts. Checkpoints load with `Steer.from_checkpoint`.

    It logs `steer/<metric>/<shaper>` for `loss`, `val_loss` and `sampled_reward`, and after the last round for
    `reward_gain`, `kl` and `strength`.

    Args:
        embedder: Measures relevance for the guard of that name. By default shared words do, with no second model.
        validation_prompts: How many prompts the strength is chosen on.
        shapers: Fit only these of `steer.shapers`.
    """

    def __init__(
        self, embedder: Embedder | None = None, validation_prompts: int = 64, shapers: list[str] | None = None
    ) -> None:
        super().__init__()
        require_positive(validation_prompts=validation_prompts)
        self.embedder, self.validation_prompts, self.shapers = embedder, validation_prompts, shapers
        self.students: Any = nn.ModuleDict()
        self.teachers: dict[str, Teacher] = {}
        self._heads: dict[str, SteerHead] = {}  # at their chosen strengths, or as a checkpoint held them
        self.records: dict[str, dict[str, Any]] = {}  # what steer.json says of each head's fit
        self.seen_prompts: list[str] = []
        self.is_finished = False
        self._key = ""
        self._samplers: list[dict[str, SteerHead]] = []  # the heads that sampled each round after the first

    @property
    def data(self) -> RolloutDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def steer_heads(self) -> dict[str, SteerHead]:
        """The heads by shaper. While the fit goes on they have the strength 1, which no guard has checked."""
        return self._heads if self.is_finished or not self.teachers else self._current_heads()

    def guide(self, shaper: str | None = None) -> Steer:
        """A head at its chosen strength. By default the only one, or else that of srs."""
        if not self.steer_heads:
            raise SRSError("this SteerModule has no head yet: fit it with a Trainer first")
        return Steer(self.steer_heads[choose_head(self.steer_heads, shaper, "srs", "Steer head", "of this module")])

    def inputs(self, data: RolloutDataModule) -> Any:
        """All that determines the fit besides the Trainer's options, as an identity."""
        run, (source, prompts) = data.experiment, data.recipes[0]
        rewards = [run.guiding_reward, run.reward, *run.guarded_rewards.values()]
        seen = [*prompts, *data.validation_prompts]
        settings = {name: value for name, value in vars(run.steer).items() if name not in ("shapers", "best_of")}
        return identity_of(
            [
                [run.policy.identity(), source.identity(), run.seed],
                [scoring_identity(each, seen) for each in rewards],
                [list(map(run.policy.record, each)) for each in (seen, data.train_prompts, data.untested_prompts)],
                [settings, [run.steer.variants()[name] for name in self._names(data)], data.shard_size],
                [run.decoding.plan(run.max_new_tokens, sample=True).identity(), run.decoding.sample, data.plan.stop],
                [self.validation_prompts, self.embedder, data.samples],
            ]
        )

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if not isinstance(data := self.data, RolloutDataModule):
            raise SRSError("SteerModule learns from a RolloutDataModule: give it to fit as datamodule")
        run, names, self.ranks = data.experiment, self._names(data), Ranks.of(self.trainer)
        spare_calls = require_fittable(data, self.validation_prompts)
        self._key, self._heads, self._samplers, self.is_finished = digest(self.inputs(data)), {}, [], False
        if self.embedder is not None:
            self.embedder.place(self.trainer.strategy.root_device)
        self.seen_prompts = list(map(content_key, data.train_prompts))
        self.teachers = {name: Teacher(data, name, self.ranks, spare_calls) for name in names}
        self.records = {name: {"values": teacher.source_name, "rounds": []} for name, teacher in self.teachers.items()}
        first = self.teachers[names[0]]
        for line in first.summary():
            log.info("%s", line)
        states = first.target.batch(run.seed, Ranks()).states
        self.students = nn.ModuleDict({name: Student(run.policy, run.steer.rank, run.seed, states) for name in names})
        tokens = sum(int(shard.lengths.sum()) for shard in first.shards)
        self._steps_a_round = max(round(run.steer.passes * tokens / TOKENS_A_BATCH), _FEWEST_STEPS)

    def batches(self, stage: str) -> DataLoader:
        """The loader that the DataModule serves. A batch holds this rank's share for each shaper."""
        if not self.teachers:
            raise SRSError("a SteerModule validates on the samples of its own fit. Trainer.test measures its heads")
        steps = self._steps_a_round if stage == "train" else _VALIDATION_STEPS
        indices: Any = range(steps)
        sampler: Any = DistributedSampler(indices, 1, 0, shuffle=False)  # every rank takes a share of every batch
        make: Any = partial(self._batch, held_out=stage != "train")
        return DataLoader(indices, batch_size=None, sampler=sampler, collate_fn=make)

    def configure_optimizers(self) -> Any:
        """AdamW. In each round the learning rate warms up, and then falls along a cosine."""
        rate = self.data.experiment.steer.learning_rate
        optimizer = torch.optim.AdamW(self.parameters(), rate, betas=(0.9, 0.99), eps=_ADAM_EPS)
        steps = math.ceil(self._steps_a_round / self.trainer.accumulate_grad_batches)

        def factor(step: int) -> float:
            progress = (step % steps + 0.5) / steps
            return min(progress / _WARM_UP, 1) * (1 + math.cos(math.pi * progress)) / 2

        return [optimizer], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}]

    def on_train_epoch_start(self) -> None:
        self.is_finished = False
        if len(self._samplers) < self.current_epoch:
            self._samplers.append(self._current_heads())
            self._sample_missing_rounds()

    def training_step(self, batch: dict[str, Batch], index: int) -> Tensor:
        losses = {name: self.students[name](each) for name, each in batch.items()}
        self.log_dict({f"steer/loss/{name}": loss for name, loss in losses.items()}, batch_size=1)
        # DDP averages over the ranks, whose shares of a batch may differ by a row.
        share = len(next(iter(batch.values())).states) * self.ranks.size / TOKENS_A_BATCH
        return share * torch.stack(list(losses.values())).sum()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """A policy that the user loaded may ask for gradients too, and must be left as it is."""
        super().backward(loss, *args, inputs=list(self.parameters()), **kwargs)

    def validation_step(self, batch: dict[str, Batch], index: int) -> None:
        losses = {f"steer/val_loss/{name}": self.students[name](each) for name, each in batch.items()}
        self.log_dict(losses, batch_size=1, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        settings, trainer, number = self.data.experiment.steer, self.trainer, self.current_epoch + 1
        would_help = [self._record_round(name) for name in self.teachers]
        most = settings.rounds or (_MOST_ROUNDS if any(would_help) and settings.reward_calls is None else 1)
        trainer.should_stop |= number >= most
        if trainer.should_stop or number == trainer.max_epochs or trainer.global_step == trainer.max_steps:
            self._choose_strengths()  # here, so that this epoch's checkpoint has them
            for name, head in self.steer_heads.items():
                summary = head.config.validation  # that of a head which learned nothing has no numbers
                metrics = {"reward_gain": summary.get("reward_gain", {}).get("mean", 0), "kl": summary.get("kl", 0)}
                for metric, value in (metrics | {"strength": head.config.strength}).items():
                    self.log(f"steer/{metric}/{name}", float(value), sync_dist=True)

    def on_fit_end(self) -> None:
        if not self.is_finished:  # a callback stopped the fit
            self._choose_strengths()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        def records(heads: dict[str, SteerHead]) -> dict[str, Any]:
            return {name: head.record() for name, head in heads.items()}

        fit: dict[str, Any] = {"key": self._key, "records": self.records, "is_finished": self.is_finished}
        fit["saw_a_failure"] = any(teacher.has_seen_a_failure for teacher in self.teachers.values())
        checkpoint.setdefault("srs", {}).update(
            format_version=LORA_VERSION,
            heads={},
            prompts=self.seen_prompts,
            steer=records(self.steer_heads),
            steer_fit=fit | {"samplers": list(map(records, self._samplers))},
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint.get("srs"), LORA_VERSION, "the checkpoint")
        self._heads, self.seen_prompts = steer_heads(checkpoint), checkpoint["srs"]["prompts"]
        saved = checkpoint["srs"].get("steer_fit", {})
        self.records, self.is_finished = saved.get("records", {}), saved.get("is_finished", False)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            if saved.get("key") != self._key:
                raise SRSError("the checkpoint is not of a SteerModule with these data and settings: fit without it")
            self._samplers = [steer_heads({"srs": {"steer": records}}) for records in saved["samplers"]]
            self._sample_missing_rounds()
            self.trainer.should_stop = self.is_finished
        else:  # only a fit has students. Anything else uses the checkpoint's heads
            self.teachers, checkpoint["state_dict"] = {}, self.state_dict()

    def _names(self, data: RolloutDataModule) -> list[str]:
        listed = data.experiment.steer.names()
        if not (names := self.shapers or listed) or not set(names) <= set(listed):
            raise SRSError(f"the experiment's steer.shapers must list {' and '.join(names) or 'one, such as vanilla'}")
        return names

    def _sample_missing_rounds(self) -> None:
        for name, teacher in self.teachers.items():
            for heads in self._samplers[len(teacher.rounds) - 1 :]:
                teacher.add_round(Steer(heads[name]))

    def _batch(self, index: int, held_out: bool) -> dict[str, Batch]:
        seed = seed_from(self.data.experiment.seed, len(self._samplers), index, held_out)
        return {name: teacher.target.batch(seed, self.ranks, held_out) for name, teacher in self.teachers.items()}

    def _current_heads(self) -> dict[str, SteerHead]:
        run = self.data.experiment
        heads: dict[str, SteerHead] = {}
        for name, teacher in self.teachers.items():
            fields = {"shaper": run.steer.variants()[name].shaper.describe(), "rounds": len(teacher.rounds)}
            params = run.decoding.plan(run.max_new_tokens)
            config = SteerConfig.of_run(run.policy, run.reward, params, run.guiding_reward, **fields)
            lora = {key: (a, b * bool(teacher.target.tilt)) for key, (a, b) in self.students[name].lora().items()}
            heads[name] = LoRAHead(config, lora)
        return heads

    def _record_round(self, name: str) -> bool:
        """Log the round, and return whether more samples would help."""
        teacher, learned, held_out = self.teachers[name], self._learned(name, False), self._learned(name, True)
        number, rewards = len(teacher.rounds), rewards_of(teacher.rounds[-1])
        mean = rewards.mean().item()
        record = {"round": number, "responses": len(rewards), "sampled_reward": mean, "tilt": teacher.target.tilt}
        self.records[name]["rounds"][number - 1 :] = [record | {"learned": learned, "learned_held_out": held_out}]
        self.log(f"steer/sampled_reward/{name}", mean, sync_dist=True)
        message = "Round %d: %d samples with a mean reward of %.3g. On unseen prompts, %.0f%% of the target is learned"
        log.info(message, number, len(rewards), mean, 100 * min(max(held_out, 0), 1))
        return number < teacher.source.fewest_rounds or held_out <= _GENERALISES * learned

    @torch.no_grad()
    def _learned(self, name: str, held_out: bool) -> float:
        """The share of the target's gain that the student wins. Every rank reads the same whole batches."""
        gains = torch.zeros(2)
        for index in range(_VALIDATION_STEPS):
            batch = self.teachers[name].target.batch(index, Ranks(), held_out)
            gains += self.students[name].gains(move_data_to_device(batch, self.device)).cpu()
        student, target = self.ranks.gather(gains.tolist())[0]  # rank 0's, so that all ranks stop together
        return student / target if target > 1e-6 else 0.0

    def _choose_strengths(self) -> None:
        settings = self.data.experiment.steer
        log.info("Choosing the strength on validation prompts")
        for name, head in self._current_heads().items():
            teacher = self.teachers[name]
            if teacher.values.may_be_noise:
                log.warning("The critic of Steer %s does no better than chance on unseen prompts", name)
            top_up = settings.is_searched(name)
            validation = Validation.of(self.data, self.validation_prompts, self.embedder, self.ranks, top_up)
            validation.reward_is_about_length |= teacher.is_about_length
            search = StrengthSearch(head, name, validation)
            self._heads[name], curve = search.run()
            self.records[name] |= {"curve": curve, "reward_calls": teacher.reward_calls + search.reward_calls}
        self.is_finished = True


def require_fittable(data: RolloutDataModule, validation_prompts: int) -> int | None:
    """Refuse what cannot work, before anything is sampled. Returns the reward calls that are left for candidates."""
    run, settings = data.experiment, data.experiment.steer
    _ = run.policy.backbone.last_mlp, output_weight(run.policy)
    if settings.values == "gradient" and not has_gradient(run.guiding_reward):
        raise SRSError("steer.values gradient needs a reward that is an encoder and classifies single texts")
    if settings.values == "critic":
        require_comparisons(data)
    if settings.reward_calls is None:
        return None
    prompts = len(prompts_of_round(data, 0))
    needed = (settings.rounds or 1) * prompts * data.samples + max(prompts, TRIAL_CALLS)
    needed += most_validation_calls(validation_prompts)
    if settings.reward_calls < needed:
        raise SRSError(f"steer.reward_calls must be at least {needed}, for whole responses and validation alone")
    return settings.reward_calls - needed
