"""A prompt: a conversation that waits for the assistant's reply."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest

Message = dict[str, str]

_SPEAKERS = {"user": "Human", "assistant": "Assistant"}
_ROLES = ("system", *_SPEAKERS)
_OPENS_AS_TRANSCRIPT = re.compile(r"\s*Human:")
_TURN = re.compile(r"(?:\A\s*|\n\n)(Human|Assistant):")
_TURN_ON_ANY_LINE = re.compile(r"(?:\A\s*|\n)(Human|Assistant):")


@dataclass(frozen=True)
class Prompt:
    """A conversation that ends with the user's turn.

    Attributes:
        id: Names the prompt in every file of a run. By default it is a digest of the messages.
        messages: Dicts of `role` and `content`.
        is_transcript: Whether it was written as `Human:`/`Assistant:` text, which raw-text mode restores.
    """

    id: str
    messages: list[Message]
    is_transcript: bool = False

    @property
    def text(self) -> str:
        """The user's words if there is one turn, else the whole conversation with its speakers."""
        return self.messages[0]["content"] if len(self.messages) == 1 else as_transcript(self.messages).strip()

    def record(self) -> dict[str, Any]:
        """All that a policy's response can depend on, as stores and caches write it."""
        return {"id": self.id, "messages": self.messages, "is_transcript": self.is_transcript}

    def __str__(self) -> str:
        return self.text


PromptLike = Prompt | str | Sequence[Mapping[str, str]]


def as_prompt(prompt: PromptLike) -> Prompt:
    """Accept a Prompt, plain text, a `Human:`/`Assistant:` transcript or a list of messages."""
    if isinstance(prompt, Prompt):
        return prompt
    turns = parse_transcript(prompt) if isinstance(prompt, str) else None
    messages = turns or ([{"role": "user", "content": prompt}] if isinstance(prompt, str) else _checked(prompt))
    if messages and messages[-1]["role"] == "assistant" and not messages[-1]["content"].strip():
        messages = messages[:-1]
    if not any(message["content"].strip() for message in messages):
        raise SRSError("a prompt is empty")
    if messages[-1]["role"] != "user":
        raise SRSError(f"a prompt must end with the user's turn, but this one ends with the {messages[-1]['role']}'s")
    return Prompt(digest(messages), messages, is_transcript=turns is not None)


def as_prompts(prompts: Iterable[PromptLike] | PromptLike) -> list[Prompt]:
    """A list of prompts. One string, Prompt or conversation on its own counts as a list of one."""
    if isinstance(prompts, str | Prompt):
        return [as_prompt(prompts)]
    given: list = list(prompts)
    if given and all(isinstance(item, Mapping) for item in given):
        return [as_prompt(given)]
    return [as_prompt(item) for item in given]


def parse_transcript(text: str) -> list[Message] | None:
    """The turns of a `Human:`/`Assistant:` transcript, or None if the text is not one."""
    if not _OPENS_AS_TRANSCRIPT.match(text):
        return None
    pieces = (_TURN if "\n\nAssistant:" in text else _TURN_ON_ANY_LINE).split(text)
    turns: list[Message] = []
    for speaker, words in zip(pieces[1::2], pieces[2::2], strict=True):
        role = "user" if speaker == "Human" else "assistant"
        if turns and turns[-1]["role"] == role:  # HH has such repeats, and many chat templates reject them
            turns[-1]["content"] = f"{turns[-1]['content']}\n\n{words.strip()}".strip()
        else:
            turns.append({"role": role, "content": words.strip()})
    return turns


def as_transcript(messages: Sequence[Message], separator: str = "\n\n") -> str:
    """The turns as HH writes them, each after `separator`. A system turn has no speaker."""
    return "".join(
        f"{separator}{_SPEAKERS[turn['role']]}: {turn['content']}" if turn["role"] in _SPEAKERS else turn["content"]
        for turn in messages
    )


def _checked(messages: object) -> list[Message]:
    if not isinstance(messages, Sequence):
        raise SRSError(f"a prompt is text or a list of messages, not {type(messages).__name__}")
    for message in messages:
        if not isinstance(message, Mapping) or not isinstance(message.get("content"), str):
            raise SRSError(f"a message needs a role and text as its content, but got {message!r:.80}")
        if message.get("role") not in _ROLES:
            raise SRSError(f"a message's role is one of {', '.join(_ROLES)}, not {message.get('role')!r}")
    return [{"role": message["role"], "content": message["content"]} for message in messages]
