"""The models and settings that a run's DataModule, LightningModule and Callbacks share."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import torch

from srs_lightning.decoding.guide import Guide, held_by
from srs_lightning.decoding.settings import (
    GUARDS,
    ARGSSettings,
    CDSettings,
    DecodingSettings,
    SoftSettings,
    SteerSettings,
)
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.memory import available_host_memory
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.files import write_json
from srs_lightning.models.chat import Chat
from srs_lightning.models.dates import checked_date, today
from srs_lightning.models.policy import Policy
from srs_lightning.models.shortening import shorten_all
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import models_in
from srs_lightning.rewards.identity import is_users
from srs_lightning.rewards.noise import Noise
from srs_lightning.rewards.reward import Reward

_SHARE_FOR_WEIGHTS = 0.7  # of a device's memory. The rest is for KV caches and activations


@dataclass
class Experiment:
    """The models and settings of a run.

    Args:
        policy: The language model.
        reward: Guides decoding, and is reported as `reward`.
        out: The run's folder.
        max_new_tokens: The longest response.
        max_prompt_tokens: Longer prompts lose their beginning. By default only the models' contexts limit them.
        seed: Fixes every sample and shuffle. `data.split_seed` picks the prompts that are held out.
        reward_noise: Guidance sees the reward plus Gaussian noise of this size, or plus a `Noise`. Results use the
            clean reward.
        scorers: Further rewards by name, which only score, and are reported as `reward_<name>`.
        args: The shapers for ARGS.
        cd: The shapers for Controlled Decoding.
        decoding: How responses are decoded.
        steer: The shapers for Steer.
        soft: The shapers for soft Best-of-N.
        proxy: Guides in place of `reward`, which then only scores.
        cache: The folder for decoded responses and their scores, which runs can share. By default `cache` in `out`.
        guides: Guides of your own by name. Each gets a row in a test, and a curve in a frontier.
    """

    policy: Policy
    reward: Reward
    out: Path
    max_new_tokens: int = 128
    max_prompt_tokens: int | None = None
    seed: int = 0
    reward_noise: float | Noise = 0.0
    scorers: dict[str, Reward] = field(default_factory=dict)
    args: ARGSSettings = field(default_factory=ARGSSettings)
    cd: CDSettings = field(default_factory=CDSettings)
    decoding: DecodingSettings = field(default_factory=DecodingSettings)
    steer: SteerSettings = field(default_factory=SteerSettings)
    soft: SoftSettings = field(default_factory=SoftSettings)
    proxy: Reward | None = None
    cache: Path | None = None
    guides: dict[str, Guide] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive(max_new_tokens=self.max_new_tokens, max_prompt_tokens=self.max_prompt_tokens)
        if not isinstance(self.reward_noise, Noise):
            require_within(0, reward_noise=self.reward_noise)
        self.out = Path(self.out)
        self.cache = None if self.cache is None else Path(self.cache)
        if unknown := [name for name in self.steer.guards if name not in (*GUARDS, *self.scorers)]:
            raise SRSError(f"steer.guards names {unknown[0]!r}: use {', '.join(GUARDS)}, or the name of one of scorers")
        if taken := self.guarded_rewards.keys() & {"reward", "repeats"}:
            raise SRSError(f"a guarded scorer cannot be named {min(taken)}: give it another name")
        for reward in self._rewards:
            reward.pair_with(self.policy.detokenizer)
        self.date = keep_date(self.out, [self.policy.chat, *(model.chat for model in models_in(*self._rewards))])

    @property
    def noise(self) -> Noise:
        return self.reward_noise if isinstance(self.reward_noise, Noise) else Noise(self.reward_noise)

    @cached_property
    def guiding_reward(self) -> Reward:
        """The reward that methods optimise: the proxy if there is one, with any noise."""
        return self.noise.on(self.proxy or self.reward, self.seed)

    @property
    def guarded_rewards(self) -> dict[str, Reward]:
        """The scorers that `steer.guards` names."""
        return {name: self.scorers[name] for name in self.steer.guards if name not in GUARDS}

    @cached_property
    def batcher(self) -> Batcher:
        """The whole run shares one, so that a batch size that ran out of memory is not tried again."""
        return Batcher(self.decoding.batch_size, self.decoding.token_budget)

    def truncate_prompts(self, prompts: Sequence[Prompt], new_tokens: int | None = None) -> tuple[list[Prompt], int]:
        """The prompts, left-truncated to fit every model's context, and how many were truncated."""
        room = new_tokens or self.max_new_tokens

        def fits(prompt: Prompt) -> bool:
            if self.max_prompt_tokens is not None and len(self.policy.chat.open_turn(prompt)) > self.max_prompt_tokens:
                return False
            models = (self.policy, self.reward, self.proxy, *self.guides.values())
            return all(model.fits(prompt, room) for model in models if model)

        return shorten_all(prompts, fits)

    def place(self, device: torch.device) -> None:
        """Use the rank's device for every model that was given none."""
        self.policy.place(device)
        for reward in self._rewards:
            reward.place(device)
            reward.pair_with(self.policy.detokenizer)  # another Experiment may share the reward

    def needs_room(self, scorer: Reward) -> bool:
        """Whether the other models should be unloaded while `scorer` runs."""
        if any(is_users(part.release) for part in scorer.walk()):  # it has weights, and we cannot know their size
            return True
        return any(models_in(scorer)) and not self._models_fit_together

    @cached_property
    def _models_fit_together(self) -> bool:
        needed: Counter[torch.device] = Counter()
        for files in (self.policy.files, *(model.files for model in models_in(*self._rewards))):
            if files.kind == "loaded":  # the user holds it, so we cannot unload it
                continue
            growth = max(1, files.dtype.itemsize // 2)  # files in 16 bits may be loaded in 32
            needed[files.device] += growth * sum(path.stat().st_size for path in files.weight_files())
        return all(size <= _SHARE_FOR_WEIGHTS * _memory_of(device) for device, size in needed.items())

    def release(self) -> None:
        """Unload all weights. Each model loads again on its next use."""
        self.policy.release()
        self.release_rewards()

    def release_rewards(self) -> None:
        """Unload the weights of all models but the policy."""
        for reward in self._rewards:
            reward.release()

    @property
    def _rewards(self) -> list[Reward]:
        of_guides = [reward for guide in self.guides.values() for reward in held_by(guide, Reward)]
        return [self.reward, *self.scorers.values(), *([self.proxy] if self.proxy else []), *of_guides]


def keep_date(folder: Path, chats: Iterable[Chat]) -> str | None:
    """Give chat templates that print today's date the day on which the run in `folder` began, and return it.

    So the prompts are the same tomorrow. It is None if no template prints a date.
    """
    templates = [chat.template for chat in chats if chat.template is not None]
    if not (dated := [template for template in templates if template.prints_date and template.given_date is None]):
        return None
    record = folder / "date.json"
    if not record.exists():
        write_json(record, {"format_version": 1, "date": today()})
    try:
        date = checked_date(json.loads(record.read_bytes())["date"])
    except (ValueError, KeyError, TypeError) as error:
        raise SRSError(f'{record} is damaged: it should hold the run\'s day, as {{"date": "2025-12-31"}}') from error
    for template in dated:
        template.run_date = date
    return date


def _memory_of(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else available_host_memory()
