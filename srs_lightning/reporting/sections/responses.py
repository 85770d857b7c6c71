"""A sample of prompts, each with every method's response."""

from collections.abc import Sequence
from pathlib import Path

from srs_lightning.files import digest
from srs_lightning.results.changes import Row
from srs_lightning.results.run_folder import read_generations


def sample_responses(run: Path, methods: Sequence[str], count: int) -> list[dict[str, Row]]:
    """For `count` prompts, each method's row.

    Prompts are taken in the order of a hash of their id, so neither a score nor the files' order picks them.
    """
    rows = {method: read_generations(run, method) for method in methods}
    ids = set.intersection(*map(set, rows.values())) if rows else set()
    return [{method: rows[method][id] for method in methods} for id in sorted(ids, key=digest)[:count]]
