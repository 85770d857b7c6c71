"""What a Steer head keeps of its run."""

from dataclasses import replace

import pytest
import torch
from steering import random_lora
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import DecodingSettings, Policy, RewardModel, SRSError, Steer, WeightedReward, generate
from srs_lightning.heads.steer import MatrixHead, SteerConfig, SteerHead
from srs_lightning.prompts.prompt import as_prompts


def test_a_head_keeps_its_run_and_its_weights(tiny, tmp_path):
    policy = Policy(tiny.policy(), template_options={"mood": "calm"})
    folder = tiny.reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"})
    reward = WeightedReward([RewardModel(folder, label="NEGATIVE")], [-2])
    params = DecodingSettings(sample=True, top_k=5, stop=["."]).plan(7)
    config = SteerConfig.of_run(policy, reward, params, rounds=2)
    assert config.toward == f"-2 × {folder.name} (label NEGATIVE)"
    assert config.decoding["sampling"] == {"temperature": 1.0, "top_k": 5, "top_p": None}
    assert Policy(tiny.policy(), **config.prompting).identity() == policy.identity()

    head = replace(random_lora(policy).head, config=config)
    Steer(head, 0.5).save_pretrained(tmp_path)
    for again in (SteerHead.from_pretrained(tmp_path), SteerHead.from_record(head.at(0.5).record(), "")):
        assert again.config == replace(config, strength=0.5)
        torch.testing.assert_close(again.weights(), head.weights())
    with pytest.raises(SRSError, match="damaged"):
        SteerHead.from_record(head.record() | {next(iter(head.weights())): torch.eye(3)}, "")


@pytest.mark.parametrize(
    ("architecture", "sizes"),
    [
        *((name, {}) for name in ("llama", "gemma2", "gpt2", "opt", "granite", "bloom")),
        ("qwen3", {"hidden_size": 128, "head_dim": 32, "intermediate_size": 128}),  # runs in C
    ],
)
def test_a_lora_decodes_as_the_merged_model_does_in_transformers(tiny, architecture, sizes):
    policy = Policy(tiny.policy(architecture, **sizes))
    guide, merged = random_lora(policy, 0.7), AutoModelForCausalLM.from_pretrained(policy.name)
    merged.load_state_dict(guide.head.merged(policy.model), strict=False)
    results = generate(policy, PROMPTS, guide, 8, measure_kl=True)
    assert [each.token_ids for each in results] != [each.token_ids for each in generate(policy, PROMPTS, None, 8)]
    for prompt, result in zip(as_prompts(PROMPTS), results, strict=True):
        ids = torch.tensor([policy.chat.open_turn(prompt) + result.token_ids[:-1]])
        ours, base = (each(ids).logits[0, -len(result.token_ids) :].log_softmax(-1) for each in (merged, policy.model))
        assert ours.argmax(-1).tolist() == result.token_ids
        assert result.kl == pytest.approx((ours.exp() * (ours - base)).sum().item(), rel=1e-2, abs=1e-3)


@pytest.mark.parametrize("entry", [6e4, -6e4, torch.nan])
def test_one_entry_that_overflows_is_refused(entry):
    head, weight = MatrixHead(SteerConfig("", ""), torch.eye(4)), torch.ones(9, 4).half()
    assert head.merged(weight, 1).equal(2 * weight)
    weight[5, 2] = entry
    with pytest.raises(SRSError, match="overflows"):
        head.merged(weight, 1)
