"""The disk cache of verdicts, with one file for each, so that no reply is paid for twice."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.question import Question, Verdict
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings
from srs_lightning.files import digest, require_format, write_atomically

FORMAT_VERSION = 1


class VerdictCache:
    """A judge's identity is its name and its address. A verdict is void if the server shows that it has changed.

    Args:
        folder: Which runs and judges can share.
        settings: The judge.
        weights: A digest of where the server has loaded the judge from, if it says.
        replying: The models that this command's replies have named. Each new reply adds to it.
    """

    def __init__(self, folder: Path, settings: JudgeSettings, weights: str | None, replying: set[str]) -> None:
        self._folder, self._settings, self._address = Path(folder).expanduser(), settings, Address.of(settings.base_url)
        self._weights, self._replying = weights, replying

    def get(self, question: Question) -> Verdict | None:
        path = self._path(question, self._address.identity())
        try:
            verdict = Verdict(**(_read(path) or self._adopt(question, path))["verdict"])
        except (KeyError, TypeError):
            return None
        is_void = (
            # The token limit is not in the key: a new one voids only the replies that the old one cut off.
            (verdict.failure == "cut_off" and verdict.max_tokens != self._settings.max_tokens)
            or (self._weights and verdict.weights and verdict.weights != self._weights)
            or (self._replying and verdict.model and verdict.model not in self._replying)
        )
        return None if is_void else verdict

    def get_or_ask(self, question: Question, ask: Callable[[Question], Verdict]) -> Verdict:
        """Another process with the same question waits for this one's reply. A kill frees the lock."""
        path, locks = self._path(question, self._address.identity()), self._folder / ".locks"
        try:
            locks.mkdir(parents=True, exist_ok=True)
            with FileLock(locks / path.stem):
                if (verdict := self.get(question)) is not None:
                    return verdict
                verdict = replace(ask(question), weights=self._weights)
                if verdict.model:
                    self._replying.add(verdict.model)
                if verdict.reply is not None:
                    entry = {"format_version": FORMAT_VERSION, "verdict": asdict(verdict)}
                    write_atomically(path, json.dumps(entry, indent=2) + "\n")
                return verdict
        except OSError as error:
            raise SRSError(f"cannot write to {self._folder}: {error.strerror}. Finished work is kept") from error

    def _adopt(self, question: Question, path: Path) -> dict[str, Any]:
        """The entry of a release whose keys held no address, unless it notes that it came from another.

        One that notes no address goes to the first judge that asks for it, and so never to two.
        """
        old_path = self._path(question)
        entry = _read(old_path)
        origin = entry.get("origin", {})
        here = [digest(self._address.url), *([digest(None)] if self._address.is_openais else [])]
        if origin.get("server") not in (None, *here):
            return {}
        if entry and not origin:
            with suppress(OSError):  # the folder may be read-only
                old_path.rename(path)
        return {"verdict": entry["verdict"] | {"model": origin.get("model")}}

    def _path(self, question: Question, *address: Any) -> Path:
        temperature = None if self._settings.temperature is None else float(self._settings.temperature)
        return self._folder / f"{digest(self._settings.model, temperature, question.messages, *address)}.json"


def _read(path: Path) -> dict[str, Any]:
    """Empty for an entry that is missing or damaged, which is then asked for again."""
    try:
        entry = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    except OSError as error:
        raise SRSError(f"cannot read the verdict {path}: {error.strerror}") from error
    require_format(entry, FORMAT_VERSION, path)
    return entry
