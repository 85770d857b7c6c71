"""`srs sweep --preview`: what the stored rollouts predict for each point of the grid, with no decoding."""

import torch
from lightning import LightningModule, Trainer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.studies.grid import SweepSettings, grid_points
from srs_lightning.evaluation.study import Study
from srs_lightning.files import digest
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Preview, PreviewPoint
from srs_lightning.shaping import kl_divergence, tilted_policy, utility


class PreviewStudy(Study):
    """Predicts each point's reward and KL by tilting a uniform policy over each prompt's first M stored responses."""

    def __init__(self, settings: SweepSettings) -> None:
        super().__init__()
        self._settings = settings

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, counts = self._run, self._settings.candidates
        grid = grid_points(run.cd if run.cd.shapers else run.args, self._settings)
        if any("kl" in point.settings for point in grid):
            raise SRSError("a preview goes by strengths and predicts their KL: give sweep.strength in place of a kl")
        groups = [group for split in self._data.groups for group in split]
        stored = min(len(group.rewards) for group in groups)
        if max(counts, default=0) > stored:
            raise SRSError(f"a preview of M = {max(counts)} needs that many responses a prompt, but there are {stored}")
        all_rewards = torch.stack([group.rewards[:stored] for group in groups]).double()  # (prompts, samples)
        content = Preview(n=len(groups), base_utility=mean_interval(all_rewards.mean(-1).tolist()))
        for name, settings, (shaper, strength, count) in grid:
            rewards = all_rewards[:, :count] if counts else all_rewards
            base = torch.full_like(rewards, 1 / rewards.shape[1])
            policy = tilted_policy(base, shaper(rewards, strength), strength)
            shown = {key: value for key, value in settings.items() if key != "candidates"}
            point = PreviewPoint(
                shaper=name,
                settings=shown | {"samples": rewards.shape[1]},
                utility=mean_interval(utility(policy, rewards).tolist()),
                gain=mean_interval((utility(policy, rewards) - rewards.mean(-1)).tolist()),
                kl=mean_interval(kl_divergence(policy, base).tolist()),
            )
            content.points.append(point)
        content.key = digest(content.model_dump(include={"n", "base_utility", "points"}))
        self._ranks.on_rank_zero(lambda: write_file(run.out, content))
