"""Steer, the guide that decodes with a head's weights in place of the policy's."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sampling import top_tokens
from srs_lightning.decoding.sequences import Candidate, DecodeContext, Departure, SequenceState
from srs_lightning.decoding.token_sampler import TokenSampler
from srs_lightning.errors import SRSError, require_within
from srs_lightning.heads.export import export
from srs_lightning.heads.steer import LoRAHead, MatrixHead, SteerHead, output_weight
from srs_lightning.models.policy import Policy
from srs_lightning.models.split_policy import split, whole

Logits = Callable[[Tensor], Tensor]

_TOKENS_PER_PROJECTION = {"cpu": 32, "accelerator": 512}  # on a CPU, few enough for the logits to stay in its cache
_EXPLAINED_CANDIDATES = 5


class Steer(Guide):
    """Decodes with a trained head, at about the cost of plain decoding and with no reward model.

    Args:
        head: A head that `srs fit` trained.
        strength: The multiple of the head that is added to the weights. By default the one that `fit` chose.
    """

    strength: float
    shares_rows = True

    def __init__(self, head: SteerHead, strength: float | None = None) -> None:
        if not isinstance(head, SteerHead):
            raise SRSError("Steer takes a trained head: use Steer.from_checkpoint or Steer.from_pretrained")
        require_within(0, strength=strength)
        self.head, self.strength = head, head.config.strength if strength is None else strength
        self._merged: WeakKeyDictionary[Any, tuple[float, Logits]] = WeakKeyDictionary()

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, strength: float | None = None) -> "Steer":
        """Use one head of a checkpoint that `srs fit` wrote. By default its only one, or else srs."""
        return cls(SteerHead.from_checkpoint(path, head), strength)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None, strength: float | None = None) -> "Steer":
        """Use a shared head, from a folder or the hub."""
        return cls(SteerHead.from_pretrained(name, revision), strength)

    def save_pretrained(self, folder: str | Path) -> None:
        """Write the head alone, with this guide's strength."""
        self.head.at(self.strength).save_pretrained(folder)

    def export(self, policy: Policy, folder: str | Path, adapter: bool = False, rank: int | None = None) -> None:
        """Write the steered model for transformers, vLLM and Ollama.

        Args:
            policy: The model that the head was fitted on.
            folder: A new or empty folder.
            adapter: Whether to write a PEFT LoRA adapter, in place of the whole model.
            rank: A lower rank for the adapter than the head's own, which makes it smaller and less exact.
        """
        export(policy, self.head.at(self.strength), Path(folder), adapter, rank)

    def prepared(self, policy: Policy) -> Policy:
        return split(policy) if isinstance(self.head, LoRAHead) else policy

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        return _SteeredSampler(context, self.logits_of(context.policy), self.strength)

    def __getstate__(self) -> dict[str, Any]:
        return {"head": self.head, "strength": self.strength}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _merged=WeakKeyDictionary())

    def logits_of(self, policy: Policy) -> Logits:
        """From the states of the `prepared` policy to the steered logits, through the weights that `export` writes."""
        policy, head = whole(policy), self.head.at(self.strength)
        head.require_policy(policy)
        projection = policy.projection
        if isinstance(head, LoRAHead):
            last_mlp, forwards = policy.backbone.last_mlp, head.forwards(policy.model)
            return lambda states: projection(last_mlp(states, forwards)).to(states.device)
        assert isinstance(head, MatrixHead)
        if self._merged.get(projection, (None,))[0] != self.strength:  # a whole output layer is slow to merge
            weight = head.merged(output_weight(policy), self.strength)
            self._merged[projection] = self.strength, projection.with_weight(weight)
        return self._merged[projection][1]


class _SteeredSampler(TokenSampler):
    """The base policy's logits are needed only for the statistics, so one matmul computes those of many steps."""

    def __init__(self, context: DecodeContext, logits: Logits, strength: float) -> None:
        super().__init__(context)
        self._logits, self._strength = logits, strength
        self._sequences: list[SequenceState] = []
        self._positions: list[int] = []
        self._steps: list[list[Tensor]] = []  # the hidden states, the tokens, and the steered logits if needed

    def _pick(self, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        scores = self._logits(hidden)
        tokens = self.draw(scores, sequences)
        self._sequences += sequences
        self._positions += [len(sequence.result.token_ids) for sequence in sequences]
        self._steps.append([hidden, tokens, *([scores] if self.params.measure_kl or self.params.explain else [])])
        if len(self._sequences) >= _TOKENS_PER_PROJECTION["cpu" if hidden.is_cpu else "accelerator"]:
            self._record_steps()
        return tokens

    def finish(self) -> None:
        if self._sequences:
            self._record_steps()
        super().finish()

    def _record_steps(self) -> None:
        hidden, tokens, *scores = map(torch.cat, zip(*self._steps, strict=True))
        logits = self.policy.logits(hidden)
        if self.params.explain:
            steps = zip(self._sequences, self._positions, tokens.tolist(), logits.cpu(), scores[0].cpu(), strict=True)
            for step in steps:
                self._explain(*step)
        self.record(self._sequences, logits, tokens, scores[0] if scores else None)
        self._sequences, self._positions, self._steps = [], [], []

    def _explain(self, sequence: SequenceState, position: int, token: int, logits: Tensor, scores: Tensor) -> None:
        shown = list(dict.fromkeys([*top_tokens(logits[None], _EXPLAINED_CANDIDATES)[0].tolist(), token]))
        if token != shown[0]:
            values = (scores - logits)[shown] / (self._strength or 1)
            rewards, log_probs = (values - values[0]).tolist(), logits.log_softmax(-1)[shown].tolist()
            texts = [self.policy.tokenizer.decode([candidate]) for candidate in shown]
            candidates = list(map(Candidate, shown, texts, log_probs, rewards, rewards))
            sequence.result.departures.append(Departure(position, shown.index(token), candidates))
