"""How far reward models agree on the order of the same responses."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from lightning import LightningModule, Trainer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.results import provenance
from srs_lightning.evaluation.study import Study, data_of
from srs_lightning.files import digest
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.intervals import mean_interval, proportion_interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Agreement, RewardPair


class AgreementStudy(Study):
    """Measures how far the run's reward and its scorers agree on the same sampled responses to the test prompts."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if not data_of(trainer).experiment.scorers or data_of(trainer).samples < 2:
            raise SRSError("agreement needs another reward model in `scorers`, and data.samples of at least 2")

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        data, run = self._data, self._run
        groups = self._evaluator.samples(prompts, data.samples, data.plan)
        exchanges = [(prompt, text) for prompt, group in zip(prompts, groups, strict=True) for text in group]
        scores = {
            name.removeprefix("reward_"): np.reshape(column, (-1, data.samples)).tolist()
            for name, column in self._evaluator.scores(exchanges).items()
        }
        content = Agreement(key=digest(scores), provenance=provenance(run), pairs=reward_agreement(scores))
        self._ranks.on_rank_zero(lambda: write_file(run.out, content))


def reward_agreement(scores: Mapping[str, Sequence[Sequence[float]]]) -> list[RewardPair]:
    """Compare each pair of reward models, given `scores[name][prompt][sample]`.

    Each entry names the `first` and `second` model and gives three means over `n` prompts, with 95% intervals:

    - `kendall_distance`: the number of pairs of responses that the two order differently. A pair that only one
      model ties counts a half; a pair that both tie, as they do with a repeated response, is an agreement.
    - `disagreement`: that number as a share of the prompt's pairs.
    - `best_agreement`: whether some response has the top score of both.

    A prompt with fewer than two responses has no order, and is left out.
    """
    if len(scores) < 2:
        raise SRSError(f"agreement needs at least two reward models, but got {len(scores)}")
    groups = {name: [np.asarray(group, dtype=np.float64) for group in prompts] for name, prompts in scores.items()}
    for name, prompts in groups.items():
        if not all(np.isfinite(group).all() for group in prompts):
            raise SRSError(f"the reward model {name} gave a score that is not finite")
    return [_agreement(first, second, groups) for first, second in combinations(groups, 2)]


def _agreement(first: str, second: str, groups: Mapping[str, list[np.ndarray]]) -> RewardPair:
    if [len(group) for group in groups[first]] != [len(group) for group in groups[second]]:
        raise SRSError(f"{first} and {second} did not score the same number of prompts and responses")
    ranked = [(ours, theirs) for ours, theirs in zip(groups[first], groups[second], strict=True) if len(ours) > 1]
    if not ranked:
        raise SRSError("agreement needs a prompt with at least two responses")
    discord = [np.abs(_pair_orders(ours) - _pair_orders(theirs)) / 2 for ours, theirs in ranked]
    same_best = sum(bool(((ours == ours.max()) & (theirs == theirs.max())).any()) for ours, theirs in ranked)
    metrics = {
        "kendall_distance": mean_interval(pairs.sum() for pairs in discord),
        "disagreement": mean_interval(pairs.mean() for pairs in discord),
        "best_agreement": proportion_interval(same_best, len(ranked)),
    }
    return RewardPair(first=first, second=second, n=len(ranked), **metrics)


def _pair_orders(group: np.ndarray) -> np.ndarray:
    """1, 0 or −1 for each pair of responses."""
    earlier, later = np.triu_indices(len(group), k=1)
    return np.sign(group[earlier] - group[later])
