"""The demo's models and rewards, and the table that it ends on."""

from pathlib import Path


def __getattr__(name: str) -> Path:
    """Lets a config name the preference model as `srs_lightning.demo:preference`. It is made on first use."""
    if name != "preference":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from srs_lightning.demo.models import reward_folder

    return reward_folder()
