"""The decoding loop: one batch of prompts, from their tokens to finished responses."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.picking import Setting
from srs_lightning.decoding.writing import Generation, Job, Plan, Writer
from srs_lightning.engine.transfers import upload
from srs_lightning.models.policy import Policy

_SPARE_SLOTS = 16  # for one step's candidates


@torch.inference_mode()
def decode(policy: Policy, guide: Guide, plan: Plan, jobs: Sequence[Job]) -> list[list[Generation]]:
    """The responses of each job."""
    return _Batch(policy, guide, plan, jobs).run()


class _Batch:
    def __init__(self, policy: Policy, guide: Guide, plan: Plan, jobs: Sequence[Job]) -> None:
        self.policy, self.plan, self.jobs = policy, plan, jobs
        self.stop = (*plan.stop, *policy.stop_strings)
        reserve = plan.max_new_tokens * max(len(job.seeds) for job in jobs) + _SPARE_SLOTS
        self.reader = policy.backbone.reader(len(jobs), reserve)
        self.picker = guide.picker(Setting(policy, plan, jobs, self.reader))
        self.writers = [
            [Writer(row, sample, np.random.default_rng(seed)) for sample, seed in enumerate(job.seeds)]
            for row, job in enumerate(jobs)
        ]

    def run(self) -> list[list[Generation]]:
        active = [writer for row in self.writers for writer in row]
        hidden = self._read(active)
        while active:
            tokens, ahead = self.picker.pick(active, hidden)
            going = [index for index, step in enumerate(zip(active, tokens, strict=True)) if self._write(*step)]
            if self.plan.keep_states:  # a response's last token runs too, for its state alone
                ahead = self._read(active) if ahead is None else ahead
                for writer, state in zip(active, ahead, strict=True):
                    writer.states.append(state)
            if ahead is not None and 0 < len(going) < len(active):
                ahead = ahead[upload(going, ahead.device)]
            active = [active[index] for index in going]
            if active:
                self.reader.keep({writer.row for writer in active})
                hidden = self._read(active) if ahead is None else ahead
        self.picker.finish()
        return [[self._finish(writer) for writer in row] for row in self.writers]

    def _read(self, writers: list[Writer]) -> Tensor:
        return self.reader.read(self.picker.trees(writers))

    def _write(self, writer: Writer, token: int) -> bool:
        """Add a token, and say whether the response goes on."""
        result = writer.result
        result.token_ids.append(token)
        result.finished = token in self.policy.voice.end_tokens or (
            bool(self.stop) and _stop_at(self.policy.voice.text(result.token_ids), self.stop) is not None
        )
        return not result.finished and len(result.token_ids) < self.plan.max_new_tokens

    def _finish(self, writer: Writer) -> Generation:
        text = self.policy.voice.text(writer.result.token_ids)
        writer.result.text = text[: _stop_at(text, self.stop)]
        if self.plan.keep_states:
            writer.result.states = torch.stack(writer.states).cpu()
        return writer.result


def _stop_at(text: str, stop: Sequence[str]) -> int | None:
    return min((text.index(string) for string in stop if string in text), default=None)
