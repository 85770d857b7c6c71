"""What to pick, in plain sentences: a test's headline, and a frontier's methods and shapers."""

import math
from collections.abc import Mapping

from srs_lightning.results.intervals import Interval
from srs_lightning.results.names import is_base, split_method
from srs_lightning.results.schema import ConditionCurves, Matched, Pick, Results, relative_total
from srs_lightning.results.wording import kl_in_words

CAVEAT = (
    "A pick is the best of many points on these same prompts, so its gain is optimistic. Points whose answers are "
    "worse than base's are passed over. Intervals are 95%, and not corrected for the number of comparisons."
)
_MOST_NAMED = 4
_FULL_RANGE = 0.8  # a curve ends early if it stops below this share of the highest KL
_NEGLIGIBLE = 0.01  # a shaper's gain is ignored below this share of the best gain, however significant it is


def headline(results: Results) -> list[str]:
    """A sentence on each method that leads in reward, in reward for its KL, or in reward for its cost."""
    titles: dict[str, list[str]] = {}
    for title, method in _leaders(results).items():
        titles.setdefault(method, []).append(title)
    sentences = [f"{method} has {_listed(won)}: {_gain_and_cost(results, method)}." for method, won in titles.items()]
    gains = _passing_gains(results)
    if sentences and not gains:
        sentences.append("No method clearly raises the reward and also passes the checks on its answers.")
    unranked = [method for method in gains if "kl" not in results.metrics[method]]
    if 0 < len(unranked) < len(gains):
        sentences.append(f"The ranking by KL leaves out {_listed(unranked)}, whose KL is not known.")
    return sentences


def featured_methods(results: Results) -> list[str]:
    """The methods whose changes a report opens with: Steer, and those of the headline."""
    steered = [method for method in results.all_changes if split_method(method)[1] == "steer"]
    return list(dict.fromkeys([*steered[:1], *_leaders(results).values()]))


def _leaders(results: Results) -> dict[str, str]:
    """The best method in each ranking, under the ranking's title.

    A gain grows about as the square root of its KL, so it is divided by that: gain over KL would always favour the
    weakest method. Cost is in tokens, since time varies with the machine's load.
    """
    rewards = {method: results.metrics[method]["reward"].mean for method in _gains(results)}
    gains, costs = _passing_gains(results), {name: relative_total(cost) for name, cost in results.cost.items()}
    kls = {method: kl.mean for method in gains if (kl := results.metrics[method].get("kl"))}
    rankings = {
        "the highest reward": rewards,
        "the highest reward that passes the checks": {method: rewards[method] for method in gains},
        "the largest gain for its KL": {name: gains[name] / math.sqrt(max(kl, 1e-9)) for name, kl in kls.items()},
        "the largest gain for its cost": {name: gains[name] / costs[name] for name in gains if name in costs},
    }
    leaders = {title: max(scores, key=scores.__getitem__) for title, scores in rankings.items() if scores}
    if leaders.get("the highest reward") in gains:
        del leaders["the highest reward that passes the checks"]
    return leaders


def _gains(results: Results) -> dict[str, Interval]:
    """Each guided method's reward over that of its base."""
    return {
        method: changes.figures["reward"].difference
        for method, changes in results.all_changes.items()
        if not is_base(method) and "reward" in changes.figures
    }


def _passing_gains(results: Results) -> dict[str, float]:
    """The gains that are clearly above zero, of the methods that fail no check."""
    return {name: gain.mean for name, gain in _gains(results).items() if gain.is_gain and not results.faults(name)}


def _gain_and_cost(results: Results, method: str) -> str:
    prices = [_cost_in_words(results.cost[method])] if method in results.cost else []
    prices += [kl_in_words(kl)] if (kl := results.metrics[method].get("kl")) else []
    text = f"{_gains(results)[method].signed()} over {results.base_for(method)}"
    text += f", for {', and '.join(prices)}" if prices else ""
    return text + (f", but its answers fail on {_listed(faults)}" if (faults := results.faults(method)) else "")


