"""A chat template: running it, and finding out by trial what it does to a conversation."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.dates import checked_date, today, with_date
from srs_lightning.prompts.messages import Message

MARK = "\ufdd1"  # a Unicode noncharacter, which is a placeholder for a message's content

_THINKING = re.compile("think|thought", re.IGNORECASE)
_TAG = re.compile(r"<[^\s<>]+>")
_STRING_LITERAL = re.compile(r"""(?=('(?:[^'\\]|\\.){1,60}'|"(?:[^"\\]|\\.){1,60}"))""")
_NOT_A_LITERAL = re.compile(r"\{[{%]|[}%]\}|\\[^nrt'\"\\]")  # Jinja between two literals, or an odd escape
_CHANNEL_TOKEN = re.compile(r"<\|(channel|message|content_text)\|>")
_SAMPLE_REPLY = "A" + "".join(map(chr, range(32, 127))) + " \t é世😀  z\n\n1. b\r\n" * 40 + "Z"


class Template:
    """A tokenizer's chat template, with its variables and its date.

    Attributes:
        run_date: The day that it prints, unless it was given one.
    """

    def __init__(self, tokenizer: Any, variables: dict[str, Any], date: str | None) -> None:
        self._tokenizer, self._variables = tokenizer, variables
        self.source: str = tokenizer.get_chat_template(variables.get("chat_template"), variables.get("tools"))
        self.given_date, self.run_date = None if date is None else checked_date(date), today()
        if len(self.delimiters("user", open_turn=True)) == 1:
            raise SRSError(f"{self} leaves out plain text, as those for images do: use the format transcript")

    def __str__(self) -> str:
        return f"the chat template of {self._tokenizer.name_or_path!r}"

    @property
    def date(self) -> str:
        return self.given_date or self.run_date

    @cached_property
    def prints_date(self) -> bool:
        def written_on(date: str) -> list[list[str]]:
            conversations = (["user"], ["system", "user"], ["user", "assistant"])
            return [self.delimiters(*roles, date=date) for roles in conversations]

        return "strftime_now" in self.source and written_on("2024-01-01") != written_on("2025-02-02")

    def apply(
        self, messages: list[Message], open_turn: bool, options: Mapping[str, Any] = {}, date: str | None = None
    ) -> str:
        """The conversation as text. `options` are more arguments of `apply_chat_template`, such as a row's tools."""
        arguments = {**self._variables, **options}
        # A tokenizer may have a second template, for conversations with tools.
        source = self._tokenizer.get_chat_template(arguments.get("chat_template"), arguments.get("tools"))
        if "strftime_now" in source:
            arguments["chat_template"] = with_date(source, date or self.date)
        try:
            return self._tokenizer.apply_chat_template(
                messages, tokenize=False, add_generation_prompt=open_turn, **arguments
            )
        except Exception as error:  # a template is a program, and can fail in any way
            if [message["role"] for message in messages[:2]] == ["system", "user"]:  # Gemma takes no system turn
                joined = {"role": "user", "content": f"{messages[0]['content']}\n\n{messages[1]['content']}"}
                return self.apply([joined, *messages[2:]], open_turn, options, date)
            if empty := [turn for turn in messages if turn["role"] == "assistant" and not turn["content"].strip()]:
                # Mistral's rejects an empty reply, which a policy may write all the same.
                marked = [turn | {"content": turn["content"] + MARK} if turn in empty else turn for turn in messages]
                return self.apply(marked, open_turn, options, date).replace(MARK, "")
            beginning = messages[0]["content"][:40]
            raise SRSError(f"{self} rejects the prompt that begins {beginning!r}: {first_line(error)}") from error

    def delimiters(self, *roles: str, open_turn: bool = False, date: str | None = None) -> list[str]:
        """What it writes before, between and after turns of these roles. Nothing, if it rejects them."""
        try:
            return self.apply([{"role": role, "content": MARK} for role in roles], open_turn, date=date).split(MARK)
        except SRSError:
            return []

    def turn_markers(self, added: Collection[str]) -> set[str]:
        """Those of the added tokens with which it begins and ends turns. A think block is part of a turn."""
        between = self.delimiters("user", "assistant", "user", open_turn=True)[1:]
        between += self.delimiters("user", "assistant")[1:]
        # The first turn may have a preamble, whose prose names tags that mark no turn. So only its edges count.
        tokens = rf"(?:\s*(?:{any_of(added)}))+\s*"
        for delimiter in self.delimiters("user")[:2] + self.delimiters("system", "user")[:2]:
            between += re.findall(rf"\A{tokens}|{tokens}\Z", delimiter)
        markers = {text for text in added if any(text in delimiter for delimiter in between)}
        return {text for text in markers if not _THINKING.search(text)}

    def _passes_on(self, reply: str) -> bool:
        """Whether it writes this reply as it is, between what it writes around any other."""
        with suppress(SRSError):
            return len(self._around_reply) == 2 and self._with_reply(reply) == reply.join(self._around_reply)
        return False

    @cached_property
    def triggers(self) -> set[str] | None:
        """The texts, such as `</think>`, that may change how a reply is written. None if it rewrites ordinary text.

        These are the tags in its source, and those of its string literals that do not pass through it unchanged.
        """
        literals = set()
        for quoted in set(_STRING_LITERAL.findall(self.source)):
            with suppress(SyntaxError, ValueError):
                if not _NOT_A_LITERAL.search(quoted):
                    literals.add(ast.literal_eval(quoted.replace("\n", "\\n")))
        tags = set(_TAG.findall(self.source))
        triggers = set(tags)
        for text in literals:
            replies = [reply.strip() for reply in (f"A{text}A", f"{text}A", f"A{text}", text.strip() or "A")]
            if not any(tag in text for tag in tags) and not all(map(self._passes_on, replies)):
                triggers.add(text.strip() or text)
        ordinary = _SAMPLE_REPLY
        for text in sorted(triggers, key=len, reverse=True):
            ordinary = ordinary.replace(text, "a")
        return triggers if self._passes_on(ordinary) else None

    @cached_property
    def channel_header(self) -> str:
        """What a model with channels, such as gpt-oss, writes before its words to the user. Empty for other models."""
        opened, closed = self.delimiters("user", open_turn=True), self.delimiters("user", "assistant")
        if len(opened) != 2 or len(closed) != 3 or not closed[1].startswith(opened[1]):
            return ""
        header = closed[1].removeprefix(opened[1])
        return header if _CHANNEL_TOKEN.search(header) else ""

    def thinks_in_a_channel(self, options: Mapping[str, Any]) -> bool:
        """Whether only control tokens set its thinking apart, as in Gemma 4, so that decoded text cannot show it."""
        return bool({**self._variables, **options}.get("enable_thinking")) and "<|channel>" in self.source

    @cached_property
    def _around_reply(self) -> list[str]:
        return self._with_reply(MARK).split(MARK)

    def _with_reply(self, reply: str) -> str:
        exchange = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": reply}]
        return self.apply(exchange, open_turn=False, date=today())


def any_of(texts: Iterable[str]) -> str:
    """A pattern for any of the texts, the longest first."""
    return "|".join(map(re.escape, sorted(set(texts), key=lambda text: (-len(text), text)))) or "(?!)"
