"""A language model as the judge between two methods' responses."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from srs_lightning.evaluation.judge.callback import JudgeCallback
    from srs_lightning.evaluation.judge.comparison import Judge
    from srs_lightning.evaluation.judge.run import judge_run, pairs_to_judge
    from srs_lightning.evaluation.judge.settings import JudgeSettings

# Names load on first use, so that the settings alone do not wait for openai or Lightning.
_HOMES = {
    "Judge": "comparison",
    "JudgeCallback": "callback",
    "JudgeSettings": "settings",
    "judge_run": "run",
    "pairs_to_judge": "run",
}

__all__ = ["Judge", "JudgeCallback", "JudgeSettings", "judge_run", "pairs_to_judge"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
