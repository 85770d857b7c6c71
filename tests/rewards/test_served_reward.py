import pytest
import torch
from model_server import ModelServer
from tiny_models import PROMPTS

from srs_lightning import ARGS, GRPOReward, Policy, RewardModel, SRSError, Vanilla, generate
from srs_lightning.rewards.identity import key_of
from srs_lightning.rewards.served import ServedReward

RESPONSES = ["Blue.", "", "<|im_end|> in water", "The Nile"]


@pytest.mark.parametrize(
    ("labels", "options"),
    [(1, {}), (3, {"label": 2, "format": "transcript", "output": "probability"})],
)
def test_it_scores_as_the_model_does_here(tiny, labels, options):
    folder, prompts, responses = tiny.reward(num_labels=labels), PROMPTS * 4, RESPONSES * 5
    local = RewardModel(folder, **options)
    with ModelServer(folder, pooling=True) as server:
        served = ServedReward(folder, server.url, **options)
        assert torch.allclose(served.score(prompts, responses), local.score(prompts, responses), atol=1e-4)
    assert "model" not in vars(served._reader)
    keys = [key_of(ServedReward(folder, server.url, version=version, **options)) for version in (None, "a", "b")]
    assert keys[0] is None and len({*keys, key_of(local)}) == 4


def test_under_grpo_a_classifier_of_single_texts_reads_a_continuation_with_its_prompt(tiny):
    folder = tiny.encoder_reward(num_labels=2, id2label={0: "sad", 1: "glad"})
    with ModelServer(folder, pooling=True) as server:
        scores = GRPOReward(ServedReward(folder, server.url, label="glad"), 1, Vanilla())(["Hi"], [" you"])
    joined, alone = (RewardModel(folder, "glad", form).score("Hi", " you").item() for form in ("raw", "response"))
    assert scores[0] == pytest.approx(joined, abs=1e-5) != alone


def test_it_guides_args(tiny):
    policy = Policy(tiny.policy())
    with ModelServer(tiny.reward(), pooling=True) as server:
        served = ServedReward(tiny.reward(), server.url)
        results = [generate(policy, PROMPTS[:2], guide, 3) for guide in (ARGS(served, strength=9), None)]
        reference = RewardModel(tiny.reward())
        reference.candidate_scorer = super(RewardModel, reference).candidate_scorer
    assert results[0] == generate(policy, PROMPTS[:2], ARGS(reference, strength=9), 3) != results[1]


def test_a_model_of_another_name_must_be_named(tiny):
    with ModelServer(tiny.reward(), pooling=True, names=["other"]) as server:
        with pytest.raises(SRSError, match="set model"):
            ServedReward(tiny.reward(), server.url).score("Hi", "Hello")
        assert ServedReward(tiny.reward(), server.url, model="other").score("Hi", "Hello").shape == (1,)


def test_a_server_that_gives_no_raw_scores_is_refused(tiny):
    with ModelServer(tiny.policy(), names=[str(tiny.reward())]) as server, pytest.raises(SRSError, match="/classify"):
        ServedReward(tiny.reward(), server.url).score("Hi", "Hello")
    with ModelServer(tiny.reward(), pooling=True) as server:
        server.tamper = lambda path, request, reply: server.answer(path, request | {"use_activation": True})
        with pytest.raises(SRSError, match="probabilities"):
            ServedReward(tiny.reward(), server.url).score("Hi", "Hello")
        server.tamper = lambda path, request, reply: (200, {"data": []}) if path == "/classify" else None
        with pytest.raises(SRSError, match="a score for each text"):
            ServedReward(tiny.reward(), server.url).score("Hi", "Hello")
