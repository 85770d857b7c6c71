"""Reusing ARGS's responses when its reward or shaper states no identity.

Such code may have changed since a response was decoded, so each step's candidates and values are stored with it. A
later command asks the reward and the shaper about the same candidates, which runs no policy. If every value is as it
was, decoding would make the same choices again, and the response is kept.
"""

import copy
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.candidates import Step, Valuer, Values
from srs_lightning.decoding.guide import Guide
from srs_lightning.files import digest, write_atomically
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import key_of
from srs_lightning.rewards.reward import Candidates, CandidateScorer, Reward, ScoringBatch

_PRUNED = -1


class Trace(NamedTuple):
    """The T steps of one response.

    Attributes:
        response: Its tokens before the last step, of shape (T − 1,).
        candidates: Each step's M tokens, of shape (T, M), with _PRUNED in the places of those that were not scored.
        log_probs: Their log-probabilities, of shape (T, M).
        raw: Their rewards, of shape (T, M).
        shaped: Their shaped rewards, of shape (T, M).
        is_greedy: A scalar that says whether only the best score mattered.
    """

    response: Tensor
    candidates: Tensor
    log_probs: Tensor
    raw: Tensor
    shaped: Tensor
    is_greedy: Tensor


class Replays:
    """Stands in for `decode(prompts, guide)`, and reuses each result in `folder` whose trace still holds."""

    def __init__(
        self, folder: Path, policy: Policy, guide: ARGS, new_tokens: int, decode: Callable[[list[Prompt], Guide], list]
    ) -> None:
        self._folder, self._policy, self._guide = folder, policy, guide
        self._new_tokens, self._decode = new_tokens, decode

    def __call__(self, prompts: list[Prompt]) -> list[Any]:
        guide = self._guide
        # The shaper's span is in the name, since it decides which steps are scored at all.
        names = [digest(self._policy.record(p), guide.reward.also_reads(p), guide.shaper.span) for p in prompts]
        paths = [self._folder / f"{name}.safetensors" for name in names]
        stored = {index: entry for index, path in enumerate(paths) if (entry := _read(path))}
        holds = self._replay([prompts[index] for index in stored], [trace for trace, _ in stored.values()])
        results = {index: stored[index][1] for index, is_same in zip(stored, holds, strict=True) if is_same}
        if missing := [index for index in range(len(prompts)) if index not in results]:
            recorder = _RecordingARGS(guide)
            for index, result in zip(missing, self._decode([prompts[i] for i in missing], recorder), strict=True):
                trace = recorder.trace(prompts[index])
                write_atomically(paths[index], save(trace._asdict(), {"result": json.dumps(result)}))
                results[index] = result
        return [results[index] for index in range(len(prompts))]

    def _replay(self, prompts: list[Prompt], traces: list[Trace]) -> list[bool]:
        """Whether the guide still gives each trace's values. A trace is dropped at its first difference."""
        if not traces:
            return []
        guide = copy.copy(self._guide)
        if key_of(guide.reward, list(map(guide.reward.also_reads, prompts))) is not None:
            guide.reward = _TracedReward(traces)  # only the shaper is in doubt, so no reward model need run
        value = guide.start_for(self._policy.detokenizer, prompts, self._new_tokens)
        holds = [True] * len(traces)
        for position in range(max(len(trace.raw) for trace in traces)):
            if not (rows := [row for row, trace in enumerate(traces) if holds[row] and position < len(trace.raw)]):
                break
            step = Step(
                rows,
                [traces[row].response[:position].tolist() for row in rows],
                [[token for token in traces[row].candidates[position].tolist() if token != _PRUNED] for row in rows],
                torch.stack([traces[row].log_probs[position] for row in rows]),
                bool(traces[0].is_greedy),
            )
            with torch.inference_mode():
                values = value(step)
            for row, raw, shaped in zip(rows, *values, strict=True):
                # Vectorised arithmetic rounds by a row's place in its batch, so shaped values get that much room.
                is_shaped_alike = torch.allclose(shaped.float(), traces[row].shaped[position], rtol=1e-5, atol=0)
                holds[row] = torch.equal(raw.float(), traces[row].raw[position]) and is_shaped_alike
        return holds


class _RecordingARGS(ARGS):
    """The same guide, which also notes each step of each prompt."""

    def __init__(self, guide: ARGS) -> None:
        vars(self).update(vars(guide))
        self._steps: dict[int, list[tuple[Step, int, Values]]] = {}

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        self._steps |= {id(prompt): [] for prompt in prompts}  # a batch that runs out of memory begins again
        return super().start(policy, prompts, new_tokens)

    def check(self, step: Step, values: Values, prompts: Sequence[Prompt]) -> None:
        super().check(step, values, prompts)
        for index, prompt in enumerate(prompts):
            self._steps[id(prompt)].append((step, index, values))

    def trace(self, prompt: Prompt) -> Trace:
        steps = self._steps[id(prompt)]
        last, last_index, _ = steps[-1]
        width = last.log_probs.shape[1]
        candidates = [(step.candidates[index] + [_PRUNED] * width)[:width] for step, index, _ in steps]
        return Trace(
            torch.tensor(last.responses[last_index][: len(steps) - 1], dtype=torch.int32),
            torch.tensor(candidates, dtype=torch.int32),
            torch.stack([step.log_probs[index] for step, index, _ in steps]),
            torch.stack([values.raw[index] for _, index, values in steps]).float(),
            torch.stack([values.shaped[index] for _, index, values in steps]).float(),
            torch.tensor(last.is_greedy),
        )


class _TracedReward(Reward, CandidateScorer):
    """Gives the rewards that the traces hold, a row for each."""

    def __init__(self, traces: list[Trace]) -> None:
        self._traces = traces

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        return self

    def __call__(self, candidates: Candidates) -> Tensor:
        rows = [self._traces[row].raw[len(so_far), : len(tokens)] for row, (so_far, tokens) in candidates.items()]
        return torch.cat(rows)

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        raise NotImplementedError("a trace holds no score of a whole text")


def _read(path: Path) -> tuple[Trace, Any] | None:
    try:
        with safe_open(path, "pt") as file:
            trace = Trace(*(file.get_tensor(name).clone() for name in Trace._fields))
            return trace, json.loads(file.metadata()["result"])
    except (FileNotFoundError, SafetensorError):
        return None