def what_to_pick(case: ConditionCurves) -> list[str]:
    negligible = _NEGLIGIBLE * abs(case.picks.best.gain.mean) if case.picks.best else 0
    sentences = _method_advice(case)
    for family in dict.fromkeys(matched.baseline for matched in case.matched):
        comparisons = [matched for matched in case.matched if matched.baseline == family]
        sentences.append(_shaping_advice(family, comparisons, negligible))
    return sentences


def place_in_words(place: dict[str, float]) -> str:
    if "samples" in place:
        return f"N = {place['samples']:g}"
    return f"kl {place['kl']:g}" if "kl" in place else "its own settings"


def _method_advice(case: ConditionCurves) -> list[str]:
    best, cheap = case.picks.best, case.picks.cheap
    if best is None:
        return ["Nothing can be picked: there is no guided point whose answers hold up as base's do."]
    if not best.gain.is_gain:
        if best.gain.excludes(0):
            return [f"Pick base: every method lowers the true reward. The least harm is by {_describe(best)}."]
        return [f"The data cannot tell any method from base. The highest is {_describe(best)}."]
    sentences = [f"For the most reward, pick {_describe(best)}.{_ties(best)}"]
    if cheap and (cheap.method, cheap.place) != (best.method, best.place):
        if cheap.gain.is_gain:
            sentences.append(f"For about the tokens of plain decoding, pick {_describe(cheap)}.{_ties(cheap)}")
        else:
            sentences.append("For about the tokens of plain decoding, no method is clearly better than base.")
    return sentences


def _shaping_advice(family: str, comparisons: list[Matched], negligible: float) -> str:
    """Which shaper to use with one family. A gain below `negligible` is no reason to shape."""
    by_shaper = {split_method(matched.method)[0]: matched for matched in comparisons if matched.overall}
    if not by_shaper:
        return f"The data cannot tell whether shaping helps {family}: its curves share no KL."
    gains = {shaper: matched.overall["reward"] for shaper, matched in by_shaper.items()}
    # A curve that ends early is compared over less of the range, so it ranks after those that go all the way.
    last_kl = {shaper: matched.points[-1].kl if matched.points else 0 for shaper, matched in by_shaper.items()}
    full_range = _FULL_RANGE * max(last_kl.values())
    ranked = sorted(gains, key=lambda shaper: (last_kl[shaper] < full_range, -gains[shaper].mean))
    if better := [shaper for shaper in ranked if gains[shaper].is_gain and gains[shaper].mean >= negligible]:
        others = f" Also ahead of unshaped: {_listed(better[1:])}." if better[1:] else ""
        evidence = f"at matched KL it gains {gains[better[0]].signed()} over the unshaped reward"
        return f"With {family}, shape with {better[0]}: {evidence}.{others}"
    if not (unclear := [shaper for shaper in ranked if not gains[shaper].excludes(0)]):
        best = max(gains, key=lambda shaper: gains[shaper].mean)
        evidence = f"at matched KL the best shaper, {best}, changes the true reward by {gains[best].signed()}"
        return f"With {family}, leave the reward unshaped: {evidence}."
    unclear.sort(key=lambda shaper: shaper != "srs")
    worse = [shaper for shaper in ranked if gains[shaper].mean < 0 and gains[shaper].excludes(0)]
    behind = f" Worse than unshaped: {_listed(worse)}." if worse else ""
    evidence = f"{unclear[0]}: {gains[unclear[0]].signed()} at matched KL"
    return f"With {family}, the data cannot tell {_listed(unclear)} from the unshaped reward ({evidence}).{behind}"


def _describe(pick: Pick) -> str:
    gain = f"{pick.gain.signed()} over base"
    return f"{pick.method} at {place_in_words(pick.place)}: {gain}, for {_cost_in_words(pick.cost)}"


def _cost_in_words(cost: Mapping[str, float]) -> str:
    calls = f", with {cost['reward_calls']:,.0f} reward calls a prompt" if cost.get("reward_calls") else ""
    return f"{relative_total(cost):.1f}× base's tokens and {cost['relative_seconds']:.1f}× its time{calls}"


def _ties(pick: Pick) -> str:
    return f" The data cannot tell it from {_listed(pick.level_with)}." if pick.level_with else ""


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
