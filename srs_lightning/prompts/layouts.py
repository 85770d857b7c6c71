"""What the columns of a row mean: the HH, SHP, HarmfulQA, TRL, OpenAI and vLLM layouts."""

import re
from collections.abc import Callable
from dataclasses import replace
from os.path import commonprefix
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.cells import as_message, as_text, cell, text_or_turns
from srs_lightning.prompts.prompt import Message, Prompt, as_prompt, parse_transcript
from srs_lightning.prompts.replies import Response
from srs_lightning.prompts.rows import Columns, Row, column_key

# Best first. Two names of one rank leave no way to choose. "chosen" stands for a prompt that two replies open with.
_PROMPT_COLUMNS = (("prompt",), ("messages",), ("history", "question", "prompts"), ("chosen",), ("text",))
_PARTS_OF_PROMPTS = ("instruction", "input", "query")
_RESPONSE_COLUMNS = ("outputs", "responses", "completions", "response", "completion")
_OTHER_COLUMNS = ("id", "chosen", "rejected", "human_ref_a", "human_ref_b", "labels", "token_ids", "finish_reason")
_LAST_REPLY = re.compile(r".*\n\nAssistant:|.*\nAssistant:", re.DOTALL)
_WHOLE_WORDS = re.compile(r".*\s", re.DOTALL)
_TEMPLATE_MARKERS = re.compile(r"<\|im_start\|>assistant|<\|start_header_id\|>assistant|<start_of_turn>model|\[/INST\]")


def columns_to_read(column: str | None) -> Columns:
    prompt = [name for rank in _PROMPT_COLUMNS for name in rank] if column is None else [column_key(column)]
    return Columns(frozenset(prompt), frozenset(_OTHER_COLUMNS + _RESPONSE_COLUMNS))


def prompt_column(row: Row, column: str | None) -> str:
    """The key of the column that holds the prompt."""
    if column is not None:
        return column_key(column)
    for rank in _PROMPT_COLUMNS:
        found = [name for name in rank if name in row]
        if len(found) > 1:
            raise SRSError(f"both {found[0]!r} and {found[1]!r} could be the prompt. Set `column`")
        if found and (found[0] not in ("chosen", "text") or _is_likely_whole(row, found[0])):
            return found[0]
    raise SRSError(f"found no prompt column among {row.names}. Set `column`")


def own_id(row: Row) -> str | None:
    value = row.get("id")
    if isinstance(value, float) and value.is_integer():  # pandas makes floats of whole numbers
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    return as_text(str(value), "'id'").strip() or None


def row_prompt(row: Row, key: str) -> Prompt | None:
    """The row's prompt, without any reply that ends it. None if it is empty."""
    return _split_off_reply(_prompt_value(row, key), row.is_plain_text)[0]


def row_pair(row: Row, key: str) -> tuple[Prompt | None, str, str]:
    """The prompt, the preferred reply and the other reply."""
    if _has_implicit_prompt(row, key):
        value, *replies = _split_shared_opening(row)
    else:
        value, replies = text_or_turns(row, key), [text_or_turns(row, name) for name in _reply_columns(row)]
    prompt, begun = _split_off_reply(value, row.is_plain_text)
    chosen, rejected = (_reply_text(reply).strip() for reply in replies)
    # A few HH rows end with two assistant turns in a row. The first is the start of both replies.
    return prompt, chosen and f"{begun}\n\n{chosen}".strip(), rejected and f"{begun}\n\n{rejected}".strip()


def row_responses(
    row: Row, key: str, *, is_named: bool, read_back: Callable[[str], list[Message] | None]
) -> tuple[Prompt | None, list[Response]]:
    """The prompt and its responses. `is_named` says that the user chose the prompt's column."""
    if not is_named and row.get("messages"):
        key = "messages"  # vLLM's own `prompt` is these messages after the chat template
    value = text_or_turns(row, key)
    if isinstance(value, str):
        value = read_back(value) or value
    if not is_named and isinstance(value, str) and value[:1] in "<[" and _TEMPLATE_MARKERS.search(value):
        raise SRSError(
            "the prompt already has a chat template applied. Save the conversation in a `messages` column, "
            f"or set `column` to {key!r} to take this text as the user's words"
        )
    prompt, begun = _split_off_reply(value, row.is_plain_text)
    if begun:
        raise SRSError("the prompt ends with the assistant's words, so it is unclear what the response answers")
    return prompt, _responses(row)


