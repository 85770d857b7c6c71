"""Sequence classifiers as rewards."""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, MODEL_FOR_MASKED_LM_MAPPING_NAMES

from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.memory import forget
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.corrections import corrected
from srs_lightning.models.loaded import is_model, open_model
from srs_lightning.models.loading import LoadOptions, loads_at_once
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt, as_prompt
from srs_lightning.rewards.candidates import RawIds, Retokenising, SharedTokens
from srs_lightning.rewards.classifier_head import STOCK, ULTRARM, ClassifierHead, is_stock
from srs_lightning.rewards.exchanges import Exchanges, Inputs
from srs_lightning.rewards.functions import FunctionReward
from srs_lightning.rewards.reward import CandidateScorer, Reward, ScoringBatch
from srs_lightning.rewards.splicing import Frame, Splicer, rewrites_edges

log = logging.getLogger(__name__)

Pool = Literal["last", "before_padding"]

_RESPONSES_A_TREE = 16  # each token attends over its whole row, so many long branches stop paying


class RewardModel(Reward):
    """A frozen sequence classifier, causal or encoder. The reward is one of its logits.

    Args:
        name: A hub id or a folder, of a model or a PEFT adapter. Or a loaded model, which is left as it is.
        label: Which logit, by name or index, if there are several.
        format: How a causal model reads the exchange: chat, transcript, ultrarm or raw. By default chat if there
            is a template, ultrarm for that model, else transcript. An encoder reads prompt and response as a pair.
        keep_system: Whether the model sees a prompt's system turn. Skywork's were trained without.
        template_options: Variables for the chat template.
        token_budget: The most tokens in one batch of `score`.
        tokenizer: A loaded tokenizer, or where to find one. By default the model's own.
        date: The day for a template that prints today's, as 2025-12-31. By default the day that the run began.
        add_bos: Whether the tokenizer's BOS is added where the template writes none.
        add_eos: Whether the tokenizer's EOS is added where the exchange does not end with it.
        pool: Which token a causal model's head reads: the `last`, or as transformers does, the last `before_padding`.
            They differ if the exchange ends with an EOS that is also the padding.
        retokenise: Whether ARGS tokenises each candidate's text anew even if it could use the policy's own ids.
        **options: The fields of `LoadOptions`, such as `dtype` and `device`.
    """

    def __init__(
        self,
        name: str | Path | nn.Module,
        label: int | str | None = None,
        format: Format | None = None,
        keep_system: bool = False,
        template_options: dict[str, Any] | None = None,
        token_budget: int = 8192,
        *,
        tokenizer: Any = None,
        date: str | None = None,
        add_bos: bool = True,
        add_eos: bool = False,
        pool: Pool | None = None,
        retokenise: bool = False,
        **options: Any,
    ) -> None:
        self.files = open_model(name, "reward model", LoadOptions(**options), tokenizer)
        self.tokenizer, self.keep_system, self.retokenise = self.files.tokenizer, keep_system, retokenise
        kind = self.files.config.model_type
        self.is_encoder = kind in MODEL_FOR_MASKED_LM_MAPPING_NAMES or kind not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
        self._head = ClassifierHead(self.files, self.is_encoder, label)
        self.label, self._add_bos = self._head.label, add_bos
        format = format or self._usual_format()
        if pool not in (None, *get_args(Pool)):
            raise SRSError(f"pool must be one of {', '.join(get_args(Pool))}, but is {pool!r}")
        if (pool is not None and self._head.name is None) or (add_eos and format is None):
            raise SRSError(
                f"{'pool' if pool else 'add_eos'} is for causal models with a linear head, not {self.name!r}"
            )
        padding = self._padding(may_guess=True) if pool == "before_padding" else None
        chat = Chat(
            self.tokenizer, format or "raw", template_options, add_bos, date=date, add_eos=add_eos, padding=padding
        )
        self._exchanges = Exchanges(self.files, chat, self.is_encoder, format is None, keep_system)
        if pool is None and self._head.name == STOCK:
            self._warn_of_pooling()
        self._batcher = Batcher(batch_size=256, token_budget=token_budget)
        self._splicer: Splicer | None = None
        self._tokens_before = 0
        if loads_at_once():
            _ = self.model

    @property
    def name(self) -> str:
        return self.files.name

    @property
    def chat(self) -> Chat:
        return self._exchanges.chat

    @cached_property
    def model(self) -> Any:
        """The transformers model."""
        return self._head.load_model()

    @property
    def backbone(self) -> Backbone | None:
        """None unless the model is causal, with a linear head on its last token."""
        if self.files.has_changed():  # the engine holds packed copies of some weights
            self.release()
        return self._backbone

    @property
    def tokens_run(self) -> int:
        """How many tokens have gone through the model so far."""
        return self._tokens_before + getattr(vars(self).get("_backbone"), "tokens_run", 0)

    def identity(self) -> Any:
        known = [self.files.identity(), self.chat.identity(), self._exchanges.as_pairs, self.label, self.keep_system]
        corrections = self.files.overlooked() | self._head.corrections | self._exchanges.corrections()
        return corrected(known if self._add_bos else [*known, "no BOS"], corrections)

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self._exchanges.fits(prompt, new_tokens)

    def place(self, device: torch.device) -> None:
        self.files.default_device = device

    def release(self) -> None:
        self._tokens_before = self.tokens_run
        forget(self, "model", "_backbone")

    def encode(self, prompt: Prompt, response: str) -> Inputs:
        """The model's inputs. If they are too long, the prompt loses its beginning."""
        return self._exchanges.encode(prompt, response)

    def head(self, hidden: Tensor) -> Tensor:
        """The rewards in fp32, from last hidden states of shape (rows, width)."""
        return self._head.from_hidden(self.model, hidden)

    @torch.inference_mode()
    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        if self.backbone is not None:
            return self.head(self.last_states(prompts, responses))
        inputs = [self.encode(prompt, response) for prompt, response in zip(prompts, responses, strict=True)]
        lengths = [len(each["input_ids"]) for each in inputs]
        self._tokens_before += sum(lengths)
        return torch.stack(self._batcher.map(self._classify, inputs, lengths))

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
        trees = [Tree.of([self._exchanges.tokens(prompts[i], responses[i]) for i in group]) for group in groups]

        def read(batch: list[Tree]) -> Sequence[Tensor]:
            return backbone.runner(len(batch)).read(dict(enumerate(batch))).split([len(t.branches) for t in batch])

        states = torch.cat(self._batcher.map(read, trees, [tree.size for tree in trees]))
        return states[torch.tensor([index for group in groups for index in group]).argsort()]

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        backbone = self.backbone
        if batch.raw_ids and (backbone is None or not self._splicer_for(batch.detokenizer).shares_vocabulary):
            raise SRSError(
                f"raw_ids needs a causal reward model that reads the policy's ids, and {self.name!r} is none"
            )
        if backbone is None:
            return super().candidate_scorer(batch)
        runner = backbone.runner(len(batch.prompts), reserve=batch.new_tokens)
        if batch.raw_ids:
            return RawIds(runner, self.head, batch, self.model.get_input_embeddings().weight.shape[0])
        encoders = [partial(self._exchanges.tokens, prompt) for prompt in batch.prompts]
        is_continuing = any(prompt.messages[-1]["role"] == "assistant" for prompt in batch.prompts)
        if self.retokenise or is_continuing or (splicer := self._splicer_for(batch.detokenizer)).obstacle:
            return Retokenising(runner, self.head, batch, encoders)
        seen = map(self._exchanges.visible, batch.prompts)
        frames = [Frame(p, *self.chat.around_response(p), encode) for p, encode in zip(seen, encoders, strict=True)]
        return SharedTokens(runner, self.head, splicer, frames)

    @cached_property
    def _backbone(self) -> Backbone | None:
        if not self._head.is_linear(self.model):
            return None
        return Backbone(self.model, f"The reward model {self.name}", self.files.options.compile)

    def _splicer_for(self, detokenizer: Detokenizer) -> Splicer:
        if self._splicer is None or self._splicer.detokenizer is not detokenizer:
            earlier, self._splicer = self._splicer, Splicer(self.chat, detokenizer)
            if (reason := self._splicer.obstacle) and reason != (earlier and earlier.obstacle):
                log.warning(
                    "The reward model %s tokenises each candidate's text anew, which is slower: %s", self.name, reason
                )
        return self._splicer

    def _why_slow(self) -> str:
        is_encoder = self.is_encoder and is_stock(self.model)
        return "it is an encoder, in which a new token changes all others" if is_encoder else "it has its own head"

    def _usual_format(self) -> Format | None:
        """None for an encoder that reads a pair of texts."""
        if self._head.name == ULTRARM:
            return "ultrarm"
        return "chat" if self.tokenizer.chat_template else None if self.is_encoder else "transcript"

    def _padding(self, may_guess: bool) -> int | None:
        """A trainer sets it in the config, which is not saved with an adapter."""
        padding = getattr(self.files.config.get_text_config(), "pad_token_id", None)
        if padding is None and may_guess:
            padding = self.tokenizer.pad_token_id
        return self.tokenizer.eos_token_id if padding is None and may_guess else padding

    def _warn_of_pooling(self) -> None:
        ending = self._exchanges.whole_tokens(as_prompt("Hello"), "Hello")[-1]
        if ending == self._padding(may_guess=self.files.kind == "adapter"):
            log.warning(
                "The exchanges of %s end with %s, which is also its padding. Its head reads that token, where "
                "transformers reads the one before. Set pool to before_padding if it was trained so, else to last",
                self.name,
                self.tokenizer.convert_ids_to_tokens(ending),
            )

    def _classify(self, batch: list[Inputs]) -> list[Tensor]:
        can_pad = self.is_encoder and is_stock(self.model) and self.tokenizer.pad_token_id is not None
        if len(batch) > 1 and not can_pad:  # we cannot know how its head treats padding
            return [self._classify([inputs])[0] for inputs in batch]
        padded = self.tokenizer.pad(batch, padding=len(batch) > 1, padding_side="right", return_tensors="pt")
        return list(self._head.from_output(self.model(**padded.to(self.model.device)), len(batch)))


def as_reward(reward: Any, **options: Any) -> Reward:
    """Accept a Reward, a function, `module:function`, or a reward model, by name or loaded, to read with `options`."""
    if isinstance(reward, Reward):
        return reward
    if is_model(reward) or (isinstance(reward, str | Path) and (":" not in str(reward) or Path(reward).exists())):
        return RewardModel(reward, **options)
    return FunctionReward(reward)


def models_in(*rewards: Reward) -> Iterator[RewardModel]:
    """The reward models among the rewards and their parts."""
    for reward in rewards:
        if isinstance(reward, RewardModel):
            yield reward
        yield from models_in(*reward.parts())


def steering_identity(reward: Reward) -> Any:
    """All that determines the rewards of ARGS's candidates, which the first release misread under some templates."""
    ways = [
        "retokenised" if model.retokenise else "spliced"
        for model in models_in(reward)
        if not model.is_encoder and (model.retokenise or rewrites_edges(model.chat))
    ]
    return [reward.identity(), ways] if ways else reward.identity()
