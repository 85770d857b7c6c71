"""The prompts and models that the benchmarks share. The heads are random, since speed does not depend on them."""

import copy
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch

from srs_lightning import CD, Policy, Prompt, QHead, RewardModel, generate
from srs_lightning.decoding.guide import Guide
from srs_lightning.heads.q import QConfig
from srs_lightning.models.shortening import shorten
from srs_lightning.rewards.head_fitting import as_classifier, save_reward_model

M, ARGS_STRENGTH, CD_STRENGTH = 10, 0.5, 1.5


@dataclass(frozen=True)
class Workload:
    model: str
    prompts: list[Prompt]
    dtype: str
    batch: int
    context: int
    new_tokens: int
    rounds: int

    def even(self, policy: Policy, length: int | None = None, count: int | None = None) -> list[Prompt]:
        """The first prompts that are long enough, each cut to about that length."""
        length, count = length or self.context, count or self.batch
        long = [prompt for prompt in self.prompts if len(policy.chat.open_turn(prompt)) >= length][:count]
        if len(long) < count:
            raise SystemExit(f"The benchmark needs {count} prompts of at least {length} tokens, and has {len(long)}")
        return [cut(policy, prompt, length) for prompt in long]


def cut(policy: Policy, prompt: Prompt, length: int) -> Prompt:
    def fits(short: Prompt) -> bool:
        return len(policy.chat.open_turn(short)) <= length

    return prompt if fits(prompt) else shorten(prompt, fits)


def responses(policy: Policy, prompts: list[Prompt], guide: Guide | None, length: int) -> list[list[int]]:
    """In one batch."""
    return [result.token_ids for result in generate(policy, prompts, guide, length, len(prompts))]


def random_reward(policy: Policy, dtype: str) -> RewardModel:
    """The policy at full depth under a random head."""
    head = torch.randn(1, policy.hidden_size, generator=torch.Generator().manual_seed(0)) / policy.hidden_size**0.5
    with tempfile.TemporaryDirectory() as folder:
        save_reward_model(*as_classifier(policy, None), 2 * head, Path(folder))
        return RewardModel(folder, dtype=dtype)


def with_one_closing_token(reward: RewardModel) -> RewardModel:
    """ChatML without its last newline, as Llama-3's template closes a turn."""
    tokenizer = copy.deepcopy(reward.tokenizer)
    tokenizer.chat_template = "{% filter trim %}" + tokenizer.chat_template + "{% endfilter %}"
    return RewardModel(reward.model, tokenizer=tokenizer)


def random_cd(policy: Policy, min_p: float | None = None) -> CD:
    torch.manual_seed(0)
    sizes = [2 * policy.hidden_size, policy.hidden_size]
    q = QHead(QConfig(policy.hidden_size, sizes, policy.name, policy.files.fingerprint, CD_STRENGTH))
    q.output_scale.fill_(5)
    return CD(q.to(policy.model.device), CD_STRENGTH, M, min_p=min_p)
