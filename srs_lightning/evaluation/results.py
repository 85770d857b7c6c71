"""From the rows of each method to what `results.json` holds."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import torch
from torchmetrics import Metric

from srs_lightning import __version__
from srs_lightning.decoding.settings import Variant
from srs_lightning.evaluation.evaluator import Row
from srs_lightning.evaluation.methods import baselines_of
from srs_lightning.evaluation.metrics import MeanInterval, PairedDifference
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import SRS

FORMAT_VERSION = 1

_CURVE_POINTS = 81


def summary(rows: Sequence[Row], metrics: Sequence[str]) -> dict[str, dict[str, float | None]]:
    return {name: _interval(MeanInterval, [row[name] for row in rows]) for name in metrics}


def differences(tables: Mapping[str, Sequence[Row]], metrics: Sequence[str]) -> dict[str, Any]:
    """For each method and each of its baselines, the paired difference in every metric."""

    def paired(*pair: str) -> dict[str, Any]:
        return {
            name: _interval(PairedDifference, *([row[name] for row in tables[m]] for m in pair)) for name in metrics
        }

    return {
        method: {baseline: paired(method, baseline) for baseline in baselines_of(method) if baseline in tables}
        for method in tables
        if baselines_of(method)
    }


def provenance(run: Experiment) -> dict[str, Any]:
    return {
        "version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "policy": run.policy.name,
        "policy_fingerprint": run.policy.files.fingerprint,
        "dtype": str(run.policy.files.dtype).removeprefix("torch."),
        "reward": run.reward.name,
        "reward_noise": run.reward_noise,
        **{f"reward_{name}": scorer.name for name, scorer in run.scorers.items()},
        "max_new_tokens": run.max_new_tokens,
        "decoding": "sampled" if run.decoding.sample else "greedy",
        "seed": run.seed,
        "libraries": {name: version(name) for name in ("torch", "transformers", "lightning")},
    }


def shaping_example(
    prompt: str, rewards: list[float], variants: Mapping[str, Variant], strength: float
) -> dict[str, Any]:
    """What each shaper makes of one prompt's sampled responses."""
    group = torch.tensor(rewards)
    grid = torch.linspace(min(rewards), max(rewards), _CURVE_POINTS)
    weights = torch.cat([torch.ones_like(group), torch.zeros_like(grid)])
    shapers = {}
    for name, variant in variants.items():
        shaped = variant.shaper(group, variant.strength)
        # Points of weight 0 trace the curve without moving it, unless the shaper ignores weights.
        again, curve = variant.shaper(torch.cat([group, grid]), variant.strength, weights).split(
            [len(group), len(grid)]
        )
        shapers[name] = {
            "shaped": shaped.tolist(),
            "threshold": variant.shaper.threshold(group, variant.strength).item()
            if isinstance(variant.shaper, SRS)
            else None,
            "curve": {"x": grid.tolist(), "y": curve.tolist()} if torch.allclose(again, shaped, atol=1e-4) else None,
        }
    return {"prompt": prompt, "strength": strength, "rewards": rewards, "shapers": shapers}


def _interval(kind: type[Metric], *columns: list[float]) -> dict[str, float | None]:
    metric = kind(sync_on_compute=False)  # every rank holds every row
    metric.update(*columns)
    return {part: None if math.isnan(value) else value.item() for part, value in metric.compute().items()}
