"""Reading a conversation back from text that has already been through a chat template."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.models.chat import Chat
from srs_lightning.models.template import any_of
from srs_lightning.prompts.prompt import Message, Prompt

log = logging.getLogger(__name__)


def read_back(chat: Chat, text: str) -> list[Message] | None:
    """The messages that `chat` renders as `text`, or None. A guess counts only if it renders back the same."""
    if chat.template is None:
        return None
    text = text.removesuffix(chat.template.channel_header)
    for system in ([], ["system"]):
        delimiters = chat.template.delimiters(*system, "user", "assistant", "user", open_turn=True)
        if len(delimiters) != len(system) + 4:
            continue
        opening, *between, ending = delimiters
        if not (text.startswith(opening) and text.endswith(ending) and all(between)):
            continue
        messages = _messages(chat, system, re.split(any_of(between), text[len(opening) : len(text) - len(ending)]))
        if messages and chat.template.apply(messages, open_turn=True) == text:
            return messages
    return None


def untemplated(chat: Chat, prompts: Sequence[Prompt]) -> list[Prompt]:
    """The prompts, with each that is already written in the model's template read back as a conversation."""
    controls = re.compile(any_of(chat.control_tokens.values()))
    result, read, unread = [], 0, 0
    for prompt in prompts:
        text, messages = prompt.messages[0]["content"], None
        if chat.template is not None and len(prompt.messages) == 1 and controls.search(text):
            messages = read_back(chat, text) or _read_loosely(chat, text)
            read += messages is not None
            unread += messages is None and controls.match(text.lstrip()) is not None
        if messages is not None:  # any tools are in those messages already
            options = {name: value for name, value in prompt.template_options.items() if name != "tools"}
            prompt = replace(prompt, messages=messages, template_options=options)
        result.append(prompt)
    texts = (prompt.text.removeprefix(chat.written_start(prompt) or "") for prompt in prompts if chat.format == "raw")
    if spelt := [found[0] for found in map(controls.search, texts) if found]:
        log.warning(
            "%d prompts spell out a control token, such as %s, which is read as plain text", len(spelt), spelt[0]
        )
    if read:
        log.warning(
            "%d of %d prompts were already in %s, and are read as conversations", read, len(result), chat.template
        )
    if unread:
        log.warning(
            "%d prompts begin as %s does but do not follow it, and are read as plain text", unread, chat.template
        )
    return result


def _read_loosely(chat: Chat, text: str) -> list[Message] | None:
    """Text as people write it: perhaps with no BOS, default system turn, empty think block or last line break."""
    assert chat.template is not None
    delimiters = chat.template.delimiters("user", "assistant", "user", open_turn=True)
    if len(delimiters) != 4:
        return None
    opening, to_assistant, to_user, ending = delimiters
    end = chat.control_tokens.get(chat.turn_end() or -1, "")
    user = to_user.partition(end)[2] if end and end in to_user.rstrip().removesuffix(end) else to_user
    with_system = chat.template.delimiters("system", "user")
    systems = [with_system[0]] if len(with_system) == 3 and with_system[0] != opening else []
    systems += [user.replace("user", "system")] if "user" in user else []

    def pattern(*delimiters: str) -> str:
        return (
            "|".join(r"\s*".join(map(re.escape, delimiter.split())) for delimiter in delimiters if delimiter.strip())
            or "(?!)"
        )

    bos = chat.tokenizer.bos_token or ""
    bare = re.split("</?think>", ending)[0]
    between = pattern(ending, to_assistant, bare, to_user, *with_system[1:2] * bool(systems))
    for system, openings in (([], [opening, user]), (["system"], systems)):
        starts = pattern(*openings, *(each.removeprefix(bos) for each in openings))
        whole = rf"\s*(?:{re.escape(bos)}\s*)*(?:{starts})(.*?)(?:{pattern(ending, to_assistant, bare)})\s*"
        if found := re.fullmatch(whole, text, re.DOTALL):
            contents = [content.strip() for content in re.split(between, found[1])]
            if messages := _messages(chat, system, contents):
                return messages
    return None


def _messages(chat: Chat, first_roles: list[str], contents: list[str]) -> list[Message] | None:
    """None unless the contents are plain text, and the last is the user's."""
    roles = first_roles + ["user", "assistant"] * len(contents)
    if roles[len(contents) - 1] != "user" or any(chat.escape(content) != content for content in contents):
        return None
    return [{"role": role, "content": content} for role, content in zip(roles, contents, strict=False)]
