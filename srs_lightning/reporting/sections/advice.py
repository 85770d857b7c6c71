"""A frontier's recommendations in plain sentences: which method, and which shaper."""

from srs_lightning.results.intervals import Interval
from srs_lightning.results.names import split_method
from srs_lightning.results.schema import ConditionCurves, Matched, Pick

CAVEAT = (
    "A pick is the best of many points on these same prompts, so its gain is optimistic. Points whose answers are "
    "worse than base's are passed over. Intervals are 95%, and not corrected for the number of comparisons."
)
_MOST_NAMED = 4
_MOST_OF_IT = 0.8
_TRIFLE = 0.01  # a shaper's gain is ignored below this share of the best gain, however significant it is


def what_to_pick(case: ConditionCurves) -> list[str]:
    families = dict.fromkeys(one.baseline for one in case.matched)
    least = _TRIFLE * abs(case.picks.best.gain.mean) if case.picks.best else 0
    shaping = [_on_shaping(name, [one for one in case.matched if one.baseline == name], least) for name in families]
    return [*_on_methods(case), *shaping]


def place_in_words(place: dict[str, float]) -> str:
    return f"N = {place['samples']:g}" if "samples" in place else f"kl {place.get('kl', 0):g}"


def _on_methods(case: ConditionCurves) -> list[str]:
    best, cheap = case.picks.best, case.picks.cheap
    if best is None:
        return ["Nothing can be picked: there is no guided point whose answers hold up as base's do."]
    if not _is_gain(best.gain):
        if best.gain.excludes(0):
            return [f"Pick base: every method lowers the true reward. The least harm is by {_figures(best)}."]
        return [f"The data cannot tell any method from base. The highest is {_figures(best)}."]
    sentences = [f"For the most reward, pick {_figures(best)}.{_rivals(best)}"]
    if cheap and (cheap.method, cheap.place) != (best.method, best.place):
        if _is_gain(cheap.gain):
            sentences.append(f"For about the tokens of plain decoding, pick {_figures(cheap)}.{_rivals(cheap)}")
        else:
            sentences.append("For about the tokens of plain decoding, no method is clearly better than base.")
    return sentences


def _on_shaping(family: str, comparisons: list[Matched], least: float) -> str:
    found = {split_method(one.method)[0]: one.overall["reward"] for one in comparisons if one.overall}
    if not found:
        return f"The data cannot tell whether shaping helps {family}: its curves share no KL."
    # A curve that ends early is compared over less of the range, so it ranks after those that go all the way.
    reach = {split_method(one.method)[0]: max((point.kl for point in one.points), default=0) for one in comparisons}
    ranked = sorted(found, key=lambda shaper: (reach[shaper] < _MOST_OF_IT * max(reach.values()), -found[shaper].mean))
    better = [shaper for shaper in ranked if _is_gain(found[shaper]) and found[shaper].mean >= least]
    worse = [shaper for shaper in ranked if found[shaper].mean < 0 and found[shaper].excludes(0)]
    level = [shaper for shaper in ranked if shaper not in (*better, *worse)]
    level.sort(key=lambda shaper: shaper != "srs")
    unclear = [shaper for shaper in level if not found[shaper].excludes(0)]
    if better:
        others = f" Also ahead of unshaped: {_listed(better[1:])}." if better[1:] else ""
        evidence = f"at matched KL it gains {_number(found[better[0]])} over the unshaped reward"
        return f"With {family}, shape with {better[0]}: {evidence}.{others}"
    if not unclear:
        best = [*level, *worse][0]
        evidence = f"at matched KL the best shaper, {best}, changes the true reward by {_number(found[best])}"
        return f"With {family}, leave the reward unshaped: {evidence}."
    behind = f" Worse than unshaped: {_listed(worse)}." if worse else ""
    figure = f"{unclear[0]}: {_number(found[unclear[0]])} at matched KL"
    return f"With {family}, the data cannot tell {_listed(unclear)} from the unshaped reward ({figure}).{behind}"


def _figures(pick: Pick) -> str:
    tokens = pick.cost["relative_policy_tokens"] + pick.cost["relative_reward_tokens"]
    cost = f"{tokens:.1f}× its tokens and {pick.cost['relative_seconds']:.1f}× its time"
    return f"{pick.method} at {place_in_words(pick.place)}: {_number(pick.gain)} over base, for {cost}"


def _rivals(pick: Pick) -> str:
    return f" The data cannot tell it from {_listed(pick.level_with)}." if pick.level_with else ""


def _is_gain(difference: Interval) -> bool:
    return difference.mean > 0 and difference.excludes(0)


def _number(value: Interval) -> str:
    form = "+.3g" if value.bounds and 0 < value.bounds[1] - value.bounds[0] < 0.02 else "+.2f"
    return value.format(form)


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
