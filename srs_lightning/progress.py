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
    return _LoggedProgress(**options, file=LineStream(), position=0, miniters=0, mininterval=_SECONDS_BETWEEN_LINES)


class _LoggedProgress(tqdm):
    """Progress as a line of text, with no bar."""

    last_print_t: float

    def __str__(self) -> str:
        count = f"{self.n:.0f}" if self.total is None else f"{self.n:.0f}/{self.total}"
        line = f"{self.desc}: {count}"
        seconds, done = self.format_dict["elapsed"], self.n - self.initial
        if done:
            line += f" in {self.format_interval(seconds)}"
        if done and self.n < (self.total or 0):
            line += f", about {self.format_interval(seconds / done * (self.total - self.n))} left"
        return f"{line} ({self.postfix})" if self.postfix else line

    def refresh(self, *arguments: Any, **keywords: Any) -> None:
        """Write a line only if one is due, even if `set_postfix` asks for it. `close` writes the last one."""
        is_due = not hasattr(self, "start_t") or self._time() - self.last_print_t >= self.mininterval
        if not self.disable and is_due and self.n != self.total:
            super().refresh(*arguments, **keywords)
            self.last_print_t = self._time()


class LineStream:
    """A stream that writes whole lines to standard error, above any progress bars.

    It drops the carriage return and the padding with which tqdm redraws a line.
    """

    def write(self, text: str) -> None:
        if line := text.lstrip("\r").rstrip():
            tqdm.write(line, sys.stderr)

    def flush(self) -> None:
        sys.stderr.flush()
