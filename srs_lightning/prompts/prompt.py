"""`Prompt`, a list of chat messages with an id, and conversion from strings, transcripts and rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest

Message = dict[str, str]

_SPEAKERS = {"user": "Human", "assistant": "Assistant"}
_ROLES = ("system", *_SPEAKERS)
_BESIDES_TEXT = ("tool_calls", "function_call", "images", "audio")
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
        columns: The row that it was read from, for a reward that needs more of it, such as a reference answer.
        is_conversational: Whether it was given as a list of messages, which TRL's reward functions are then given too.
    """

    id: str
    messages: list[Message]
    is_transcript: bool = False
    columns: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    is_conversational: bool = field(default=False, compare=False, repr=False)

    @property
    def text(self) -> str:
        """The user's words if there is one turn, else the whole conversation with its speakers."""
        return self.messages[0]["content"] if len(self.messages) == 1 else as_transcript(self.messages).strip()

    def record(self) -> dict[str, Any]:
        """The fields that a policy's response can depend on, as written to stores and cache keys."""
        return {"id": self.id, "messages": self.messages, "is_transcript": self.is_transcript}

    def __str__(self) -> str:
        return self.text


PromptLike = Prompt | str | Sequence[Mapping[str, str]] | Mapping[str, Any]


def as_prompt(prompt: PromptLike, continue_reply: bool = False) -> Prompt:
    """Accept a Prompt, plain text, a `Human:`/`Assistant:` transcript, a list of messages or a row with a `prompt`.

    With `continue_reply`, the last turn may be the beginning of the assistant's reply.
    """
    if isinstance(prompt, Prompt):
        return prompt
    if isinstance(prompt, Mapping):
        if "prompt" not in prompt:
            raise SRSError(f"a row needs a 'prompt', but has {list(prompt)!r:.200}")
        return replace(as_prompt(prompt["prompt"], continue_reply), columns=dict(prompt))
    turns = parse_transcript(prompt) if isinstance(prompt, str) else None
    messages = turns or ([{"role": "user", "content": prompt}] if isinstance(prompt, str) else _checked(prompt))
    if messages and messages[-1]["role"] == "assistant" and not messages[-1]["content"].strip():
        messages = messages[:-1]
    if prompt != "" and not any(message["content"].strip() for message in messages):  # a base model can go on from ""
        raise SRSError("a prompt is empty")
    role = messages[-1]["role"]
    is_prefill = role == "assistant" and any(message["role"] == "user" for message in messages[-2:])
    if role != "user" and not (is_prefill and continue_reply):
        advice = ": continue_reply goes on with it" if is_prefill else ""
        raise SRSError(f"a prompt must end with the user's turn, but this one ends with the {role}'s{advice}")
    return Prompt(digest(messages), messages, turns is not None, is_conversational=not isinstance(prompt, str))


def as_prompts(prompts: Iterable[PromptLike] | PromptLike, continue_reply: bool = False) -> list[Prompt]:
    """A list of prompts. One string, Prompt, conversation or row on its own counts as a list of one."""
    if isinstance(prompts, str | Prompt | Mapping):
        return [as_prompt(prompts, continue_reply)]
    given: list = list(prompts)
    if given and all(isinstance(item, Mapping) and ("role" in item or "prompt" not in item) for item in given):
        return [as_prompt(given, continue_reply)]
    return [as_prompt(item, continue_reply) for item in given]


def require_only_text(message: Mapping[str, Any]) -> None:
    if found := next((key for key in _BESIDES_TEXT if message.get(key)), None):
        raise SRSError(f"a message can hold only text, but one has {found!r}")


def joined_parts(content: Any) -> Any:
    """Join OpenAI-style text parts with line breaks. Content that is not a list is returned as it is."""
    if not isinstance(content, list):
        return content
    for part in content:
        is_text = isinstance(part, Mapping) and part.get("type") in ("text", "input_text", "output_text")
        if not (is_text and isinstance(part.get("text"), str)):
            raise SRSError(f"a message can hold only text parts, but has {part!r:.80}")
    return "\n".join(part["text"] for part in content)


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
    """The turns as HH-RLHF writes them, each after `separator`. A system turn has no speaker."""
    return "".join(
        f"{separator}{_SPEAKERS[turn['role']]}: {turn['content']}" if turn["role"] in _SPEAKERS else turn["content"]
        for turn in messages
    )


def _checked(messages: object) -> list[Message]:
    if not isinstance(messages, Sequence):
        raise SRSError(f"a prompt is text or a list of messages, not {type(messages).__name__}")
    for message in messages:
        if isinstance(message, Mapping):
            require_only_text(message)
        if not isinstance(message, Mapping) or not isinstance(joined_parts(message.get("content")), str):
            raise SRSError(f"a message needs a role and text as its content, but got {message!r:.80}")
        if message.get("role") not in _ROLES:
            raise SRSError(f"a message's role is one of {', '.join(_ROLES)}, not {message.get('role')!r}")
    return [{"role": message["role"], "content": joined_parts(message["content"])} for message in messages]
