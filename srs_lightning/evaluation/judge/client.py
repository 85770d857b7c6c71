"""Sends the judge its questions, and stops once further requests would be pointless."""

import logging
import re
import threading
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.question import Question, Verdict, read_completion
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings
from srs_lightning.files import digest
from srs_lightning.models.api_client import APIClient, RequestError

log = logging.getLogger(__name__)

_MAX_ERRORS_IN_A_ROW = 8
_SECONDS_TO_LIST_MODELS = 10.0

# These error codes are about one pair of responses, and say nothing against the judge.
_PAIR_ERRORS = {"content_filter": "refused", "invalid_prompt": "refused", "context_length_exceeded": "too_long"}
# What chat templates and APIs say when they take no system turn. No error code stands for it.
_NO_SYSTEM_TURN = re.compile(
    r"\broles?\b|(system|developer)\W{0,3}(message|prompt|turn|instruction)|support.{0,30}\bsystem|chat.template", re.I
)


def served_weights(settings: JudgeSettings) -> str | None:
    """A digest of where the server loaded the judge from, if it says so, as vLLM does. The request is free."""
    if Address.of(settings.base_url).is_openai:
        return None
    with (
        closing(_connect(settings, 0, min(settings.timeout, _SECONDS_TO_LIST_MODELS))) as client,
        suppress(RequestError, LookupError, TypeError),  # many servers list no models, or not in this form
    ):
        for model in client.request(lambda api: api.get("/models", cast_to=object))["data"]:
            if model["id"] == settings.model and model["root"]:
                return digest(model["root"])
    return None


def _connect(settings: JudgeSettings, retries: int, timeout: float) -> APIClient:
    key, address = settings.read_key(), Address.of(settings.base_url)
    headers = {"api-key": key} if "api-version" in address.query else {}  # Azure reads the key there
    return APIClient(address.url, key, retries, timeout, address.query, headers, address.is_ambient)


class JudgeClient:
    """A failed request gives a Verdict with its cause, or an SRSError if all others would fail too. It is thread-safe.

    Args:
        settings: The judge and its API.
        has_replied: Whether this judge has replied before, so that a rejected request is the fault of its pair.
    """

    def __init__(self, settings: JudgeSettings, has_replied: bool) -> None:
        self._settings, self._has_replied = settings, has_replied
        self._api = _connect(settings, settings.retries, settings.timeout)
        self._takes_system_turn = True
        self._lock = threading.Lock()
        self._errors: list[str] = []  # those since the last reply
        self._stop_reason = ""

    def ask(self, question: Question) -> Verdict:
        self._stop_if_pointless()
        try:
            verdict = self._request_with_or_without_system_turn(question)
        except RequestError as error:
            cause = self._note_failure(error)
        else:
            with self._lock:
                self._has_replied, self._errors = True, []
            return verdict
        self._stop_if_pointless()
        return Verdict(failure=cause)

    def require_a_reply(self) -> None:
        """Stop if there were only errors, however few."""
        if self._errors and not self._has_replied:
            raise SRSError(f"the judge {self._settings.model} answered no request: {self._errors[-1]}")

    def close(self) -> None:
        self._api.close()

    def _request_with_or_without_system_turn(self, question: Question) -> Verdict:
        if self._takes_system_turn:
            try:
                return self._request(question, question.messages)
            except RequestError as error:
                if error.status not in (400, 422, 500) or not _NO_SYSTEM_TURN.search(str(error)):
                    raise
        verdict = self._request(question, question.as_one_turn)
        with self._lock:
            if self._takes_system_turn:
                log.info("The judge takes no system turn, so the rubric goes into the user's turn")
            self._takes_system_turn = False
        return verdict

    def _request(self, question: Question, messages: list[dict[str, str]]) -> Verdict:
        settings = self._settings
        optional = {settings.max_tokens_field: settings.max_tokens, "temperature": settings.temperature}
        body: dict[str, Any] = {"model": settings.model, "messages": messages}
        body |= {name: value for name, value in optional.items() if value is not None}
        verdict = read_completion(question, self._api.request(lambda api: api.chat.completions.create(**body)))
        reply, model = self._api.scrubbed(verdict.reply or ""), verdict.model and self._api.scrubbed(verdict.model)
        return replace(verdict, reply=reply, model=model, max_tokens=settings.max_tokens)

    def _note_failure(self, error: RequestError) -> str:
        """Count the error against the judge, unless it is the fault of one pair, and return its cause."""
        cause = _PAIR_ERRORS.get(error.code, "rejected") if error.kind == "rejected" else error.kind
        detail = f"{self._api.scrubbed(str(error)):.300}"
        with self._lock:
            if cause not in _PAIR_ERRORS.values() and not (cause == "rejected" and self._has_replied):
                self._errors.append(detail)
            if advice := self._advice_on(error):
                self._stop_reason = f"cannot be used; {advice}: {detail}"
            elif (count := len(self._errors)) >= _MAX_ERRORS_IN_A_ROW:
                self._stop_reason = f"failed {count} requests in a row, and the verdicts so far are kept: {detail}"
        return cause

    def _stop_if_pointless(self) -> None:
        if self._stop_reason:
            raise SRSError(f"the judge {self._settings.model} {self._stop_reason}")

    def _advice_on(self, error: RequestError) -> str | None:
        """What to change, if every other request would meet the same error."""
        if error.status in (401, 403):
            return f"check the key in {self._settings.api_key_env}"
        if error.status == 404 or error.code == "model_not_found" or error.param == "model":
            return "check judge.model and judge.base_url"
        if error.status == 402 or error.code == "insufficient_quota":
            return "the account is out of credit"
        if error.param == self._settings.max_tokens_field:
            return "check judge.max_tokens and judge.max_tokens_field"
        return "check judge.temperature" if error.param == "temperature" else None
