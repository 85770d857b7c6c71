"""The LightningModule that trains a Steer head. An epoch is a round."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler
from tqdm.auto import tqdm

from srs_lightning.decoding.calibration import OutOfReachError, find_strength
from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import Generation, SamplingParams
from srs_lightning.decoding.settings import Variant
from srs_lightning.decoding.steer import Logits, Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, seed_from
from srs_lightning.heads.files import FORMAT_VERSION
from srs_lightning.heads.standard import Standard
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.sources import Sampled
from srs_lightning.rollouts.store import RolloutStore
from srs_lightning.training.pairwise_accuracy import at_stages, pairwise_accuracy
from srs_lightning.training.steer.critic import CriticSums
from srs_lightning.training.steer.matrix import MatrixSums
from srs_lightning.training.steer.steps import Chunk, Steps, chunks_of

_RECIPE = 1  # raise it with any change to what training gives, so that no saved round is taken for the new kind
_SAMPLED_CHUNKS, _SAMPLED_STATES = 8, 512


class SteerModule(LightningModule):
    """Each round adds samples, refits the critic and the matrix on all so far, and scales the matrix to the budget.

    Nothing is learned by gradient. The ranks share out the chunks, and add up their sums.
    """

    def __init__(self, data: RolloutDataModule, name: str, variant: Variant) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.data, self.run, self.name, self.variant = data, data.experiment, name, variant
        settings, self.budget = self.run.steer, self.run.steer.budget(name)
        shaping = [variant.shaper.describe(), float(variant.strength)]
        sampling = [float(self.budget), settings.prompts, float(settings.temperature), data.samples]
        self.key = digest(_RECIPE, data.rollouts_identity(), shaping, sampling)
        self.matrices: list[Tensor] = []  # after each round
        self.history: list[dict[str, float]] = []
        self.anchor = nn.Parameter(torch.zeros(()))  # DDP refuses a module with no parameter

    def head(self, rounds: int) -> SteerHead:
        """The mean of the rounds' matrices. Each overcorrects for the faults of the one that sampled for it."""
        return self._head(torch.stack(self.matrices[:rounds]).mean(0), rounds)

    def setup(self, stage: str) -> None:
        self.ranks, self.data.trainer = Ranks.of(self.trainer), self.trainer
        self._chunks: list[list[Chunk]] = []

    def train_dataloader(self) -> DataLoader:
        step: Any = [0]
        return DataLoader(step, sampler=DistributedSampler(step, num_replicas=1, rank=0, shuffle=False))

    def configure_optimizers(self) -> list:
        return []

    @torch.no_grad()
    def training_step(self, batch: Any, index: int) -> None:
        while len(self._chunks) <= len(self.matrices):  # on resuming, the earlier rounds' are read back
            self._chunks.append(self._collect(len(self._chunks) + 1))
        matrix, order = self._fit([chunk for chunks in self._chunks for chunk in chunks])
        self.matrices.append(self.ranks.on_rank_zero(partial(self._scaled, matrix)))
        rewards = torch.cat([group.rewards for chunk in self._chunks[-1] for group in chunk.groups])
        figures = {"responses": len(rewards), "sampled_reward": rewards.mean().item(), **order}
        self.history.append({"round": len(self.matrices), **figures})
        for logger in self.loggers:
            logger.log_metrics({f"steer/{key}/{self.name}": value for key, value in figures.items()}, len(self.history))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["srs"] = {"format_version": FORMAT_VERSION, "matrices": self.matrices, "history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.matrices = [matrix.cpu() for matrix in checkpoint["srs"]["matrices"]]
        self.history = list(checkpoint["srs"]["history"])

    def _head(self, matrix: Tensor, rounds: int) -> SteerHead:
        policy, shaper = self.run.policy, self.variant.shaper.describe()
        config = SteerConfig(
            policy.name, policy.files.fingerprint, reward=self.run.reward.name, shaper=shaper, rounds=rounds
        )
        return SteerHead(config, matrix)

    def _collect(self, round: int) -> list[Chunk]:
        """The first round is the run's own store. Later ones are kept apart, where CD never reads."""
        data, run, policy = self.data, self.run, self.run.policy
        held = {prompt.id for prompt in data.train_prompts}
        prompts = [prompt for prompt in data.recipes[0][1] if prompt.id in held]
        logits: Callable[[], Logits]
        if round == 1:
            groups, sampling, logits = data.groups[0], data.plan.sampling or Sampling(), lambda: policy.logits
        else:
            count = min(run.steer.prompts, len(prompts))
            prompts = run.truncate_prompts([prompts[((round - 2) * count + i) % len(prompts)] for i in range(count)])[0]
            guide, sampling = Steer(self._head(self.matrices[round - 2], round - 1)), Sampling(run.steer.temperature)
            source = _Steered(data, replace(data.plan, sampling=sampling), guide, digest(self.key, round), round)
            store = RolloutStore.create(data.store_root / "steered", policy, source, prompts, data.shard_size)
            groups = store.fill(policy, source, run.guiding_reward, self.ranks, self._label(round, "sampling"))
            logits = partial(guide.logits_of, policy)
        chunks = chunks_of(prompts, groups, data.store_root / "steps", run.seed)
        self.ranks.finish(
            [chunk.task(run, logits, sampling) for chunk in chunks], self._label(round, "reading"), "prompt"
        )
        return chunks

    def _fit(self, chunks: list[Chunk]) -> tuple[Tensor, dict[str, float]]:
        """The matrix, and how well the critic orders responses to prompts that it has not seen."""
        label, total = self._label(len(self._chunks), "fitting"), 2 * sum(len(chunk.groups) for chunk in chunks)
        with (
            torch.autocast(self.device.type, enabled=False),
            tqdm(desc=label, unit="prompt", total=total, disable=self.ranks.rank > 0) as bar,
        ):
            first = CriticSums(Standard.of(_some_states(chunks)))
            for _, chunk, steps in self._own(chunks, bar):
                first.add(steps, chunk.fold)
            critic = self._solved(first)
            second, values = MatrixSums(output_weight(self.run.policy)), {}
            for index, chunk, steps in self._own(chunks, bar):
                second.add(steps, critic.advantages(steps, chunk.fold))
                values[index] = at_stages(steps.running_sums(critic.values(steps, chunk.fold)), steps.lengths).cpu()
            matrix = self._solved(second)
        values = {index: value for share in self.ranks.gather(values) for index, value in share.items()}
        rewards = [group.rewards for chunk in chunks for group in chunk.groups]
        return matrix, pairwise_accuracy(torch.cat([values[index] for index in range(len(chunks))]), rewards)

    def _own(self, chunks: list[Chunk], bar: tqdm) -> Iterator[tuple[int, Chunk, Steps]]:
        for index, chunk in enumerate(chunks):
            if index % self.ranks.size == self.ranks.rank:
                yield index, chunk, chunk.read(self.variant, self.device)
            bar.update(len(chunk.groups))

    def _solved(self, sums: Any) -> Any:
        """On one rank, so that all hold the same bits."""
        sums.tensors = {name: self.ranks.sum(tensor) for name, tensor in sums.tensors.items()}
        return self.ranks.on_rank_zero(sums.fit)

    @torch.inference_mode()
    def _scaled(self, matrix: Tensor) -> Tensor:
        """So that strength 1 spends the budget on the latest round's states."""
        policy, states = self.run.policy, _some_states(self._chunks[-1])
        states = states[:: -(-len(states) // _SAMPLED_STATES)].to(output_weight(policy))
        shifts = states.float() @ matrix.T.to(states.device)
        scale = 0.0
        if shifts.any():
            base, unit = policy.logits(states).log_softmax(-1), 0.1 * (states.float().norm() / shifts.norm()).item()

            def spend(strength: float) -> float:
                steered = policy.logits((states + strength * shifts).to(states.dtype)).log_softmax(-1)
                return (steered.exp() * (steered - base)).sum(-1).mean().item()

            scale = unit
            with suppress(OutOfReachError):  # calibration on validation prompts reports that
                scale = find_strength(spend, self.budget, unit)
        with torch.inference_mode(False):
            return scale * matrix

    def _label(self, round: int, stage: str) -> str:
        return f"Steer {self.name}, round {round}: {stage}"


class _Steered(Sampled):
    """Named by all that made its head. The head's own last bits may depend on the number of ranks."""

    def __init__(self, data: RolloutDataModule, plan: SamplingParams, guide: Steer, key: str, round: int) -> None:
        super().__init__(data.experiment, data.samples, replace(plan, keep_states=True), guide)
        self._key, self._seed = key, seed_from(data.experiment.seed, "round", round)

    def identity(self) -> Any:
        return super().identity() | {"steered_by": self._key}

    def responses(self, prompts: Sequence[Prompt]) -> list[list[Generation]]:
        run = self._experiment
        return sample_groups(run.policy, prompts, self._samples, self._plan, run.batcher, self._seed, self._guide)


def _some_states(chunks: Sequence[Chunk]) -> Tensor:
    return torch.cat([chunk.states() for chunk in chunks[:: -(-len(chunks) // _SAMPLED_CHUNKS)]])
