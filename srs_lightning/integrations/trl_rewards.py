"""Any reward, called as GRPOTrainer calls its own."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from accelerate import PartialState
from transformers import AutoTokenizer

from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.loading import deferred_loading
from srs_lightning.prompts.prompt import as_prompt, require_only_text
from srs_lightning.rewards.calling import Parameters, awaited
from srs_lightning.rewards.classifier import as_reward, models_in
from srs_lightning.rewards.functions import FunctionReward
from srs_lightning.rewards.reward import Reward


class RawRewards:
    """Gives a number for each completion, or None where the reward does not apply."""

    def __init__(self, reward: Any, tokenizer: Any, template_options: dict[str, Any]) -> None:
        self._function: Callable[..., Any]
        if isinstance(reward, torch.nn.Module) and hasattr(reward, "config"):
            self._function = partial(_classify, reward.eval(), _padding_tokenizer(reward, tokenizer), template_options)
            self.name: str = getattr(reward.config, "name_or_path", "")
            return
        with deferred_loading():  # until the trainer has given this rank its device
            ours = as_reward(reward, keep_system=True, template_options=template_options)  # as TRL shows them
        self._function, self.name = partial(_score, ours), ours.name
        if isinstance(ours, FunctionReward) and ours is not reward:
            parameters = Parameters(ours.function)
            if parameters.follow_trl or parameters.required == ["prompts", "completions"]:
                self._function = ours.function

    def __call__(self, prompts: list, completions: list, columns: dict[str, Any]) -> list[float | None]:
        offered = {"prompts": prompts, "completions": completions, **columns}
        values = awaited(self._function(**Parameters(self._function).among(offered)))
        if len(values) != len(prompts):
            raise SRSError(f"the reward function gave {len(values)} rewards for {len(prompts)} completions")
        return [None if value is None or math.isnan(value) else float(value) for value in values]


def _score(reward: Reward, /, prompts: list, completions: list, **columns: Any) -> Any:
    """The scores of one of this package's Rewards, from TRL's prompts, completions and data set columns."""
    if not all(isinstance(each, str) or len(each) == 1 for each in completions):
        raise SRSError("a completion has several turns: score those with a TRL reward function")
    for message in (each[0] for each in completions if not isinstance(each, str)):
        require_only_text(message)
    texts = [each if isinstance(each, str) else each[0]["content"] for each in completions]
    of_rows = {name: each for name, each in columns.items() if isinstance(each, list) and len(each) == len(prompts)}
    asked = [
        as_prompt({name: values[index] for name, values in of_rows.items()} | {"prompt": prompt})
        for index, prompt in enumerate(prompts)
    ]
    reward.place(PartialState().device)
    for model in models_in(reward):
        model.follow_policy(continues_text=isinstance(completions[0], str))
    if type(reward) is FunctionReward and reward.missing is None:
        values = reward.raw_scores(asked, texts)
        return values if isinstance(values, list) and None in values else reward.checked(values, asked).tolist()
    return reward.score(asked, texts).tolist()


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
