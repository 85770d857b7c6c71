"""Fitting a linear Bradley-Terry head on a frozen model's last hidden state."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from transformers import AutoModelForSequenceClassification

from srs_lightning.errors import SRSError, require_positive
from srs_lightning.files import seed_from
from srs_lightning.models.policy import Policy
from srs_lightning.progress import progress_bar
from srs_lightning.prompts.replies import Pair
from srs_lightning.rewards.classifier import RewardModel

_PENALTIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_FOLDS = 5
_PAIRS_PER_BATCH = 128


def as_classifier(base: Policy, layers: int | None) -> tuple[Any, Any]:
    """The first `layers` layers of `base` as a sequence classifier whose head is yet to be set, and its tokenizer."""
    if base.files.kind != "files":
        raise SRSError(f"a reward head is fitted on a whole model's files: merge and save {base.name!r} first")
    config = copy.deepcopy(base.files.config)
    text = config.get_text_config()
    require_positive(layers=layers)
    if layers is not None:
        if layers > text.num_hidden_layers:
            raise SRSError(f"layers is {layers}, but {base.name!r} has only {text.num_hidden_layers}")
        text.num_hidden_layers = layers
        if getattr(text, "layer_types", None):
            text.layer_types = text.layer_types[:layers]
    config.num_labels = 1
    model, loading_info = base.files.load(AutoModelForSequenceClassification, config=config)
    base.files.require_whole({"missing_keys": set(loading_info["missing_keys"]) - {"score.weight"}})
    tokenizer = copy.deepcopy(base.tokenizer)
    _pad_with_a_token_that_ends_no_turn(base, tokenizer)
    model.config.get_text_config().pad_token_id = tokenizer.pad_token_id
    return model, tokenizer


def save_reward_model(model: Any, tokenizer: Any, head: Tensor, folder: Path) -> None:
    model.score.weight.copy_(head)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def pair_features(reward: RewardModel, pairs: Sequence[Pair]) -> Tensor:
    """The hidden states that the head will read, for chosen and rejected: (pairs, 2, width)."""
    features = []
    with progress_bar("Reading pairs", len(pairs), "pair") as bar:
        for start in range(0, len(pairs), _PAIRS_PER_BATCH):
            part = pairs[start : start + _PAIRS_PER_BATCH]
            prompts = [pair.prompt for pair in part for _ in range(2)]
            responses = [text for pair in part for text in (pair.chosen, pair.rejected)]
            features.append(reward.last_states(prompts, responses).float().cpu().unflatten(0, (-1, 2)))
            bar.update(len(part))
    return torch.cat(features)


def fit_head(features: Tensor, pairs: Sequence[Pair], spread: float | None, seed: int) -> tuple[Tensor, float]:
    """The head, of shape (1, width), and the L2 penalty that cross-validation on these pairs chose for it.

    `spread` rescales the head so that the rewards of the pairs have that standard deviation.
    """
    features = features.double()
    scale = features.flatten(0, 1).std(0, correction=0).clamp(min=1e-6)  # (width,)
    gaps = (features[:, 0] - features[:, 1]) / scale  # (pairs, width): chosen minus rejected
    # Conversations with one opening are near copies, so they share a fold.
    folds = torch.tensor([seed_from(seed, pair.prompt.messages[0]) % _FOLDS for pair in pairs])

    def held_out_loss(penalty: float) -> float:
        splits = [folds == fold for fold in folds.unique() if (folds != fold).any()]
        return sum(-logsigmoid(gaps[held] @ _bradley_terry(gaps[~held], penalty)).sum().item() for held in splits)

    penalty = min(_PENALTIES, key=held_out_loss)
    head = _bradley_terry(gaps, penalty) / scale
    if spread is not None and (std := (features @ head).std()) > 0:
        head *= spread / std
    return head.float()[None], penalty


def _bradley_terry(gaps: Tensor, penalty: float) -> Tensor:
    """Logistic regression with an L2 penalty, in which every row of `gaps` is a win. The weights are (width,)."""
    weights = torch.zeros(gaps.shape[1], dtype=gaps.dtype, requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Any:
        optimiser.zero_grad()
        value = -logsigmoid(gaps @ weights).mean() + penalty / 2 * weights.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    return weights.detach()


def _pad_with_a_token_that_ends_no_turn(base: Policy, tokenizer: Any) -> None:
    """transformers pools the last token that is not padding, which must be the last token of the exchange."""
    if tokenizer.pad_token_id is None or tokenizer.pad_token_id in base.detokenizer.end_tokens:
        spare = [text for token, text in base.chat.control_tokens.items() if token not in base.detokenizer.end_tokens]
        tokenizer.pad_token = next(iter(spare), tokenizer.eos_token)
