"""Putting questions to the API. The openai client does most of the backing off."""

import os
import re
import threading
import time
from dataclasses import replace
from typing import Any

import openai

from srs_lightning.errors import SRSError, first_line
from srs_lightning.evaluation.judge.address import Address
from srs_lightning.evaluation.judge.completions import BrokenOffError, read_completion
from srs_lightning.evaluation.judge.question import Question
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.judge.verdict import Verdict

MAX_ERRORS_IN_A_ROW = 8
FIRST_WAIT, LONGEST_WAIT = 0.5, 8.0  # seconds, as the openai client has them

_ERRORS_OF_ONE_PAIR = {"content_filter": "refused", "invalid_prompt": "refused", "context_length_exceeded": "too_long"}
_SETTING_OF_PARAMETER = {
    "model": "model",
    "temperature": "temperature",
    "max_completion_tokens": "max_tokens and judge.max_tokens_field",
    "max_tokens": "max_tokens and judge.max_tokens_field",
}
# What chat templates and APIs say when they take no system turn. No error code stands for it.
_NO_SYSTEM_TURN = re.compile(
    r"\broles?\b|(system|developer)\W{0,3}(message|prompt|turn|instruction)|support.{0,30}\bsystem|chat.template", re.I
)
_UNKNOWN_LIMIT_FIELD = re.compile(r"(?=.*max_completion_tokens).*(unrecogni|unknown|unsupported|extra)", re.I)


def read_key(variable: str) -> str:
    key = os.environ.get(variable, "").strip()
    # Some keys would pass for a variable's name, but not for one in capitals.
    where = f"the environment variable {variable if variable.isupper() else 'that judge.api_key_env names'}"
    if not key:
        raise SRSError(f"the judge needs a key: set {where} (to any text, if the server checks none)")
    if not (key.isascii() and key.isprintable()):
        raise SRSError(f"{where} holds characters that cannot be part of a key")
    return key


