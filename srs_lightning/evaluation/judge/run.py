"""Judging a finished run from its files."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.comparison import Judge
from srs_lightning.evaluation.judge.question import read_rubric
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings, split_pair
from srs_lightning.files import digest
from srs_lightning.results.run_folder import as_json, read_file, read_generations, write_verdicts
from srs_lightning.results.schema import Results, Verdicts

_SETTINGS_THAT_MATTER = ("model", "prompts", "seed", "both_orders", "max_tokens", "temperature", "pairs")


def judge_run(run: Path, settings: JudgeSettings) -> dict[str, Any]:
    """Judge the generations in the folder `run`, and write the result to its judge.json."""
    run = Path(run)
    judge = Judge(settings)
    judge.check()
    results = read_file(run, Results)
    if not (methods := results.methods):
        raise SRSError(f"{run / Results.filename} names no methods")
    stored = {*methods, *(path.stem for path in run.glob("baselines/*.jsonl"))}
    bases = {method: base for method, base in results.base_of.items() if base in stored}
    pairs = pairs_to_judge(methods, settings.pairs, bases)
    rows = {name: read_generations(run, name).values() for name in dict.fromkeys(chain(*pairs))}
    recorded = {name: getattr(settings, name) for name in _SETTINGS_THAT_MATTER}
    recorded["rubric"] = digest(read_rubric(settings.rubric))
    recorded["address"] = digest(Address.of(settings.base_url).identity())
    cache = settings.cache or run / "verdicts"

    def compare(method: str, opponent: str) -> dict[str, Any]:
        tally = judge.compare(rows[method], rows[opponent], cache, label=f"judging {method} against {opponent}")
        return {"method": method, "opponent": opponent} | tally

    comparisons = [compare(*pair) for pair in pairs]
    if judge.has_counted_another_model:
        comparisons = [compare(*pair) for pair in pairs]
    content = Verdicts.model_validate({"model": settings.model, "settings": recorded, "comparisons": comparisons})
    write_verdicts(run, content)
    return as_json(content)


def pairs_to_judge(
    methods: Collection[str], pairs: Sequence[str] | None = None, bases: Mapping[str, str] | None = None
) -> list[tuple[str, str]]:
    """The (method, opponent) pairs that `pairs` names, or else the default ones, among a run's `methods`.

    `bases` gives the base that decodes as each method does, which it then meets too.
    """
    bases = bases or {}
    usual = _default_pairs(methods) + [(method, base) for method, base in bases.items() if base not in methods]
    chosen = usual if pairs is None else list(dict.fromkeys(map(split_pair, pairs)))
    for name in chain(*chosen):
        if name not in methods and name not in bases.values():
            raise SRSError(f"judge.pairs names {name}, but the run's methods are {', '.join(methods)}")
    if not chosen:
        raise SRSError(f"there is no default pair to judge among {', '.join(methods)}: add a method or set judge.pairs")
    return chosen


def _default_pairs(methods: Collection[str]) -> list[tuple[str, str]]:
    against_base = [(method, "base") for method in methods if method != "base" and "base" in methods]
    against_other_shapers = [
        (method, other)
        for method in methods
        for other in methods
        if method.startswith("srs-") and other != method and f"-{other}".endswith(method.removeprefix("srs"))
    ]
    return against_base + against_other_shapers
