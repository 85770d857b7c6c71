"""Splitting and comparing sets of prompts by their content, never by id or position."""

import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from srs_lightning.errors import SRSError
from srs_lightning.files import digest, seed_from
from srs_lightning.prompts.prompt import PromptLike, as_prompt
from srs_lightning.prompts.replies import Pair

Item = TypeVar("Item")


def content_key(prompt: PromptLike) -> str:
    """A digest of a prompt's turns and tools, which ignores its id, line ends, Unicode form and outer spaces."""
    prompt = as_prompt(prompt)
    turns = [(turn["role"], _canonical(turn["content"])) for turn in prompt.messages]
    return digest(turns, prompt.template_options) if prompt.template_options else digest(turns)


def group_key(item: PromptLike | Pair) -> str:
    """A prompt's content, or the user's first words in a pair: HH-RLHF has a pair for each turn of one conversation."""
    if not isinstance(item, Pair):
        return content_key(item)
    user_turns = (_canonical(turn["content"]) for turn in item.prompt.messages if turn["role"] == "user")
    return digest(next(filter(None, user_turns), ""))


def split_by_prompt(
    items: Iterable[Item], held_out: int | float, seed: int, key: Callable[[Any], str] = group_key
) -> tuple[list[Item], list[Item]]:
    """The items kept and the items held out, each in the order given. Items with one key stay on one side.

    Args:
        items: Prompts, pairs, or anything that `key` takes.
        held_out: A count of distinct keys, or as a float below 1 their share. At least one key is always kept.
        seed: With the set of keys, this alone decides the split.
        key: Names an item's group.
    """
    keyed = [(key(item), item) for item in items]
    ranked = sorted({group for group, _ in keyed}, key=lambda group: (seed_from("split", seed, group), group))
    held = set(ranked[: _held_count(held_out, len(ranked))])
    return [item for group, item in keyed if group not in held], [item for group, item in keyed if group in held]


def count_overlap(a: Iterable[PromptLike], b: Iterable[PromptLike]) -> int:
    """How many distinct prompts are in both."""
    return len(set(map(content_key, a)) & set(map(content_key, b)))


def _held_count(held_out: int | float, total: int) -> int:
    if isinstance(held_out, int) and held_out >= 0:
        wanted = held_out
    elif 0 <= held_out < 1:
        wanted = max(1, round(held_out * total)) if held_out else 0
    else:
        raise SRSError(f"held_out must be a whole number from 0, or a share below 1, but is {held_out}")
    return max(0, min(wanted, total - 1))


def _canonical(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").strip())
