"""The base class of decoding methods: a token sampler, then a selection among the finished responses."""

import copy
from collections.abc import Sequence
from typing import Self

from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler
from srs_lightning.errors import require_within
from srs_lightning.prompts.prompt import Prompt


class Guide:
    """The base policy, with one response for each prompt. Subclasses change either choice.

    Attributes:
        strength: The weight of the guide's values against the log-probabilities.
        samples: How many responses `select` chooses among.
        needs_sampling: Whether it samples even where decoding is greedy.
        shares_rows: Whether a prompt's samples can be branches of one KV cache row.
    """

    strength: float | None = None
    samples = 1
    needs_sampling = False
    shares_rows = True

    @property
    def refills_rows(self) -> bool:
        """Whether a finished KV cache row can take the next prompt: its sampler must keep nothing for a row."""
        return type(self).token_sampler is Guide.token_sampler

    def at(self, strength: float) -> Self:
        """The same guide at another strength."""
        require_within(0, strength=strength)
        other = copy.copy(self)
        other.strength = strength
        return other

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        """Whether the prompt and a response fit the context of any model that the guide runs."""
        return True

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        """The sampler that chooses the tokens of one batch."""
        return TokenSampler(context)

    def select(self, prompts: Sequence[Prompt], groups: list[list[Generation]], seed: int) -> list[Generation]:
        """One response from each prompt's group."""
        return [group[0] for group in groups]
