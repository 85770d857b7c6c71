"""Sequence classifiers as rewards."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, MODEL_FOR_MASKED_LM_MAPPING_NAMES

from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.memory import forget
from srs_lightning.engine.prepacking import UNPACKED, PrepackedLinears
from srs_lightning.engine.stock import is_stock
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.loaded import is_model, open_model
from srs_lightning.models.loading import LoadOptions, loads_at_once
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt, as_prompt
from srs_lightning.rewards.candidates import BranchScorer, raw_ids_tree, retokenised_tree
from srs_lightning.rewards.classifier_head import STOCK, ClassifierHead, Output
from srs_lightning.rewards.exchanges import Exchanges, Inputs, RewardFormat, default_format
from srs_lightning.rewards.functions import FunctionReward, imported
from srs_lightning.rewards.gradients import embedding_gradients, first_order_values
from srs_lightning.rewards.pipelines import is_pipeline, scoring_of
from srs_lightning.rewards.reward import CandidateScorer, Reward, ScoringBatch
from srs_lightning.rewards.splicing import Frame, Splicer

log = logging.getLogger(__name__)

Pool = Literal["last", "before_padding"]

_CPU_BATCH_TOKENS = 1024  # a CPU gains nothing from a larger batch, which only holds more padding
_BACKWARD_TOKENS = 512  # a backward pass keeps every layer's activations
_RESPONSES_PER_TREE = 16  # each token attends over its whole tree, so a larger tree would cost more than it saves


class RewardModel(Reward):
    """A frozen sequence classifier, causal or encoder. The reward is its score for one label.

    Args:
        name: A hub id or a folder, of a model or a PEFT adapter. Or a loaded model or a transformers pipeline,
            which is left as it is.
        label: Which label, if there are several: its name, or else its index.
        format: How it reads a prompt and its response: chat, transcript, ultrarm, raw (joined as one text), pair (an
            encoder's two texts) or response (that alone). By default chat if there is a template, ultrarm for that
            model, pair for an encoder of two texts, and transcript for a causal model. A classifier of single texts
            gets response, or raw if the policy continues text.
        keep_system: Whether the model sees a prompt's system turn. By default it does if it has a chat template,
            unless it is one of Skywork's, which were trained without system turns.
        template_options: Variables for the chat template.
        token_budget: The most tokens in one batch of `score`.
        tokenizer: A loaded tokenizer, or where to find one. By default the model's own.
        date: The day for a template that prints today's, as 2025-12-31. By default the day that the run began.
        add_bos: Whether the tokenizer's BOS is added where the template writes none.
        add_eos: Whether the tokenizer's EOS is added where the exchange does not end with it.
        pool: Which token a causal model's head reads: the `last`, or as transformers does, the last `before_padding`.
            They differ if the exchange ends with an EOS that is also the padding. By default as its library does.
        retokenise: Whether ARGS tokenises each candidate's text anew even if it could use the policy's own ids.
        output: The label's logit, its probability, or its log_odds against the other labels. By default the logit,
            or for a pipeline what the pipeline gives.
        **options: The fields of `LoadOptions`, such as `dtype` and `device`.
    """

    def __init__(
        self,
        name: str | Path | nn.Module,
        label: int | str | None = None,
        format: RewardFormat | None = None,
        keep_system: bool | None = None,
        template_options: dict[str, Any] | None = None,
        token_budget: int = 8192,
        *,
        tokenizer: Any = None,
        date: str | None = None,
        add_bos: bool = True,
        add_eos: bool = False,
        pool: Pool | None = None,
        retokenise: bool = False,
        output: Output | None = None,
        **options: Any,
    ) -> None:
        pipeline: Any = name if is_pipeline(name) else None
        activation = None
        if pipeline is not None:
            label, pipeline_output, activation = scoring_of(pipeline, label)
            name, tokenizer, output = pipeline.model, tokenizer or pipeline.tokenizer, output or pipeline_output
        self.files = open_model(name, "reward model", LoadOptions(**options), tokenizer)
        self.tokenizer, self.keep_system, self.retokenise = self.files.tokenizer, keep_system, retokenise
        kind = self.files.config.model_type
        self.is_encoder = kind in MODEL_FOR_MASKED_LM_MAPPING_NAMES or kind not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
        self._head = ClassifierHead(self.files, self.is_encoder, label, output or "logit", activation)
        self.label, self.output, self._add_bos = self._head.label, self._head.output, add_bos
        self._follows_policy = False
        if format is None:
            format = default_format(self.files, self._head, self.is_encoder, is_pipeline=pipeline is not None)
            self._follows_policy = format in ("raw", "response")
        if format not in get_args(RewardFormat):
            raise SRSError(f"format must be one of {', '.join(get_args(RewardFormat))}, but is {format!r:.40}")
        if format == "pair" and not self.is_encoder:
            raise SRSError(f"the format pair is for encoders, and {self.name!r} is a causal model")
        if pool not in (None, *get_args(Pool)):
            raise SRSError(f"pool must be one of {', '.join(get_args(Pool))}, but is {pool!r}")
        if pool is not None and self._head.name is None:
            raise SRSError(f"pool is for causal models with a linear head, not {self.name!r}")
        if add_eos and format == "pair":
            raise SRSError(f"add_eos does not apply to the format pair, which {self.name!r} reads")
        chat_format: Format = "raw" if format == "pair" or format == "response" else format
        self.chat = Chat(self.tokenizer, chat_format, template_options, add_bos, date=date, add_eos=add_eos)
        self.chat.dropped_padding = self._closing_padding(pool)
        if keep_system is None:
            keep_system = format == "chat" and not re.search("skywork.reward", self.name, re.IGNORECASE)
        self._exchanges = Exchanges(self.files, self.chat, self.is_encoder, format, keep_system)
        self._batcher = Batcher(batch_size=256, token_budget=token_budget)
        self._splicer: Splicer | None = None
        self._tokens_before = 0
        if loads_at_once():
            _ = self.model

    @property
    def name(self) -> str:
        return self.files.name

    @property
    def classifies_single_texts(self) -> bool:
        """Whether it seems to be an encoder for sentiment, toxicity or the like."""
        return self.is_encoder and len(self._head.labels) > 1 and self._exchanges.format in ("raw", "response")

    @cached_property
    def model(self) -> Any:
        """The transformers model."""
        with torch.inference_mode(False):  # or no gradient could pass through its weights
            return self._head.load_model()

    @property
    def backbone(self) -> Backbone | None:
        """None unless the model is causal, with a linear head on its last token."""
        self._release_if_changed()
        return self._backbone

    @property
    def tokens_run(self) -> int:
        """How many tokens have gone through the model so far."""
        return self._tokens_before + getattr(vars(self).get("_backbone"), "tokens_run", 0)

    def identity(self) -> Any:
        """Newer options appear only where they are not the default, so that stored scores keep their keys."""
        format = self._exchanges.format
        identity = [self.files.identity(), self.chat.identity(), format == "pair", self.label, bool(self.keep_system)]
        if format == "response":
            identity.append(format)
        if self.output != "logit":
            identity.append(self.output)
        extras = self._head.identity | self._exchanges.identity()
        if not self._add_bos:
            extras["add_bos"] = False
        if self.files.kind == "adapter":
            extras["adapter"] = self.files.fingerprint
        return [*identity, extras] if extras else identity

    def also_reads(self, prompt: Prompt) -> Any:
        """Reading system turns by default is recorded here and not in `identity`, since most prompts have none."""
        has_system_turn = any(message["role"] == "system" for message in self._exchanges.visible(prompt).messages)
        read = super().also_reads(prompt)
        return ["system turn", read] if has_system_turn and self.keep_system is None else read

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self._exchanges.fits(prompt, "", new_tokens)

    def place(self, device: torch.device) -> None:
        if self.files.place(device):
            self.release()

    def follow_policy(self, continues_text: bool) -> None:
        """A classifier of single texts reads a reply alone, and a continuation with the text that it continues."""
        if self._follows_policy:
            self._exchanges.format = "raw" if continues_text else "response"

    def release(self) -> None:
        self._tokens_before = self.tokens_run
        forget(self, "model", "_backbone", "_packed")

    def encode(self, prompt: Prompt, response: str) -> Inputs:
        """The model's inputs. If they are too long, the prompt loses its beginning."""
        return self._exchanges.encode(prompt, response)

    def head(self, hidden: Tensor) -> Tensor:
        """The rewards in fp32, from last hidden states of shape (rows, width)."""
        return self._head.from_hidden(self.model, hidden)

    def from_logits(self, logits: Tensor) -> Tensor:
        """The rewards, from logits of shape (rows, labels)."""
        return self._head.from_logits(logits)

    @torch.inference_mode()
    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        if self.backbone is not None:
            return self.head(self.last_states(prompts, responses))
        inputs = [self.encode(prompt, response) for prompt, response in zip(prompts, responses, strict=True)]
        self._tokens_before += sum(len(encoded["input_ids"]) for encoded in inputs)
        max_tokens = _CPU_BATCH_TOKENS if self.model.device.type == "cpu" else None
        return torch.stack(self._in_batches(self._classify, inputs, max_tokens))

    def word_values(self, exchanges: Sequence[tuple[Prompt, str]], words: Sequence[str]) -> Tensor | None:
        """To first order, how far each word would raise each exchange's reward: (exchanges, words), in no set scale.

        None if the model gives no gradient.
        """
        self._release_if_changed()
        if not self._can_pad:
            return None
        embeddings = self.model.get_input_embeddings()
        if embeddings.weight.is_meta or any(map(Tensor.is_inference, self.model.parameters())):
            return None

        def differentiate(batch: list[Inputs]) -> list[Tensor | None]:
            gradients = embedding_gradients(embeddings, lambda: torch.stack(self._classify(batch)))  # (batch, width)
            return [None] * len(batch) if gradients is None else list(gradients)

        gradients = self._in_batches(differentiate, [self.encode(*pair) for pair in exchanges], _BACKWARD_TOKENS)
        gradients = [gradient for gradient in gradients if gradient is not None]
        spellings = self.tokenizer([f" {word.strip()}" for word in words], add_special_tokens=False)["input_ids"]
        return first_order_values(torch.stack(gradients), embeddings.weight, spellings) if gradients else None

    def last_states(self, prompts: Sequence[Prompt], responses: Sequence[str]) -> Tensor:
        """The hidden state at the end of each exchange: (exchanges, width). Responses to a prompt share its tokens."""
        if (backbone := self.backbone) is None:
            raise SRSError(f"{self.name!r} is not a causal model with a linear head")
        by_prompt: dict[str, list[int]] = {}
        for index, prompt in enumerate(prompts):
            by_prompt.setdefault(prompt.id, []).append(index)
        groups = [
            members[start : start + _RESPONSES_PER_TREE]
            for members in by_prompt.values()
            for start in range(0, len(members), _RESPONSES_PER_TREE)
        ]
        trees = [Tree.of([self._exchanges.tokens(prompts[i], responses[i]) for i in group]) for group in groups]

        def read(batch: list[Tree]) -> Sequence[Tensor]:
            states = backbone.runner(len(batch)).read(dict(enumerate(batch)))  # (branches of all trees, width)
            return states.split([len(tree.branches) for tree in batch])

        states = torch.cat(self._batcher.map(read, trees, [tree.size for tree in trees]))
        order = torch.tensor([index for group in groups for index in group])
        return states[order.argsort()]

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        """The fastest that applies: the policy's own ids on a KV cache, new tokens on a KV cache, or whole texts."""
        backbone = self.backbone
        self.pair_with(batch.detokenizer)
        if batch.raw_ids and (backbone is None or not self._splicer_for(batch.detokenizer).shares_vocabulary):
            raise SRSError(
                f"raw_ids needs a causal reward model that reads the policy's ids, and {self.name!r} is none"
            )
        if backbone is None:
            return super().candidate_scorer(batch)
        runner = backbone.runner(len(batch.prompts), reserve=batch.new_tokens)
        scorer = partial(BranchScorer, runner, self.head)
        if batch.raw_ids:
            size, open_turn = self.model.get_input_embeddings().weight.shape[0], batch.detokenizer.chat.open_turn
            return scorer([partial(raw_ids_tree, open_turn(prompt), size) for prompt in batch.prompts])
        encoders = [partial(self._exchanges.tokens, prompt) for prompt in batch.prompts]
        is_continuing = any(prompt.messages[-1]["role"] == "assistant" for prompt in batch.prompts)
        has_no_opening = not all(self._exchanges.visible(prompt).text for prompt in batch.prompts)
        needs_text = self.retokenise or is_continuing or has_no_opening
        if needs_text or (splicer := self._splicer_for(batch.detokenizer)).why_unusable:
            return scorer([partial(retokenised_tree, batch.detokenizer, encode) for encode in encoders])
        visible = zip(map(self._exchanges.visible, batch.prompts), encoders, strict=True)
        frames = [Frame(prompt, *self.chat.around_response(prompt), encode) for prompt, encode in visible]
        return scorer([partial(splicer.tree, frame) for frame in frames])

    @cached_property
    def _backbone(self) -> Backbone | None:
        if not self._head.is_linear(self.model):
            return None
        return Backbone(self.model, f"The reward model {self.name}", self.files.options.compile)

    @cached_property
    def _packed(self) -> PrepackedLinears:
        return PrepackedLinears(self.model) if self.is_encoder and is_stock(self.model) else UNPACKED

    def _release_if_changed(self) -> None:
        if self.files.has_changed():  # the engine holds packed copies of some weights
            self.release()

    def _splicer_for(self, detokenizer: Detokenizer) -> Splicer:
        if self._splicer is None or self._splicer.detokenizer is not detokenizer:
            earlier, self._splicer = self._splicer, Splicer(self.chat, detokenizer)
            if (reason := self._splicer.why_unusable) and reason != (earlier and earlier.why_unusable):
                log.warning(
                    "The reward model %s tokenises each candidate's text anew, which is slower: %s", self.name, reason
                )
        return self._splicer

    def _closing_padding(self, pool: Pool | None) -> int | None:
        """The padding token, if exchanges end with it and the head reads the token before, as transformers' do."""
        if pool == "last" or (pool is None and self._head.name != STOCK):
            return None
        ending = self.chat.closed_turn(as_prompt("Hello"), "Hello")[-1]
        padding = getattr(self.files.config.get_text_config(), "pad_token_id", None)
        if padding is None and (pool is not None or self.files.kind == "adapter"):
            # A trainer takes it from the tokenizer and sets it in the config, which is not saved with an adapter.
            pad, eos = self.tokenizer.pad_token_id, self.tokenizer.eos_token_id
            padding = eos if pad is None else pad
            if pool is None and padding == ending:
                raise SRSError(
                    f"the exchanges of {self.name!r} end with {self.tokenizer.convert_ids_to_tokens(ending)}, and an "
                    "adapter does not say whether that was its padding. Set pool to before_padding if it was, as "
                    "under TRL, and else to last"
                )
        return padding if padding == ending else None

    @property
    def _can_pad(self) -> bool:
        return self.is_encoder and is_stock(self.model) and self.tokenizer.pad_token_id is not None

    def _in_batches(self, run: Callable[[list[Inputs]], list], inputs: list[Inputs], max_tokens: int | None) -> list:
        with self._packed.in_use():
            return self._batcher.map(run, inputs, [len(encoded["input_ids"]) for encoded in inputs], max_tokens)

    def _classify(self, batch: list[Inputs]) -> list[Tensor]:
        """The reward of each input, from the model's own forward pass."""
        if len(batch) > 1 and not self._can_pad:  # we cannot know how its head treats padding
            return [self._classify([inputs])[0] for inputs in batch]
        padded = self.tokenizer.pad(batch, padding=len(batch) > 1, padding_side="right", return_tensors="pt")
        return list(self._head.from_output(self.model(**padded.to(self.model.device)), len(batch)))


def as_reward(reward: Any, **options: Any) -> Reward:
    """Accept a Reward, a function, a reward model or a pipeline to read with `options`, or any as `module:name`."""
    if isinstance(reward, str) and ":" in reward and not Path(reward).exists():
        reward = imported(reward)
    if isinstance(reward, Reward):
        return reward
    if is_model(reward) or is_pipeline(reward) or isinstance(reward, str | Path):
        return RewardModel(reward, **options)
    return FunctionReward(reward)


def models_in(*rewards: Reward) -> list[RewardModel]:
    """The reward models among the rewards and their parts."""
    return [part for reward in rewards for part in reward.walk() if isinstance(part, RewardModel)]
