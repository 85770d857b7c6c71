"""Progress of long stages: a tqdm bar on a terminal or in a notebook, and a plain line now and then in a log."""

import logging
import sys
from typing import Any

from tqdm import auto, tqdm

_SECONDS_BETWEEN_LINES = 30


def progress_bar(label: str, total: float | None, unit: str, initial: float = 0, disable: bool = False) -> tqdm:
    """A tqdm on standard error. `initial` is the work that an earlier run finished, which the time left ignores."""
    options: dict[str, Any] = {"desc": label, "total": total, "unit": unit, "initial": initial, "disable": disable}
    is_quiet = logging.getLogger(__name__).level > logging.INFO  # then only a slow stage leaves lines behind
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return auto.tqdm(**options, leave=not is_quiet)
    options["delay"] = _SECONDS_BETWEEN_LINES if is_quiet else 0
    return _LoggedProgress(**options, file=_WholeLines(), position=0, miniters=0, mininterval=_SECONDS_BETWEEN_LINES)


class _LoggedProgress(tqdm):
    last_print_t: float

    def __str__(self) -> str:
        count = f"{self.n:.0f}" if self.total is None else f"{self.n:.0f}/{self.total}"
        line, seconds, done = f"{self.desc}: {count}", self.format_dict["elapsed"], self.n - self.initial
        if done:
            line += f" in {self.format_interval(seconds)}"
        if done and self.n < (self.total or 0):
            line += f", about {self.format_interval(seconds / done * (self.total - self.n))} left"
        return f"{line} ({self.postfix})" if self.postfix else line

    def refresh(self, *arguments: Any, **keywords: Any) -> None:
        """Skip the redraws of `set_postfix` and its kin between two lines, and leave the last line to `close`."""
        is_due = not hasattr(self, "start_t") or self._time() - self.last_print_t >= self.mininterval
        if not self.disable and is_due and self.n != self.total:
            super().refresh(*arguments, **keywords)
            self.last_print_t = self._time()


class _WholeLines:
    """A stream that turns tqdm's redrawing, by carriage returns and padding, into lines."""

    def write(self, text: str) -> None:
        if line := text.strip():
            tqdm.write(line, sys.stderr)

    def flush(self) -> None:
        sys.stderr.flush()
