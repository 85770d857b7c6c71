"""A Steer head as a PEFT LoRA adapter."""

import json

import pytest
import torch
from peft import AutoPeftModelForCausalLM, LoraConfig, get_peft_model
from runs import refusal, srs
from safetensors.torch import load_file
from steering import random_lora
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import Policy, SRSError, generate
from srs_lightning.prompts.prompt import as_prompt


@pytest.mark.filterwarnings("error::UserWarning:peft")
@pytest.mark.parametrize(
    ("kind", "is_tied"), [("llama", False), ("qwen3", True), ("gpt2", True), ("gemma3_text", True)]
)
def test_the_cards_example_gives_steers_tokens_and_peft_merges_the_whole_model(
    tiny, tmp_path, monkeypatch, kind, is_tied
):
    monkeypatch.chdir(tmp_path)
    policy = Policy(tiny.policy(kind, tie_word_embeddings=is_tied, initializer_range=0.05))
    guide = random_lora(policy, 0.7, rank=20)
    guide.export(policy, "my adapter", adapter=True)
    card, namespace = (tmp_path / "my adapter/README.md").read_text(), {}
    assert "- Rank: 20\n" in card and "Warning" not in card and ("--max-lora-rank 32" in card) == (kind != "gpt2")
    example = [line.strip() for line in card.splitlines() if line.startswith(("    from", "    steered"))]
    exec("\n".join(example), namespace)
    wanted = [each.token_ids for each in generate(policy, PROMPTS, guide, 6)]
    assert wanted != [each.token_ids for each in generate(policy, PROMPTS, None, 6)]
    for prompt, tokens in zip(map(as_prompt, PROMPTS), wanted, strict=True):
        [row] = namespace["steered"](prompt.messages, max_new_tokens=6, return_tensors=True)
        assert row["generated_token_ids"] == policy.chat.open_turn(prompt) + tokens
    assert [each.token_ids for each in generate(Policy("my adapter"), PROMPTS, None, 6)] == wanted

    guide.export(policy, "whole")
    merged = AutoPeftModelForCausalLM.from_pretrained("my adapter").merge_and_unload()
    torch.testing.assert_close(merged.state_dict(), AutoModelForCausalLM.from_pretrained("whole").state_dict())


def test_a_lower_rank_is_the_updates_svd_and_claims_no_figures_of_the_whole(tiny, tmp_path, capsys):
    figures = {"n": 5, "prompts": "validation", "decoding": "greedy", "max_new_tokens": 8}
    guide = random_lora(Policy(tiny.policy()), 0.5, rank=8, validation=figures)
    guide.save_pretrained(tmp_path / "head")
    given = {"ckpt_path": tmp_path / "head", "out": tmp_path / "3", "rank": 3}
    assert "only an adapter has a rank" in refusal(capsys, "export", given)
    assert "rank must be" in refusal(capsys, "export", given | {"adapter": True, "rank": 0})
    for asked, rank in ((3, 3), (64, 8)):
        out = tmp_path / str(asked)
        srs("export", given | {"adapter": True, "rank": asked, "out": out})
        assert json.loads((out / "adapter_config.json").read_text())["r"] == rank
        assert ("On 5 validation prompts" in (out / "README.md").read_text()) == (rank == 8)
        tensors = load_file(out / "adapter_model.safetensors")
        for name, (a, b) in guide.head.lora.items():
            u, values, vt = torch.linalg.svd(0.5 * b @ a)
            update = torch.matmul(*(tensors[f"base_model.model.{name}.lora_{part}.weight"] for part in "BA"))
            assert torch.allclose(update, u[:, :rank] * values[:rank] @ vt[:rank], atol=1e-4)


def test_an_adapter_needs_the_policys_own_weights_in_files(tiny, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(tiny.policy())
    random_lora(Policy(model)).export(Policy(model), tmp_path / "fine", adapter=True)
    with torch.no_grad():
        model.model.norm.weight += 1
    lora = get_peft_model(AutoModelForCausalLM.from_pretrained(tiny.policy()), LoraConfig(target_modules=["q_proj"]))
    lora.save_pretrained(tmp_path / "lora")
    for policy in (Policy(model), Policy(tmp_path / "lora")):
        with pytest.raises(SRSError, match="export the whole model"):
            random_lora(policy).export(policy, tmp_path / "adapter", adapter=True)
