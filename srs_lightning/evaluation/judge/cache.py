"""The disk cache of verdicts, with one file for each, so that no reply is paid for twice."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.question import Question
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.judge.verdict import Verdict
from srs_lightning.files import digest, require_format, write_atomically

FORMAT_VERSION = 1


class VerdictCache:
    def __init__(self, folder: Path, settings: JudgeSettings) -> None:
        self.folder = Path(folder).expanduser()
        self.settings = settings

    def get(self, question: Question) -> Verdict | None:
        path = self._path(question)
        try:
            entry = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):  # a damaged entry is asked for again
            return None
        except OSError as error:
            raise SRSError(f"cannot read the verdict {path}: {error.strerror}") from error
        require_format(entry, FORMAT_VERSION, path)
        try:
            verdict = Verdict(**entry["verdict"], **entry.get("origin", {}))
        except (KeyError, TypeError):
            return None
        # The token limit is not in the key: a new one voids only the replies that the old one cut off.
        return None if verdict.failure == "cut_off" and verdict.max_tokens != self.settings.max_tokens else verdict

    def get_or_ask(self, question: Question, ask: Callable[[Question], Verdict]) -> Verdict:
        """Another process with the same question waits for this one's reply. A kill frees the lock."""
        path = self._path(question)
        locks = self.folder / ".locks"
        try:
            locks.mkdir(parents=True, exist_ok=True)
            with FileLock(locks / path.stem):
                verdict = self.get(question)
                if verdict is None:
                    verdict = ask(question)
                    if verdict.reply is not None:
                        fields = asdict(verdict)
                        # Apart from the verdict, so that a release that knows no origins can share the folder.
                        origin = {name: fields.pop(name) for name in ("model", "server")}
                        entry = {"format_version": FORMAT_VERSION, "verdict": fields, "origin": origin}
                        write_atomically(path, json.dumps(entry, indent=2) + "\n")
                return verdict
        except OSError as error:
            raise SRSError(f"cannot write to {self.folder}: {error.strerror}. Finished work is kept") from error

    def _path(self, question: Question) -> Path:
        # No address in the key, since a server of one's own comes back on another node or port.
        temperature = None if self.settings.temperature is None else float(self.settings.temperature)
        return self.folder / f"{digest(self.settings.model, temperature, question.messages)}.json"
