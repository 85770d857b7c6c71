"""Parses the judge's chat completion into a verdict."""

from dataclasses import replace
from typing import Any

from srs_lightning.evaluation.judge.question import HIGHEST_SCORE, LOWEST_SCORE, Question
from srs_lightning.evaluation.judge.verdict import Verdict
from srs_lightning.models.api_client import RequestError

_BROKEN_OFF = ("error", "abort", "aborted", "network_error", "insufficient_system_resource")


class BrokenOffError(RequestError):
    """The server failed after it had answered with status 200."""


def read_completion(question: Question, completion: Any) -> Verdict:
    """Raises RequestError unless it is a whole completion. The openai client does not validate what it receives."""
    try:
        if error := getattr(completion, "error", None) or getattr(completion.choices[0], "error", None):
            raise BrokenOffError("server_error", f"the server broke off its reply: {error}")
        choice = completion.choices[0]
        if choice.finish_reason in _BROKEN_OFF:
            raise BrokenOffError(
                "server_error", f"the server broke off its reply, with the finish_reason {choice.finish_reason}"
            )
        content = choice.message.content
        refusal = choice.message.refusal or "".join(_parts(content, "refusal"))
        reply = refusal or _text(question, content)
        refused = bool(refusal) or choice.finish_reason == "content_filter"
        return replace(
            _read(question, reply, refused, cut_off=choice.finish_reason in ("length", "model_length")),
            reply=reply,
            prompt_tokens=int(getattr(completion.usage, "prompt_tokens", None) or 0),
            completion_tokens=int(getattr(completion.usage, "completion_tokens", None) or 0),
            model=completion.model if isinstance(completion.model, str) and completion.model else None,
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise RequestError("server_error", "the reply is not a chat completion") from error


def _text(question: Question, content: Any) -> str:
    """The text parts alone, since a verdict in the judge's thinking is only a draft."""
    if not isinstance(content, list):
        return content or ""
    parts = _parts(content, "text")
    lines = "\n".join(parts)
    return lines if question.scores_in(lines) else "".join(parts)  # some servers cut a reply within a line


def _parts(content: Any, kind: str) -> list[str]:
    parts = content if isinstance(content, list) else []
    typed = [{"text": part} if isinstance(part, str) else part for part in parts]
    return [part[kind] for part in typed if part.get("type", "text") in (kind, f"output_{kind}")]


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
