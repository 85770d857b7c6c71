"""The `policy_options` and `reward_options` sections, and the keys that stand for a reward."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from srs_lightning.heads.files import is_checkpoint, read_checkpoint
from srs_lightning.models.chat import Format
from srs_lightning.models.loading import LoadOptions
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.classifier import Pool, as_reward
from srs_lightning.rewards.classifier_head import Output
from srs_lightning.rewards.exchanges import RewardFormat
from srs_lightning.rewards.reward import Reward
from srs_lightning.rewards.sums import WeightedReward
from srs_lightning.rewards.wishes import Length, avoid_from_flags

PROMPTING = ("format", "template_options", "date", "final_channel")  # the `policy_options` that shape a prompt


@dataclass(frozen=True)
class PolicyOptions(LoadOptions):
    """How the policy is loaded and prompted.

    Args:
        format: How prompts are written. By default chat if there is a template, else raw.
        template_options: Variables for the chat template. enable_thinking is off unless given.
        tokenizer: Where to find the tokenizer. By default it is the model's own.
        date: The day for a template that prints today's, as 2025-12-31. By default the day that the run began.
        final_channel: Whether a model with channels, such as gpt-oss, answers at once. It is refused otherwise.
    """

    format: Format | None = None
    template_options: dict[str, Any] | None = None
    _: KW_ONLY
    tokenizer: str | None = None
    date: str | None = None
    final_channel: bool = False

    def load(self, name: str) -> Policy:
        return Policy(name, **vars(self))

    def prompted_as(self, trained: dict[str, Any]) -> Self:
        """These options, with a head's `trained_prompting` in place of those that are not set."""
        changes = {key: value for key, value in trained.items() if not getattr(self, key)}
        variables = (trained.get("template_options") or {}) | (self.template_options or {})
        changes["template_options"] = variables or None
        return replace(self, **changes)


def trained_prompting(head: Any, source: str) -> dict[str, Any]:
    """The `policy_options` that shaped the prompts of a Q head or a Steer head, which was read from `source`."""
    options = head.config.prompting
    if not options and is_checkpoint(source):  # an earlier release recorded them only among the run's settings
        options = (read_checkpoint(source)["srs"].get("defaults") or {}).get("policy_options")
    return {key: value for key, value in (options or {}).items() if key in PROMPTING}


@dataclass(frozen=True)
class RewardOptions(LoadOptions):
    """How a reward model that is given by name is loaded and read.

    Args:
        label: Which label is the reward, if there are several: its name, or else its index.
        format: How the exchange is written. By default chat if there is a template, pair for an encoder of two texts,
            and transcript for a causal model. A classifier of single texts gets response, or raw if the policy
            continues text.
        keep_system: Whether the reward model sees a prompt's system turn. By default it does if it has a chat
            template, unless it is one of Skywork's.
        template_options: Variables for the chat template.
        tokenizer: Where to find the tokenizer. By default it is the model's own.
        date: The day for a template that prints today's, as 2025-12-31. By default the day that the run began.
        add_bos: Whether the tokenizer's BOS is added where the template writes none.
        add_eos: Whether the tokenizer's EOS is added where the exchange does not end with it.
        pool: Which token a causal model's head reads. By default as its library does: before_padding for
            transformers' classifiers, and last for value heads.
        retokenise: Whether ARGS tokenises each candidate's text anew even if it could use the policy's own ids.
        output: The label's logit (the default), its probability, or its log_odds against the other labels.
    """

    label: int | str | None = None
    format: RewardFormat | None = None
    keep_system: bool | None = None
    template_options: dict[str, Any] | None = None
    _: KW_ONLY
    tokenizer: str | None = None
    date: str | None = None
    add_bos: bool = True
    add_eos: bool = False
    pool: Pool | None = None
    retokenise: bool = False
    output: Output | None = None

    def load(self, reward: str | Reward) -> Reward:
        return as_reward(reward, **vars(self))

    def load_other(self, reward: str | Reward) -> Reward:
        """A scorer runs where the reward does, but shares none of the options that belong to that one model."""
        return as_reward(reward, dtype=self.dtype, device=self.device, device_map=self.device_map)


def with_wishes(
    reward: Reward | None,
    avoid: list[str] | str | None,
    avoid_pattern: list[str] | str | None,
    avoid_pattern_file: list[str] | str | None,
    words: int | None,
) -> Reward | None:
    """The sum of the reward and of the wishes that are given, or None if nothing is."""
    parts = [part for part in (reward, avoid_from_flags(avoid, avoid_pattern, avoid_pattern_file)) if part is not None]
    if words is not None:
        parts.append(Length(words))
    return WeightedReward(parts) if len(parts) > 1 else next(iter(parts), None)
