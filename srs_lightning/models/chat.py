"""Turning conversations into one model's tokens."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

from srs_lightning.errors import SRSError
from srs_lightning.models.template import MARK, Template, any_of
from srs_lightning.prompts.messages import as_transcript
from srs_lightning.prompts.prompt import Prompt, as_prompt

Format = Literal["chat", "raw", "transcript", "ultrarm"]

_SEAM = "\ufdd0"  # a Unicode noncharacter, which marks where text is split before it is tokenised
BROKEN = "\ufffd"  # the replacement character, to which an incomplete character decodes
_RARE_CHARACTER = "\U00010348"  # so rare that a tokenizer with byte tokens spells it in those
_RESERVED = re.compile(f"[{_SEAM}{MARK}]")
_ANCHOR = "a\n"  # tokenizers treat the start of a text specially, so text that follows other text is put after this


class Chat:
    """How one model reads a conversation. Text in a turn never becomes one of the model's control tokens.

    Args:
        tokenizer: The model's tokenizer.
        format: `chat` uses the chat template. `transcript` writes `Human:`/`Assistant:` turns as HH does, and
            `ultrarm` as UltraRM does. `raw` leaves plain text as it is and writes conversations as transcripts.
        template_options: Variables for the chat template.
        ensure_bos: Whether to add the tokenizer's BOS where the chat template writes none.
        date: The day for a template that prints today's.
        final_channel: Whether a turn is opened in the channel that speaks to the user, if the model has channels.
        add_eos: Whether a whole exchange ends with the tokenizer's EOS.

    Attributes:
        control_tokens: By id, the text of each special token and turn marker.
        tags: The other added tokens that the template names, such as Qwen3's <think>. Text may hold these.
        dropped_padding: A token that is cut from the end of a whole exchange, if it is set.
    """

    def __init__(
        self,
        tokenizer: Any,
        format: Format,
        template_options: dict[str, Any] | None = None,
        ensure_bos: bool = False,
        *,
        date: str | None = None,
        final_channel: bool = False,
        add_eos: bool = False,
    ) -> None:
        if format not in get_args(Format):
            raise SRSError(f"format must be one of {', '.join(get_args(Format))}, but is {format!r:.40}")
        if format == "chat" and not tokenizer.chat_template:
            raise SRSError(f"{tokenizer.name_or_path!r} has no chat template: use the format raw or transcript")
        if add_eos and tokenizer.eos_token_id is None:
            raise SRSError(f"add_eos is set, but the tokenizer of {tokenizer.name_or_path!r} has no EOS")
        self.tokenizer, self.format, self._ensure_bos, self._add_eos = tokenizer, format, ensure_bos, add_eos
        self.dropped_padding: int | None = None
        self._variables = {"enable_thinking": False, **(template_options or {})}
        self.template = Template(tokenizer, self._variables, date) if format == "chat" else None
        source = self.template.source if self.template else ""
        self._header = self.template.channel_header if self.template and final_channel else ""
        added = tokenizer.added_tokens_decoder
        # Some tokenizers, such as DeepSeek's, do not flag their turn markers as special.
        unflagged = {token.content for token in added.values() if not token.special and token.content.strip()}
        named = {text for text in unflagged if text in source}
        markers = self.template.turn_markers(named) if self.template and named else set()
        self.control_tokens = {
            index: token.content for index, token in added.items() if token.special or token.content in markers
        }
        self.tags = sorted(text for text in named - markers if len(text) > 1)
        controls = any_of(text for text in self.control_tokens.values() if len(text) > 1)
        self._first_of_control = re.compile(f"(?=(?:{controls}))(.)", re.DOTALL)
        self._anchor = self._plain(_ANCHOR)
        self._anchor_length = len(self._text(self._anchor))
        self._added_before, self._added_after = self._added_by_tokenizer()
        self._pieces: dict[tuple[int, ...], str] = {}
        self._settled: dict[tuple[int, ...], bool] = {}
        self._next_tokens = [self._continuing(text)[:1] for text in ("a", _RARE_CHARACTER)]

    def identity(self) -> list[Any]:
        """A date counts only if the user gave it. Otherwise a run records its date, so samples are reused tomorrow."""
        date = self.template.given_date if self.template and self.template.prints_date else None
        options = {"date": date, "header": self._header, "add_eos": self._add_eos}
        extras: dict[str, Any] = {name: value for name, value in options.items() if value}
        if self.dropped_padding is not None:
            extras["padding"] = self.dropped_padding
        source = self.tokenizer.get_chat_template() if self.template else ""
        return [self.format, source, self._variables, *([extras] if extras else [])]

    def open_turn(self, prompt: Prompt) -> list[int]:
        """The tokens after which a policy writes its response."""
        if prompt.template_options:
            self._require_writable(prompt.template_options)
        if start := self.written_start(prompt):
            rest = self._encode(self.escape(prompt.text.removeprefix(start)))
            return self._begin([self.tokenizer.convert_tokens_to_ids(start), *rest])
        if not prompt.text and not self._is_verbatim(prompt):
            raise SRSError("a prompt is empty, which only a policy that continues raw text can answer")
        return self._begin(self._encode(self.render(prompt))) or self._start_of_document()

    def written_start(self, prompt: Prompt) -> str | None:
        """The BOS or EOS with which raw text begins, as `<|endoftext|>` does to ask GPT-2 for a new document."""
        marks = (self.tokenizer.bos_token, self.tokenizer.eos_token) if self._is_verbatim(prompt) else ()
        return next((mark for mark in marks if mark and prompt.text.startswith(mark)), None)

    def closed_turn(self, prompt: Prompt, response: str) -> list[int]:
        """The tokens of a prompt and its finished response, as a reward model reads them."""
        prompt, response = with_whole_reply(prompt, response)
        tokens = self._encode(self.render(prompt, self.escape(response)))
        return self._end(self._begin(tokens)) or self._start_of_document()

    def around_response(self, prompt: Prompt) -> tuple[list[int], list[int]]:
        """The tokens of `closed_turn` that come before a response of plain words, and those that close it."""
        return self.opening(prompt), self.closing(prompt)

    def opening(self, prompt: Prompt, head: str = "") -> list[int]:
        """The tokens of `closed_turn` up to the end of `head`, for a response that goes on after it."""
        text = self._split(prompt, self.escape(head) + MARK)[0]
        if not head and self.format != "chat":
            text = text if self._is_verbatim(prompt) else text.removesuffix(" ")
        elif not head and text[-1:].isspace():
            # A tokenizer like GPT-2's splits "\n\n" in two before a word, but not at the very end of a text.
            tokens, word = self._encode(text + "A"), self._continuing("A")
            if tokens[-len(word) :] == word:
                return self._begin(tokens[: -len(word)])
        return self._begin(self._encode(text))

    def closing(self, prompt: Prompt, tail: str = "") -> list[int]:
        """The tokens of `closed_turn` from the start of `tail`, for a response that has words before it."""
        return self._end(self._continuing(self._split(prompt, MARK + self.escape(tail))[1]))

    def turn_end(self) -> int | None:
        """The control token with which the format closes an assistant's turn."""
        closing = self.closing(as_prompt("Hello")) if self.format == "chat" else []
        return next((token for token in closing if token in self.control_tokens), None)

    def require_plain_replies(self) -> None:
        """Refuse a model whose reply would run its channels' names, its reasoning and its answer together."""
        if self.template and self.template.channel_header and not self._header:
            raise SRSError(
                f"{self.template} has channels, whose names and reasoning would land in the response: "
                "set final_channel to have the model answer at once"
            )
        self._require_writable({})

    def _require_writable(self, options: dict[str, Any]) -> None:
        if self.template is None and "tools" in options:
            raise SRSError(
                f"a prompt has tools, which only a chat template can write, but the format is {self.format}. "
                "To leave them out, name the prompt's `column`"
            )
        if self.template and self.template.thinks_in_a_channel(options):
            raise SRSError(
                f"{self.template} thinks in a channel that would land in the response: unset enable_thinking"
            )

    def decode(self, tokens: Sequence[int]) -> str:
        """A response's text. Outside a chat it goes on from the prompt, so a leading space matters."""
        return self._text(tokens) if self.format == "chat" else self.decode_text(tokens)

    def decode_text(self, tokens: Sequence[int]) -> str:
        """The text of tokens that follow other tokens."""
        return self._text([*self._anchor, *tokens])[self._anchor_length :]

    def piece(self, tokens: tuple[int, ...]) -> str:
        """`decode_text`, remembered for single tokens."""
        if len(tokens) != 1:
            return self.decode_text(tokens)
        if tokens not in self._pieces:
            self._pieces[tokens] = self.decode_text(tokens)
        return self._pieces[tokens]

    def is_settled(self, tokens: tuple[int, ...]) -> bool:
        """Whether the text of these tokens stays the same whichever tokens follow them.

        It does not if they end within a character. Nor if they end with one of SentencePiece's byte tokens, since a
        run of those is decoded as a whole, and one stray byte spoils all of it.
        """
        if (settled := self._settled.get(tokens)) is None:
            text = self.piece(tokens)
            settled = text[-1:] not in ("", BROKEN) and all(
                self.decode_text([*tokens, *more]) == text + self.piece(tuple(more)) for more in self._next_tokens
            )
            if len(tokens) == 1:
                self._settled[tokens] = settled
        return settled

    def escape(self, text: str) -> str:
        """Put `_SEAM` inside every control token that `text` spells out, so that it is tokenised as plain text."""
        return self._first_of_control.sub(rf"\1{_SEAM}", _RESERVED.sub(BROKEN, text))

    def encode_text(self, text: str) -> list[int]:
        """The tokens of text that follows other tokens."""
        return self._continuing(self.escape(text))

    def render(self, prompt: Prompt, response: str | None = None) -> str:
        """The text of a prompt with its turn left open, or of the whole exchange if there is a response."""
        messages, options = self._escaped(prompt.messages), self._escaped(prompt.template_options)
        if response is None and messages[-1]["role"] == "assistant":
            if self.template is not None:
                return self.template.apply(messages, False, options | {"continue_final_message": True})
            return self.render(replace(prompt, messages=prompt.messages[:-1]), messages[-1]["content"])
        if self.template is not None:
            if response is None:
                return self.template.apply(messages, True, options) + self._header
            return self.template.apply([*messages, {"role": "assistant", "content": response}], False, options)
        if self._is_verbatim(prompt):
            return messages[0]["content"] + (response or "")
        if self.format == "ultrarm":
            text = as_transcript(messages, "\n").removeprefix("\n") + "\nAssistant:"
        else:
            text = as_transcript(messages) + "\n\nAssistant:"
        return text + (f" {response}" if response and not response[0].isspace() else response or "")

    def _escaped(self, value: Any) -> Any:
        """`escape` for every text in a JSON value."""
        if isinstance(value, dict):
            return {self.escape(key): self._escaped(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._escaped(item) for item in value]
        return self.escape(value) if isinstance(value, str) else value

    def _split(self, prompt: Prompt, response: str) -> tuple[str, str]:
        """The rendered exchange before and after the MARK in `response`."""
        before, mark, after = self.render(prompt, response).partition(MARK)
        if not mark:
            raise SRSError(f"{self.template} leaves out the assistant's reply")
        return before, after

    def _is_verbatim(self, prompt: Prompt) -> bool:
        """Whether the prompt is plain text that the model continues, with no speakers."""
        return self.format == "raw" and len(prompt.messages) == 1 and not prompt.is_transcript

    def _begin(self, tokens: list[int]) -> list[int]:
        """Add the tokenizer's BOS where it is wanted and missing."""
        wanted = self._added_before if self.format != "chat" or self._ensure_bos else []
        return tokens if tokens[: len(wanted)] == wanted else wanted + tokens

    def _start_of_document(self) -> list[int]:
        """What a model reads for an empty text: its BOS, or else the EOS that would end the document before."""
        for token in (self.tokenizer.bos_token_id, self.tokenizer.eos_token_id):
            if token is not None:
                return [token]
        raise SRSError(f"a text is empty, and {self.tokenizer.name_or_path!r} has no BOS to begin from")

    def _end(self, tokens: list[int]) -> list[int]:
        """Add the tokens that close a whole exchange."""
        tokens = tokens + ([] if self.format == "chat" else self._added_after)
        if self._add_eos and tokens[-1:] != [self.tokenizer.eos_token_id]:
            tokens.append(self.tokenizer.eos_token_id)
        while tokens[-1:] == [self.dropped_padding]:
            tokens.pop()
        return tokens

    def _encode(self, text: str) -> list[int]:
        """The tokens of escaped text that begins a sequence."""
        first, seam, rest = text.partition(_SEAM)
        return self._plain(first) + (self._continuing(rest) if seam else [])

    def _continuing(self, text: str) -> list[int]:
        """The tokens of escaped text that follows other text.

        SentencePiece puts a space before the beginning of a text, so this is tokenised after an anchor.
        """
        tokens, size = [], len(self._anchor)
        for piece in text.split(_SEAM):
            anchored = self._plain(_ANCHOR + piece)
            tokens += anchored[size:] if anchored[:size] == self._anchor else self._plain(piece)
        return tokens

    def _plain(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _text(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def _added_by_tokenizer(self) -> tuple[list[int], list[int]]:
        """The special tokens that the tokenizer puts before any text, and those that it puts after."""
        encoded = self.tokenizer("a", return_special_tokens_mask=True)
        tokens, added = encoded["input_ids"], encoded["special_tokens_mask"]
        words = [index for index, is_added in enumerate(added) if not is_added]
        return (tokens[: words[0]], tokens[words[-1] + 1 :]) if words else ([], [])


def with_whole_reply(prompt: Prompt, response: str) -> tuple[Prompt, str]:
    """Move the beginning of a reply that is being continued from the prompt into the response."""
    *earlier, last = prompt.messages
    if last["role"] != "assistant":
        return prompt, response
    return replace(prompt, messages=earlier), last["content"] + response
