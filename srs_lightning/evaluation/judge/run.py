"""Judging a finished run from its files, and the Callback that does so at the end of a test."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path

from lightning import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.comparison import judge_pairs
from srs_lightning.evaluation.judge.question import read_rubric
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings, split_pair
from srs_lightning.files import digest
from srs_lightning.results.run_folder import read_file, read_generations, write_verdicts
from srs_lightning.results.schema import Comparison, Results, Verdicts

_SETTINGS_THAT_MATTER = ("model", "prompts", "seed", "both_orders", "max_tokens", "temperature", "pairs")


class JudgeCallback(Callback):
    """Judges the generations in `out` and logs each win-tie rate. It must follow the Callback that writes them.

    Args:
        settings: The judge. Without a model the Callback does nothing.
        out: The run's folder.
    """

    def __init__(self, settings: JudgeSettings, out: Path) -> None:
        self.settings, self.out = settings, Path(out)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Every rank checks, so that none goes on to decode while another stops.
        if stage == "test" and self.settings.model is not None:
            self.settings.check()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.settings.model is None:
            return
        for pair in Ranks.of(trainer).on_rank_zero(lambda: judge_run(self.out, self.settings)).comparisons:
            if (rate := pair.win_tie) and rate.bounds:
                name, (low, high) = f"judge/{pair.method}_vs_{pair.opponent}/win_tie", rate.bounds
                pl_module.log_dict({name: rate.mean, f"{name}_low": low, f"{name}_high": high})


def judge_run(run: Path, settings: JudgeSettings) -> Verdicts:
    """Judge the generations in the folder `run`, and write the result to its judge.json."""
    results = read_file(run, Results)
    stored = {*results.methods, *(path.stem for path in run.glob("baselines/*.jsonl"))}
    bases = {method: base for method, base in results.base_of.items() if base in stored}
    pairs = pairs_to_judge(results.methods, settings.pairs, bases)
    rows = {name: read_generations(run, name).values() for name in dict.fromkeys(chain(*pairs))}
    tallies = judge_pairs(settings, [(rows[method], rows[opponent]) for method, opponent in pairs], run)
    comparisons = [
        Comparison(method=method, opponent=opponent, **dict(tally))
        for (method, opponent), tally in zip(pairs, tallies, strict=True)
    ]
    recorded = {name: getattr(settings, name) for name in _SETTINGS_THAT_MATTER}
    recorded["rubric"] = digest(read_rubric(settings.rubric))
    recorded["address"] = digest(Address.of(settings.base_url).identity())
    verdicts = Verdicts(model=settings.model, settings=recorded, comparisons=comparisons)
    write_verdicts(run, verdicts)
    return verdicts


def pairs_to_judge(
    methods: Collection[str], pairs: Sequence[str] | None = None, bases: Mapping[str, str] | None = None
) -> list[tuple[str, str]]:
    """The (method, opponent) pairs that `pairs` names, or else the default ones, among a run's `methods`.

    `bases` gives the base that decodes as each method does, which the method meets too.
    """
    bases = bases or {}
    chosen = _default_pairs(methods, bases) if pairs is None else list(dict.fromkeys(map(split_pair, pairs)))
    for name in chain(*chosen):
        if name not in methods and name not in bases.values():
            raise SRSError(f"judge.pairs names {name}, but the run's methods are {', '.join(methods)}")
    if not chosen:
        raise SRSError(f"there is no default pair to judge among {', '.join(methods)}: add a method or set judge.pairs")
    return chosen


def _default_pairs(methods: Collection[str], bases: Mapping[str, str]) -> list[tuple[str, str]]:
    against_base = [(method, "base") for method in methods if method != "base" and "base" in methods]
    against_other_shapers = [
        (method, other)
        for method in methods
        for other in methods
        if method.startswith("srs-") and other != method and f"-{other}".endswith(method.removeprefix("srs"))
    ]
    against_own_base = [(method, base) for method, base in bases.items() if base not in methods]
    return against_base + against_other_shapers + against_own_base
