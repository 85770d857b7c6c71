"""Reading a conversation back from text that has already been through a chat template."""

import re

from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat
from srs_lightning.prompts.prompt import Message

_MARK = "QZXmarkXZQ"


def read_back(chat: Chat, text: str) -> list[Message] | None:
    """The messages that `chat` renders as `text`, or None. A guess counts only if it renders back the same."""
    if chat.format != "chat":
        return None
    for system in ([], ["system"]):
        try:
            rendered = chat.apply_template(_messages(system, [_MARK] * (len(system) + 3)), open_turn=True)
        except SRSError:
            continue
        if len(joints := rendered.split(_MARK)) != len(system) + 4:
            continue
        opening, *between, ending = joints
        if not (text.startswith(opening) and text.endswith(ending) and all(between)):
            continue
        body = text[len(opening) : len(text) - len(ending)]
        contents = re.split("|".join(map(re.escape, sorted(between, key=len, reverse=True))), body)
        messages = _messages(system, contents)
        is_text = all(chat.escape(content) == content for content in contents)
        if is_text and messages[-1]["role"] == "user" and chat.apply_template(messages, open_turn=True) == text:
            return messages
    return None


def _messages(first_roles: list[str], contents: list[str]) -> list[Message]:
    roles = first_roles + ["user", "assistant"] * len(contents)
    return [{"role": role, "content": content} for role, content in zip(roles, contents, strict=False)]
