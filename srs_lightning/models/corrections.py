"""Cache keys for the models that the first release misread, so that their stored scores are made again.

The identity of such a model holds a correction: the reason, and whatever the old identity overlooked. So
the old numbers are not found, and taking the corrections out again shows whether there were any.
"""

import logging
from collections.abc import Callable
from typing import Any

from srs_lightning.files import digest

log = logging.getLogger(__name__)

_KEY = "corrected"
_explained: set[str] = set()


def corrected(identity: list[Any], corrections: dict[str, Any]) -> list[Any]:
    """`corrections` maps each reason to JSON values. With none, the identity is the first release's."""
    return [*identity, {_KEY: corrections}] if corrections else identity


def explain_remaking(identity: Any, is_stored: Callable[[Any], bool]) -> None:
    """Say why scores are made again, if the only stored ones are from before a correction."""
    reasons: list[str] = []
    earlier = _uncorrected(identity, reasons)
    if reasons and digest(identity) not in _explained and is_stored(earlier) and not is_stored(identity):
        _explained.add(digest(identity))
        why = "; ".join(dict.fromkeys(reasons))
        log.warning("An earlier version's scores are made again, and the samples are kept, because %s", why)


def _uncorrected(identity: Any, reasons: list[str]) -> Any:
    if isinstance(identity, dict):
        return {key: _uncorrected(value, reasons) for key, value in identity.items()}
    if not isinstance(identity, list):
        return identity
    kept = []
    for part in identity:
        if isinstance(part, dict) and part.keys() == {_KEY}:
            reasons += part[_KEY]
        else:
            kept.append(_uncorrected(part, reasons))
    return kept
