"""The LightningDataModule: prompts in, shaped Monte Carlo batches out."""

import logging
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from lightning import LightningDataModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.files import digest, seed_from
from srs_lightning.models.chat_reading import read_back, untemplated
from srs_lightning.models.server import Server
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.reading import read_prompts, read_responses
from srs_lightning.prompts.replies import Response
from srs_lightning.prompts.splits import content_key, split_by_prompt
from srs_lightning.rewards.identity import is_users, key_of
from srs_lightning.rollouts.batches import (
    GlobalBatchSampler,
    ShapedGroups,
    ShapedResponses,
    shaped_rewards,
    shaped_step_rewards,
)
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.prompt_batches import prompt_batches
from srs_lightning.rollouts.served import Served
from srs_lightning.rollouts.sources import Imported, Sampled, Source
from srs_lightning.rollouts.store import Group, RolloutStore, scoring_identity

log = logging.getLogger(__name__)


class Recipe(NamedTuple):
    """What a store is made from: the source of its responses, and its prompts, truncated to fit the models."""

    source: Source
    prompts: list[Prompt]


class RolloutDataModule(LightningDataModule):
    """Samples and scores M responses for each prompt, stores them, and serves them shaped.

    Args:
        experiment: The run's models and settings.
        train: Prompts to train Q on: a file, a `save_to_disk` folder or a hub id.
        validation: Prompts to validate and sweep on. By default they are held out from `train`.
        test: Prompts to test on.
        responses: A file of prompts with responses that were sampled elsewhere, in place of `train`.
        train_split: The split of `train`, if it has splits.
        validation_split: The split of `validation`, if it has splits.
        test_split: The split of `test`, if it has splits.
        train_limit: Use only the first so many prompts of `train`, counting those held out.
        validation_limit: Use only so many prompts of `validation`, drawn by `split_seed`.
        test_limit: Use only so many prompts of `test`, drawn by `split_seed`.
        held_out: Without `validation`, how many prompts of `train` take its place: a count, or a share below 1.
        column: The column that holds the prompt. By default it is recognised.
        encoding: The files' text encoding. By default it is recognised.
        samples: M, how many responses are sampled for each prompt.
        temperature: The temperature of those samples.
        top_k: Samples among this many tokens alone.
        top_p: Samples from this much of the probability alone.
        store: The folder for rollouts, which runs can share. By default `rollouts` in the run's folder.
        shard_size: How many prompts a new store keeps in one file.
        batch_size: How many responses are in a training batch, over all ranks together. For an additive Q it
            is rounded to whole prompts.
        num_workers: How many processes of each rank read batches ahead.
        config_name: The configuration of the hub data sets, or one for each of train, validation and test.
        data_dir: The folder within the hub data sets, or one for each of train, validation and test.
        server: The address of a vLLM server that has the policy, and samples the responses in its place.
        server_model: That server's name for the policy. By default it is found.
        server_concurrency: How many requests each rank has in flight, one for each prompt.
        server_timeout: The seconds that one request may take.
        server_retries: How often a request that fails is sent again.
        test_held_out: Without `test`, how many prompts of `train` take its place: a count, or a share below 1.
        split_seed: Picks the prompts that are held out, and those that a limit keeps. The run's own seed does not,
            so runs with different seeds are tested on the same prompts.
    """

    def __init__(
        self,
        experiment: Experiment,
        train: str | None = None,
        validation: str | None = None,
        test: str | None = None,
        responses: str | None = None,
        train_split: str = "train",
        validation_split: str = "validation",
        test_split: str = "test",
        train_limit: int | None = None,
        validation_limit: int | None = None,
        test_limit: int | None = None,
        held_out: int | float = 0.1,
        column: str | None = None,
        encoding: str | None = None,
        samples: int = 10,
        temperature: float = 1.0,
        top_k: int | None = None,
        top_p: float | None = None,
        store: str | None = None,
        shard_size: int = 32,
        batch_size: int = 64,
        num_workers: int = 0,
        config_name: str | dict[str, str] | None = None,
        data_dir: str | dict[str, str] | None = None,
        server: str | None = None,
        server_model: str | None = None,
        server_concurrency: int = 32,
        server_timeout: float = 600.0,
        server_retries: int = 6,
        test_held_out: int | float = 0,
        split_seed: int = 0,
    ) -> None:
        super().__init__()
        require_positive(train_limit=train_limit, validation_limit=validation_limit, test_limit=test_limit)
        require_positive(samples=samples, shard_size=shard_size, batch_size=batch_size)
        require_within(0, held_out=held_out, test_held_out=test_held_out, num_workers=num_workers)
        for name, amount in {"held_out": held_out, "test_held_out": test_held_out}.items():
            if amount >= 1 and not isinstance(amount, int):
                raise SRSError(f"{name} is a whole count or a share below 1, not {amount}")
        if test_held_out and test is None and train is None:
            raise SRSError("data.test_held_out takes its prompts from data.train, which is not given")
        if train is not None and responses is not None:
            raise SRSError("give data.train or data.responses, not both: the responses bring their own prompts")
        self.experiment, self.heads = experiment, experiment.cd.variants()
        self.sources = {"train": train, "validation": validation, "test": test}
        self._splits = {"train": train_split, "validation": validation_split, "test": test_split}
        self._limits = {"train": train_limit, "validation": validation_limit, "test": test_limit}
        self._subsets = {"config_name": config_name, "data_dir": data_dir}
        for option, value in self._subsets.items():
            if isinstance(value, dict) and not value.keys() <= self.sources.keys():
                raise SRSError(f"data.{option} takes the keys train, validation and test, not {', '.join(value)}")
        self._responses, self._held_out, self._split_seed = responses, held_out, split_seed
        self._test_held_out = test_held_out if test is None else 0
        self._reading: dict[str, Any] = {"column": column, "encoding": encoding}
        self.samples = samples
        self.plan = SamplingParams(
            experiment.max_new_tokens, Sampling(temperature, top_k, top_p), tuple(experiment.decoding.stop)
        )
        self.server = None if server is None else Server(server, server_concurrency, server_timeout, server_retries)
        self._server_model = server_model
        self._has_own_checkpoint = False
        self._test_instead: list[Prompt] | None = None
        self._groups: dict[str, dict[str, Group]] = {}  # for "train" and "validation", by prompt id
        self._step_rewards: dict[int, dict[str, Tensor]] = {}
        self.store_root = experiment.out / "rollouts" if store is None else Path(store)
        self.shard_size, self.batch_size, self._num_workers = shard_size, batch_size, num_workers

    @cached_property
    def test_prompts(self) -> list[Prompt]:
        """The test prompts at their full length. `Experiment.truncate_prompts` shortens them."""
        return self._train_file[1][: self._limits["test"]] if self._test_held_out else self._read("test")

    @property
    def has_test_prompts(self) -> bool:
        return self.sources["test"] is not None or bool(self._test_held_out)

    @cached_property
    def validation_prompts(self) -> list[Prompt]:
        if self.sources["validation"] is not None:
            return self._read("validation")
        return split_by_prompt(self._store_prompts, self._held_out, self._split_seed)[1]

    @cached_property
    def untested_prompts(self) -> list[Prompt]:
        """The validation prompts that are not test prompts too. Strengths are calibrated on these."""
        tested = set(map(content_key, self.test_prompts)) if self.has_test_prompts else set()
        return [prompt for prompt in self.validation_prompts if content_key(prompt) not in tested]

    @cached_property
    def train_prompts(self) -> list[Prompt]:
        """The training prompts, without any that is a validation prompt too."""
        held = set(map(content_key, self.validation_prompts))
        prompts = [prompt for prompt in self._store_prompts if content_key(prompt) not in held]
        if self.sources["validation"] is not None and len(prompts) < len(self._store_prompts):
            log.warning(
                "%d training prompts are validation prompts too, and are left out",
                len(self._store_prompts) - len(prompts),
            )
        if not prompts:
            raise SRSError("no training prompt is left once the validation prompts are taken out")
        return prompts

    @property
    def has_training_data(self) -> bool:
        return self.sources["train"] is not None or self._responses is not None

    def check(self) -> None:
        """Read and shorten the training prompts now, so that a bad file fails before anything is started."""
        _ = self.train_prompts, self._identities()

    def fit_key(self, trainer: Trainer | None = None, prefix_stride: int | None = None) -> str:
        """A digest of all that determines the training and validation batches. Every rank must call it.

        A user's shaper, and a reward that states no identity, are known by the numbers that they give. For those the
        rollouts are sampled and scored now, on the ranks of `trainer`.
        """
        if trainer is not None:  # before `fit`, Lightning has not attached it yet
            self.trainer = trainer
            self.experiment.place(trainer.strategy.root_device)
        run = self.experiment
        models, *prompts = self._identities()
        heads = {name: [head.shaper.describe(), float(head.strength)] for name, head in self.heads.items()}
        key = key_of([*models, self.batch_size], *prompts, heads)
        if key is not None and not any(is_users(head.shaper) for head in self.heads.values()):
            return key
        groups = [group for part in self.groups for group in part]
        shaped = [shaped_rewards(groups, head) for head in self.heads.values()]
        steps = None if prefix_stride is None else self._shaped_step_rewards(prefix_stride)
        numbers = key_of([group.rewards for group in groups], shaped, steps)
        return digest(run.policy.identity(), run.seed, self.batch_size, *prompts, heads, numbers)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.experiment.place(self.trainer.strategy.root_device)
        if stage not in ("fit", "validate") or self._module_dataloader is not None:
            return
        ranks = Ranks.of(self.trainer)
        if stage == "fit":
            self.train_set = ShapedResponses(self.train_groups, self.heads, ranks)
        validation = self.validation_groups
        self.validation_set = ShapedResponses(validation, self.heads, ranks) if validation else None
        self.experiment.release()

    def teardown(self, stage: str) -> None:
        if stage in ("fit", "validate"):
            self._forget_scores()

    def on_exception(self, exception: BaseException) -> None:
        self._forget_scores()

    def _forget_scores(self) -> None:
        """In a notebook the reward may change before this DataModule is used again, so the store must decide anew."""
        self._groups.clear()
        self._step_rewards.clear()

    @property
    def groups(self) -> tuple[list[Group], list[Group]]:
        """The training and the validation rollouts. The models are freed once these are on disk."""
        groups = self.train_groups, self.validation_groups
        self.experiment.release()
        return groups

    @property
    def validation_groups(self) -> list[Group]:
        stored = self._stored("train" if self.sources["validation"] is None else "validation")
        return [stored[prompt.id] for prompt in self.validation_prompts]

    @property
    def train_groups(self) -> list[Group]:
        stored = self._stored("train")
        return [stored[prompt.id] for prompt in self.train_prompts]

    def add_step_rewards(self, stride: int) -> None:
        """Score every `stride`-th prefix of the training responses, and serve Q the shaped changes with them."""
        self.train_set.step_rewards = self._shaped_step_rewards(stride)

    def _shaped_step_rewards(self, stride: int) -> dict[str, list[Tensor]]:
        """For each head and training prompt, the change that each token made to the shaped reward: (tokens,)."""
        run, groups = self.experiment, self.train_groups
        if stride not in self._step_rewards:
            self._step_rewards[stride] = self._store(self._training_recipe).step_rewards(
                groups, run.guiding_reward, run.policy.detokenizer, stride, Ranks.of(self.trainer)
            )
            run.release()
        raw = self._step_rewards[stride]
        return {
            name: [shaped_step_rewards(group, raw[group.prompt_id], variant) for group in groups]
            for name, variant in self.heads.items()
        }

    def state_dict(self) -> dict[str, Any]:
        """Names the run's folder, by which `_refuse_a_stray_checkpoint` tells this run's checkpoint from another's."""
        return {"folder": digest(str(self.experiment.out.resolve()))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._has_own_checkpoint = state_dict == self.state_dict()

    def train_dataloader(self) -> DataLoader:
        """Q's batches of shaped responses, unless the Trainer's module brings its own."""
        self._refuse_a_stray_checkpoint()
        if self._module_dataloader is not None:
            return self._module_dataloader("train")
        return self._loader(self.train_set, shuffle=True)

    def val_dataloader(self) -> DataLoader | list:
        self._refuse_a_stray_checkpoint()
        if self._module_dataloader is not None:
            return self._module_dataloader("validation")
        return [] if self.validation_set is None else self._loader(self.validation_set, shuffle=False)

    def test_dataloader(self) -> DataLoader:
        """This rank's PromptBatches, of at most `decoding.batch_size` prompts each."""
        return self._prompt_loader(1.0 if self.trainer is None else self.trainer.limit_test_batches)

    def predict_dataloader(self) -> DataLoader:
        """The same prompts as `test_dataloader`."""
        return self._prompt_loader(1.0 if self.trainer is None else self.trainer.limit_predict_batches)

    def _prompt_loader(self, limit: int | float) -> DataLoader:
        self._refuse_a_stray_checkpoint()
        run = self.experiment
        prompts, _ = run.truncate_prompts(self.test_prompts if self._test_instead is None else self._test_instead)
        batches: Any = prompt_batches(prompts, run.decoding.batch_size, Ranks.of(self.trainer), limit)
        # Given any other sampler, Lightning would put in its own, which pads with repeats.
        sampler: Any = DistributedSampler(batches, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=sampler)

    def test_on(self, prompts: list[Prompt]) -> None:
        """Serve these prompts to the test loop in place of the test file, which is then never read."""
        self.sources["test"], self._test_instead = None, prompts

    @property
    def _module_dataloader(self) -> Callable[[str], DataLoader] | None:
        """A module that samples for itself, as Steer's does, has `batches(stage)` for "train" and "validation"."""
        return None if self.trainer is None else getattr(self.trainer.lightning_module, "batches", None)

    def _stored(self, part: str) -> dict[str, Group]:
        """The rollouts of the "train" or the "validation" store by prompt id, sampled and scored if need be."""
        if part not in self._groups:
            run = self.experiment
            recipe = self._training_recipe if part == "train" else self._validation_recipe
            groups = self._store(recipe).fill(run.policy, recipe.source, run.guiding_reward, Ranks.of(self.trainer))
            self._groups[part] = {group.prompt_id: group for group in groups}
        return self._groups[part]

    def _store(self, recipe: Recipe) -> RolloutStore:
        return RolloutStore.create(self.store_root, self.experiment.policy, *recipe, self.shard_size)

    def _refuse_a_stray_checkpoint(self) -> None:
        """Under SLURM, a Trainer that is given no checkpoint loads any `hpc_ckpt_*` that it finds."""
        if self.trainer is None or self._has_own_checkpoint or not SLURMEnvironment.detect():
            return
        if (path := self.trainer.ckpt_path) and path == self.trainer._checkpoint_connector._hpc_resume_path:
            raise SRSError(f"{path} is another run's: move it, or give the Trainer a default_root_dir of its own")

    def _loader(self, responses: ShapedResponses, shuffle: bool) -> DataLoader:
        def epoch() -> int:
            # On resuming, `current_epoch` still lags by one when Lightning first asks for batches.
            return 0 if self.trainer is None else vars(self.trainer.fit_loop.epoch_progress.current)["processed"]

        dataset: ShapedResponses | ShapedGroups = responses
        size = self.batch_size
        if self.trainer is not None and getattr(self.trainer.lightning_module, "additive", False):
            dataset = ShapedGroups(responses)
            size = dataset.prompts_for(self.batch_size)
        sampler = GlobalBatchSampler(dataset, size, self.experiment.seed, epoch if shuffle else None)
        pinned = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(dataset, batch_size=None, sampler=sampler, num_workers=self._num_workers, pin_memory=pinned)

    def source(self, run: Experiment, params: SamplingParams) -> Source:
        """Where the training responses come from, for the policy of `run`, which may be a variant of the run's own."""
        if self._responses is not None:
            return Imported(run.policy, self._given_responses)
        return self._sampled(run, params)

    def _sampled(self, run: Experiment, params: SamplingParams) -> Source:
        if self.server is None:
            return Sampled(run, self.samples, params)
        return Served(run, self.samples, params, self.server, self._server_model)

    @property
    def recipes(self) -> list[Recipe]:
        """Each store's recipe. Held-out prompts share the training store, so that another split samples nothing."""
        return [self._training_recipe, *([] if self.sources["validation"] is None else [self._validation_recipe])]

    @cached_property
    def _training_recipe(self) -> Recipe:
        source = self.source(self.experiment, self.plan)
        longest = source.longest if isinstance(source, Imported) else None
        prompts, _ = self.experiment.truncate_prompts(self._store_prompts, longest)
        return Recipe(source, prompts)

    @cached_property
    def _validation_recipe(self) -> Recipe:
        prompts, _ = self.experiment.truncate_prompts(self.validation_prompts)
        return Recipe(self._sampled(self.experiment, self.plan), prompts)

    def _identities(self) -> list[list[Any]]:
        """The identities of the models, of each store's responses and prompts, and of the held-out prompts."""
        run = self.experiment
        scoring = scoring_identity(run.guiding_reward, [prompt for _, prompts in self.recipes for prompt in prompts])
        return [
            [run.policy.identity(), *scoring, run.seed],
            [[source.identity(), list(map(_exact_key, prompts))] for source, prompts in self.recipes],
            [prompt.id for prompt in self.validation_prompts],
        ]

    @cached_property
    def _given_responses(self) -> list[tuple[Prompt, list[Response]]]:
        if self._responses is None:
            return []
        reader = partial(read_back, self.experiment.policy.chat)
        return read_responses(self._responses, read_back=reader, **self._reading)[: self._limits["train"]]

    @cached_property
    def _store_prompts(self) -> list[Prompt]:
        """The prompts of the training store, with those that are held out to validate on."""
        return self._train_file[0] if self._responses is None else [prompt for prompt, _ in self._given_responses]

    @cached_property
    def _train_file(self) -> tuple[list[Prompt], list[Prompt]]:
        """The prompts of `train` to sample for, and those that are held out to test on."""
        return split_by_prompt(self._read("train"), self._test_held_out, seed_from("test", self._split_seed))

    def _read(self, part: str) -> list[Prompt]:
        if (source := self.sources[part]) is None:
            raise SRSError(f"there are no {part} prompts: give --data.{part}")
        seed = None if part == "train" else self._split_seed
        subset = {name: value.get(part) if isinstance(value, dict) else value for name, value in self._subsets.items()}
        options = self._reading | subset
        prompts = read_prompts(source, split=self._splits[part], limit=self._limits[part], seed=seed, **options)
        return untemplated(self.experiment.policy.chat, prompts)


def _exact_key(prompt: Prompt) -> str:
    """All of a prompt that its samples depend on. Its id seeds them, and a space at its end changes its tokens.

    Fields at their defaults are left out, so that an ordinary prompt has the key by which released fits resume.
    """
    record = prompt.record()
    turns = [(turn["role"], turn["content"]) for turn in record.pop("messages")]
    others = {name: value for name, value in record.items() if value and value != digest(prompt.messages)}
    return digest(turns, others) if others else digest(turns)
