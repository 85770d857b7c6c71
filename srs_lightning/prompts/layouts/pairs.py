"""A row's preferred reply and its other one: the HH, SHP and TRL layouts."""

import re
from os.path import commonprefix

from srs_lightning.errors import SRSError
from srs_lightning.prompts.layouts.cells import cell, reply_text, text_or_turns
from srs_lightning.prompts.prompt import Message, parse_transcript
from srs_lightning.prompts.rows import Row
from srs_lightning.prompts.turns import as_message

_LAST_REPLY = re.compile(r".*\n\nAssistant:|.*\nAssistant:", re.DOTALL)
_WHOLE_WORDS = re.compile(r".*\s", re.DOTALL)


def replies(row: Row, key: str) -> tuple[str, str]:
    """The preferred reply and the other, stripped, where `key` holds the prompt."""
    if has_implicit_prompt(row, key):
        _, chosen, rejected = split_shared_opening(row)
    else:
        chosen, rejected = (text_or_turns(row, name) for name in _reply_columns(row))
    return reply_text(chosen).strip(), reply_text(rejected).strip()


def has_implicit_prompt(row: Row, key: str) -> bool:
    """Whether `chosen` and `rejected` hold whole conversations, which some data sets sum up in `prompt` too."""
    if "chosen" not in row or "rejected" not in row:
        return False
    if key not in ("prompt", "instruction"):
        return key == "chosen"
    prompt, chosen = cell(row, key), cell(row, "chosen")
    if isinstance(prompt, str) and isinstance(chosen, str):
        return chosen.lstrip().startswith(prompt.strip()) and parse_transcript(prompt) is not None
    return isinstance(chosen, list) and len(chosen) > 1 and as_message(chosen[0])["role"] != "assistant"


def split_shared_opening(row: Row) -> tuple[str | list[Message], str | list[Message], str | list[Message]]:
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
