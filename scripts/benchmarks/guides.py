"""ARGS and CD: with pruning against without, and against the usual ways to run them."""

import statistics
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

import baselines
from measuring import interleaved, now, rate, table
from torch import Tensor
from workload import (
    ARGS_STRENGTH,
    CD_STRENGTH,
    M,
    Workload,
    random_cd,
    random_reward,
    responses,
    with_one_closing_token,
)

from srs_lightning import ARGS, Policy, Prompt
from srs_lightning.decoding.guide import Guide


def pruning(work: Workload, min_p: float) -> None:
    policy = Policy(work.model, dtype=work.dtype)
    prompts, reward = work.even(policy), random_reward(policy, work.dtype)
    guides = {"ARGS": partial(ARGS, reward, None, ARGS_STRENGTH, M), "CD": partial(random_cd, policy)}

    def tokens(guide: Guide) -> int:
        return sum(map(len, responses(policy, prompts, guide, work.new_tokens)))

    rows = []
    for name, make in guides.items():  # each pair by itself, so that its two sides run in the same minute
        runs = {least: partial(rate, partial(tokens, make(min_p=least))) for least in (None, min_p)}
        full, pruned = interleaved(runs, work.rounds).values()
        rows.append([name, f"{full:,.0f}", f"{pruned:,.0f}", f"{pruned / full:.2f}×"])
    table([f"tokens a second, {work.dtype}, batch {work.batch}", f"all {M}", f"`min_p={min_p}`", "ratio"], rows)


def steps(work: Workload) -> None:
    """A baseline's step is timed between two of ours, so the prefills are left out and the steps take turns."""
    policy, context = Policy(work.model, dtype="float32"), work.context + work.new_tokens // 2
    prompts, cd = work.even(policy, context, 2 * work.batch), random_cd(policy)
    reward = with_one_closing_token(random_reward(policy, "float32"))
    first = policy.chat.open_turn(prompts[0])
    given = (policy, reward, first, reward.chat.around_response(prompts[0])[1], ARGS_STRENGTH, M)
    for_args = {"recomputation": baselines.args_recomputing(*given), "a copied cache": baselines.args_copying(*given)}
    for_cd = {"a copied cache": baselines.cd_copying(policy, cd.q, first, CD_STRENGTH, M)}
    rows = []
    for name, guide, others in (("ARGS", ARGS(reward, None, ARGS_STRENGTH, M), for_args), ("CD", cd, for_cd)):
        seconds = _step_seconds(policy, prompts, guide, others, work.rounds)
        rows += [_row(f"{name}, against {other}", seconds[other], seconds["ours"]) for other in others]
    table([f"ms a token, float32: steps at a context of {context}", "theirs", "ours", "ratio"], rows)


def _step_seconds(
    policy: Policy, prompts: list[Prompt], guide: Guide, others: dict[str, Iterator[int]], count: int
) -> dict[str, float]:
    logits, marks = policy.logits, []
    seconds: dict[str, list[float]] = {name: [] for name in others}
    tokens: dict[str, list[int]] = {name: [] for name in others}

    def between_steps(hidden: Tensor) -> Tensor:
        paused = now()
        for name, decoder in others.items():
            start = now()
            tokens[name].append(next(decoder))
            seconds[name].append(now() - start)
        marks.append((paused, now(), len(hidden)))
        return logits(hidden)

    policy.logits = between_steps
    ours = responses(policy, prompts, guide, count + 2)[0]
    del policy.logits
    for theirs in tokens.values():
        _require_agreement(ours, theirs[: len(ours)])
    seconds["ours"] = [(end - start) / rows for (_, start, rows), (end, *_) in pairwise(marks)]
    return {name: statistics.median(found[1:]) for name, found in seconds.items()}


def uneven(work: Workload) -> None:
    """The baseline takes one prompt at a time, so its single pass over them is spread between our runs."""
    policy, length = Policy(work.model, dtype="float32"), max(work.new_tokens // 4, 1)
    reward, ranked = random_reward(policy, "float32"), sorted(work.prompts, key=lambda prompt: len(prompt.text))
    prompts = ranked[len(ranked) // (2 * work.batch) :: max(len(ranked) // work.batch, 1)][: work.batch]
    contexts = list(map(policy.chat.open_turn, prompts))
    ours, theirs, made = [], 0.0, []
    for turn in range(work.rounds):
        start = now()
        made = responses(policy, prompts, ARGS(reward, None, ARGS_STRENGTH, M), length)
        ours.append(now() - start)
        for prompt, context, expected in list(zip(prompts, contexts, made, strict=True))[turn :: work.rounds]:
            closing, start = reward.chat.around_response(prompt)[1], now()
            decoder = baselines.args_copying(policy, reward, context, closing, ARGS_STRENGTH, M)
            _require_agreement(expected, list(islice(decoder, len(expected))))
            theirs += now() - start
    count, lengths = sum(map(len, made)), sorted(map(len, contexts))
    title = f"ms a token, float32: {len(prompts)} prompts of {lengths[0]} to {lengths[-1]} tokens, {length} new"
    row = _row("ARGS, against a copied cache", theirs / count, statistics.median(ours) / count)
    table([title, "theirs", "ours", "ratio"], [row])


def _row(name: str, theirs: float, ours: float) -> list[str]:
    return [name, f"{1e3 * theirs:,.1f}", f"{1e3 * ours:,.1f}", f"{theirs / ours:.1f}×"]


def _require_agreement(ours: list[int], theirs: list[int]) -> None:
    if ours != theirs:
        raise SystemExit(f"Greedy outputs differ: {ours} and {theirs}")
