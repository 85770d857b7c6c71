"""Turning conversations into one model's tokens."""

import re
from collections.abc import Sequence
from typing import Any, Literal, get_args

from jinja2 import TemplateError

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.prompt import Message, Prompt, as_prompt, as_transcript

Format = Literal["chat", "raw", "transcript", "ultrarm"]

# Unicode noncharacters, which are set aside for use inside programs.
_SEAM = "\ufdd0"  # text is tokenised apart on its two sides
_REPLY = "\ufdd1"  # stands for a reply that is not written yet
_OURS = re.compile(f"[{_SEAM}{_REPLY}]")


class Chat:
    """How one model reads a conversation. Text in a turn never becomes one of the model's control tokens.

    Args:
        tokenizer: The model's tokenizer.
        format: `chat` uses the chat template. `transcript` writes `Human:`/`Assistant:` turns as HH does, and
            `ultrarm` as UltraRM does. `raw` leaves plain text as it is and writes conversations as transcripts.
        template_options: Variables for the chat template.
        ensure_bos: Whether to add the tokenizer's BOS where the chat template writes none.
    """

    def __init__(
        self, tokenizer: Any, format: Format, template_options: dict[str, Any] | None = None, ensure_bos: bool = False
    ) -> None:
        if format not in get_args(Format):
            raise SRSError(f"format must be one of {', '.join(get_args(Format))}, but is {format!r}")
        if format == "chat" and not tokenizer.chat_template:
            raise SRSError(f"{tokenizer.name_or_path!r} has no chat template: use the format raw or transcript")
        self.tokenizer, self.format, self._ensure_bos = tokenizer, format, ensure_bos
        self._variables = {"enable_thinking": False, **(template_options or {})}
        self._template = tokenizer.get_chat_template() if format == "chat" else ""
        # Some tokenizers leave their turn markers unflagged. Qwen3's <think> is no marker, but steers its template.
        self.control_tokens = {
            index: token.content
            for index, token in tokenizer.added_tokens_decoder.items()
            if token.special or (token.content.strip() and token.content in self._template)
        }
        markers = sorted({text for text in self.control_tokens.values() if len(text) > 1})
        self._before_marker = re.compile(f"(?=(?:{'|'.join(map(re.escape, markers)) or '(?!)'}))(.)", re.DOTALL)
        self._anchor = self._plain("a\n")
        self._before, self._after = self._added_by_tokenizer()

    def identity(self) -> list[Any]:
        return [self.format, self._template, self._variables]

    def open_turn(self, prompt: Prompt) -> list[int]:
        """The tokens after which a policy writes its response."""
        return self._begin(self._encode(self.render(prompt)))

    def closed_turn(self, prompt: Prompt, response: str) -> list[int]:
        """The whole exchange, as a reward model reads it."""
        return self._begin(self._encode(self.render(prompt, self.escape(response)))) + self._ending()

    def around_response(self, prompt: Prompt) -> tuple[list[int], list[int]]:
        """The tokens of `closed_turn` that come before any response, and those that close it."""
        opening, found, closing = self.render(prompt, _REPLY).partition(_REPLY)
        if not found:
            raise SRSError(f"the chat template of {self.tokenizer.name_or_path!r} leaves out the assistant's reply")
        if self.format != "chat":
            opening = opening.removesuffix(" ") if not self._is_verbatim(prompt) else opening
        return self._begin(self._encode(opening)), self._continuing(closing) + self._ending()

    def turn_end(self) -> int | None:
        """The control token with which the format closes an assistant's turn."""
        closing = self.around_response(as_prompt("Hello"))[1] if self.format == "chat" else []
        return next((token for token in closing if token in self.control_tokens), None)

    def decode(self, tokens: Sequence[int]) -> str:
        """A response's text. Outside a chat it goes on from the prompt, so a leading space matters."""
        if self.format == "chat":
            return self._text(tokens)
        return self._text([*self._anchor, *tokens])[len(self._text(self._anchor)) :]

    def escape(self, text: str) -> str:
        """Put a seam into every control token that `text` spells out."""
        return self._before_marker.sub(rf"\1{_SEAM}", _OURS.sub("\ufffd", text))

    def encode_text(self, text: str) -> list[int]:
        """The tokens of text that follows other tokens."""
        return [token for piece in self.escape(text).split(_SEAM) for token in self._continuing(piece)]

    def render(self, prompt: Prompt, response: str | None = None) -> str:
        messages = [{**message, "content": self.escape(message["content"])} for message in prompt.messages]
        if self.format == "chat":
            reply = [] if response is None else [{"role": "assistant", "content": response}]
            return self.apply_template(messages + reply, open_turn=response is None)
        if self._is_verbatim(prompt):
            return messages[0]["content"] + (response or "")
        if self.format == "ultrarm":
            text = as_transcript(messages, "\n").removeprefix("\n") + "\nAssistant:"
        else:
            text = as_transcript(messages) + "\n\nAssistant:"
        return text + (f" {response}" if response and not response[0].isspace() else response or "")

    def apply_template(self, messages: list[Message], open_turn: bool) -> str:
        try:
            return self.tokenizer.apply_chat_template(
                messages, tokenize=False, add_generation_prompt=open_turn, **self._variables
            )
        except TemplateError as error:
            if [message["role"] for message in messages[:2]] == ["system", "user"]:  # Gemma takes no system turn
                joined = {"role": "user", "content": f"{messages[0]['content']}\n\n{messages[1]['content']}"}
                return self.apply_template([joined, *messages[2:]], open_turn)
            raise SRSError(
                f"the chat template of {self.tokenizer.name_or_path!r} rejects the prompt that begins "
                f"{messages[0]['content'][:40]!r}: {first_line(error)}"
            ) from error

    def _is_verbatim(self, prompt: Prompt) -> bool:
        return self.format == "raw" and len(prompt.messages) == 1 and not prompt.is_transcript

    def _begin(self, tokens: list[int]) -> list[int]:
        wanted = self._before if self.format != "chat" or self._ensure_bos else []
        return tokens if tokens[: len(wanted)] == wanted else wanted + tokens

    def _ending(self) -> list[int]:
        return [] if self.format == "chat" else self._after

    def _encode(self, text: str) -> list[int]:
        first, *rest = text.split(_SEAM)
        return self._plain(first) + [token for piece in rest for token in self._continuing(piece)]

    def _continuing(self, text: str) -> list[int]:
        """SentencePiece puts a space before any text that it takes for a beginning, so give it another one."""
        tokens = self._plain("a\n" + text)
        return tokens[len(self._anchor) :] if tokens[: len(self._anchor)] == self._anchor else self._plain(text)

    def _plain(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _text(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def _added_by_tokenizer(self) -> tuple[list[int], list[int]]:
        encoded = self.tokenizer("a", return_special_tokens_mask=True)
        tokens, added = encoded["input_ids"], encoded["special_tokens_mask"]
        words = [index for index, is_added in enumerate(added) if not is_added]
        return (tokens[: words[0]], tokens[words[-1] + 1 :]) if words else ([], [])
