"""Replies that come with a prompt: preference pairs and sampled responses."""

import re
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.messages import Message, as_message, as_text, parse_transcript, text_or_messages
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.rows import Row

_THROUGH_LAST_SPEAKER = re.compile(r".*\n\nAssistant:|.*\nAssistant:", re.DOTALL)
_THROUGH_LAST_SPACE = re.compile(r".*\s", re.DOTALL)
_RESPONSE_COLUMNS = ("outputs", "responses", "completions", "response", "completion")


@dataclass(frozen=True)
class Pair:
    """Two replies to one prompt, of which `chosen` was preferred."""

    prompt: Prompt
    chosen: str
    rejected: str


@dataclass(frozen=True)
class Response:
    """A response as its sampler wrote it.

    Attributes:
        text: The response, with any space around it.
        token_ids: Its tokens, if the file has them.
        finished: False if the length limit cut it off, and None if the file does not say.
    """

    text: str
    token_ids: list[int] | None = None
    finished: bool | None = None


def pair_in(row: Row, key: str) -> tuple[str, str]:
    """The preferred reply and the other one, both stripped. `key` is the column that holds the prompt."""
    if has_implicit_prompt(row, key):
        _, chosen, rejected = split_shared_opening(row)
    else:
        chosen, rejected = (text_or_messages(row, name) for name in _reply_columns(row))
    return _reply_text(chosen).strip(), _reply_text(rejected).strip()


def has_implicit_prompt(row: Row, key: str) -> bool:
    """Whether `chosen` and `rejected` hold whole conversations, which then take precedence over `prompt`."""
    if "chosen" not in row or "rejected" not in row:
        return False
    if key not in ("prompt", "instruction"):
        return key == "chosen"
    prompt, chosen = row[key], row["chosen"]
    if isinstance(prompt, str) and isinstance(chosen, str):
        return chosen.lstrip().startswith(prompt.strip()) and parse_transcript(prompt) is not None
    return isinstance(chosen, list) and len(chosen) > 1 and as_message(chosen[0])["role"] != "assistant"


def split_shared_opening(row: Row) -> tuple[str | list[Message], str | list[Message], str | list[Message]]:
    """What `chosen` and `rejected` both open with, and the rest of each."""
    chosen, rejected = text_or_messages(row, "chosen"), text_or_messages(row, "rejected")
    if not chosen or not rejected:  # the pair is lost, but a whole conversation still shows its prompt
        whole = chosen or rejected
        return whole if isinstance(whole, list) or parse_transcript(whole) else "", "", ""
    if isinstance(chosen, list) and isinstance(rejected, list):
        if chosen[:-1] != rejected[:-1] or len(chosen) == 1:
            raise SRSError("'chosen' and 'rejected' must share a prompt and differ only in their last message")
        return chosen[:-1], chosen[-1:], rejected[-1:]
    if isinstance(chosen, list) or isinstance(rejected, list):
        raise SRSError("one of 'chosen' and 'rejected' is text, and the other a list of messages")
    # A reply may itself hold "Assistant:", so the cut is at the last such mark that the two share.
    shared = commonprefix([chosen, rejected])  # noqa: RUF071 (text, not paths)
    opening = (_THROUGH_LAST_SPEAKER if parse_transcript(chosen) else _THROUGH_LAST_SPACE).match(shared)
    if opening is None:
        raise SRSError("'chosen' and 'rejected' do not open with the same prompt. If a column holds it, set `column`")
    return opening[0].rstrip(), chosen[opening.end() :], rejected[opening.end() :]


def _reply_columns(row: Row) -> tuple[str, str]:
    """The preferred reply's column, then the other's."""
    if "chosen" in row and "rejected" in row:
        return "chosen", "rejected"
    if "human_ref_a" not in row or "human_ref_b" not in row:
        raise SRSError(f"pairs need 'chosen' and 'rejected', or 'human_ref_A' and 'human_ref_B', but found {row.names}")
    label = str(row["labels"]).strip().lower()
    if label in ("1", "1.0", "true"):
        return "human_ref_a", "human_ref_b"
    if label in ("0", "0.0", "false"):
        return "human_ref_b", "human_ref_a"
    raise SRSError(f"'labels' must be 1 (A is preferred) or 0 (B is), but is {row['labels']!r:.80}")


def responses_in(row: Row) -> list[Response]:
    keys = [key for key in _RESPONSE_COLUMNS if key in row] or (["output"] if "output" in row else [])
    if len(keys) != 1:
        raise SRSError(f"need exactly one of the columns {', '.join(_RESPONSE_COLUMNS)}, but found {row.names}")
    value = row[keys[0]]
    if isinstance(value, str):
        return [_response(value, row)]
    return [_listed_response(item) for item in (value if isinstance(value, list) else [value])]


def _listed_response(item: Any) -> Response:
    """An item of a list of responses is a text, a message, a list of one message, or one of vLLM's outputs."""
    if isinstance(item, dict) and "role" not in (fields := Row(item)):
        return _response(fields["text"], fields)
    if isinstance(item, dict | list):
        messages = item if isinstance(item, list) else [item]
        return Response(_reply_text([as_message(message) for message in messages]))
    return Response(as_text(item, "a response"))


def _response(text: Any, fields: Row) -> Response:
    token_ids = fields.get("token_ids")
    if token_ids in (None, ""):
        token_ids = None
    elif not isinstance(token_ids, list) or not all(type(token) is int and token >= 0 for token in token_ids):
        raise SRSError(f"'token_ids' must be a list of whole numbers from 0, but is {token_ids!r:.80}")
    reason = as_text(fields.get("finish_reason") or "", "'finish_reason'").strip().lower()
    if not re.fullmatch(r"[a-z_]*", reason):
        raise SRSError(f"'finish_reason' must be a word such as 'stop' or 'length', but is {reason!r:.80}")
    return Response(as_text(text, "a response"), token_ids, reason != "length" if reason else None)


def _reply_text(reply: str | list[Message]) -> str:
    if isinstance(reply, str):
        return reply
    if len(reply) > 1 or any(turn["role"] != "assistant" for turn in reply):
        roles = [turn["role"] for turn in reply]
        raise SRSError(f"a reply must be one message by the assistant, but its roles are {roles!r:.80}")
    return reply[0]["content"] if reply else ""
