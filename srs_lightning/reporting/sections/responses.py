"""A sample of prompts, each with every method's response."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest, read_json_lines
from srs_lightning.results.names import BASE, order_methods
from srs_lightning.results.text import keep_end, keep_start, printable

MAX_CHARACTERS = 1200


@dataclass(frozen=True)
class Response:
    method: str
    text: str
    reward: float | None
    diversity: float | None
    same_as_base: bool


@dataclass(frozen=True)
class Example:
    id: str
    prompt: str
    responses: list[Response]


def generated_methods(run: Path) -> list[str]:
    return order_methods(sorted(path.stem for path in (run / "generations").glob("*.jsonl")))


def sample_responses(run: Path, methods: Sequence[str], count: int) -> list[Example]:
    """Prompts are taken in the order of a hash of their id, so neither a score nor the files' order picks them."""
    available = generated_methods(run)
    for method in methods:
        if method not in available:
            raise SRSError(f"{run} has no generations of {method!r}. It has: {', '.join(available) or 'none'}")
    lines = {method: _read_by_id(run / "generations" / f"{method}.jsonl") for method in methods}
    ids = {prompt_id for by_id in lines.values() for prompt_id in by_id}

    def place(prompt_id: str) -> tuple[int, str]:
        return sum(prompt_id not in by_id for by_id in lines.values()), digest(prompt_id)

    return [
        _example(prompt_id, {method: by_id[prompt_id] for method, by_id in lines.items() if prompt_id in by_id})
        for prompt_id in sorted(ids, key=place)[:count]
    ]


def _read_by_id(path: Path) -> dict[str, dict[str, Any]]:
    lines = read_json_lines(path)
    if not all(isinstance(line, dict) and {"id", "prompt", "response"} <= line.keys() for line in lines):
        raise SRSError(f"{path} is damaged: every line needs an id, a prompt and a response")
    return {str(line["id"]): line for line in lines}


def _example(prompt_id: str, lines: dict[str, dict[str, Any]]) -> Example:
    responses = [
        Response(
            method,
            keep_start(printable(line["response"]).strip(), MAX_CHARACTERS),
            reward=_score(line, "reward"),
            diversity=_score(line, "diversity"),
            same_as_base=method != BASE and BASE in lines and line["response"] == lines[BASE]["response"],
        )
        for method, line in lines.items()
    ]
    prompt = printable(next(iter(lines.values()))["prompt"]).strip()
    return Example(prompt_id, keep_end(prompt, MAX_CHARACTERS), responses)


def _score(line: dict[str, Any], metric: str) -> float | None:
    value = line.get(metric)
    return value if isinstance(value, int | float) else None
