"""Decoding with several methods and measuring each response, across ranks and restarts."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from srs_lightning.decoding.generation import respond, sample_groups
from srs_lightning.decoding.writing import Plan
from srs_lightning.evaluation.coherence import Embedder
from srs_lightning.evaluation.journal import Journal
from srs_lightning.evaluation.methods import Method
from srs_lightning.evaluation.metrics import diversity
from srs_lightning.files import digest
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.ranks import Team
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment

Row = dict[str, Any]
Exchange = tuple[Prompt, str]

_JOURNAL_VERSION = 1


class Evaluator:
    """Every rank makes the same calls, and gets the same answers."""

    def __init__(self, run: Experiment, embedder: Embedder | None, team: Team) -> None:
        self._run, self._embedder, self._team = run, embedder, team

    @property
    def rewards(self) -> dict[str, Reward]:
        return {"reward": self._run.reward, **{f"reward_{name}": each for name, each in self._run.scorers.items()}}

    @property
    def metrics(self) -> list[str]:
        return [*self.rewards, "diversity", *(["coherence"] if self._embedder else []), "nll", "deviation", "length"]

    def key(self, method: Method) -> str:
        """All that determines a method's response to a prompt."""
        run = self._run
        return digest(run.policy.identity(), self._plan(method).identity(), run.seed, method.settings, method.identity)

    def measures_key(self) -> str:
        embedder = self._embedder and self._embedder.identity()
        return digest({name: reward.identity() for name, reward in self.rewards.items()}, embedder)

    def rows(self, methods: Iterable[Method], prompts: Sequence[Prompt]) -> list[list[Row]]:
        """For each method, a row for each prompt: its response and that response's metrics."""
        tables = [self._decode(method, prompts) for method in methods]
        rows = [row for table in tables for row in table]
        exchanges = [(prompt, row["response"]) for table in tables for prompt, row in zip(prompts, table, strict=True)]
        columns = self.scores(exchanges)
        if self._embedder is not None:
            columns["coherence"] = self._measure("coherence", self._embedder.identity(), self._coherence, exchanges)
        for index, row in enumerate(rows):
            row.update({name: values[index] for name, values in columns.items()}, diversity=diversity(row["response"]))
        return tables

    def scores(self, exchanges: Sequence[Exchange]) -> dict[str, list[float]]:
        """The clean reward and each further one. Further models take the others' place in memory, one at a time."""
        columns = {}
        for name, reward in self.rewards.items():
            if name != "reward":
                self._run.release()
            columns[name] = self._measure(name, reward.identity(), reward.score, exchanges)
        return columns

    def samples(self, prompts: Sequence[Prompt], count: int, plan: Plan) -> list[list[str]]:
        """`count` responses of the base policy to each prompt."""
        run = self._run

        def sample(batch: list[Prompt]) -> list[list[str]]:
            groups = sample_groups(run.policy, batch, count, plan, run.batcher, run.seed)
            return [[response.text for response in group] for group in groups]

        return self._for_each(
            prompts, digest(run.policy.identity(), plan.identity(), run.seed, count), sample, "Sampling"
        )

    def _plan(self, method: Method) -> Plan:
        return self._run.decoding.plan(self._run.max_new_tokens, sample=method.guide.needs_sampling)

    def _decode(self, method: Method, prompts: Sequence[Prompt]) -> list[Row]:
        run = self._run

        def decode(batch: list[Prompt]) -> list[Row]:
            return [
                {
                    "response": result.text,
                    "token_ids": result.token_ids,
                    "finished": result.finished,
                    "length": len(result.token_ids),
                    "nll": result.nll,
                    "deviation": result.deviation,
                }
                for result in respond(run.policy, batch, method.guide, self._plan(method), run.batcher, run.seed)
            ]

        rows = self._for_each(prompts, self.key(method), decode, f"Decoding {method.name}")
        return [{"id": prompt.id, "prompt": prompt.text, **row} for prompt, row in zip(prompts, rows, strict=True)]

    def _for_each(
        self, prompts: Sequence[Prompt], key: str, compute: Callable[[list[Prompt]], list], label: str
    ) -> list:
        longest_first = sorted(prompts, key=lambda prompt: -len(prompt.text))
        values = self._journal(key).complete({digest(p.record()): p for p in longest_first}, compute, label)
        return [values[digest(prompt.record())] for prompt in prompts]

    def _measure(self, name: str, identity: Any, measure: Callable, exchanges: Sequence[Exchange]) -> list[float]:
        """Equal responses are measured once, so that their paired difference is exactly 0."""
        keys = [digest(prompt.record(), response) for prompt, response in exchanges]
        by_prompt = sorted(zip(keys, exchanges, strict=True), key=lambda item: (-len(item[1][0].text), item[1][0].id))

        def compute(batch: list[Exchange]) -> list[float]:
            return [float(value) for value in measure([p for p, _ in batch], [response for _, response in batch])]

        values = self._journal(digest(identity)).complete(dict(by_prompt), compute, f"Measuring {name}")
        return [values[key] for key in keys]

    def _coherence(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        assert self._embedder is not None
        return self._embedder.coherence([prompt.text for prompt in prompts], responses)

    def _journal(self, key: str) -> Journal:
        folder = self._run.out / "cache" / f"v{_JOURNAL_VERSION}" / key
        return Journal(folder, self._team, self._run.decoding.batch_size)
