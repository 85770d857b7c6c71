"""What methods, metrics and settings are called, and the order in which they are shown."""

from collections.abc import Iterable

BASE = "base"
SAMPLED_BASE = "sampled-base"
_DECODERS = ("soft-best-of-n", "args", "cd", "steer")
_SHAPERS = ("srs", "srs-hard", "minmax", "meanstd", "cap", "mean")
_SETTINGS = ("kl", "strength", "bound", "sharpness", "candidates", "samples")
_METRICS = ("reward", "correct", "diversity", "coherence", "kl", "nll", "deviation", "loops", "length", "win_tie")
TRAINING_CURVES = {
    "train/loss": "Training loss",
    "val/td_error": "Validation TD error",
    "val/explained_variance": "Validation explained variance",
    "val/order": "Pairs in the reward's order",
    "val/order_quarter": "Pairs in order at a quarter",
    "val/order_half": "Pairs in order at half",
    "val/order_whole": "Pairs in order at the end",
    "val/reward_vs_base": "Validation reward over base",
}
ORDER_LOW = "val/order_low"  # the lower end of the interval of val/order
SOURCE_ONLY = " (of its source alone)"  # follows the digest of a user's code that states no identity

_TITLES = {"correct": "Right answers", "nll": "NLL", "kl": "KL", "win_tie": "Win-tie"}


def split_method(method: str) -> tuple[str, str]:
    """The shaper and the decoder: ("srs-hard", "cd") for srs-hard-cd. A part that is absent is empty."""
    decoder = next((decoder for decoder in _DECODERS if f"-{method}".endswith(f"-{decoder}")), "")
    return (method.removesuffix(decoder).removesuffix("-"), decoder) if decoder else ("", "")


def unshaped(method: str) -> str | None:
    """The method that a shaped method would be without its shaper."""
    shaper, decoder = split_method(method)
    return decoder if shaper else None


def is_base(method: str) -> bool:
    """Whether it is the policy with no guide, such as base or sampled-base."""
    return method == BASE or method.endswith(f"-{BASE}")


def is_reward(metric: str) -> bool:
    return metric == "reward" or metric.startswith("reward_")


def title(name: str) -> str:
    """A metric or a setting as a heading."""
    if name.startswith("reward_"):
        return f"Reward ({name.removeprefix('reward_')})"
    return _TITLES.get(name, name.replace("_", " ").capitalize())


def order_methods(methods: Iterable[str]) -> list[str]:
    families = (BASE, SAMPLED_BASE, "best-of-n", *_DECODERS, "steered-best-of-n")

    def rank(method: str) -> tuple[int, int]:
        shaper, decoder = split_method(method)
        family = SAMPLED_BASE if is_base(method) and method != BASE else decoder or method
        return _rank(family, families), _rank(shaper, ("", *_SHAPERS))

    return sorted(dict.fromkeys(methods), key=rank)


def order_metrics(metrics: Iterable[str]) -> list[str]:
    return sorted(dict.fromkeys(metrics), key=lambda metric: (not is_reward(metric), _rank(metric, _METRICS)))


def order_settings(settings: Iterable[str]) -> list[str]:
    return sorted(dict.fromkeys(settings), key=lambda setting: _rank(setting, _SETTINGS))


def _rank(name: str, known: tuple[str, ...]) -> int:
    return known.index(name) if name in known else len(known)
