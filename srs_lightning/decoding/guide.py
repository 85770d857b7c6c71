"""The base class of decoding methods: a token sampler, then a selection among the finished responses."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, Self, TypeVar

from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler
from srs_lightning.errors import require_within
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.reward import Reward

Kind = TypeVar("Kind", bound="Guide")


class Guide:
    """The base policy, with one response for each prompt. A subclass overrides `token_sampler`, `select` or both.

    Attributes:
        reward: The Reward that guides it. Where it is None, a test gives the guide the run's own.
        strength: How hard it steers. A guide that has one can be calibrated to a KL budget.
        samples: How many responses `select` chooses among.
        needs_sampling: Whether it samples even where decoding is greedy.
        shares_rows: Whether one row of the KV cache may serve several of a prompt's samples, and then other prompts.
            It is false for a subclass with a `token_sampler` of its own, unless that subclass sets it.
    """

    reward: Any = None
    strength: float | None = None
    samples = 1
    needs_sampling = False
    shares_rows = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        nearest = next(base for base in cls.__mro__ if vars(base).keys() & {"token_sampler", "shares_rows"})
        cls.shares_rows = vars(nearest).get("shares_rows", False)

    def at(self, strength: float) -> Self:
        """The same guide at another strength."""
        require_within(0, strength=strength)
        return with_attributes(self, strength=strength)

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        """Whether the prompt and a response fit the context of any model that the guide runs."""
        return all(reward.fits(prompt, new_tokens) for reward in held_by(self, Reward))

    def prepared(self, policy: Policy) -> Policy:
        """The policy as the decoding loop should run it. Steer's stops before the last MLP."""
        return policy

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        """The sampler that chooses the tokens of one batch."""
        return TokenSampler(context)

    def select(self, prompts: Sequence[Prompt], groups: list[list[Generation]], seed: int) -> list[Generation]:
        """One response from each prompt's group of `samples`."""
        return [group[0] for group in groups]


def with_attributes(guide: Kind, **attributes: Any) -> Kind:
    """A copy with other values, also of a guide that is a frozen dataclass."""
    other = copy.copy(guide)
    vars(other).update(attributes)
    return other


def held_by(guide: Guide, kind: type) -> list[Any]:
    """The objects of that kind among the guide's attributes, their lists and dicts, and any inner guide."""
    held: list[Any] = []
    for value in ({"reward": guide.reward} | vars(guide)).values():
        members: Any = value if isinstance(value, list | tuple) else [value]
        members = value.values() if isinstance(value, dict) else members
        held += takewhile(lambda member: isinstance(member, kind), members)  # a table of token ids is not searched
        held += held_by(value, kind) if isinstance(value, Guide) else []
    return held


def selected(guide: Guide, prompts: Sequence[Prompt], groups: list[list[Generation]], seed: int) -> list[Generation]:
    """`guide.select`, with the KL that the choice adds.

    No choice among N samples makes a response over N times as likely, so log N is a bound. A `select` that knows
    better, as Best-of-N's does, returns a copy with a `kl` of its own.
    """
    responses = list(guide.select(prompts, groups, seed))
    for index, (response, group) in enumerate(zip(responses, groups, strict=True)):
        if len(group) > 1 and any(response is sample for sample in group):
            kl = None if response.log_ratio is None else math.log(len(group)) + response.log_ratio
            responses[index] = replace(response, kl=kl, kl_is_bound=kl is not None, log_ratio=None)
    return responses
