"""A Steer head as a LoRA adapter."""

import json
from dataclasses import replace

import pytest
import torch
from peft import LoraConfig, get_peft_model
from runs import refusal, srs
from safetensors.torch import load_file
from steering import random_steer
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import Policy, SRSError, Steer, generate
from srs_lightning.decoding.low_rank import low_rank
from srs_lightning.heads.lora import LowRank
from srs_lightning.heads.steer import Moments
from srs_lightning.prompts.prompt import as_prompt

pytestmark = pytest.mark.filterwarnings("ignore:.*tie_word_embeddings")


def normal(*shape, seed):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def of_rank(policy, rank):
    matrix = normal(policy.hidden_size, rank, seed=1) @ normal(rank, policy.hidden_size, seed=2) / 8
    return Steer(replace(random_steer(policy, 0.7).head, matrix=matrix))


def test_the_share_is_of_the_kl_and_no_plain_svd_keeps_as_much():
    scales = torch.logspace(0, -2, 24)
    states, rows = normal(20, 24, seed=0) * scales, normal(200, 24, seed=1) * scales.flip(0)  # too few states to invert
    matrix, moments = normal(24, 24, seed=2), Moments(states.T @ states, rows.T @ rows)

    def kl(matrix):
        return (rows @ matrix @ states.T).square().sum().item()

    low, (u, values, vt) = LowRank.of(matrix, moments, "", 3), torch.linalg.svd(matrix)
    assert low.share == pytest.approx(kl(low.matrix) / kl(matrix), rel=1e-3)
    assert 1 - low.share == pytest.approx(kl(matrix - low.matrix) / kl(matrix), rel=1e-3)
    assert kl(matrix - low.matrix) < 0.5 * kl(matrix - u[:, :3] * values[:3] @ vt[:3])
    chosen = LowRank.of(matrix, moments, "")
    assert chosen.rank == 8 and chosen.share >= 0.95 > LowRank.of(matrix, moments, "", 1).share


def test_estimated_moments_give_the_share_of_the_measured_kl(tiny):
    policy = Policy(tiny.policy())
    head = random_steer(policy, 0.05).head
    low = low_rank(policy, head, 4)

    def kl(matrix):
        results = generate(policy, PROMPTS * 8, Steer(replace(head, matrix=matrix)), 24, sample=True, measure_kl=True)
        return sum(each.kl for each in results) / sum(len(each.token_ids) for each in results)

    assert 0.3 < low.share < 0.8 and kl(low.matrix) / kl(head.matrix) == pytest.approx(low.share, abs=0.1)


@pytest.mark.parametrize(("kind", "is_tied"), [("llama", False), ("qwen3", True), ("gpt2", True), ("granite", True)])
def test_the_cards_own_example_gives_steers_tokens(tiny, tmp_path, monkeypatch, kind, is_tied):
    monkeypatch.chdir(tmp_path)
    policy = Policy(tiny.policy(kind, tie_word_embeddings=is_tied))
    guide = of_rank(policy, 3)
    guide.export(policy, "my adapter", adapter=True)
    card, namespace = (tmp_path / "my adapter/README.md").read_text(), {}
    assert "- Rank: 3. It keeps 100.0%" in card and ("Do not merge" in card) == is_tied
    assert ("vllm serve" in card) == (kind != "gpt2")
    assert sum(map(torch.numel, load_file("my adapter/adapter_model.safetensors").values())) == 3 * (
        32 + len(policy.tokenizer)
    )
    exec(
        "\n".join(line.strip() for line in card.splitlines() if line.startswith(("    from", "    steered"))), namespace
    )
    wanted = [each.token_ids for each in generate(policy, PROMPTS, guide, 6)]
    assert wanted != [each.token_ids for each in generate(policy, PROMPTS, None, 6)]
    for prompt, tokens in zip(map(as_prompt, PROMPTS), wanted, strict=True):
        [row] = namespace["steered"](prompt.messages, max_new_tokens=6, return_tensors=True)
        assert row["generated_token_ids"] == policy.chat.open_turn(prompt) + tokens
    assert [each.token_ids for each in generate(Policy("my adapter"), PROMPTS, None, 6)] == wanted


def test_the_command_writes_an_adapter_of_a_given_rank(tiny, tmp_path, capsys):
    policy = Policy(tiny.policy())
    figures = {"n": 5, "prompts": "validation", "decoding": "greedy", "max_new_tokens": 8}
    head = replace(random_steer(policy, validation=figures).head, moments=Moments(torch.eye(32), torch.eye(32)))
    head.save_pretrained(tmp_path / "head")
    given = {"ckpt_path": tmp_path / "head", "out": tmp_path / "adapter", "rank": 5}
    assert "only an adapter has a rank" in refusal(capsys, "export", given)
    assert "rank must be" in refusal(capsys, "export", given | {"adapter": True, "rank": 0})
    srs("export", given | {"adapter": True})
    assert json.loads((tmp_path / "adapter/adapter_config.json").read_text())["r"] == 5
    card, squares = (tmp_path / "adapter/README.md").read_text(), torch.linalg.svdvals(head.matrix).square()
    assert f"It keeps {squares[:5].sum() / squares.sum():.1%}" in card and "that it was fitted on" in card
    assert "--max-lora-rank 8" in card and "the whole head's, before its rank was cut" in card


def test_an_adapter_needs_the_policys_own_weights_in_files(tiny, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(tiny.policy())
    of_rank(Policy(model), 2).export(Policy(model), tmp_path / "fine", adapter=True)
    with torch.no_grad():
        model.model.norm.weight += 1
    lora = get_peft_model(AutoModelForCausalLM.from_pretrained(tiny.policy()), LoraConfig(target_modules=["q_proj"]))
    lora.save_pretrained(tmp_path / "lora")
    for policy in (Policy(model), Policy(tmp_path / "lora")):
        with pytest.raises(SRSError, match="export the whole model"):
            of_rank(policy, 2).export(policy, tmp_path / "adapter", adapter=True)
