"""The LightningModule that fits Steer heads. An epoch is a round."""

import logging
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from lightning.fabric.utilities import move_data_to_device
from torch import nn

from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.files import digest, require_format
from srs_lightning.heads.files import FORMAT_VERSION, choose_head
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.models.embedder import Embedder
from srs_lightning.progress import progress_bar
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.rollouts.steps import Steps
from srs_lightning.training.steer.head_maker import HeadMaker
from srs_lightning.training.steer.probing import PILOTS, Probed, can_probe, probe
from srs_lightning.training.steer.regression import Regression
from srs_lightning.training.steer.reward_calls import calls_without_prefixes, prefix_strides
from srs_lightning.training.steer.strength import StrengthSearch
from srs_lightning.training.steer.validation import Validation

log = logging.getLogger(__name__)

_METHOD_VERSION = 7  # raise it with any change to what a round gives, so that no saved round is taken for the new kind
NO_LIMIT = 1000  # the `max_epochs` that Lightning gives a Trainer that has none
_ONCE_AN_EPOCH: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": 1}


class SteerModule(LightningModule):
    """Fits a Steer head for each of the experiment's `steer.shapers`, on a `RolloutDataModule`.

    Each epoch is a round. It samples from the last round's head, adds up sums over all rounds' batches, solves for the
    matrix, and chooses its strength on validation prompts. Nothing is learned by gradient descent. A Trainer with no
    `max_epochs` runs `steer.rounds`. It logs `steer/<figure>/<shaper>` for `rho`, `reward_gain`, `kl`, `strength` and
    `sampled_reward`, and its checkpoints load with `Steer.from_checkpoint`.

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
        warnings.filterwarnings("ignore", ".*but have no `validation_step`")  # it validates by decoding
        self.automatic_optimization, self.strict_loading = False, False
        self.embedder, self.validation_prompts, self.shapers = embedder, validation_prompts, shapers
        self.fitted: dict[str, list[tuple[SteerHead, dict[str, Any]]]] = {}  # each round's head and figures
        self.rounds: dict[str, Rounds] = {}
        self.heads: dict[str, Any] = {}  # the Q heads that the evaluation looks for
        self.seen_prompts: list[str] = []
        self._keys: dict[str, str] = {}
        self._strides: dict[str, dict[str, int | None]] = {}
        self._probed: dict[str, Probed | None] = {}
        self._regressions: dict[str, Regression] = {}
        self._sets_epochs = False
        # DDP needs a parameter, and Lightning counts steps, and so saves checkpoints, by an optimizer's.
        self.step_counter = nn.Parameter(torch.zeros(()))

    @property
    def data(self) -> RolloutDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def steer_heads(self) -> dict[str, SteerHead]:
        return {name: rounds[-1][0] for name, rounds in self.fitted.items() if rounds}

    def guide(self, shaper: str | None = None) -> Steer:
        """The last round's head at its chosen strength. By default the only one, or else that of srs."""
        if not (heads := self.steer_heads):
            raise SRSError("this SteerModule has no head yet: fit it with a Trainer first")
        return Steer(heads[choose_head(heads, shaper, "srs", "Steer head", "of this module")])

    def identity(self, data: RolloutDataModule, name: str) -> str:
        """All that determines a shaper's rounds, besides their number."""
        run, settings = data.experiment, data.experiment.steer
        variant, untested = settings.variants()[name], data.untested_prompts[: self.validation_prompts]
        return digest(
            [_METHOD_VERSION, data.rollouts_identity(), variant.shaper.describe(), float(variant.strength)],
            [settings.budget(name), settings.fixed_strength(name), settings.prompts, float(settings.temperature)],
            [can_probe(run) and self._may_stop_early(data), data.shard_size if can_probe(run) else None],
            [settings.guards, settings.reward_calls, [each.identity() for each in run.guarded_rewards.values()]],
            [run.decoding.plan(run.max_new_tokens).identity(), run.reward.identity(), data.samples],
            [self.validation_prompts, [prompt.id for prompt in untested], self.embedder and self.embedder.identity()],
        )

    def rounds_wanted(self, run: Experiment, name: str) -> int:
        """`steer.rounds`. By default there is a second one if the first asked for it, and the calls are not capped."""
        is_wanted = any(figures.get("wants_more_samples") for _, figures in self.fitted.get(name, [])[:1])
        return run.steer.rounds or 1 + (is_wanted and run.steer.reward_calls is None)

    def prepare_data(self) -> None:
        """Refuses what cannot work, before the DataModule samples anything."""
        if self.trainer.state.fn != "fit":
            return
        if not isinstance(data := self.data, RolloutDataModule):
            raise SRSError("SteerModule learns from a RolloutDataModule: give it to fit as datamodule")
        listed = data.experiment.steer.names()
        if not (names := self.shapers or listed) or not set(names) <= set(listed):
            raise SRSError(f"the experiment's steer.shapers must list {' and '.join(names) or 'one, such as vanilla'}")
        require_fittable(data, self._round_count, self.validation_prompts)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        data, self.ranks = self.data, Ranks.of(self.trainer)
        names = self.shapers or data.experiment.steer.names()
        self._sets_epochs = self.trainer.max_epochs == NO_LIMIT
        keys = {name: self.identity(data, name) for name in names}
        self._probed = {}
        self.rounds = {name: self._first_round(name, key) for name, key in keys.items()}
        if keys != self._keys:
            self._keys, self.fitted, self._strides = keys, {name: [] for name in names}, {}
        self.seen_prompts = list(map(content_key, data.train_prompts))
        self._validations: dict[bool, Validation] = {}
        self._set_epochs()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.step_counter], lr=0)

    def on_train_epoch_start(self) -> None:
        for name, rounds in self.rounds.items():
            if name not in self._strides:
                self._strides[name] = self.ranks.on_rank_zero(
                    partial(prefix_strides, self.data, rounds, self._round_count, self.validation_prompts)
                )
            rounds.score_prefixes(self._strides[name])
            guides = [None, *(Steer(head) for head, _ in self.fitted[name])]
            for guide in guides[len(rounds.chunks) :]:  # on resuming, earlier rounds are read back from their stores
                rounds.add(guide)
            states, tokens = rounds.sample()
            output = output_weight(self.data.experiment.policy)
            probed, is_pilot = self._probed.get(name), rounds.is_pilot and len(rounds.chunks) == 1
            self._regressions[name] = Regression(output, states.to(self.device), tokens, probed, is_pilot)
        self._batches_added, self._resumed_midway = 0, False

    @torch.no_grad()
    def training_step(self, batch: dict[str, list[Steps]], index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            if not self._regressions:
                self.on_train_epoch_start()
                self._resumed_midway = True
            if self._resumed_midway:  # no checkpoint holds the sums, and Lightning starts the loader again from 0
                batch = {name: list(self._read(name, range(index, index + 1))) for name in self.rounds}
            for name, regression in self._regressions.items():
                for chunks in (self._read(name, range(self._batches_added, index)), batch[name]):
                    for steps in chunks:
                        regression.add(steps)
            self._batches_added = index + 1
            self.optimizers().step()  # type: ignore[union-attr]
            if self._batches_added == self.trainer.num_training_batches:
                self._finish_round()  # here, so that every callback finds the head at the epoch's end

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        self._finish_round()  # if the Trainer stopped within the epoch

    def test_step(self, batch: Any, index: int) -> Any:
        """`Evaluation` has decoded the batch. Other Callbacks get its generations as their `outputs`."""
        return batch.generations

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        rounds = {name: [(head.record(), figures) for head, figures in each] for name, each in self.fitted.items()}
        checkpoint["state_dict"] = {}
        checkpoint.setdefault("srs", {}).update(
            format_version=FORMAT_VERSION,
            heads={},
            prompts=self.seen_prompts,
            steer={name: each[-1][0] for name, each in rounds.items() if each},
            steer_fit={"keys": self._keys, "strides": self._strides, "rounds": rounds},
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint.get("srs"), FORMAT_VERSION, "the checkpoint")
        if (saved := checkpoint["srs"].get("steer_fit")) is None:
            raise SRSError("this is no checkpoint of a SteerModule: Steer.from_checkpoint reads those of `srs fit`")
        if self.rounds and self.trainer.state.fn == "fit" and saved["keys"] != self._keys:
            raise SRSError("the checkpoint was fitted with other data or settings: fit without it")
        self._keys, self._strides, self.seen_prompts = saved["keys"], saved["strides"], checkpoint["srs"]["prompts"]
        self.fitted = {
            name: [(SteerHead.from_record(record, "the checkpoint"), figures) for record, figures in rounds]
            for name, rounds in saved["rounds"].items()
        }
        if self.rounds and self.trainer.state.fn == "fit":
            self._set_epochs()

    def _first_round(self, name: str, key: str) -> Rounds:
        """Where probing the reward says what further samples would, only a pilot is sampled."""
        data, run = self.data, self.data.experiment
        if not can_probe(run):
            return Rounds(data, name, key, self.ranks)
        for pilot in (*PILOTS, None) if self._may_stop_early(data) else (None,):
            rounds = Rounds(data, name, key, self.ranks, pilot)
            rounds.add(None)
            self._probed[name] = probed = probe(run, rounds, self.ranks)
            if not rounds.is_pilot:
                break
            if probed and probed.suffices:
                log.info("Probing explains the reward, so sampling stops early. steer.rounds=1 samples for all prompts")
                break
        return rounds

    def _may_stop_early(self, data: RolloutDataModule) -> bool:
        """Not if the user fixed the rounds or brought the responses, or if other rewards must be learned too."""
        run = data.experiment
        return run.steer.rounds is None and data.sources["train"] is not None and not run.guarded_rewards

    def _set_epochs(self) -> None:
        if self._sets_epochs:
            self.trainer.fit_loop.max_epochs = max(self.rounds_wanted(self.data.experiment, n) for n in self.rounds)

    @property
    def _round_count(self) -> int:
        epochs = self.trainer.max_epochs
        return max((self.data.experiment.steer.rounds if epochs in (None, -1, NO_LIMIT) else epochs) or 1, 1)

    def _read(self, name: str, batches: range) -> Iterator[Steps]:
        for batch in batches:
            for steps in self.rounds[name].read(batch):
                yield move_data_to_device(steps, self.device)

    def _finish_round(self) -> None:
        for name in list(self._regressions):
            head, figures = self._fit(name, self._regressions.pop(name))
            self.fitted[name].append((head, figures))
            validation, recipe = head.config.validation, figures["recipe"]
            logged = {
                "rho": recipe["rho"][recipe["chosen"]]["mean"],
                "reward_gain": validation.get("reward_gain", {"mean": 0.0})["mean"],
                "kl": validation.get("kl", 0.0),
                "strength": float(head.config.strength),
                "sampled_reward": figures["sampled_reward"],
            }
            self.log_dict({f"steer/{key}/{name}": value for key, value in logged.items()}, **_ONCE_AN_EPOCH)
        self._set_epochs()

    def _fit(self, name: str, regression: Regression) -> tuple[SteerHead, dict[str, Any]]:
        run, rounds, batches = self.data.experiment, self.rounds[name], self._batches_added
        number, settings = len(rounds.chunks), run.steer
        label = f"Steer {name}, round {number}: cross-validating"
        is_pilot = regression.is_pilot
        with progress_bar(label, batches * (1 if is_pilot else 2), "batch", disable=self.ranks.rank > 0) as bar:

            def reread() -> Iterator[Steps]:
                for batch in range(batches):
                    yield from self._read(name, range(batch, batch + 1))
                    bar.update(1)

            is_about_length = run.guiding_reward.is_about_length
            solution = regression.solve(reread, settings.guards, is_about_length, self.ranks)
        is_chosen = settings.budget(name) is None and settings.fixed_strength(name) is None
        if is_chosen not in self._validations:
            made = Validation.of(self.data, self.validation_prompts, self.embedder, self.ranks, top_up=is_chosen)
            self._validations[is_chosen] = made
        validation, params = self._validations[is_chosen], run.decoding.plan(run.max_new_tokens)
        shaper, calls_before = rounds.variant.shaper.describe(), validation.reward_calls
        config = SteerConfig.of_run(run.policy, run.reward, params, run.guiding_reward, shaper=shaper, rounds=number)
        probed = self._probed.get(name)
        runaway = probed.runaway if probed else None
        maker = HeadMaker(run, rounds, solution, regression.solver, config, not is_chosen, runaway)
        search = StrengthSearch(maker, settings, name, validation)
        head, curve = search.run()
        validated = validation.reward_calls - calls_before
        calls = rounds.reward_calls() + validated + sum(figures["validated"] for _, figures in self.fitted[name])
        rewards = rounds.raw_rewards()
        figures = {"round": number, "responses": len(rewards), "sampled_reward": rewards.mean().item()}
        recipe = solution.report | {"reward_calls": calls + (probed.calls if probed else 0)}
        is_noisy = not (probed and probed.suffices)
        figures["wants_more_samples"] = search.wants_more_samples(is_noisy) if head.config.strength else is_pilot
        return head, figures | {"validated": validated, "recipe": recipe, "curve": curve}


def require_fittable(data: RolloutDataModule, rounds: int, validation_prompts: int) -> None:
    if data.samples < 2:
        raise SRSError("Steer learns from differences between responses: data.samples must be at least 2")
    calls_without_prefixes(data, rounds, validation_prompts)
