"""Reading a conversation back from text that has already been through a chat template."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.models.chat import Chat
from srs_lightning.models.template import any_of
from srs_lightning.prompts.messages import Message
from srs_lightning.prompts.prompt import Prompt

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
    control_token = re.compile(any_of(chat.control_tokens.values()))
    results = []
    notes: Counter[str] = Counter()
    for prompt in prompts:
        text = prompt.text.removeprefix(chat.written_start(prompt) or "")
        if chat.format == "raw" and control_token.search(text):
            notes["spell out a control token, which is read as plain text"] += 1
        elif chat.template is not None and len(prompt.messages) == 1 and control_token.search(text):
            if messages := read_back(chat, text) or _read_loosely(chat, text):
                # Any tools are in those messages already.
                options = {name: value for name, value in prompt.template_options.items() if name != "tools"}
                prompt = replace(prompt, messages=messages, template_options=options)
                notes[f"were already in {chat.template}, and are read as conversations"] += 1
            elif control_token.match(text.lstrip()):
                notes[f"begin as {chat.template} does but do not follow it, and are read as plain text"] += 1
        results.append(prompt)
    for note, count in notes.items():
        log.warning("%d of %d prompts %s", count, len(prompts), note)
    return results


def _read_loosely(chat: Chat, text: str) -> list[Message] | None:
    """`read_back` for hand-written text, which may lack the BOS, default system turn, think block or last newline."""
    assert chat.template is not None
    delimiters = chat.template.delimiters("user", "assistant", "user", open_turn=True)
    if len(delimiters) != 4:
        return None
    opening, to_assistant, to_user, ending = delimiters
    # `to_user` closes the assistant's turn and then opens the user's, and only the second part can begin a text.
    turn_end = chat.control_tokens.get(chat.turn_end() or -1, "")
    has_header = turn_end and turn_end in to_user.rstrip().removesuffix(turn_end)
    user_header = to_user.partition(turn_end)[2] if has_header else to_user
    around_system = chat.template.delimiters("system", "user")
    system_headers = [around_system[0]] if len(around_system) == 3 and around_system[0] != opening else []
    if "user" in user_header:
        system_headers.append(user_header.replace("user", "system"))

    bos = chat.tokenizer.bos_token or ""
    endings = [ending, to_assistant, re.split("</?think>", ending)[0]]
    between = _in_any_spacing([*endings, to_user, *(around_system[1:2] if system_headers else [])])
    for first_roles, headers in (([], [opening, user_header]), (["system"], system_headers)):
        start = _in_any_spacing([*headers, *(header.removeprefix(bos) for header in headers)])
        whole = rf"\s*(?:{re.escape(bos)}\s*)*(?:{start})(.*?)(?:{_in_any_spacing(endings)})\s*"
        if match := re.fullmatch(whole, text, re.DOTALL):
            contents = [content.strip() for content in re.split(between, match[1])]
            if messages := _messages(chat, first_roles, contents):
                return messages
    return None


def _in_any_spacing(texts: list[str]) -> str:
    """A pattern for any of the texts, whatever white space they have."""
    return "|".join(r"\s*".join(map(re.escape, text.split())) for text in texts if text.strip()) or "(?!)"


def _messages(chat: Chat, first_roles: list[str], contents: list[str]) -> list[Message] | None:
    """The contents as alternating turns. None if one holds a control token, or if the last is not the user's."""
    roles = first_roles + ["user", "assistant"] * len(contents)
    if roles[len(contents) - 1] != "user" or any(chat.escape(content) != content for content in contents):
        return None
    return [{"role": role, "content": content} for role, content in zip(roles, contents, strict=False)]
