"""Judging one method's responses against another's, and counting wins, ties and losses."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.cache import VerdictCache
from srs_lightning.evaluation.judge.client import JudgeClient, served_weights
from srs_lightning.evaluation.judge.question import Question, Verdict, read_rubric
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.metrics import WinTie
from srs_lightning.files import seed_from
from srs_lightning.progress import progress_bar
from srs_lightning.results.intervals import proportion_interval
from srs_lightning.results.run_folder import Row, rows_by_id
from srs_lightning.results.schema import Tally

# The questions about one prompt. The key is 1 where the method's response is shown first, and −1 where it is second.
_Match = dict[int, Question]


def judge_pairs(
    settings: JudgeSettings, pairs: Sequence[tuple[Iterable[Row], Iterable[Row]]], run: Path
) -> list[Tally]:
    """Judge each pair of a method's rows and its opponent's. A row has an `id`, a `prompt` and a `response`.

    The verdicts are kept in the folder `run`, unless the settings name a cache.
    """
    settings.check()
    rubric = read_rubric(settings.rubric)
    matches = [[_match(settings, rubric, *rows) for rows in _rows_to_judge(settings, *pair)] for pair in pairs]
    questions = list(dict.fromkeys(question for pair in matches for match in pair for question in match.values()))
    cache = VerdictCache(settings.cache or run / "verdicts", settings, served_weights(settings))
    verdicts = _verdicts(settings, questions, cache)
    # The new replies may have shown that the judge's name now stands for another model than the stored ones had.
    verdicts |= _verdicts(settings, [question for question in questions if cache.is_void(verdicts[question])], cache)
    return [_tally(pair, verdicts) for pair in matches]


def _rows_to_judge(settings: JudgeSettings, rows: Iterable[Row], opponent: Iterable[Row]) -> list[tuple[Row, Row]]:
    ours, theirs = rows_by_id(rows), rows_by_id(opponent)
    # Ranking by a hash makes the choice independent of row order, and a larger subset holds a smaller one.
    shared = sorted(ours.keys() & theirs.keys(), key=lambda id: seed_from(settings.seed, "subset", id))
    if not shared:
        raise SRSError("the two methods have no prompt id in common, so there is nothing to judge")
    for id in shared:
        if ours[id]["prompt"] != theirs[id]["prompt"]:
            raise SRSError(f"the two methods have different prompts under the id {id}")
    return [(ours[id], theirs[id]) for id in shared[: settings.prompts]]


def _match(settings: JudgeSettings, rubric: str, ours: Row, theirs: Row) -> _Match:
    """Identical responses tie without a question."""
    if ours["response"] == theirs["response"]:
        return {}
    orders = {
        1: Question(rubric, ours["prompt"], ours["response"], theirs["response"]),
        -1: Question(rubric, ours["prompt"], theirs["response"], ours["response"]),
    }
    side = 1 if seed_from(settings.seed, "order", str(ours["id"])) % 2 else -1
    return orders if settings.both_orders else {side: orders[side]}


def _verdicts(settings: JudgeSettings, questions: Sequence[Question], cache: VerdictCache) -> dict[Question, Verdict]:
    verdicts = {question: verdict for question in questions if (verdict := cache.get(question))}
    if not (unasked := [question for question in questions if question not in verdicts]):
        return verdicts
    with (
        closing(JudgeClient(settings, has_replied=bool(verdicts or cache.replying_models))) as client,
        progress_bar("Judging", len(questions), "verdict", len(verdicts)) as bar,
    ):
        threads = ThreadPoolExecutor(settings.concurrency)
        try:
            futures = {threads.submit(cache.get_or_ask, question, client.ask): question for question in unasked}
            for future in as_completed(futures):
                verdicts[futures[future]] = future.result()
                bar.update()
        finally:
            threads.shutdown(cancel_futures=True)  # requests in flight are paid for, so they reach the cache
        client.require_a_reply()
    return verdicts


def _tally(matches: Sequence[_Match], all_verdicts: Mapping[Question, Verdict]) -> Tally:
    verdicts = {question: all_verdicts[question] for match in matches for question in match.values()}
    margins: list[float] = []
    causes: Counter[str] = Counter()
    for match in matches:
        if failures := [failure for question in match.values() if (failure := verdicts[question].failure)]:
            causes[failures[0]] += 1
        else:
            margins.append(sum(side * (verdicts[question].margin or 0) for side, question in match.items()))
    rate = WinTie(sync_on_compute=False)  # one rank has all the verdicts
    rate.update(margins)
    identical = sum(not match for match in matches)
    # If the judge failed on every pair that differs, the identical ones alone would read as a perfect rate.
    has_rate = len(margins) > identical or not causes
    favours_first = [verdict.margin > 0 for verdict in verdicts.values() if verdict.margin]
    return Tally(
        n=len(margins),
        **rate.outcomes(),
        identical=identical,
        failures=causes.total(),
        failure_causes=dict(sorted(causes.items())),
        win_tie=rate.interval() if has_rate else None,
        position_bias=proportion_interval(sum(favours_first), len(favours_first)) if favours_first else None,
        tokens={
            "prompt": sum(verdict.prompt_tokens for verdict in verdicts.values()),
            "completion": sum(verdict.completion_tokens for verdict in verdicts.values()),
        },
    )
