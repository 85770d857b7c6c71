"""Sequence classifiers as rewards."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from transformers import AutoModelForSequenceClassification
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, MODEL_FOR_MASKED_LM_MAPPING_NAMES

from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.memory import forget
from srs_lightning.engine.tree import Reader, Tree
from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.policy import Voice
from srs_lightning.models.pretrained import LoadOptions, Pretrained, loads_at_once
from srs_lightning.models.shortening import shorten
from srs_lightning.prompts.prompt import Prompt, as_prompt
from srs_lightning.rewards.functions import FunctionReward
from srs_lightning.rewards.reward import Candidates, CandidateScorer, Reward, Writing

log = logging.getLogger(__name__)

_ULTRARM_HEAD = "regression_head.weight"
_RESPONSES_A_TREE = 16  # each token attends over its whole row, so many long branches stop paying


class RewardModel(Reward):
    """A frozen sequence classifier, causal or encoder. The reward is one of its logits.

    Args:
        name: A hub id or a folder.
        label: Which logit, by name or index, if there are several.
        format: How a causal model reads the exchange: chat, transcript, ultrarm or raw. By default chat if there
            is a template, ultrarm for that model, else transcript. An encoder reads prompt and response as a pair.
        keep_system: Whether the model sees a prompt's system turn. Skywork's were trained without.
        template_options: Variables for the chat template.
        token_budget: The most tokens in one batch of `score`.
        **options: The fields of `LoadOptions`, such as `dtype` and `device`.
    """

    def __init__(
        self,
        name: str | Path,
        label: int | str | None = None,
        format: Format | None = None,
        keep_system: bool = False,
        template_options: dict[str, Any] | None = None,
        token_budget: int = 8192,
        **options: Any,
    ) -> None:
        self.files = Pretrained(name, "reward model", LoadOptions(**options))
        self.tokenizer, self.keep_system = self.files.tokenizer, keep_system
        kind = self.files.config.model_type
        self.is_encoder = kind in MODEL_FOR_MASKED_LM_MAPPING_NAMES or kind not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
        self._is_ultrarm = _ULTRARM_HEAD in self.files.weight_names()
        self.label = 0 if self._is_ultrarm else self._label_index(label)
        if format is None and not self.is_encoder:
            format = "ultrarm" if self._is_ultrarm else "chat" if self.tokenizer.chat_template else "transcript"
        elif format is None and self.tokenizer.chat_template:
            format = "chat"
        self._reads_pairs = format is None
        self.chat = Chat(self.tokenizer, format or "raw", template_options, ensure_bos=True)
        self._batcher = Batcher(batch_size=256, token_budget=token_budget)
        self._foreign_tokens: WeakKeyDictionary[Voice, frozenset[int] | None] = WeakKeyDictionary()
        if loads_at_once():
            _ = self.model

    @property
    def name(self) -> str:
        return self.files.name

    @cached_property
    def model(self) -> Any:
        """The transformers model."""
        renaming = {"key_mapping": {"^regression_head": "score"}, "num_labels": 1} if self._is_ultrarm else {}
        model, account = self.files.load(AutoModelForSequenceClassification, **renaming)
        self.files.require_whole(account)
        return model

    @cached_property
    def backbone(self) -> Backbone | None:
        """None unless the model is causal, with the stock head on its last token."""
        stock = type(self.model).__module__.startswith("transformers.")
        if self.is_encoder or not stock or not isinstance(getattr(self.model, "score", None), torch.nn.Linear):
            return None
        return Backbone(self.model, f"The reward model {self.name}", self.files.options.compile)

    def identity(self) -> Any:
        return [self.files.identity(), self.chat.identity(), self._reads_pairs, self.label, self.keep_system]

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return len(self._inputs(prompt, "")["input_ids"]) + new_tokens <= self._context_length

    def place(self, device: torch.device) -> None:
        self.files.default_device = device

    def release(self) -> None:
        forget(self, "model", "backbone")

    @torch.inference_mode()
    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        if self.backbone is not None:
            return self.head(self.last_states(prompts, responses))
        inputs = [self.encode(prompt, response) for prompt, response in zip(prompts, responses, strict=True)]
        return torch.stack(self._batcher.map(self._classify, inputs, [len(each["input_ids"]) for each in inputs]))

    def last_states(self, prompts: Sequence[Prompt], responses: Sequence[str]) -> Tensor:
        """The hidden state at the end of each exchange. The responses to one prompt share its tokens."""
        if (backbone := self.backbone) is None:
            raise SRSError(f"{self.name!r} is not a causal model with a linear head")
        by_prompt: dict[str, list[int]] = {}
        for index, prompt in enumerate(prompts):
            by_prompt.setdefault(prompt.id, []).append(index)
        groups = [
            members[start : start + _RESPONSES_A_TREE]
            for members in by_prompt.values()
            for start in range(0, len(members), _RESPONSES_A_TREE)
        ]
        trees = [Tree.of([self.encode(prompts[i], responses[i])["input_ids"] for i in group]) for group in groups]

        def read(batch: list[Tree]) -> Sequence[Tensor]:
            return backbone.reader(len(batch)).read(dict(enumerate(batch))).split([len(t.branches) for t in batch])

        states = torch.cat(self._batcher.map(read, trees, [tree.size for tree in trees]))
        return states[torch.tensor([index for group in groups for index in group]).argsort()]

    def head(self, hidden: Tensor) -> Tensor:
        """The chosen logit in fp32, since bf16 would round away the gaps between candidates."""
        layer = self.model.score
        if layer.weight.is_meta:  # offloaded: only the layer's own forward fetches its weights
            return layer(hidden)[:, self.label].float()
        logits = hidden.float() @ layer.weight[self.label].to(hidden.device, torch.float32)
        return logits if layer.bias is None else logits + layer.bias[self.label].item()

    def encode(self, prompt: Prompt, response: str) -> dict[str, list[int]]:
        """The model's inputs. If they are too long, the prompt loses its beginning."""
        inputs = self._inputs(prompt, response)
        if len(inputs["input_ids"]) <= self._context_length:
            return inputs
        _ = self._has_warned_of_length
        fitted = shorten(prompt, lambda short: len(self._inputs(short, response)["input_ids"]) <= self._context_length)
        return self._inputs(fitted, response)

    def candidate_scorer(self, batch: Writing) -> CandidateScorer:
        voice, prompts = batch.voice, batch.prompts
        if self.backbone is not None and voice not in self._foreign_tokens:
            self._foreign_tokens[voice] = self._tokens_to_leave_out(voice)
        foreign = self._foreign_tokens.get(voice)
        if batch.raw_ids and foreign is None:
            raise SRSError(
                f"raw_ids needs a causal reward model that reads the policy's ids, and {self.name!r} is none"
            )
        if self.backbone is None:
            return super().candidate_scorer(batch)
        reader = self.backbone.reader(len(prompts), reserve=batch.new_tokens)
        if foreign is None:
            return _Retokenising(self, reader, prompts, voice)
        if batch.raw_ids:
            return _SharedTokens(self, reader, prompts, [(voice.chat.open_turn(p), []) for p in prompts], frozenset())
        frames = [self.chat.around_response(self._visible(prompt)) for prompt in prompts]
        return _SharedTokens(self, reader, prompts, frames, foreign | voice.end_tokens)

    def _visible(self, prompt: Prompt) -> Prompt:
        if self.keep_system:
            return prompt
        return replace(prompt, messages=[message for message in prompt.messages if message["role"] != "system"])

    def _why_slow(self) -> str:
        return "it is an encoder, in which a new token changes all others" if self.is_encoder else "it has its own head"

    @cached_property
    def _has_warned_of_length(self) -> bool:
        log.warning("Some exchanges are too long for %s, which reads them without their beginning", self.name)
        return True

    @property
    def _context_length(self) -> int:
        # RoBERTa has two more position embeddings than it can use, which only its tokenizer knows.
        limit = self.files.context_length
        return min(limit, self.tokenizer.model_max_length) if self.is_encoder else limit

    def _inputs(self, prompt: Prompt, response: str) -> dict[str, list[int]]:
        if self._reads_pairs:
            texts = [self._visible(prompt).text], [response]  # in lists, or an empty response is no second text
            batch = self.tokenizer(*texts, split_special_tokens=True, verbose=False)
            return {name: values[0] for name, values in batch.items()}
        tokens = self.chat.closed_turn(self._visible(prompt), response)
        return {"input_ids": tokens, "attention_mask": [1] * len(tokens)}

    def _classify(self, batch: list[dict[str, list[int]]]) -> list[Tensor]:
        if len(batch) > 1 and (not self.is_encoder or self.tokenizer.pad_token_id is None):
            return [self._classify([inputs])[0] for inputs in batch]  # we cannot know how its head treats padding
        padded = self.tokenizer.pad(batch, padding=len(batch) > 1, padding_side="right", return_tensors="pt")
        return list(self.model(**padded.to(self.model.device)).logits[:, self.label].float())

    def _label_index(self, label: int | str | None) -> int:
        names = [str(name) for _, name in sorted(self.files.config.id2label.items())]
        if label is None and len(names) == 1:
            return 0
        if label in names:
            return names.index(label)
        if str(label).isdigit() and int(str(label)) < len(names):
            return int(str(label))
        if any(name.endswith(("CausalLM", "LMHeadModel")) for name in self.files.config.architectures or []):
            raise SRSError(f"{self.name!r} is a language model with no reward head: `srs fit-reward` can fit one")
        problem = f"has {len(names)} labels" if label is None else f"has no label {label!r}"
        raise SRSError(f"the reward model {self.name!r} {problem}: set label to one of {', '.join(names[:20])}")

    def _tokens_to_leave_out(self, voice: Voice) -> frozenset[int] | None:
        """The policy's control tokens that mean something else here, or None if its ids cannot be used at all."""
        ours, theirs = self.tokenizer.get_vocab(), voice.chat.tokenizer.get_vocab()
        foreign = frozenset(index for token, index in theirs.items() if ours.get(token) != index)
        prompt, text = as_prompt("Hello"), "Good day, friend." if voice.chat.format == "chat" else " Good day, friend."
        opening, closing = self.chat.around_response(prompt)
        if not foreign <= voice.chat.control_tokens.keys():
            reason = "its vocabulary is not the policy's"
        elif opening + voice.chat.encode_text(text) + closing != self.chat.closed_turn(prompt, text):
            reason = "its format changes how a response is tokenised"
        else:
            return foreign
        log.warning("The reward model %s tokenises each candidate's text anew, which is slower: %s", self.name, reason)
        return None


