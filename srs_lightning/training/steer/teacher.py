"""The teacher of one shaper's head: its rounds of samples, the source of their values, and the resulting target."""

import inspect
import logging

import torch

from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.reward import Reward
from srs_lightning.rewards.served import ServedReward
from srs_lightning.rewards.wishes import Avoid
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.steer.sampling import Shard, rewards_of, sample_round
from srs_lightning.training.steer.target import Target
from srs_lightning.training.steer.values import MOST_CANDIDATES, SOURCES, calls_for

log = logging.getLogger(__name__)

TARGET_KL = 0.2  # the most nats a token between the target and the base, unless steer.kl is given
TRIAL_CALLS = 24  # by which a reward shows that it can score unfinished text
_FEW_PROMPTS = 6
_DESCRIPTIONS = {
    "reward": "The reward itself scores the likely next tokens",
    "gradient": "The classifier's gradient says what each word is worth",
    "critic": "A critic learns from whole responses what each token is worth",
}


class Teacher:
    """Samples the first round when it is made.

    Args:
        data: The run's prompts and stores.
        name: The shaper's name.
        ranks: They share out the work, and all hold the same target.
        spare_calls: How many candidates the reward may score, or None for any number.

    Attributes:
        rounds: The samples of each round.
        source_name: Which of `SOURCES` gives the values.
        is_about_length: Whether the reward says so, or the length explains over half of its variance.
        has_seen_a_failure: On rank 0, whether the reward raised at unfinished text. That may not happen again.
    """

    def __init__(self, data: RolloutDataModule, name: str, ranks: Ranks, spare_calls: int | None) -> None:
        self._data, self._run, self._name, self._ranks = data, data.experiment, name, ranks
        self.rounds = [sample_round(data, 0, None, ranks)]
        self._warn_if_rare()
        self._trial_calls, self.has_seen_a_failure = 0, False
        self.is_about_length = self._run.guiding_reward.is_about_length or self._length_explains_rewards()
        self.source_name = ranks.on_rank_zero(lambda: self._choose_source(spare_calls))
        variant = self._run.steer.variants()[name]
        self.source = SOURCES[self.source_name](self._run, variant, ranks, self.is_about_length)
        self._update_target()

    def add_round(self, student: Steer) -> None:
        self.rounds.append(sample_round(self._data, len(self.rounds), student, self._ranks))
        self._update_target()

    @property
    def shards(self) -> list[Shard]:
        return [shard for shards in self.rounds for shard in shards]

    @property
    def reward_calls(self) -> int:
        return len(rewards_of(self.shards)) + self._trial_calls + self.source.calls

    def summary(self) -> list[str]:
        """What a user should know after the first round."""
        texts = [self._run.policy.detokenizer.text(each) for shard in self.shards for each in shard.responses]
        wishes = [part for part in self._run.guiding_reward.walk() if isinstance(part, Avoid)]
        return [*(wish.summary(texts) for wish in wishes), _DESCRIPTIONS[self.source_name]]

    def _update_target(self) -> None:
        run, shards = self._run, self.shards
        holds_length = "length" in run.steer.guards and not self.is_about_length
        held = sorted(run.policy.detokenizer.end_tokens) if holds_length else []
        self.values = self.source(shards)
        if self.values.may_be_noise and run.steer.is_searched(self._name):
            self.values = self.values._replace(table=0 * self.values.table)
        self.target = Target(shards, self.values, run.steer.budget(self._name) or TARGET_KL, held)
        if "fluency" in run.steer.guards:  # also in a greedy run, since the model may be served with sampling
            self.target.keep_fluency(run.policy)

    def _warn_if_rare(self) -> None:
        rewards = [group.rewards for shard in self.shards for group in shard.groups]
        usual = torch.cat(rewards).mode().values
        count = sum(bool((group != usual).any()) for group in rewards)
        if count < min(_FEW_PROMPTS, len(rewards) / 4):
            log.warning(
                "The wish hardly comes up: the reward leaves its usual value on only %d of the %d prompts. "
                "Use prompts on which the model does what you want changed, or more data.samples or max_new_tokens",
                *(count, len(rewards)),
            )

    def _length_explains_rewards(self) -> bool:
        rewards = rewards_of(self.shards)
        responses, text = [each for shard in self.shards for each in shard.responses], self._run.policy.detokenizer.text
        lengths = torch.tensor([[len(tokens), len(text(tokens).split())] for tokens in responses]).T
        if len(rewards) <= 2:
            return False
        correlations = torch.cat([rewards[None], lengths]).corrcoef()[0, 1:]  # with the tokens and with the words
        return bool((correlations**2 > 0.5).any())

    def _choose_source(self, spare_calls: int | None) -> str:
        """The source follows from the kind of reward and the budget of calls, and never from the reward's speed."""
        run, reward = self._run, self._run.guiding_reward
        calls = sum(map(calls_for, self.shards))
        responses = sum(len(shard.responses) for shard in self.shards)
        calls += ((run.steer.rounds or 1) - 1) * responses * (1 + run.max_new_tokens * MOST_CANDIDATES)
        is_affordable = spare_calls is None or calls <= spare_calls
        if run.steer.values == "reward" and not is_affordable:
            raise SRSError(f"steer.values reward needs up to {calls - (spare_calls or 0):,} more steer.reward_calls")
        if run.steer.values is not None:
            return run.steer.values
        if has_gradient(reward):
            return "gradient"
        is_ruled_out = not is_affordable or (spare_calls is None and any(map(_is_costly, reward.walk())))
        if not is_ruled_out and self._scores_unfinished_text():
            return "reward"
        require_comparisons(self._data)
        return "critic"

    def _scores_unfinished_text(self) -> bool:
        shard, prompts, prefixes = self.shards[0], [], []
        for index in range(TRIAL_CALLS):  # empty, a third and two thirds, in turn
            place = index % len(shard.responses)
            tokens = shard.responses[place]
            prompts.append(shard.prompts[shard.owners[place]])
            prefixes.append(self._run.policy.detokenizer.text(tokens[: len(tokens) * (index % 3) // 3]))
        self._trial_calls = TRIAL_CALLS
        try:
            self._run.guiding_reward.score(prompts, prefixes)
        except Exception as error:  # a user's function may raise anything at text that it never expected
            log.warning("The reward fails on unfinished text (%s), so a critic learns it", first_line(error))
            self.has_seen_a_failure = True
        return not self.has_seen_a_failure


def require_comparisons(data: RolloutDataModule) -> None:
    if data.samples < 2:
        raise SRSError("a critic learns from differences between responses: data.samples must be at least 2")


def has_gradient(reward: Reward) -> bool:
    if not isinstance(reward, RewardModel) or not reward.classifies_single_texts:
        return False
    return reward.word_values([(as_prompts("a")[0], "a")], ["a"]) is not None


def _is_costly(reward: Reward) -> bool:
    """Whether it is a model, a server, or an async function, which is likely to wait for a server."""
    is_async = inspect.iscoroutinefunction(getattr(reward, "function", None))
    return is_async or isinstance(reward, RewardModel | ServedReward)
