"""How many prefixes a reward is asked about. They give the best credit, but multiply the calls."""

import logging
import time

from srs_lightning.errors import SRSError
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.reward import Reward
from srs_lightning.rewards.served import ServedReward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.rollouts.steps import REWARD
from srs_lightning.training.steer.strength import MOST_TRIALS

log = logging.getLogger(__name__)

_TIMED_RESPONSES = 8
_CHEAP_SECONDS = 0.005  # for a response: rules take far less, and a model or a service more


def prefix_strides(
    data: RolloutDataModule, rounds: Rounds, count: int, validation_prompts: int
) -> dict[str, int | None]:
    """For each reward, the tokens from one scored prefix to the next, or None if only whole responses are scored.

    With `steer.reward_calls`, the guiding reward scores as many prefixes as that allows over `count` rounds.
    Otherwise a reward that is cheap scores them all.
    """
    run, strides = data.experiment, {}
    for name, reward in rounds.rewards.items():
        if name == REWARD and run.steer.reward_calls is not None:
            strides[name] = _stride_within(data, run.steer.reward_calls, count, validation_prompts)
        else:
            strides[name] = 1 if _is_cheap(reward, data, rounds) else None
    if strides[REWARD] is None and run.steer.reward_calls is None:
        log.info("The reward is slow to call, so it scores no prefixes. steer.reward_calls allows it to")
    return strides


def calls_without_prefixes(data: RolloutDataModule, rounds: int, validation_prompts: int) -> int:
    """At most. A fit is refused if `steer.reward_calls` allows fewer."""
    settings, stored = data.experiment.steer, sum(len(prompts) for _, prompts in data.recipes)
    sampled = (stored + (rounds - 1) * min(settings.prompts, len(data.train_prompts))) * data.samples
    needed = sampled + min(validation_prompts, stored) * (1 + rounds * MOST_TRIALS)
    if settings.reward_calls is not None and settings.reward_calls < needed:
        raise SRSError(
            f"steer.reward_calls is {settings.reward_calls:,}, but the samples and the validation alone may take "
            f"{needed:,}: raise it, or use fewer prompts, samples or rounds"
        )
    return needed


def _stride_within(data: RolloutDataModule, cap: int, rounds: int, validation_prompts: int) -> int | None:
    run, train = data.experiment, data.train_groups
    lengths = [end - start for group in train for start, end in group.spans]
    lengths += [run.max_new_tokens] * ((rounds - 1) * min(run.steer.prompts, len(train)) * data.samples)
    spare = cap - calls_without_prefixes(data, rounds, validation_prompts)
    return next((each for each in range(1, max(lengths)) if sum(-(-n // each) for n in lengths) <= spare), None)


def _is_cheap(reward: Reward, data: RolloutDataModule, rounds: Rounds) -> bool:
    if _runs_a_model(reward):
        return False
    prompts, responses = rounds.first[0].exchanges()
    texts = list(map(data.experiment.policy.detokenizer.text, responses[:_TIMED_RESPONSES]))
    for _ in range(2):  # the first call may load something
        start = time.perf_counter()
        reward.score(prompts[:_TIMED_RESPONSES], texts)
        if time.perf_counter() - start < _CHEAP_SECONDS * len(texts):
            return True
    return False


def _runs_a_model(reward: Reward) -> bool:
    return isinstance(reward, RewardModel | ServedReward) or any(map(_runs_a_model, reward.parts()))
