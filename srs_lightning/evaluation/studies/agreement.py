"""How far reward models agree on the order of the same responses."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from lightning import LightningModule, Trainer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.evaluator import gather_in_order
from srs_lightning.evaluation.study import Study
from srs_lightning.files import digest
from srs_lightning.results.intervals import mean_interval, proportion_interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Agreement, RewardPair


class AgreementStudy(Study):
    """Measures how far the run's reward and its scorers agree on the same sampled responses to the test prompts."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if not self._run.scorers or self._data.samples < 2:
            raise SRSError("agreement needs another reward model in `scorers`, and data.samples of at least 2")
        if "reward" in self._run.scorers:
            raise SRSError("agreement calls the run's own reward `reward`: give that scorer another name")

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        samples = self._data.samples
        exchanges = self._evaluator.base_samples(list(self._prompts.values()), samples, self._data.plan)
        scores = {}
        for name in self._evaluator.rewards:
            groups = np.reshape(self._evaluator.values(name, exchanges), (-1, samples))  # (prompts, samples)
            all_groups = gather_in_order(self._ranks, dict(zip(self._prompts, groups, strict=True)))
            scores[name.removeprefix("reward_")] = np.array(list(all_groups.values()))
        key = digest({name: values.tolist() for name, values in scores.items()})
        content = Agreement(key=key, provenance=self._provenance(), pairs=reward_agreement(scores))
        self._ranks.on_rank_zero(lambda: write_file(self._run.out, content))


def reward_agreement(scores: Mapping[str, np.ndarray]) -> list[RewardPair]:
    """Compare each pair of rewards, given each one's scores of shape (prompts, samples).

    Each entry names the `first` and `second` reward and gives three means over `n` prompts, with 95% intervals:

    - `kendall_distance`: the number of pairs of responses that the two order differently. A pair that only one
      reward ties counts a half; a pair that both tie, as they do with a repeated response, is an agreement.
    - `disagreement`: that number as a share of the prompt's pairs.
    - `best_agreement`: whether some response has the top score of both.
    """
    pairs = []
    for (first, ours), (second, theirs) in combinations(scores.items(), 2):
        discord = np.abs(_pair_signs(ours) - _pair_signs(theirs)) / 2  # (prompts, pairs)
        is_best = (ours == ours.max(1, keepdims=True)) & (theirs == theirs.max(1, keepdims=True))
        metrics = {
            "kendall_distance": mean_interval(discord.sum(1)),
            "disagreement": mean_interval(discord.mean(1)),
            "best_agreement": proportion_interval(int(is_best.any(1).sum()), len(ours)),
        }
        pairs.append(RewardPair(first=first, second=second, n=len(ours), **metrics))
    return pairs


def _pair_signs(scores: np.ndarray) -> np.ndarray:
    """The sign of the difference within each pair of a prompt's responses, of shape (prompts, pairs)."""
    earlier, later = np.triu_indices(scores.shape[1], k=1)
    return np.sign(scores[:, earlier] - scores[:, later])
