"""How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer."""

import numpy as np

from srs_lightning.results.schema import Openings


def compare_openings(openings: list[list[str]], weights: np.ndarray) -> Openings:
    """From the opening of each prompt's responses, and the probability of each. Both are (prompts, responses)."""
    known: dict[str, int] = {}
    ids = np.array([[known.setdefault(words, len(known)) for words in group] for group in openings])
    count, totals = len(weights), np.bincount(ids.ravel(), weights.ravel())
    within_prompts = np.einsum("pi,pij,pj->", weights, ids[:, :, None] == ids[:, None, :], weights)
    alike = max(float(totals @ totals - within_prompts), 0.0) / (count * (count - 1)) if count > 1 else None
    return Openings(alike=alike, commonest=list(known)[totals.argmax()], share=totals.max() / count)
