"""The decoding loop: one batch of prompts, from their tokens to finished responses."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sequences import Generation, Request, SamplingParams, SequenceState
from srs_lightning.decoding.token_sampler import DecodeContext
from srs_lightning.engine.transfers import upload
from srs_lightning.models.policy import Policy

_SPARE_SLOTS = 16  # for one step's candidates


@torch.inference_mode()
def decode(policy: Policy, guide: Guide, params: SamplingParams, requests: Sequence[Request]) -> list[list[Generation]]:
    """Each request's responses, one for each of its seeds."""
    return _Batch(policy, guide, params, requests).run()


class _Batch:
    def __init__(self, policy: Policy, guide: Guide, params: SamplingParams, requests: Sequence[Request]) -> None:
        self.policy, self.params, self.requests = policy, params, requests
        self.stop = (*params.stop, *policy.stop_strings)
        reserve = params.max_new_tokens * max(len(request.seeds) for request in requests) + _SPARE_SLOTS
        self.runner = policy.backbone.runner(len(requests), reserve)
        self.token_sampler = guide.token_sampler(DecodeContext(policy, params, requests, self.runner))
        self.sequences = [
            [SequenceState(row, sample, np.random.default_rng(seed)) for sample, seed in enumerate(request.seeds)]
            for row, request in enumerate(requests)
        ]

    def run(self) -> list[list[Generation]]:
        active = [sequence for row in self.sequences for sequence in row]
        hidden = self._read(active)
        while active:
            tokens, next_hidden = self.token_sampler.pick(active, hidden)
            continuing = [index for index, step in enumerate(zip(active, tokens, strict=True)) if self._append(*step)]
            if self.params.keep_states:  # a response's last token runs too, for its state alone
                next_hidden = self._read(active) if next_hidden is None else next_hidden
                for sequence, state in zip(active, next_hidden, strict=True):
                    sequence.states.append(state)
            if next_hidden is not None and 0 < len(continuing) < len(active):
                next_hidden = next_hidden[upload(continuing, next_hidden.device)]
            active = [active[index] for index in continuing]
            if active:
                self.runner.keep({sequence.row for sequence in active})
                hidden = self._read(active) if next_hidden is None else next_hidden
        self.token_sampler.finish()
        return [[self._finish(sequence) for sequence in row] for row in self.sequences]

    def _read(self, sequences: list[SequenceState]) -> Tensor:
        return self.runner.read(self.token_sampler.trees(sequences))

    def _append(self, sequence: SequenceState, token: int) -> bool:
        """Append a token. Returns whether the response continues."""
        result = sequence.result
        result.token_ids.append(token)
        result.finished = token in self.policy.detokenizer.end_tokens or (
            bool(self.stop) and _stop_at(self.policy.detokenizer.text(result.token_ids), self.stop) is not None
        )
        return not result.finished and len(result.token_ids) < self.params.max_new_tokens

    def _finish(self, sequence: SequenceState) -> Generation:
        text = self.policy.detokenizer.text(sequence.result.token_ids)
        sequence.result.text = text[: _stop_at(text, self.stop)]
        if self.params.keep_states:
            sequence.result.states = torch.stack(sequence.states).cpu()
        return sequence.result


def _stop_at(text: str, stop: Sequence[str]) -> int | None:
    return min((text.index(string) for string in stop if string in text), default=None)