class JudgeClient:
    """Asks from any number of threads, and raises SRSError once further requests would be pointless.

    Args:
        settings: The judge and its API.
        known_to_work: Whether this judge has replied before, so that a rejected request is the pair's fault.
    """

    def __init__(self, settings: JudgeSettings, known_to_work: bool) -> None:
        self.settings = settings
        self._known_to_work = known_to_work
        self._key = read_key(settings.api_key_env)
        self._address = Address.of(settings.base_url)
        self._api = openai.OpenAI(
            api_key=self._key,
            base_url=self._address.url,
            default_query=self._address.query,
            default_headers={"api-key": self._key} if self._address.is_azures else None,
            max_retries=settings.retries,
            timeout=settings.timeout,
        )
        self._takes_system_turn = True
        self.findings: set[str] = set()  # about the server, for the user
        self._lock = threading.Lock()
        self._errors_in_a_row = 0
        self._last_error = ""
        self._stop_message: str | None = None

    def ask(self, question: Question) -> Verdict:
        if self._stop_message:
            raise SRSError(self._stop_message)
        try:
            verdict = self._in_turns_that_it_takes(question)
        except (openai.APIError, ValueError) as error:
            cause, detail, advice = _cause_of(error), self._scrubbed(_detail_of(error)), self._advice_on(error)
        else:
            with self._lock:
                self._known_to_work, self._errors_in_a_row = True, 0
            return verdict
        # Raised out here, so that the library's error, which can quote the key, is not chained to ours.
        self._note_error(cause, f"{detail:.300}", advice)
        return Verdict(failure=cause)

    def require_a_reply(self) -> None:
        """Stop if there were only errors, however few."""
        if self._errors_in_a_row and not self._known_to_work:
            raise SRSError(f"the judge {self.settings.model} answered no request: {self._last_error}")

    def close(self) -> None:
        self._api.close()

    def _in_turns_that_it_takes(self, question: Question) -> Verdict:
        if self._takes_system_turn:
            try:
                return self._until_whole(question, question.messages)
            except openai.APIStatusError as error:
                if error.status_code not in (400, 422, 500) or not _NO_SYSTEM_TURN.search(_detail_of(error)):
                    raise
        verdict = self._until_whole(question, question.as_one_turn)
        self._takes_system_turn = False
        self.findings.add("takes no system turn, so the rubric goes into the user's turn")
        return verdict

    def _until_whole(self, question: Question, messages: list[dict[str, str]]) -> Verdict:
        """The openai client repeats a request by its status alone."""
        wait = FIRST_WAIT
        for _ in range(self.settings.retries):
            try:
                return self._request(question, messages)
            except BrokenOffError:
                if self._stop_message:
                    raise
            time.sleep(wait)
            wait = min(2 * wait, LONGEST_WAIT)
        return self._request(question, messages)

    def _request(self, question: Question, messages: list[dict[str, str]]) -> Verdict:
        limit, field = self.settings.max_tokens, self.settings.max_tokens_field
        request: dict[str, Any] = {
            "model": self.settings.model,
            "messages": messages,
            field: limit,
            "temperature": self.settings.temperature,
        }
        completion = self._api.chat.completions.create(**{k: v for k, v in request.items() if v is not None})
        verdict = read_completion(question, completion)
        if limit is not None and verdict.completion_tokens > limit:
            self.findings.add(f"wrote more than {limit} tokens, so it ignores {field}: change judge.max_tokens_field")
        return replace(
            verdict,
            reply=self._scrubbed(verdict.reply or ""),
            max_tokens=limit,
            model=verdict.model and self._scrubbed(verdict.model),
            server=self._address.digest,
        )

    def _note_error(self, cause: str, detail: str, advice: str | None) -> None:
        with self._lock:
            self._last_error = detail
            if cause not in _ERRORS_OF_ONE_PAIR.values() and not (cause == "rejected" and self._known_to_work):
                self._errors_in_a_row += 1
            if advice:
                self._stop_message = f"the judge {self.settings.model} cannot be used; {advice}: {detail}"
            elif self._errors_in_a_row >= MAX_ERRORS_IN_A_ROW:
                self._stop_message = (
                    f"the judge {self.settings.model} failed {MAX_ERRORS_IN_A_ROW} requests in a row, "
                    f"and the verdicts so far are kept: {detail}"
                )
            if self._stop_message:
                raise SRSError(self._stop_message)

    def _advice_on(self, error: Exception) -> str | None:
        """What to change, if every other request would meet the same error."""
        if not isinstance(error, openai.APIStatusError):
            return None
        if error.status_code in (401, 403):
            return f"check the key in {self.settings.api_key_env}"
        if error.status_code == 404 or error.code == "model_not_found":
            return "check judge.model and judge.base_url"
        if error.status_code == 402 or error.code == "insufficient_quota":
            return "the account is out of credit"
        if _UNKNOWN_LIMIT_FIELD.match(_detail_of(error)):
            return "set judge.max_tokens_field to max_tokens"
        if str(error.param) in _SETTING_OF_PARAMETER:
            return f"check judge.{_SETTING_OF_PARAMETER[str(error.param)]}"
        return None

    def _scrubbed(self, text: str) -> str:
        key = re.escape(self._key)
        # A stand-in key such as "x" must not eat letters out of words.
        return re.sub(key if len(self._key) >= 8 else rf"(?<!\w){key}(?!\w)", "[key]", text)


def _cause_of(error: Exception) -> str:
    if isinstance(error, openai.APITimeoutError):
        return "timeout"
    if isinstance(error, openai.APIConnectionError):
        return "connection"
    if isinstance(error, openai.RateLimitError):
        return "rate_limit"
    if isinstance(error, openai.APIStatusError) and error.status_code < 500:
        return _ERRORS_OF_ONE_PAIR.get(str(error.code), "rejected")
    return "server_error"


def _detail_of(error: Exception) -> str:
    if isinstance(error, openai.APIStatusError):
        message = error.body.get("message", error.body) if isinstance(error.body, dict) else error.body
        return " ".join(f"HTTP {error.status_code}, {message}".split())
    return first_line(error)
