"""VADER sentiment as a reward, whose effect on a response is easy to see."""

from functools import cache

from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

from srs_lightning.prompts.prompt import Prompt

_analyzer = cache(SentimentIntensityAnalyzer)


def sentiment(prompts: list[Prompt], responses: list[str]) -> list[float]:
    """From −5 to 5: five times the compound score of VADER (Hutto and Gilbert, 2014), a lexicon with rules."""
    return [5 * _analyzer().polarity_scores(response)["compound"] for response in responses]
