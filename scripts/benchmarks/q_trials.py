"""Fitting Q heads on one store and decoding with them, for q_forms.py. Whatever is finished is kept and reused."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Trainer

from srs_lightning import CD, CDSettings, Experiment, QHead, QModule, RolloutDataModule, generate
from srs_lightning.decoding.calibration import find_strength
from srs_lightning.files import digest, write_json
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.store import Group, read_rows
from srs_lightning.training.checkpoints import RunCheckpoint

EPOCHS, CANDIDATES, MIN_P = 5, 6, 0.1
_PROMPTS_A_FILE, _CALIBRATION_PROMPTS = 50, 16
_QUIET: dict[str, Any] = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)


class Fitted(NamedTuple):
    """A head at its best epoch, and its `val/order` there."""

    head: QHead
    order: float


class Decoded(NamedTuple):
    """The true reward of each test prompt's response, and the nats that a token spent."""

    rewards: np.ndarray
    kl: float


@dataclass
class Trials:
    """The heads of one reward. `data` has the options of `RolloutDataModule`."""

    run: Experiment
    data: dict[str, Any]

    @cached_property
    def rollouts(self) -> RolloutDataModule:
        return RolloutDataModule(self.run, **self.data)

    def fit(self, model: dict[str, Any]) -> Fitted:
        data, module = RolloutDataModule(replace(self.run, cd=CDSettings(["srs"])), **self.data), QModule(**model)
        key = digest(data.fit_key(prefix_stride=module.prefix_stride), module.identity())
        checkpoint = RunCheckpoint(self.run.out / "heads" / key)
        if not checkpoint.best_path.exists() or read_checkpoint(checkpoint.path)["epoch"] < EPOCHS - 1:
            trainer = Trainer(devices=1, max_epochs=EPOCHS, callbacks=[checkpoint], num_sanity_val_steps=0, **_QUIET)
            trainer.fit(module, datamodule=data)
        best = read_checkpoint(checkpoint.best_path)["srs"]["best"]["srs"]
        return Fitted(QHead.from_checkpoint(checkpoint.best_path), best["order"])

    def decode(self, head: QHead | None, kl: float, count: int) -> Decoded:
        """Greedy responses to the first test prompts, at the strength that spends `kl` on validation prompts."""
        guide = None
        if head is not None:
            guide = CD(head, candidates=CANDIDATES, min_p=MIN_P)
            held_out, start = self.rollouts.validation_prompts[:_CALIBRATION_PROMPTS], self._first_guess(head, kl)
            guide = guide.at(find_strength(lambda s: _kl(self._responses(guide.at(s), held_out)), kl, start, 0.12))
        prompts = self.rollouts.test_prompts[:count]
        rows, rewards = [], []
        for start in range(0, len(prompts), _PROMPTS_A_FILE):
            part = prompts[start : start + _PROMPTS_A_FILE]
            rows += (found := self._responses(guide, part))
            rewards += self._rewards(part, [row["text"] for row in found])
        return Decoded(np.array(rewards), _kl(rows))

    def _first_guess(self, head: QHead, kl: float) -> float:
        """A small tilt spends half the variance of strength × value."""
        steps = torch.cat([values.diff() for values in q_values(head, self.rollouts.groups[1])])
        return float(f"{(2 * kl) ** 0.5 / steps.std().item() * (1.5 if head.config.additive else 2):.2g}")

    def _responses(self, guide: CD | None, prompts: list[Prompt]) -> list[dict[str, Any]]:
        def decode() -> list[dict[str, Any]]:
            results = generate(self.run.policy, prompts, guide, self.run.max_new_tokens, 64, measure_kl=True)
            return [{"text": each.text, "tokens": len(each.token_ids), "kl": each.kl} for each in results]

        steering = guide and [f"{guide.strength:.4g}", [each.tolist() for each in guide.q.state_dict().values()]]
        return self._kept(decode, steering, self.run.policy.identity(), self.run.max_new_tokens, prompts=prompts)

    def _rewards(self, prompts: list[Prompt], texts: list[str]) -> list[float]:
        reward = self.run.reward
        return self._kept(lambda: reward.score(prompts, texts).tolist(), reward.identity(), texts, prompts=prompts)

    def _kept(self, make: Callable[[], Any], *key: Any, prompts: list[Prompt]) -> Any:
        path = Path(self.run.out, "decoded", f"{digest(*key, [prompt.id for prompt in prompts])}.json")
        if not path.exists():
            write_json(path, make())
        return json.loads(path.read_text())


@torch.no_grad()
def q_values(head: QHead, groups: list[Group]) -> list[torch.Tensor]:
    """Q at each token of each response."""
    places = [(group.shard, span) for group in groups for span in group.spans]
    outputs = [head(read_rows("states", [place]), read_rows("tokens", [place]).long()) for place in places]
    return [each.cumsum(0) for each in outputs] if head.config.additive else outputs


def _kl(rows: list[dict[str, Any]]) -> float:
    return sum(row["kl"] or 0 for row in rows) / sum(row["tokens"] for row in rows)
