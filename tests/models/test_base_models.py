"""Policies that continue raw text, old checkpoints, and models that cannot be policies."""

import shutil

import pytest
import torch
from safetensors.torch import load_file
from steering import random_steer
from tiny_models import make_tokenizer, random_model
from transformers import AutoConfig, AutoModelForCausalLM

from srs_lightning import Policy, SRSError, generate
from srs_lightning.models.loading import deferred_loading
from srs_lightning.prompts.prompt import as_prompt

DISTILGPT2 = "distilbert/distilgpt2"


def test_gpt2_goes_on_from_nothing_as_in_transformers(hub):
    policy = Policy(hub(DISTILGPT2))
    expected = policy.model.generate(max_new_tokens=8, do_sample=False)[0, 1:].tolist()
    results = generate(policy, ["", "<|endoftext|>"], max_new_tokens=8)
    assert [result.token_ids for result in results] == [expected] * 2
    assert results[0].text == " The U.S. Department of Justice"
    assert policy.chat.open_turn(as_prompt("<|endoftext|>Once")) == policy.tokenizer.encode("<|endoftext|>Once")


def test_a_written_bos_is_read_once_and_other_control_tokens_get_a_warning(tiny, caplog):
    policy = Policy(tiny.policy(template=None))
    assert [policy.chat.open_turn(as_prompt(text)) for text in ("", "<s>")] == [[1], [1]]
    assert policy.chat.open_turn(as_prompt("<s>Hi")) == policy.tokenizer.encode("Hi")
    assert policy.record(as_prompt("<s>Hi")) != as_prompt("<s>Hi").record()  # or stored responses would be reused
    generate(policy, ["<s>Hi", "Hi<s>"], max_new_tokens=1)
    assert "1 of 2 prompts spell out a control token" in caplog.text


def old_checkpoint(tiny, folder):
    """With no prefix on its names, a buffer that is no longer kept, and a pickle for its weights."""
    shutil.copytree(tiny.policy("gpt2"), folder, ignore=shutil.ignore_patterns("*.safetensors"))
    weights = load_file(tiny.policy("gpt2") / "model.safetensors") | {"h.0.attn.bias": torch.ones(1, 1, 4, 4)}
    torch.save(
        {name.removeprefix("transformer."): each for name, each in weights.items()}, folder / "pytorch_model.bin"
    )


def fused_experts(tiny, folder):
    tokenizer, sizes = make_tokenizer(), {"hidden_size": 32, "intermediate_size": 8, "num_hidden_layers": 2}
    config = AutoConfig.for_model("mixtral", vocab_size=len(tokenizer), num_local_experts=3, **sizes)
    config.update({"num_attention_heads": 4, "num_key_value_heads": 2})
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)


@pytest.mark.parametrize("save", [old_checkpoint, fused_experts])
def test_a_head_knows_its_weights_however_transformers_rearranged_them(tiny, tmp_path, save):
    save(tiny, folder := tmp_path / "policy")
    model = AutoModelForCausalLM.from_pretrained(folder)
    named, loaded = Policy(folder), Policy(model)
    assert named.files.fingerprint == loaded.files.fingerprint
    shallower = AutoModelForCausalLM.from_pretrained(folder, num_hidden_layers=1)
    with torch.no_grad():
        max(model.base_model.parameters(), key=lambda weight: weight.ndim).add_(1)
    for other in (loaded, Policy(shallower)):
        with pytest.raises(SRSError, match="another policy"):
            generate(other, "Hi", random_steer(named), 3)


@pytest.mark.parametrize("kind", ["t5", "bart", "bert", "vit"])
def test_a_policy_must_be_decoder_only(tmp_path, kind):
    AutoConfig.for_model(kind).save_pretrained(tmp_path)
    make_tokenizer().save_pretrained(tmp_path)
    with deferred_loading(), pytest.raises(SRSError, match=f"must be a decoder-only .* type {kind}"):
        Policy(tmp_path)


def test_a_loaded_encoder_is_no_policy_either():
    tokenizer = make_tokenizer()
    with pytest.raises(SRSError, match="decoder-only"):
        Policy(random_model(AutoModelForCausalLM, tokenizer, architecture="bert"), tokenizer=tokenizer)
