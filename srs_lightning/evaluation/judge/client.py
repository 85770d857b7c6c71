"""Putting questions to the API. The openai client does the backing off."""

import os
import re
import threading
from dataclasses import replace
from typing import Any

import openai

from srs_lightning.errors import SRSError, first_line
from srs_lightning.evaluation.judge.question import HIGHEST_SCORE, LOWEST_SCORE, Question
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.judge.verdict import Verdict

MAX_ERRORS_IN_A_ROW = 8

_ERRORS_OF_ONE_PAIR = {"content_filter": "refused", "invalid_prompt": "refused", "context_length_exceeded": "too_long"}
_SETTING_OF_PARAMETER = {"model": "model", "temperature": "temperature", "max_completion_tokens": "max_tokens"}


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
        self._api = openai.OpenAI(
            api_key=self._key, base_url=settings.base_url, max_retries=settings.retries, timeout=settings.timeout
        )
        self._lock = threading.Lock()
        self._errors_in_a_row = 0
        self._last_error = ""
        self._stop_message: str | None = None

    def ask(self, question: Question) -> Verdict:
        if self._stop_message:
            raise SRSError(self._stop_message)
        try:
            verdict = self._request(question)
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

    def _request(self, question: Question) -> Verdict:
        request: dict[str, Any] = {
            "model": self.settings.model,
            "messages": question.messages,
            "max_completion_tokens": self.settings.max_tokens,  # reasoning models reject max_tokens
            "temperature": self.settings.temperature,
        }
        completion = self._api.chat.completions.create(**{k: v for k, v in request.items() if v is not None})
        try:
            choice = completion.choices[0]
            reply = choice.message.refusal or choice.message.content or ""
            refused = bool(choice.message.refusal) or choice.finish_reason == "content_filter"
            verdict = _read(question, reply, refused, cut_off=choice.finish_reason == "length")
            return replace(
                verdict,
                reply=self._scrubbed(reply),
                prompt_tokens=int(getattr(completion.usage, "prompt_tokens", None) or 0),
                completion_tokens=int(getattr(completion.usage, "completion_tokens", None) or 0),
                max_tokens=self.settings.max_tokens,
            )
        except (AttributeError, LookupError, TypeError) as error:  # the client does not validate what it receives
            raise ValueError("the reply is not a chat completion") from error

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
        if str(error.param) in _SETTING_OF_PARAMETER:
            return f"check judge.{_SETTING_OF_PARAMETER[str(error.param)]}"
        return None

    def _scrubbed(self, text: str) -> str:
        key = re.escape(self._key)
        # A stand-in key such as "x" must not eat letters out of words.
        return re.sub(key if len(self._key) >= 8 else rf"(?<!\w){key}(?!\w)", "[key]", text)


def _read(question: Question, reply: str, refused: bool, cut_off: bool) -> Verdict:
    if refused:
        return Verdict(failure="refused")
    if cut_off:  # even with a verdict line: its "1" may be the start of "10"
        return Verdict(failure="cut_off")
    if not reply.strip():
        return Verdict(failure="empty")
    scores = question.scores_in(reply)
    if scores is None:
        return Verdict(failure="unparsable")
    if not all(LOWEST_SCORE <= score <= HIGHEST_SCORE for score in scores):
        return Verdict(failure="out_of_range")
    return Verdict(margin=round(scores[0] - scores[1], 6))  # rounded so that equal decimal margins cancel exactly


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
