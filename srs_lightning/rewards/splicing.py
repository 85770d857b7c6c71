"""A policy's own ids inside a reward model's format, without running the template for every candidate.

Most replies pass through a template unchanged, so their tokens are an opening, the policy's ids and a closing. But a
template may trim a reply or take it apart at a tag, and a tokenizer may merge an edge with what stands next to it.
So an edge that is not plain words is written by the template itself, and so is a whole reply that holds a tag.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from srs_lightning.engine.tree import Tree
from srs_lightning.models.chat import BROKEN, Chat
from srs_lightning.models.policy import Detokenizer
from srs_lightning.models.template import any_of
from srs_lightning.prompts.prompt import Prompt, as_prompt

_ANY_PROMPT = as_prompt("Hello")
_CACHE_SIZE = 1 << 16


@dataclass
class Frame:
    """One prompt's tokens around a reply. `encode` gives those of the whole exchange, from the reply's text.

    Attributes:
        through_head: For each head of a reply that has come up, the exchange's tokens up to the end of that head.
        response: The response, as far as the Splicer has read it.
        reply: Those of its tokens that have text.
        recent: The end of that text.
        has_trigger: Whether the text holds a trigger.
    """

    prompt: Prompt
    opening: list[int]
    closing: list[int]
    encode: Callable[[str], list[int]]
    through_head: dict[tuple[int, ...], list[int]] = field(default_factory=dict)
    response: list[int] = field(default_factory=list)
    reply: list[int] = field(default_factory=list)
    recent: str = ""
    has_trigger: bool = False


class Splicer:
    """Writes one policy's replies in one reward model's tokens.

    A reply's head is its tokens up to the end of the first word, and its tail is those after the last word. A trigger
    is a text, such as `</think>`, that makes the template treat the whole reply in another way.

    Attributes:
        shares_vocabulary: Whether the policy's ids mean the same to the reward model, added tokens apart.
        why_unusable: Why its trees cannot be used, if they cannot.
    """

    def __init__(self, chat: Chat, detokenizer: Detokenizer) -> None:
        self.chat, self.detokenizer = chat, detokenizer
        ours, theirs = chat.tokenizer.get_vocab(), detokenizer.chat.tokenizer
        foreign = {index: token for token, index in theirs.get_vocab().items() if ours.get(token) != index}
        self.shares_vocabulary = foreign.keys() <= theirs.added_tokens_decoder.keys()
        self._opening, self._closing = chat.around_response(_ANY_PROMPT)
        triggers = chat.template.triggers if chat.template else set()
        self.why_unusable, self._rewrites_edges = self._why_unusable(triggers), rewrites_edges(chat)
        texts = {*(triggers or ()), *chat.tags, *chat.control_tokens.values()}
        texts |= {token for token in foreign.values() if self.shares_vocabulary}
        # A token with a part of a character has the text BROKEN, so one character may show as four of those.
        self._recent_length = 4 * max(map(len, texts), default=1)
        self._trigger = re.compile(re.sub(r"[^\x00-\x7f]", rf"(?:\g<0>|{BROKEN}+)", any_of(texts))).search
        added = chat.tokenizer.added_tokens_decoder
        self._nothing_merges_with_closing = not self._closing or self._closing[0] in added
        # No token merges across an added one. So from the last of those on, a reply is written alike after any prompt.
        self._header_start = max((at for at, token in enumerate(self._opening) if token in added), default=None)
        self._after_any_prompt = lru_cache(_CACHE_SIZE)(self._from_header)
        self._piece = lru_cache(None)(self._piece_of)
        self._opens_plainly, self._closes_plainly = lru_cache(None)(self._can_open), lru_cache(None)(self._can_close)
        self._from_tail = lru_cache(_CACHE_SIZE)(self._tail_and_closing)

    def tree(self, frame: Frame, so_far: list[int], candidates: list[int]) -> Tree:
        """A branch for each candidate: the whole exchange, if the reply ended there."""
        self._read(frame, so_far)
        reply, recent = frame.reply, frame.recent
        # What the template does to a reply was tried without a row's own options, so with them it writes every reply.
        has_trigger = frame.has_trigger or bool(frame.prompt.template_options)
        start = self._head_length(reply)
        prefix = None if has_trigger or start is None else self._through_head(frame, reply[:start]) + reply[start:]
        branches, others = {}, {}  # what follows the prefix, or else the tokens of the whole exchange
        for key, token in enumerate(candidates):
            piece = self._piece(token)
            if has_trigger or self._trigger(recent + piece):
                others[key] = frame.encode(self.detokenizer.text([*so_far, token]))
            elif prefix is not None and self._closes_plainly(token):
                branches[key] = [token, *frame.closing]
            else:
                others[key] = self._spliced(frame, [*reply, token] if piece else reply)
        if prefix is not None and not others:
            return Tree(prefix, branches)
        return Tree.of([others.get(key) or (prefix or []) + branches[key] for key in range(len(candidates))])

    def _read(self, frame: Frame, so_far: list[int]) -> None:
        """Take in the tokens that are new, so that a step costs the same however long the response is."""
        if so_far[: len(frame.response)] != frame.response:
            frame.response, frame.reply, frame.recent, frame.has_trigger = [], [], "", False
        fresh = so_far[len(frame.response) :]
        text = frame.recent + "".join(map(self._piece, fresh))
        frame.response += fresh
        frame.reply += filter(self._piece, fresh)
        frame.recent, frame.has_trigger = text[-self._recent_length :], frame.has_trigger or bool(self._trigger(text))

    def _by_template(self, frame: Frame, tokens: list[int], is_whole: bool) -> list[int]:
        """The template's tokens up to the end of a reply's head, or for the whole exchange. Prompts share the work."""
        text, start = self.detokenizer.text(tokens), self._header_start
        if start is not None and frame.closing == self._closing:
            header = self._opening[start:]
            if frame.opening[-len(header) :] == header and (rest := self._after_any_prompt(text, is_whole)):
                return frame.opening[: -len(header)] + rest
        return frame.encode(text) if is_whole else self.chat.opening(frame.prompt, text)

    def _from_header(self, text: str, is_whole: bool) -> list[int] | None:
        write, start = self.chat.closed_turn if is_whole else self.chat.opening, self._header_start
        written = write(_ANY_PROMPT, text)
        return written[start:] if written[:start] == self._opening[:start] else None

    def _spliced(self, frame: Frame, reply: list[int]) -> list[int]:
        start, stop = self._head_length(reply), self._tail_start(reply)
        if start is not None and stop is not None and start <= stop and frame.closing == self._closing:
            return self._through_head(frame, reply[:start]) + reply[start:stop] + self._from_tail(tuple(reply[stop:]))
        written = self._by_template(frame, reply, is_whole=True)
        return self._prefer_policy_ids(frame.opening, reply, frame.closing, written)

    def _head_length(self, reply: list[int]) -> int | None:
        """How many of the first tokens the template must write. None while the first word may still grow."""
        if reply and self._opens_plainly(reply[0]):
            return 0
        return next((index for index in range(1, len(reply)) if self._is_after_a_word(reply, index)), None)

    def _tail_start(self, reply: list[int]) -> int | None:
        """From which token on the template must write. None if the reply has no whole word."""
        if reply and self._closes_plainly(reply[-1]):
            return len(reply)
        is_broken = reply and self._piece(reply[-1]).endswith(BROKEN) and self._nothing_merges_with_closing
        if is_broken and not self.detokenizer.chat.decode_text(reply[-4:])[-1:].isspace():
            return len(reply)
        return next((index for index in range(len(reply) - 1, 0, -1) if self._is_after_a_word(reply, index)), None)

    def _is_after_a_word(self, reply: list[int], index: int) -> bool:
        following = self._piece(reply[index])[0]
        return self._piece(reply[index - 1])[-1].isalnum() and not following.isalnum() and following != BROKEN

    def _through_head(self, frame: Frame, head: list[int]) -> list[int]:
        if not head:
            return frame.opening
        if (key := tuple(head)) not in frame.through_head:
            written = self._by_template(frame, head, is_whole=False)
            frame.through_head[key] = self._prefer_policy_ids(frame.opening, head, [], written)
        return frame.through_head[key]

    def _tail_and_closing(self, tail: tuple[int, ...]) -> list[int]:
        written = self.chat.closing(_ANY_PROMPT, self.detokenizer.chat.decode_text(tail))
        return self._prefer_policy_ids([], list(tail), self._closing, written)

    def _prefer_policy_ids(
        self, before: list[int], tokens: list[int], after: list[int], written: list[int]
    ) -> list[int]:
        """The policy's `tokens` between `before` and `after` if that says the same as `written`, and else `written`.

        A template that rewrites edges decides, unless a character is unfinished, which only the ids can express.
        """
        text = self.detokenizer.chat.decode_text(tokens)
        may_keep = not self._rewrites_edges or BROKEN in text
        is_same = may_keep and written == before + self.chat.encode_text(text) + after
        return before + tokens + after if is_same else written

    def _piece_of(self, token: int) -> str:
        """Empty for a token that is no part of the response's text."""
        return "" if token in self.detokenizer.end_tokens else self.detokenizer.chat.piece((token,))

    def _can_open(self, token: int) -> bool:
        """Whether the template and the tokenizer leave this token as it is at the start of a reply."""
        if not (words := self._piece(token).strip()) or words.startswith(BROKEN):
            return False
        written = self.chat.opening(_ANY_PROMPT, self.detokenizer.text([token]))
        return written == self._opening + self.chat.encode_text(self._piece(token))

    def _can_close(self, token: int) -> bool:
        """Whether they leave it as it is at the end of a reply."""
        piece = self._piece(token)
        if not piece or piece[-1].isspace() or piece[-1] == BROKEN:
            return False
        return self._nothing_merges_with_closing or self._from_tail((token,)) == [token, *self._closing]

    def _why_unusable(self, triggers: set[str] | None) -> str | None:
        if not self.shares_vocabulary:
            return "its vocabulary is not the policy's"
        if triggers is None:
            return "its template rewrites the reply"
        text = "Good day, friend" if self.detokenizer.chat.format == "chat" else " Good day, friend"
        for reply in (text, text.strip()) if self.chat.template else (text,):
            spliced = self._opening + self.detokenizer.chat.encode_text(reply) + self._closing
            if spliced == self.chat.closed_turn(_ANY_PROMPT, reply):
                return None
        return "its format changes how a response is tokenised"


def rewrites_edges(chat: Chat) -> bool:
    """Whether the template, or the tokenizer after it, changes a reply that is empty or has white space at an edge."""
    if chat.template is None:
        return False
    opening, closing = chat.around_response(_ANY_PROMPT)
    replies = ("", " A", "\nA", "A ", "A\n")
    return any(chat.closed_turn(_ANY_PROMPT, text) != opening + chat.encode_text(text) + closing for text in replies)