def as_reward(reward: Any, **options: Any) -> Reward:
    """Accept a Reward, a function, `module:function`, or the name of a reward model to load with `options`."""
    if isinstance(reward, Reward):
        return reward
    if isinstance(reward, str | Path) and (":" not in str(reward) or Path(reward).exists()):
        return RewardModel(reward, **options)
    return FunctionReward(reward)


class _Cached(CandidateScorer):
    def __init__(self, reward: RewardModel, reader: Reader, prompts: Sequence[Prompt]) -> None:
        self._reward, self._reader, self._prompts = reward, reader, prompts

    def keep(self, rows: Collection[int]) -> None:
        self._reader.keep(rows)

    def _score(self, trees: Mapping[int, Tree]) -> Tensor:
        prompts = [self._prompts[row] for row, tree in trees.items() for _ in tree.branches]
        return self._reward.checked(self._reward.head(self._reader.read(trees)), prompts)


class _SharedTokens(_Cached):
    """The policy's own ids, between the reward model's opening and closing tokens."""

    def __init__(
        self,
        reward: RewardModel,
        reader: Reader,
        prompts: Sequence[Prompt],
        frames: list[tuple[list[int], list[int]]],
        silent: frozenset[int],
    ) -> None:
        super().__init__(reward, reader, prompts)
        self._frames = frames
        self._silent, self._size = silent, reward.model.get_input_embeddings().weight.shape[0]

    def __call__(self, candidates: Candidates) -> Tensor:
        trees = {}
        for row, (so_far, tokens) in candidates.items():
            opening, closing = self._frames[row]
            branches = {key: self._spoken([token]) + closing for key, token in enumerate(tokens)}
            trees[row] = Tree(opening + self._spoken(so_far), branches)
        return self._score(trees)

    def _spoken(self, tokens: list[int]) -> list[int]:
        """Without end tokens, for which the closing tokens stand, and without ids that mean nothing here."""
        return [token for token in tokens if token < self._size and token not in self._silent]


class _Retokenising(_Cached):
    """Each candidate's text in the reward model's own tokens. The cache still serves whatever stayed the same."""

    def __init__(self, reward: RewardModel, reader: Reader, prompts: Sequence[Prompt], voice: Voice) -> None:
        super().__init__(reward, reader, prompts)
        self._voice = voice

    def __call__(self, candidates: Candidates) -> Tensor:
        trees = {}
        for row, (so_far, tokens) in candidates.items():
            texts = [self._voice.text([*so_far, token]) for token in tokens]
            trees[row] = Tree.of([self._reward.encode(self._prompts[row], text)["input_ids"] for text in texts])
        return self._score(trees)
