"""Classifiers with several labels, and transformers' pipelines, as rewards."""

import plugins
import pytest
import torch
from tiny_models import PROMPTS
from transformers import pipeline

from srs_lightning import (
    ARGS,
    BestOfN,
    Experiment,
    FunctionReward,
    Policy,
    RewardModel,
    SRSError,
    WeightedReward,
    generate,
)
from srs_lightning.heads.provenance import describe_reward
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward

SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
OPENINGS, ENDINGS = ["The film was not", "I hated it, but", ""], [" bad at all.", " she smiled.", "What a day"]
JOINED = [opening + ending for opening, ending in zip(OPENINGS, ENDINGS, strict=True)]


def label_scores(classify, texts, label):
    return [next(each["score"] for each in row if each["label"] == label) for row in classify(texts, top_k=None)]


def test_sst2_scores_as_its_pipeline_does(hub, policies, tmp_path):
    classify = pipeline("sentiment-analysis", str(hub(SST2)))
    expected = torch.tensor(label_scores(classify, JOINED, "POSITIVE"))
    alone = torch.tensor(label_scores(classify, ENDINGS, "POSITIVE"))
    assert torch.allclose(RewardModel(classify, "NEGATIVE").score(OPENINGS, ENDINGS), 1 - expected, atol=1e-5)
    by_name, identities = RewardModel(SST2, "POSITIVE", output="probability"), []
    assert torch.allclose(by_name.score(OPENINGS, ENDINGS), alone, atol=1e-5)
    for policy, scores in zip(policies, (expected, alone), strict=True):
        for reward in (by_name, BestOfN(classify).reward, WeightedReward([classify])):
            Experiment(policy, reward, tmp_path)
            assert torch.allclose(reward.score(OPENINGS, ENDINGS), scores, atol=1e-5)
        identities.append(by_name.identity())
    assert identities[0] != identities[1]
    assert describe_reward(by_name).endswith("(label POSITIVE, probability)")


@pytest.mark.parametrize(
    ("kind", "labels", "problem"), [("bert", 1, None), ("llama", 3, None), ("bert", 3, "multi_label_classification")]
)
def test_probability_and_log_odds_are_those_of_a_pipeline(tiny, kind, labels, problem):
    settings = {"num_labels": labels, "problem_type": problem}
    folder = tiny.encoder_reward(**settings) if kind == "bert" else tiny.reward(template=None, **settings)
    label = f"LABEL_{labels // 2}"
    expected = torch.tensor(label_scores(pipeline("text-classification", str(folder)), JOINED, label))
    rewards = [RewardModel(folder, label, "raw", output=output) for output in ("probability", "log_odds", "logit")]
    assert torch.allclose(rewards[0].score(OPENINGS, ENDINGS), expected, atol=1e-4)
    assert torch.allclose(rewards[1].score(OPENINGS, ENDINGS), expected.logit(), atol=1e-3)
    assert len({str(reward.identity()) for reward in rewards}) == 3


def test_the_response_can_be_read_alone(tiny):
    folder = tiny.encoder_reward(num_labels=2)
    reward, classify = RewardModel(folder, 1, "response", output="probability"), pipeline("text-classification", folder)
    assert reward.score(PROMPTS[:3], ENDINGS).tolist() == pytest.approx(label_scores(classify, ENDINGS, "LABEL_1"))
    assert reward.score("Hi", "word " * 500).isfinite().all()
    assert reward.identity() != RewardModel(folder, 1, "raw", output="probability").identity()


@pytest.mark.parametrize(("format", "prompt"), [("response", "Why?"), ("raw", "")])
def test_args_reads_a_causal_classifier_as_score_does(tiny, format, prompt):
    policy, folder = Policy(tiny.policy(template=None)), tiny.reward(template=None, num_labels=3)
    fast, slow = (RewardModel(folder, 1, format, output="log_odds") for _ in range(2))
    slow.candidate_scorer = lambda batch: Reward.candidate_scorer(slow, batch)
    guided, expected = (generate(policy, prompt, ARGS(each, strength=9), 6) for each in (fast, slow))
    assert guided == expected != generate(policy, prompt, None, 6)


