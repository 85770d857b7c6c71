"""Shortening prompts until every model has room for them and for a response."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Prompt

log = logging.getLogger(__name__)


def shorten(prompt: Prompt, fits: Callable[[Prompt], bool]) -> Prompt:
    """Drop the oldest turns, then the start of the last one. The id stays, and so does a system turn that fits."""
    if fits(prompt):
        return prompt
    system = prompt.messages[:1] if prompt.messages[0]["role"] == "system" else []
    starts = [index for index, message in enumerate(prompt.messages) if message["role"] == "user"]
    begun = prompt.messages[-1:] if prompt.messages[-1]["role"] == "assistant" else []  # a reply to be continued
    last = prompt.messages[-1 - len(begun)]["content"]

    def from_turn(start: int) -> Prompt:
        return replace(prompt, messages=system + prompt.messages[start:])

    def from_character(start: int) -> Prompt:
        return replace(prompt, messages=[*system, {"role": "user", "content": last[start:]}, *begun])

    if (turn := bisect_left(starts, True, key=lambda start: fits(from_turn(start)))) < len(starts):
        return from_turn(starts[turn])
    if (offset := bisect_left(range(len(last)), True, key=lambda start: fits(from_character(start)))) < len(last):
        return from_character(offset)
    if system:
        return shorten(replace(prompt, messages=prompt.messages[1:]), fits)
    raise SRSError("the response leaves no room for a prompt in the model's context: lower max_new_tokens")


def shorten_all(prompts: Sequence[Prompt], fits: Callable[[Prompt], bool]) -> tuple[list[Prompt], int]:
    """The prompts, and how many of them had to be shortened."""
    fitted = [shorten(prompt, fits) for prompt in prompts]
    count = sum(after is not before for before, after in zip(prompts, fitted, strict=True))
    if count:
        log.warning("%d of %d prompts were too long and lost their beginning", count, len(prompts))
    return fitted, count
