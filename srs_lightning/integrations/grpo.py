"""Shaped rewards for TRL's GRPOTrainer."""

import gc
import re
from collections.abc import Callable, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from accelerate import PartialState
from accelerate.utils import gather_object

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.integrations.trl_rewards import RawRewards
from srs_lightning.rewards.reward import Reward
from srs_lightning.shaping import SRS, Shaper, Vanilla

_BY_NAME: "WeakValueDictionary[str, GRPOReward]" = WeakValueDictionary()


class GRPOReward:
    """A reward function for `GRPOTrainer` that shapes each prompt's group of completions.

    Args:
        reward: A Reward, a function of prompts and responses, or whatever TRL takes: a reward model or its name,
            or a function of `completions`, which may be async.
        num_generations: The size of a group, or the trainer's GRPOConfig.
        shaper: Shapes each group. SRS by default.
        strength: The 1/β that the shaper finds its threshold for. By default 1 / `beta`, or 1 if that is 0.
        name: What TRL logs it as. By default `<shaper>_reward`, and the reward's own name too if that is taken.
        tokenizer: The tokenizer of a loaded reward model. By default the one that was saved with it.
        allow_scaling: Whether TRL may divide the shaped rewards by their standard deviation, which cancels the
            shaper's bound. Otherwise such a config is refused.
    """

    def __init__(
        self,
        reward: Reward | Callable | str | Path,
        num_generations: Any,
        shaper: Shaper | None = None,
        strength: float | None = None,
        name: str | None = None,
        tokenizer: Any = None,
        allow_scaling: bool = False,
    ) -> None:
        self._size = getattr(num_generations, "num_generations", num_generations)
        if not isinstance(self._size, int):
            raise SRSError(f"num_generations is a whole number or a GRPOConfig, not {num_generations!r}")
        require_positive(num_generations=self._size)
        require_within(0, strength=strength)
        self.shaper, self._given_strength, self._allow_scaling = shaper or SRS(), strength, allow_scaling
        self._reward, self._tokenizer = reward, tokenizer
        self._configure(None if isinstance(num_generations, int) else num_generations)
        self.__name__ = name or _free_name(f"{self.shaper.name}_reward", self._raw.name)  # TRL logs under this
        _BY_NAME[self.__name__] = self

    def __call__(self, prompts: list, completions: list, **columns: Any) -> list[float | None]:
        # TRL does not pass its config, but `log_metric` is one of the trainer's methods.
        trainer = getattr(columns.get("log_metric"), "__self__", None)
        if (config := getattr(trainer, "args", self._config)) is not self._config:
            self._configure(config)
        raw = self._raw(prompts, completions, columns)
        # A group is consecutive rows of the gathered batch, and can span ranks. Two groups may have the same prompt.
        shares = gather_object([(prompts, raw)])
        all_prompts, all_raw = ([item for share in shares for item in share[part]] for part in (0, 1))
        size = self._group_size(all_prompts)
        shaped = [
            value for start in range(0, len(all_raw), size) for value in self._shape(all_raw[start : start + size])
        ]
        if (known := [value for value in all_raw if value is not None]) and "log_metric" in columns:
            columns["log_metric"](f"rewards/{self.__name__}/raw_mean", sum(known) / len(known))
        start = sum(len(share[0]) for share in shares[: PartialState().process_index])
        return shaped[start : start + len(prompts)]

    def _configure(self, config: Any) -> None:
        """Follow a GRPOConfig, or None while only the size of a group is known."""
        if (size := getattr(config, "num_generations", self._size)) != self._size:
            raise SRSError(f"GRPOReward was made for groups of {self._size}, but the trainer's have {size}")
        if not (self._allow_scaling or isinstance(self.shaper, Vanilla)):
            self._require_no_scaling(config)
        usual_strength = 1 / (getattr(config, "beta", None) or 1)
        self.strength = usual_strength if self._given_strength is None else self._given_strength
        self._raw = RawRewards(self._reward, self._tokenizer, getattr(config, "chat_template_kwargs", None) or {})
        self._config = config

    def _require_no_scaling(self, config: Any) -> None:
        for setting, needed in (("scale_rewards", "none"), ("multi_objective_aggregation", "sum_then_normalize")):
            if (found := getattr(config, setting, needed)) != needed:
                raise SRSError(
                    f"with {setting}={found!r}, TRL divides the rewards by their standard deviation, which undoes the "
                    f"scale that {self.shaper.name} gives them. Set {setting}={needed!r} in the GRPOConfig, or give "
                    "GRPOReward allow_scaling=True"
                )

    def _group_size(self, prompts: list) -> int:
        """TRL does not say whether it is training or evaluating, but a training batch has a known size."""
        sizes = [getattr(self._config, "num_generations_eval", None) or self._size]
        if len(prompts) == getattr(self._config, "generation_batch_size", None):
            sizes.insert(0, self._size)
        for size in sizes:
            if len(prompts) % size == 0 and all(prompt == prompts[i - i % size] for i, prompt in enumerate(prompts)):
                return size
        raise SRSError(f"these {len(prompts)} completions do not fall into groups of {sizes[0]}: pass the GRPOConfig")

    def _shape(self, group: Sequence[float | None]) -> list[float | None]:
        """In TRL, None means that a reward does not apply. Such a completion is left out of the shaping."""
        known = [value for value in group if value is not None]
        shaped = iter(self.shaper(known, self.strength).tolist() if known else [])
        return [None if value is None else next(shaped) for value in group]


def _free_name(usual: str, reward: str) -> str:
    if usual in _BY_NAME:
        gc.collect()  # or the name would depend on when each rank last freed a finished trainer
    fuller = "_".join([usual, *re.findall(r"[\w.-]+", Path(reward).name)])
    names = chain([usual, fuller], (f"{fuller}_{number}" for number in count(2)))
    return next(name for name in names if name not in _BY_NAME)