@pytest.fixture(scope="module")
def policies(tiny):
    """One that continues text, and one that chats."""
    return Policy(tiny.policy(template=None)), Policy(tiny.policy())


def named(*labels):
    return {"num_labels": len(labels), "id2label": dict(enumerate(labels))}


@pytest.mark.parametrize(
    ("config", "given", "formats"),
    [
        (named("sad", "glad"), None, ["raw", "response"]),
        (named("toxic"), None, ["raw", "response"]),
        (named("sad", "glad"), "pair", ["pair", "pair"]),
        (named("entailment", "neutral"), None, ["pair", "pair"]),
        ({"num_labels": 1}, None, ["pair", "pair"]),
        ({"num_labels": 2, "finetuning_task": "qqp"}, None, ["pair", "pair"]),
        ({"num_labels": 2, "sentence_transformers": {"version": "5"}}, None, ["pair", "pair"]),
    ],
)
def test_a_classifier_of_single_texts_follows_the_policy_and_others_keep_pairs(tiny, policies, config, given, formats):
    folder = tiny.encoder_reward(**config)
    reward = RewardModel(folder, 0, given)
    for policy, guide, format in zip(policies, (ARGS, BestOfN), formats, strict=True):
        generate(policy, "Hi", guide(reward), 1)
        assert reward.score("Hi", " you") == RewardModel(folder, 0, format).score("Hi", " you")


@pytest.mark.parametrize(
    ("function", "problem"), [("sigmoid", None), ("softmax", "multi_label_classification"), ("sigmoid", "regression")]
)
def test_a_pipelines_own_function_is_applied(tiny, function, problem):
    folder = tiny.encoder_reward(num_labels=3, problem_type=problem)
    classify = pipeline("text-classification", folder, function_to_apply=function)
    reward, usual = RewardModel(classify, 1), RewardModel(pipeline("text-classification", folder), 1)
    assert reward.score(OPENINGS, ENDINGS).tolist() == pytest.approx(
        label_scores(classify, JOINED, "LABEL_1"), abs=1e-5
    )
    assert reward.identity() != usual.identity()


def test_a_number_is_a_labels_name_before_it_is_an_index(tiny):
    digits, stars = tiny.encoder_reward(**named(*"12345")), tiny.encoder_reward(**named("1 star", "2 stars", "3 stars"))
    assert [RewardModel(digits, label).label for label in (4, "4", 5)] == [3, 3, 4]
    assert [RewardModel(stars, label).label for label in ("2 stars", 0)] == [1, 0]
    with pytest.raises(SRSError, match="'2 stars' or, as an index, '3 stars'"):
        RewardModel(stars, 2)


def test_a_pipeline_is_followed_or_refused_with_the_cure(tiny, monkeypatch):
    raw = pipeline("text-classification", tiny.encoder_reward(), function_to_apply="none")
    monkeypatch.setattr(plugins, "classify", raw, raising=False)
    expected = raw({"text": "Hi", "text_pair": "Hello"})["score"]
    assert as_reward("plugins:classify").score("Hi", "Hello").item() == pytest.approx(expected, abs=1e-5)
    for make, cause in [
        (lambda: ARGS(pipeline("text-classification", tiny.encoder_reward(num_labels=3))), "LABEL_2'\\)"),
        (lambda: ARGS(pipeline("text-generation", tiny.policy())), "no text classifier"),
        (lambda: ARGS(pipeline("text-classification", tiny.encoder_reward(), function_to_apply="softmax")), "always 1"),
        (lambda: RewardModel(tiny.encoder_reward(num_labels=3), 1), "one text or two. Set its format"),
        (lambda: FunctionReward(raw), "use RewardModel"),
        (lambda: RewardModel(tiny.reward(), format="pair"), "for encoders"),
        (lambda: RewardModel(tiny.reward(), output="odds"), "one of logit"),
        (lambda: RewardModel(tiny.reward(problem_type="regression"), output="probability"), "regression"),
    ]:
        with pytest.raises(SRSError, match=cause):
            make()