def _is_likely_whole(row: Row, key: str) -> bool:
    """Whether `chosen` or `text` holds the prompt. Beside a column such as `instruction`, it holds the answer."""
    return not any(name in row for name in _PARTS_OF_PROMPTS) and (key == "text" or "rejected" in row)


def _prompt_value(row: Row, key: str) -> str | list[Message]:
    return _split_shared_opening(row)[0] if _has_implicit_prompt(row, key) else text_or_turns(row, key)


def _split_off_reply(value: str | list[Message], trim: bool) -> tuple[Prompt | None, str]:
    """The prompt, or None if the user says nothing, and the assistant's words after it."""
    transcript = parse_transcript(value) if isinstance(value, str) else None
    if isinstance(value, str):
        turns = transcript or [{"role": "user", "content": value.strip() if trim else value}]
    else:
        turns = list(value)
    reply: list[str] = []
    while turns and turns[-1]["role"] == "assistant":
        reply.insert(0, turns.pop()["content"])
    said = [turn["content"] for turn in turns if turn["role"] == "user"]
    if not said and (turns or reply):
        raise SRSError("the conversation has no turn by the user")
    if not any(words.strip() for words in said):
        return None, ""
    return replace(as_prompt(turns), is_transcript=transcript is not None), "\n\n".join(reply).strip()


def _has_implicit_prompt(row: Row, key: str) -> bool:
    """Whether `chosen` and `rejected` hold whole conversations, which some data sets sum up in `prompt` too."""
    if "chosen" not in row or "rejected" not in row:
        return False
    if key != "prompt":
        return key == "chosen"
    prompt, chosen = cell(row, "prompt"), cell(row, "chosen")
    if isinstance(prompt, str) and isinstance(chosen, str):
        return chosen.lstrip().startswith(prompt.strip()) and parse_transcript(prompt) is not None
    return isinstance(chosen, list) and len(chosen) > 1 and as_message(chosen[0])["role"] != "assistant"


def _split_shared_opening(row: Row) -> tuple[str | list[Message], str | list[Message], str | list[Message]]:
    """What `chosen` and `rejected` both open with, and the rest of each."""
    chosen, rejected = text_or_turns(row, "chosen"), text_or_turns(row, "rejected")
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
    opening = (_LAST_REPLY if parse_transcript(chosen) else _WHOLE_WORDS).match(shared)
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


def _reply_text(reply: str | list[Message]) -> str:
    if isinstance(reply, str):
        return reply
    if len(reply) > 1 or any(turn["role"] != "assistant" for turn in reply):
        roles = [turn["role"] for turn in reply]
        raise SRSError(f"a reply must be one message by the assistant, but its roles are {roles!r:.80}")
    return reply[0]["content"] if reply else ""


def _responses(row: Row) -> list[Response]:
    found = [name for name in _RESPONSE_COLUMNS if name in row]
    if len(found) != 1:
        raise SRSError(f"need exactly one of the columns {', '.join(_RESPONSE_COLUMNS)}, but found {row.names}")
    value = cell(row, found[0])
    if isinstance(value, str):
        return [_response(value, row)]
    items = value if isinstance(value, list) else [value]
    return [_listed_response(item) for item in items]


def _listed_response(item: Any) -> Response:
    if isinstance(item, list):
        return Response(_reply_text([as_message(message) for message in item]))
    if not isinstance(item, dict):
        return Response(as_text(item, "a response"))
    fields = Row(item.items(), "")
    return Response(_reply_text([as_message(item)])) if "role" in fields else _response(fields["text"], fields)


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
