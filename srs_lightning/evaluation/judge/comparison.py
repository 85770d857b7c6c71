"""Judging one method's responses against another's."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.cache import VerdictCache
from srs_lightning.evaluation.judge.client import JudgeClient, read_key, served_weights
from srs_lightning.evaluation.judge.question import Question, Verdict, read_rubric
from srs_lightning.evaluation.judge.settings import Address, JudgeSettings
from srs_lightning.evaluation.metrics.means import WinTie
from srs_lightning.files import seed_from
from srs_lightning.progress import progress_bar
from srs_lightning.results.intervals import proportion_interval
from srs_lightning.results.run_folder import Row, rows_by_id

log = logging.getLogger(__name__)

# The questions about one prompt, each under 1 if it shows the method first and under −1 if it shows the opponent first.
_Match = dict[int, Question]


class Judge:
    """Has a language model score pairs of responses, and counts wins, ties and losses."""

    def __init__(self, settings: JudgeSettings) -> None:
        self.settings = settings
        self._has_replied = False
        self._replying: set[str] = set()  # the models that new replies have named
        self._counted: set[str] = set()  # and those whose verdicts were counted, stored ones too
        self._findings: set[str] = set()

    @property
    def has_counted_another_model(self) -> bool:
        """Whether a later reply showed that an earlier comparison's stored verdicts are no longer this judge's."""
        return bool(self._replying and self._counted - self._replying)

    def check(self) -> None:
        """Refuse a missing model, key or rubric, or a bad address, without a request."""
        if self.settings.model is None:
            raise SRSError("there is no judge: set judge.model")
        read_key(self.settings.api_key_env)
        Address.of(self.settings.base_url)
        read_rubric(self.settings.rubric)

    def compare(
        self, rows: Iterable[Row], opponent_rows: Iterable[Row], cache_dir: Path, *, label: str = "judging"
    ) -> dict[str, Any]:
        """Judge `rows` against `opponent_rows`, matched by `id`. Each row also has `prompt` and `response`."""
        self.check()
        rubric = read_rubric(self.settings.rubric)
        matches = [self._match(ours, theirs, rubric) for ours, theirs in self._chosen(rows, opponent_rows)]
        questions = [question for match in matches for question in match.values()]
        cache = VerdictCache(cache_dir, self.settings, self._weights, self._replying)
        verdicts = self._verdicts(questions, cache, label)
        if self._replying:  # the name may now stand for another model than the one whose verdicts were stored
            void = [question for question, each in verdicts.items() if each.model not in (None, *self._replying)]
            verdicts |= self._verdicts(void, cache, label)
        self._counted |= {verdict.model for verdict in verdicts.values() if verdict.model}
        return _tally(matches, verdicts)

    @cached_property
    def _weights(self) -> str | None:
        return served_weights(self.settings)

    def _chosen(self, rows: Iterable[Row], opponent_rows: Iterable[Row]) -> list[tuple[Row, Row]]:
        ours, theirs = rows_by_id(rows), rows_by_id(opponent_rows)
        # Ranking by a hash makes the choice independent of row order, and a larger subset holds a smaller one.
        shared = sorted(ours.keys() & theirs.keys(), key=lambda id: seed_from(self.settings.seed, "subset", id))
        if not shared:
            raise SRSError("the two methods have no prompt id in common, so there is nothing to judge")
        for id in shared:
            if ours[id]["prompt"] != theirs[id]["prompt"]:
                raise SRSError(f"the two methods have different prompts under the id {id}")
        return [(ours[id], theirs[id]) for id in shared[: self.settings.prompts]]

    def _match(self, ours: Row, theirs: Row, rubric: str) -> _Match:
        if ours["response"] == theirs["response"]:
            return {}
        orders = {
            1: Question(rubric, ours["prompt"], ours["response"], theirs["response"]),
            -1: Question(rubric, ours["prompt"], theirs["response"], ours["response"]),
        }
        side = 1 if seed_from(self.settings.seed, "order", str(ours["id"])) % 2 else -1
        return orders if self.settings.both_orders else {side: orders[side]}

    def _verdicts(self, questions: Sequence[Question], cache: VerdictCache, label: str) -> dict[Question, Verdict]:
        verdicts = {question: verdict for question in questions if (verdict := cache.get(question))}
        unasked = [question for question in dict.fromkeys(questions) if question not in verdicts]
        if unasked:
            with (
                closing(JudgeClient(self.settings, known_to_work=self._has_replied or bool(verdicts))) as client,
                progress_bar(label, len(verdicts) + len(unasked), "verdict", len(verdicts)) as progress,
            ):
                pool = ThreadPoolExecutor(self.settings.concurrency)
                try:
                    asked = {pool.submit(cache.get_or_ask, question, client.ask): question for question in unasked}
                    for future in as_completed(asked):
                        verdicts[asked[future]] = future.result()
                        progress.update()
                finally:
                    pool.shutdown(cancel_futures=True)  # requests in flight are paid for, so they reach the cache
                client.require_a_reply()
            for finding in sorted(client.findings - self._findings):  # now that the progress bar is gone
                log.warning("The judge %s %s", self.settings.model, finding)
            self._findings |= client.findings
        self._has_replied |= any(verdict.reply is not None for verdict in verdicts.values())
        return verdicts


def _tally(matches: Sequence[_Match], verdicts: Mapping[Question, Verdict]) -> dict[str, Any]:
    margins: list[float] = []
    causes: Counter[str] = Counter()
    for match in matches:
        if cause := next(filter(None, (verdicts[question].failure for question in match.values())), None):
            causes[cause] += 1
        else:
            margins.append(sum(side * (verdicts[question].margin or 0) for side, question in match.items()))
    n, rate = len(margins), WinTie(sync_on_compute=False)  # one rank has all the verdicts
    rate.update(margins)
    identical = sum(not match for match in matches)
    # If the judge failed on every pair that differs, the identical ones alone would read as a perfect rate.
    has_rate = n > identical or not causes
    favours_first = [verdict.margin > 0 for verdict in verdicts.values() if verdict.margin]
    position_bias = proportion_interval(sum(favours_first), len(favours_first)).as_dict() if favours_first else None
    return {
        "n": n,
        **rate.outcomes(),
        "identical": identical,
        "failures": causes.total(),
        "failure_causes": dict(sorted(causes.items())),
        "win_tie": rate.interval().as_dict() if has_rate else None,
        "position_bias": position_bias,
        "tokens": {
            "prompt": sum(verdict.prompt_tokens for verdict in verdicts.values()),
            "completion": sum(verdict.completion_tokens for verdict in verdicts.values()),
        },
    }
