"""Sends the judge its questions, adapts to its server, and stops once further requests would be pointless."""

import re
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.question import BrokenOffError, Question, Verdict, read_completion
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings
from srs_lightning.files import digest
from srs_lightning.models import api_client
from srs_lightning.models.api_client import APIClient, RequestError

MAX_ERRORS_IN_A_ROW = 8
FIRST_WAIT, LONGEST_WAIT = 0.5, 8.0  # seconds, as the openai client has them
_SECONDS_TO_LIST_MODELS = 10.0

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
    # A key that was pasted in the variable's place must not be quoted. No key is all in capitals.
    shown = variable if variable.isupper() else "that judge.api_key_env names"
    if key := api_client.read_key(variable, shown):
        return key
    advice = f"set the environment variable {shown} (to any text, if the server checks none)"
    raise SRSError(f"the judge needs a key: {advice}")


def served_weights(settings: JudgeSettings) -> str | None:
    """A digest of where the server loaded the judge from, if it says so, as vLLM does. The question costs nothing."""
    if Address.of(settings.base_url).is_openais:
        return None
    with (
        closing(_connect(settings, 0, min(settings.timeout, _SECONDS_TO_LIST_MODELS))) as client,
        suppress(RequestError, LookupError, TypeError),  # many servers list no models, or not in this form
    ):
        listed = client.request(lambda api: api.get("/models", cast_to=object))["data"]
        return next((digest(each["root"]) for each in listed if each["id"] == settings.model and each["root"]), None)
    return None


def _connect(settings: JudgeSettings, retries: int, timeout: float) -> APIClient:
    key, address = read_key(settings.api_key_env), Address.of(settings.base_url)
    headers = {"api-key": key} if "api-version" in address.query else {}  # Azure
    return APIClient(address.url, key, retries, timeout, address.query, headers, address.is_ambient)


class JudgeClient:
    """Thread-safe. A failed request gives a Verdict with its cause, or an SRSError if all others would fail too.

    Args:
        settings: The judge and its API.
        known_to_work: Whether this judge has replied before, so that a rejected request is the pair's fault.
    """

    def __init__(self, settings: JudgeSettings, known_to_work: bool) -> None:
        self.settings = settings
        self._known_to_work = known_to_work
        self._api = _connect(settings, settings.retries, settings.timeout)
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
            verdict = self._with_or_without_system_turn(question)
        except RequestError as error:
            failure = error
        else:
            with self._lock:
                self._known_to_work, self._errors_in_a_row = True, 0
            return verdict
        cause = _ERRORS_OF_ONE_PAIR.get(failure.code, "rejected") if failure.kind == "rejected" else failure.kind
        self._note_error(cause, f"{self._api.scrubbed(str(failure)):.300}", self._advice_on(failure))
        return Verdict(failure=cause)

    def require_a_reply(self) -> None:
        """Stop if there were only errors, however few."""
        if self._errors_in_a_row and not self._known_to_work:
            raise SRSError(f"the judge {self.settings.model} answered no request: {self._last_error}")

    def close(self) -> None:
        self._api.close()

    def _with_or_without_system_turn(self, question: Question) -> Verdict:
        if self._takes_system_turn:
            try:
                return self._retrying(question, question.messages)
            except RequestError as error:
                if error.status not in (400, 422, 500) or not _NO_SYSTEM_TURN.search(str(error)):
                    raise
        verdict = self._retrying(question, question.as_one_turn)
        self._takes_system_turn = False
        self.findings.add("takes no system turn, so the rubric goes into the user's turn")
        return verdict

    def _retrying(self, question: Question, messages: list[dict[str, str]]) -> Verdict:
        """Retry a reply that broke off after status 200, which the openai client takes for a success."""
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
        request = {name: value for name, value in request.items() if value is not None}
        verdict = read_completion(question, self._api.request(lambda api: api.chat.completions.create(**request)))
        if limit is not None and verdict.completion_tokens > limit:
            self.findings.add(f"wrote more than {limit} tokens, so it ignores {field}: change judge.max_tokens_field")
        return replace(
            verdict,
            reply=self._api.scrubbed(verdict.reply or ""),
            max_tokens=limit,
            model=verdict.model and self._api.scrubbed(verdict.model),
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

    def _advice_on(self, error: RequestError) -> str | None:
        """What to change, if every other request would meet the same error."""
        if error.status in (401, 403):
            return f"check the key in {self.settings.api_key_env}"
        if error.status == 404 or error.code == "model_not_found":
            return "check judge.model and judge.base_url"
        if error.status == 402 or error.code == "insufficient_quota":
            return "the account is out of credit"
        if error.status and _UNKNOWN_LIMIT_FIELD.match(str(error)):
            return "set judge.max_tokens_field to max_tokens"
        return f"check judge.{_SETTING_OF_PARAMETER[error.param]}" if error.param in _SETTING_OF_PARAMETER else None
