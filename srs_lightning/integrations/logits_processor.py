"""ARGS as a LogitsProcessor for transformers' `generate`."""

import inspect
from collections.abc import Callable, Iterable
from itertools import dropwhile
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationMixin, LogitsProcessor

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.candidates import Step
from srs_lightning.decoding.sampling import top_tokens
from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.chat_reading import read_back
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt, PromptLike, as_prompt, as_prompts
from srs_lightning.rewards.reward import Reward
from srs_lightning.shaping import Shaper

_EXPECTED_TOKENS = 128  # the reward model's KV cache grows by this much at a time


class ARGSLogitsProcessor(LogitsProcessor):
    """Steers `model.generate(..., logits_processor=[this])`, or a pipeline, greedy or sampled.

    It refuses beam search, assisted decoding, right padding and encoder-decoder models.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
        tokenizer: The generating model's tokenizer.
        shaper: Shapes each step's M rewards. None leaves them as they are.
        strength: 1/β, the weight of the value against the log-probability.
        candidates: M, how many of the likeliest tokens are scored. All others get −inf.
        min_p: Score only the candidates that are at least this share as likely as the likeliest. Off by default.
        eos_token_id: End tokens besides the tokenizer's and the chat template's own.
        prompts: The batch's conversations. By default they are read back from the input ids.
        template_options: The variables that the chat template was given. `enable_thinking` is off unless given.
        final_channel: For a model with channels, such as gpt-oss: whether the input ids have opened the final one.
    """

    supports_continuous_batching = False

    def __init__(
        self,
        reward: Reward | Callable | str,
        tokenizer: Any,
        shaper: Shaper | None = None,
        strength: float = 0.5,
        candidates: int = 10,
        *,
        min_p: float | None = None,
        eos_token_id: int | list[int] | None = None,
        prompts: Iterable[PromptLike] | None = None,
        template_options: dict[str, Any] | None = None,
        final_channel: bool = False,
    ) -> None:
        self.guide = ARGS(reward, shaper, strength, candidates, min_p=min_p)
        self._prompts = None if prompts is None else as_prompts(prompts)
        self._raw = Detokenizer(Chat(tokenizer, "raw"), eos_token_id)
        format: Format = "chat" if tokenizer.chat_template else "raw"
        chat = Chat(tokenizer, format, template_options, final_channel=final_channel)
        chat.require_plain_replies()
        self._chat = Detokenizer(chat, eos_token_id)
        self._padding = {tokenizer.pad_token_id, tokenizer.eos_token_id}
        self._contexts: list[list[int]] = []  # each row's input ids when the call of `generate` began
        self._responses: list[list[int]] = []
        self._is_near_the_limit = False

    @torch.no_grad()
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        sequences = input_ids.tolist()
        if not self._continues(sequences):
            self._begin(sequences)
        self._responses = [sequence[len(self._contexts[0]) :] for sequence in sequences]
        # `generate` goes on padding a row that has ended, and ignores its scores.
        rows = [row for row, response in enumerate(self._responses) if not self._has_ended(response)]
        if len(self._responses[0]) % _EXPECTED_TOKENS == 0 or self._is_near_the_limit:
            self._require_room(rows)
        candidates = top_tokens(scores[rows], self.guide.candidates)  # (rows, M)
        log_probs = scores[rows].float().log_softmax(-1).gather(-1, candidates).cpu()
        step = Step.of(rows, [self._responses[row] for row in rows], candidates, log_probs, False, self.guide.min_p)
        steered = step.log_probs + self.guide.strength * self._value(step).shaped  # (rows, M)
        result = scores.clone()  # (batch, vocabulary)
        result[rows] = torch.full_like(scores[rows], -torch.inf).scatter(-1, candidates, steered.to(scores))
        return result

    def _require_room(self, rows: list[int]) -> None:
        """Refuse to outgrow the reward's context. Checking costs a tokenisation, so it is rare until near the limit."""

        def all_fit(more: int) -> bool:
            return all(self.guide.fits(self._conversations[row], len(self._responses[row]) + more) for row in rows)

        self._is_near_the_limit = not all_fit(_EXPECTED_TOKENS)
        if self._is_near_the_limit and not all_fit(1):
            raise SRSError(f"the text has outgrown the context of the reward {self.guide.reward.name}")

    def _has_ended(self, response: list[int]) -> bool:
        return not self._detokenizer.end_tokens.isdisjoint(response)

    def _continues(self, sequences: list[list[int]]) -> bool:
        """Whether this is the next step of the call that is under way. Anything else begins a new call."""
        width = len(self._contexts[0]) if self._contexts else 0
        if [sequence[:width] for sequence in sequences] != self._contexts:
            return False
        responses = [sequence[width:] for sequence in sequences]
        is_next = [response[:-1] for response in responses] == self._responses and all(responses)
        return is_next and not all(map(self._has_ended, responses))

    def _begin(self, sequences: list[list[int]]) -> None:
        self._contexts = []
        _require_plain_decoding()
        chats = [self._read_chat(sequence) for sequence in sequences]
        pad = self._chat.chat.tokenizer.pad_token_id
        if any(chat is None and sequence[-1] == pad for chat, sequence in zip(chats, sequences, strict=True)):
            raise SRSError("ARGSLogitsProcessor needs left padding: set padding_side='left'")
        if self._prompts is not None:
            repeats, rest = divmod(len(sequences), max(len(self._prompts), 1))
            if rest or not self._prompts:
                raise SRSError(f"got {len(self._prompts)} prompts for a batch of {len(sequences)} rows")
            self._detokenizer, prompts = self._chat, [prompt for prompt in self._prompts for _ in range(repeats)]
        elif all(chats):
            self._detokenizer, prompts = self._chat, [chat for chat in chats if chat]
        else:
            self._detokenizer, prompts = self._raw, [self._read_plain(sequence) for sequence in sequences]
        self._value = self.guide.start_for(self._detokenizer, prompts, _EXPECTED_TOKENS)
        self._contexts, self._conversations = sequences, prompts

    def _read_chat(self, sequence: list[int]) -> Prompt | None:
        chat = self._chat.chat
        tokens = list(dropwhile(self._padding.__contains__, sequence))
        text = chat.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)
        bos = chat.tokenizer.bos_token or ""
        # BOS may have been doubled by the tokenizer, or have gone with the padding.
        readings = (read_back(chat, guess) for guess in (text, text.removeprefix(bos), bos + text))
        return next((as_prompt(messages) for messages in readings if messages), None)

    def _read_plain(self, sequence: list[int]) -> Prompt:
        chat = self._raw.chat
        tokens = list(dropwhile(chat.control_tokens.__contains__, sequence))
        has_control_token = not self._chat.chat.control_tokens.keys().isdisjoint(tokens)
        if has_control_token or (not tokens and self._chat.chat.template):
            raise SRSError(
                "ARGSLogitsProcessor cannot tell the conversation from these input ids. Apply the chat template with "
                "add_generation_prompt=True and enable_thinking=False, or give template_options= or prompts="
            )
        return as_prompt(chat.tokenizer.decode(tokens, clean_up_tokenization_spaces=False))


def _require_plain_decoding() -> None:
    """Refuse beam search and assisted decoding. A processor is not told the mode, so this inspects the call stack."""
    frame = inspect.currentframe()
    while frame is not None:
        scope = frame.f_locals if frame.f_globals.get("__name__", "").startswith("transformers.") else {}
        model, config = scope.get("self"), scope.get("generation_config")
        if isinstance(model, GenerationMixin) and config is not None:
            if model.config.is_encoder_decoder:
                raise SRSError("ARGSLogitsProcessor needs a decoder-only model")
            if (config.num_beams or 1) > 1 or frame.f_code.co_name == "_assisted_decoding":
                raise SRSError("ARGSLogitsProcessor cannot follow beam search or assisted decoding")
        frame = frame.f_back
