"""The decoding loop: a queue of prompts, from their tokens to finished responses, with continuous batching."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
import torch

from srs_lightning.decoding.guide import Guide, held_by
from srs_lightning.decoding.sequences import DecodeContext, Generation, Request, SamplingParams, SequenceState
from srs_lightning.engine.launching import upload
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.reward import Reward

_SPARE_SLOTS = 16  # for one step's candidates


@torch.inference_mode()
def decode(
    policy: Policy,
    guide: Guide,
    params: SamplingParams,
    requests: Sequence[Request],
    rows: int,
    on_finish: Callable[[Request], None],
) -> list[list[Generation]]:
    """Each request's responses, one for each of its seeds. `on_finish` is called as each request ends.

    The KV cache has so many `rows`. Further requests wait, and each takes over a row whose responses have ended.
    """
    for reward in held_by(guide, Reward):
        reward.pair_with(policy.detokenizer)
    return _Batch(policy, guide, params, requests, rows).run(on_finish)


class _Batch:
    def __init__(
        self, policy: Policy, guide: Guide, params: SamplingParams, requests: Sequence[Request], rows: int
    ) -> None:
        self.params, self.waiting = params, deque(requests)
        reserve = params.max_new_tokens * max(len(request.seeds) for request in requests) + _SPARE_SLOTS
        self.runner = policy.backbone.runner(rows, reserve)
        self.running = list(requests[:rows])  # the request in each row
        self.context = DecodeContext(policy, params, self.running, self.runner)
        self.token_sampler = guide.token_sampler(self.context)
        self.sequences: list[list[SequenceState]] = []  # each request's, in order

    def run(self, on_finish: Callable[[Request], None]) -> list[list[Generation]]:
        active, read = self._admit(range(len(self.running))), self.token_sampler.read
        hidden = read(active)  # (active, width)
        while active:
            tokens, next_hidden = self.token_sampler.pick(active, hidden)
            for sequence, token in zip(active, tokens, strict=True):
                sequence.result.token_ids.append(token)
                sequence.result.finished = self.context.has_ended(sequence.result.token_ids)
            if self.params.keep_states:  # a response's last token runs too, for its state alone
                next_hidden = read(active) if next_hidden is None else next_hidden
                for sequence, state in zip(active, next_hidden, strict=True):
                    sequence.states.append(state)

            continuing = [index for index, sequence in enumerate(active) if self._continues(sequence.result)]
            if next_hidden is not None and len(continuing) < len(active):
                next_hidden = next_hidden[upload(continuing, next_hidden.device)] if continuing else None
            freed_rows = {sequence.row for sequence in active} - {active[index].row for index in continuing}
            for row in freed_rows:
                on_finish(self.running[row])
            admitted = self._admit(sorted(freed_rows))

            if active := [active[index] for index in continuing] + admitted:
                self.runner.keep({sequence.row for sequence in active})
                if next_hidden is None:
                    hidden = read(active)
                else:
                    hidden = torch.cat([next_hidden, read(admitted)]) if admitted else next_hidden
        self.token_sampler.finish()
        return [[self._finish(sequence) for sequence in samples] for samples in self.sequences]

    def _admit(self, rows: Sequence[int]) -> list[SequenceState]:
        """Give waiting requests these rows. A row keeps what its prompts share, such as a system turn."""
        admitted = []
        for row in rows[: len(self.waiting)]:
            self.running[row] = request = self.waiting.popleft()
            streams = map(np.random.default_rng, request.seeds)
            self.sequences.append([SequenceState(row, sample, stream) for sample, stream in enumerate(streams)])
            admitted += self.sequences[-1]
        return admitted

    def _continues(self, result: Generation) -> bool:
        return not result.finished and len(result.token_ids) < self.params.max_new_tokens

    def _finish(self, sequence: SequenceState) -> Generation:
        result = sequence.result
        result.text = self.context.text(result.token_ids)
        sums = result.kl, result.log_ratio  # NaN if a term was not known
        result.kl, result.log_ratio = (None if total is None or math.isnan(total) else total for total in sums)
        if self.params.keep_states:
            result.states = torch.stack(sequence.states).cpu()
        return result
