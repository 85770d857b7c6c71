"""Python functions as rewards."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import plain
from srs_lightning.rewards.reward import Reward


class FunctionReward(Reward):
    """Any Python function as a reward.

    Args:
        function: Takes a list of Prompts and a list of responses, and returns a number for each pair.
            It may be given by name, as `module:function`.
    """

    def __init__(self, function: str | Callable[[list[Prompt], list[str]], Any]) -> None:
        if isinstance(function, str):
            try:
                function = resolve_name(function)
            except (ImportError, AttributeError, ValueError) as error:
                raise SRSError(f"cannot import the reward function {function!r}: {first_line(error)}") from error
        if not callable(function):
            raise SRSError(f"a reward is a model's name, a Reward or a function, not {type(function).__name__}")
        self.function = function

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Any:
        return self.function(prompts, responses)

    def identity(self) -> Any:
        return plain(self.function)
