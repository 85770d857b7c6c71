"""The values that a classifier's gradient gives words."""

import pytest
import torch
from transformers import AutoModelForSequenceClassification

from srs_lightning import RewardModel
from srs_lightning.engine import prepacking
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.gradients import embedding_gradients, first_order_values

SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
EXCHANGES = [(as_prompt("The film"), " was shown twice."), (as_prompt("On Monday the council met, and"), " it voted.")]


def test_the_gradient_predicts_a_small_shift_of_the_embeddings(tiny):
    reward = RewardModel(tiny.encoder_reward(num_labels=2), 1, "raw", output="log_odds")
    inputs, layer = [reward.encode(*each) for each in EXCHANGES], reward.model.double().get_input_embeddings()
    gradients = embedding_gradients(layer, lambda: torch.stack(reward._classify(inputs)))
    shift = 1e-3 * torch.randn(layer.weight.shape[1], generator=torch.Generator().manual_seed(0))
    scores = []
    for sign in (1, -1):
        with layer.register_forward_hook(lambda module, given, output, sign=sign: output + sign * shift):
            scores.append(torch.stack([reward._classify([each])[0] for each in inputs]))
    assert (gradients @ shift).tolist() == pytest.approx(((scores[0] - scores[1]) / 2).tolist(), rel=0.02)


def test_a_word_is_worth_its_pieces_and_each_text_counts_alike():
    table, gradients = torch.tensor([[3.0, 0], [-1, 2], [-1, -1]]), torch.tensor([[100.0, 0], [0, 0.1]])
    values = first_order_values(gradients, table, [[0], [1, 2], [], [2]])
    assert values.tolist() == [[3, -2, 0, -1], [0, 1, 0, -1]]


def test_a_model_that_was_first_used_for_scoring_has_a_gradient_and_its_owner_gets_none(tiny):
    folder = tiny.encoder_reward(num_labels=2)
    model, by_name = AutoModelForSequenceClassification.from_pretrained(folder), RewardModel(folder, 1, "raw")
    found = []
    for reward in (by_name, RewardModel(model, 1, "raw")):
        reward.release()
        reward.score("Hi", "there")
        found.append(reward.word_values(EXCHANGES, ["a", "the", "so"]))
    assert found[0].any() and torch.allclose(*found, atol=1e-5)
    assert all(weight.grad is None for weight in model.parameters())


def test_packed_layers_pass_the_same_gradient_also_once_their_owner_has_changed_them(tiny, monkeypatch):
    model = AutoModelForSequenceClassification.from_pretrained(tiny.encoder_reward(num_labels=2))
    plain, packed, found = RewardModel(model, 1, "raw"), RewardModel(model, 1, "raw"), []
    for _ in range(2):
        for reward, fewest in ((plain, 1 << 30), (packed, 0)):
            monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", fewest)
            found.append(reward.word_values(EXCHANGES, ["a", "the", "so"]))
        assert torch.allclose(*found[-2:], atol=1e-4)
        with torch.no_grad():
            model.bert.encoder.layer[0].output.dense.weight.neg_()
    assert not torch.allclose(found[0], found[2], atol=1e-2)
    assert bool(packed._packed.forwards) == prepacking.has_fast_matmul(torch.zeros(1)) and not plain._packed.forwards


def test_a_model_that_cannot_be_differentiated_says_so(tiny):
    with torch.inference_mode():
        model = AutoModelForSequenceClassification.from_pretrained(tiny.encoder_reward(num_labels=2))
        model.classifier.weight = torch.nn.Parameter(model.classifier.weight.clone(), requires_grad=False)
    assert RewardModel(model, 1, "raw").word_values(EXCHANGES, ["a"]) is None
    assert embedding_gradients(torch.nn.Embedding(2, 2), lambda: torch.zeros(1)) is None


@pytest.mark.slow
def test_sst2s_gradient_knows_words_that_no_text_held(hub):
    words = ["wonderful", "beautiful", "table", "street", "worst", "useless"]
    values = RewardModel(hub(SST2), "POSITIVE", "raw", output="log_odds").word_values(EXCHANGES, words).sum(0)
    assert values[:2].min() > values[2:4].max() and values[2:4].min() > values[4:].max()
