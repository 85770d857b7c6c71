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
    """Knows a judge by its name and its address, and voids a verdict if the server shows that its model has changed.

    Args:
        folder: Runs and judges can share it.
        settings: The judge.
        weights: A digest of where the server has loaded the judge from, if it says.
    """

    def __init__(self, folder: Path, settings: JudgeSettings, weights: str | None) -> None:
        self._folder, self._settings, self._weights = Path(folder).expanduser(), settings, weights
        self._address = Address.of(settings.base_url)
        self.replying_models: set[str] = set()  # those that new replies have named

    def get(self, question: Question) -> Verdict | None:
        path = self._path(question, self._address.identity())
        try:
            verdict = Verdict(**(_read(path) or self._released_entry(question, path))["verdict"])
        except (KeyError, TypeError):
            return None
        return None if self.is_void(verdict) else verdict

    def is_void(self, verdict: Verdict) -> bool:
        # The token limit is not in the key, so that a new one voids only the replies that the old one cut off.
        had_other_limit = verdict.failure == "cut_off" and verdict.max_tokens != self._settings.max_tokens
        had_other_weights = self._weights and verdict.weights and verdict.weights != self._weights
        had_other_model = self.replying_models and verdict.model and verdict.model not in self.replying_models
        return bool(had_other_limit or had_other_weights or had_other_model)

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
                    self.replying_models.add(verdict.model)
                if verdict.reply is not None:
                    entry = {"format_version": FORMAT_VERSION, "verdict": asdict(verdict)}
                    write_atomically(path, json.dumps(entry, indent=2) + "\n")
                return verdict
        except OSError as error:
            raise SRSError(f"cannot write to {self._folder}: {error.strerror}. Finished work is kept") from error

    def _released_entry(self, question: Question, path: Path) -> dict[str, Any]:
        """An entry from a release whose keys held no address, unless it notes that it came from another server.

        An entry that notes no server is moved to `path`, so that only the first judge that asks for it gets it.
        """
        old_path = self._path(question)
        entry = _read(old_path)
        origin = entry.get("origin", {})
        here = [digest(self._address.url), *([digest(None)] if self._address.is_openai else [])]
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
    """An entry that is missing or damaged reads as empty, and is then asked for again."""
    try:
        entry = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    except OSError as error:
        raise SRSError(f"cannot read the verdict {path}: {error.strerror}") from error
    require_format(entry, FORMAT_VERSION, path)
    return entry
