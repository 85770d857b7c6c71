"""Shaped rewards for TRL's GRPOTrainer."""

import gc
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import torch
from accelerate import PartialState
from accelerate.utils import gather_object
from transformers import AutoTokenizer

from srs_lightning.errors import SRSError, first_line, require_positive, require_within
from srs_lightning.models.loading import deferred_loading
from srs_lightning.prompts.messages import require_only_text
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.calling import Parameters, awaited
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.functions import FunctionReward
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
        self.__name__ = name or _free_name(f"{self.shaper.name}_reward", self._reward_name)  # TRL logs under this
        _BY_NAME[self.__name__] = self

    def __call__(self, prompts: list, completions: list, **columns: Any) -> list[float | None]:
        # TRL does not pass its config, but `log_metric` is one of the trainer's methods.
        trainer = getattr(columns.get("log_metric"), "__self__", None)
        if (config := getattr(trainer, "args", self._config)) is not self._config:
            self._configure(config)
        offered = {"prompts": prompts, "completions": completions, **columns}
        values = awaited(self._function(**Parameters(self._function).among(offered)))
        if len(values) != len(prompts):
            raise SRSError(f"the reward function gave {len(values)} rewards for {len(prompts)} completions")
        raw = [None if value is None or math.isnan(value) else float(value) for value in values]
        # A group is consecutive rows of the gathered batch, and can span ranks. Two groups may have the same prompt.
        by_rank = gather_object([(prompts, raw)])
        all_prompts = [prompt for rank_prompts, _ in by_rank for prompt in rank_prompts]
        all_raw = [value for _, rank_raw in by_rank for value in rank_raw]
        size = self._group_size(all_prompts)
        shaped = [value for at in range(0, len(all_raw), size) for value in self._shape(all_raw[at : at + size])]
        if (known := [value for value in all_raw if value is not None]) and "log_metric" in columns:
            columns["log_metric"](f"rewards/{self.__name__}/raw_mean", sum(known) / len(known))
        start = sum(len(rank_prompts) for rank_prompts, _ in by_rank[: PartialState().process_index])
        return shaped[start : start + len(prompts)]

    def _configure(self, config: Any) -> None:
        """Follow a GRPOConfig, or None while only the size of a group is known."""
        if (size := getattr(config, "num_generations", self._size)) != self._size:
            raise SRSError(f"GRPOReward was made for groups of {self._size}, but the trainer's have {size}")
        if not (self._allow_scaling or isinstance(self.shaper, Vanilla)):
            self._require_no_scaling(config)
        usual_strength = 1 / (getattr(config, "beta", None) or 1)
        self.strength = usual_strength if self._given_strength is None else self._given_strength
        template_options = getattr(config, "chat_template_kwargs", None) or {}
        self._function, self._reward_name = _as_trl_function(self._reward, self._tokenizer, template_options)
        self._config = config

    def _require_no_scaling(self, config: Any) -> None:
        for setting, needed in (("scale_rewards", "none"), ("multi_objective_aggregation", "sum_then_normalize")):
            if (value := getattr(config, setting, needed)) != needed:
                raise SRSError(
                    f"with {setting}={value!r}, TRL divides the rewards by their standard deviation, which undoes the "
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
    """A name that no other live GRPOReward has, since TRL would log two of one name together."""
    if usual in _BY_NAME:
        gc.collect()  # or the name would depend on when each rank last freed a finished trainer
    fuller = "_".join([usual, *re.findall(r"[\w.-]+", Path(reward).name)])
    names = chain([usual, fuller], (f"{fuller}_{number}" for number in count(2)))
    return next(name for name in names if name not in _BY_NAME)


def _as_trl_function(reward: Any, tokenizer: Any, template_options: dict[str, Any]) -> tuple[Callable, str]:
    """Any reward as a function of the arguments that GRPOTrainer passes, and its name."""
    if isinstance(reward, torch.nn.Module) and hasattr(reward, "config"):
        classify = partial(_classify, reward.eval(), _padding_tokenizer(reward, tokenizer), template_options)
        return classify, getattr(reward.config, "name_or_path", "")
    with deferred_loading():  # until the trainer has given this rank its device
        wrapped = as_reward(reward, keep_system=True, template_options=template_options)  # TRL keeps system turns
    if isinstance(wrapped, FunctionReward) and wrapped is not reward:
        parameters = Parameters(wrapped.function)
        if parameters.follow_trl or parameters.required == ["prompts", "completions"]:
            return wrapped.function, wrapped.name  # it was written for TRL, so it gets TRL's arguments unchanged
    return partial(_score, wrapped), wrapped.name


def _score(reward: Reward, /, prompts: list, completions: list, **columns: Any) -> Any:
    """The scores of one of this package's Rewards, from TRL's prompts, completions and data set columns."""
    texts = [_text_of(completion) for completion in completions]
    columns = {name: cells for name, cells in columns.items() if isinstance(cells, list) and len(cells) == len(texts)}
    rows = [
        as_prompt({name: cells[index] for name, cells in columns.items()} | {"prompt": prompt})
        for index, prompt in enumerate(prompts)
    ]
    reward.place(PartialState().device)
    reward.follow_policy(continues_text=isinstance(completions[0], str))
    if type(reward) is FunctionReward and reward.missing is None:
        values = reward.raw_scores(rows, texts)  # which may hold None, as TRL allows
        return values if isinstance(values, list) and None in values else reward.checked(values, rows).tolist()
    return reward.score(rows, texts).tolist()


def _text_of(completion: str | list[dict[str, Any]]) -> str:
    if isinstance(completion, str):
        return completion
    if len(completion) != 1:
        raise SRSError("a completion has several turns: score those with a TRL reward function")
    require_only_text(completion[0])
    return completion[0]["content"]


def _padding_tokenizer(model: Any, tokenizer: Any) -> Any:
    """Give the tokenizer and the model one padding token, as the trainer does. The model pools the token before it."""
    if tokenizer is None:
        try:
            tokenizer = AutoTokenizer.from_pretrained(model.config.name_or_path)
        except (OSError, ValueError) as error:
            raise SRSError(f"give GRPOReward the reward model's `tokenizer`: {first_line(error)}") from error
    if tokenizer.pad_token_id is None:
        tokenizer.pad_token = tokenizer.eos_token
    model.config.get_text_config().pad_token_id = tokenizer.pad_token_id
    return tokenizer


def _classify(model: Any, tokenizer: Any, template_options: dict[str, Any], prompts: list, completions: list) -> Any:
    """The scores of a loaded model, from the tokens that it gets as one of the trainer's own `reward_funcs`."""
    if model.device.type == "cpu" and not getattr(model, "hf_device_map", None):
        model.to(PartialState().device)
    exchanges = [prompt + completion for prompt, completion in zip(prompts, completions, strict=True)]
    if not isinstance(exchanges[0], str):
        exchanges = tokenizer.apply_chat_template(exchanges, tokenize=False, **template_options)
    batch = tokenizer(exchanges, add_special_tokens=False, padding=True, padding_side="right", return_tensors="pt")
    with torch.inference_mode():
        return model(**batch.to(model.device)).logits[:, 0].tolist()
