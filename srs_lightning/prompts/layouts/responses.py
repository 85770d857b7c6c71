"""A row's sampled responses: the TRL, Alpaca and vLLM layouts."""

import re
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.layouts.cells import cell, reply_text
from srs_lightning.prompts.replies import Response
from srs_lightning.prompts.rows import Row
from srs_lightning.prompts.turns import as_message, as_text

_RESPONSE_COLUMNS = ("outputs", "responses", "completions", "response", "completion")


def responses(row: Row) -> list[Response]:
    found = [name for name in _RESPONSE_COLUMNS if name in row] or (["output"] if "output" in row else [])
    if len(found) != 1:
        raise SRSError(f"need exactly one of the columns {', '.join(_RESPONSE_COLUMNS)}, but found {row.names}")
    value = cell(row, found[0])
    if isinstance(value, str):
        return [_response(value, row)]
    items = value if isinstance(value, list) else [value]
    return [_listed_response(item) for item in items]


def _listed_response(item: Any) -> Response:
    if isinstance(item, list):
        return Response(reply_text([as_message(message) for message in item]))
    if not isinstance(item, dict):
        return Response(as_text(item, "a response"))
    fields = Row(item)
    return Response(reply_text([as_message(item)])) if "role" in fields else _response(fields["text"], fields)


def _response(text: Any, fields: Row) -> Response:
    token_ids = cell(fields, "token_ids") if "token_ids" in fields else None
    if token_ids == "":
        token_ids = None
    if token_ids is not None and not (
        isinstance(token_ids, list) and all(type(token) is int and token >= 0 for token in token_ids)
    ):
        raise SRSError(f"'token_ids' must be a list of whole numbers from 0, but is {token_ids!r:.80}")
    reason = as_text(fields.get("finish_reason") or "", "'finish_reason'").strip().lower()
    if not re.fullmatch(r"[a-z_]*", reason):
        raise SRSError(f"'finish_reason' must be a word such as 'stop' or 'length', but is {reason!r:.80}")
    return Response(as_text(text, "a response"), token_ids, reason != "length" if reason else None)
