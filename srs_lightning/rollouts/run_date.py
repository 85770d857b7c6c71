"""Keeping one date for a run, so that a chat template that prints today's gives the same prompts tomorrow."""

import json
from collections.abc import Iterable
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.files import write_json
from srs_lightning.models.chat import Chat
from srs_lightning.models.dates import checked_date, today


def keep_date(folder: Path, chats: Iterable[Chat]) -> str | None:
    """Give the chats that need a date the one that the run in `folder` began with. None if there are no such chats."""
    templates = [chat.template for chat in chats if chat.template is not None]
    if not (dated := [template for template in templates if template.prints_date and template.given_date is None]):
        return None
    record = folder / "date.json"
    if not record.exists():
        write_json(record, {"format_version": 1, "date": today()})
    try:
        date = checked_date(json.loads(record.read_bytes())["date"])
    except (ValueError, KeyError, TypeError) as error:
        raise SRSError(f'{record} is damaged: it should hold the run\'s day, as {{"date": "2025-12-31"}}') from error
    for template in dated:
        template.run_date = date
    return date
