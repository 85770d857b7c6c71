"""What decoding costs: tokens through the models, calls to rewards, and time."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from srs_lightning.decoding.guide import Guide, held_by
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.classifier import models_in
from srs_lightning.rewards.counting import reward_calls
from srs_lightning.rewards.identity import is_users
from srs_lightning.rewards.reward import Reward

Result = TypeVar("Result")


class Cost(NamedTuple):
    """The cost of one prompt or response. `reward_calls` counts the texts that any reward scored, model or not."""

    policy_tokens: float = 0.0
    reward_tokens: float = 0.0
    seconds: float = 0.0
    reward_calls: float = 0.0

    @property
    def total(self) -> float:
        """The whole cost in tokens. A call to a reward that runs no model counts as one."""
        return self.policy_tokens + max(self.reward_tokens, self.reward_calls)

    def describe(self, base: "Cost") -> dict[str, float]:
        """The cost, also as multiples of base's. Base calls no reward, so all tokens are set against its policy's."""
        relative = {
            "relative_policy_tokens": self.policy_tokens / base.policy_tokens,
            "relative_reward_tokens": self.reward_tokens / base.policy_tokens,
            "relative_total": self.total / base.policy_tokens,
            "relative_seconds": self.seconds / base.seconds,
        }
        return self._asdict() | relative


def mean_cost(costs: Sequence[Sequence[float]]) -> Cost:
    """The mean is zero where there are no costs, as on a rank that has no prompt of a batch."""
    return Cost(*np.mean(costs, axis=0).tolist()) if costs else Cost()


def metered(
    work: Callable[[], list[Result]], policy: Policy | None, worker: Guide | Reward
) -> list[tuple[Result, Cost]]:
    """Each result of a batch, with an equal share of what the batch cost. Loading the models is not counted.

    It counts the tokens of `policy`, and of the models in `worker`, the guide or the reward that does the work.
    """
    policies = {policy} if policy else set()
    if isinstance(worker, Guide):
        policies.update(held_by(worker, Policy))
    rewards = held_by(worker, Reward) if isinstance(worker, Guide) else [worker]
    reward_models = list({id(model): model for model in models_in(*rewards)}.values())
    # Reading these attributes loads the models, before the clock starts.
    _ = [model.projection for model in policies], [(model.model, model.backbone) for model in reward_models]
    direct_tokens: list[int] = []

    def counters() -> np.ndarray:
        policy_tokens = sum(model.tokens_run for model in policies) + sum(direct_tokens)
        reward_tokens = sum(model.tokens_run for model in reward_models)
        return np.array(Cost(policy_tokens, reward_tokens, time.perf_counter(), reward_calls.total))

    with ExitStack() as hooks:
        for model in policies if is_users(worker) else ():
            hooks.enter_context(_counting_direct_calls(model.model, direct_tokens))
        before = counters()
        results = work()  # these are plain Python values, so a GPU has finished by now
    share = Cost(*((counters() - before) / len(results)).tolist())
    return [(result, share) for result in results]


@contextmanager
def _counting_direct_calls(model: Any, counts: list[int]) -> Iterator[None]:
    """Count the tokens of a user's own calls to the transformers model, such as `generate`, which bypass the engine.

    The engine calls only the model's inner parts, so the embedding layer is watched only while the whole model runs.
    """
    model = model.get_base_model() if hasattr(model, "get_base_model") else model  # PEFT's `generate` calls that
    is_running = False

    def set_running(value: bool) -> None:
        nonlocal is_running
        is_running = value

    with (
        model.register_forward_pre_hook(lambda *_: set_running(True)),
        model.register_forward_hook(lambda *_: set_running(False), always_call=True),
        model.get_input_embeddings().register_forward_pre_hook(
            lambda _, inputs: counts.append(inputs[0].numel() if is_running else 0)
        ),
    ):
        yield
