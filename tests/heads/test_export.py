"""What `export` ships is what `Steer` decodes."""

import os

import pytest
import torch
from oracles import chat_tokens
from runs import refusal, snapshot, srs
from safetensors.torch import load_file, save_file
from steering import random_steer
from tiny_models import ARCHITECTURES, PROMPTS
from transformers import AutoModelForCausalLM, AutoTokenizer

from srs_lightning import Policy, RewardModel, SRSError, Steer, generate
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.heads import export
from srs_lightning.heads.model_card import is_export_of
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.results.changes import compare


def plain_tokens(folder, steps=8, **loading):
    """With no setting but the length, so the exported generation config counts too."""
    model, account = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True, **loading)
    assert not any(account.values())
    contexts = [chat_tokens(AutoTokenizer.from_pretrained(folder), prompt) for prompt in PROMPTS]
    return [model.generate(torch.tensor([ids]), max_new_tokens=steps)[0, len(ids) :].tolist() for ids in contexts]


def our_tokens(policy, guide=None, steps=8):
    return [result.token_ids for result in generate(policy, PROMPTS, guide, steps)]


def with_output_bias(tiny):
    folder = tiny.policy("phi", intermediate_size=48)
    weights = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    weights["lm_head.bias"] = torch.linspace(-2, 2, len(weights["lm_head.bias"]))
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


KINDS = {
    "untied": lambda tiny: tiny.policy(),
    "tied": lambda tiny: tiny.policy(tie_word_embeddings=True),
    "tied gpt2": lambda tiny: tiny.policy("gpt2", tie_word_embeddings=True),
    "capped": lambda tiny: tiny.policy("gemma2", tie_word_embeddings=True),
    "scaled": lambda tiny: tiny.policy("granite"),
    "projected": lambda tiny: tiny.policy("opt", tie_word_embeddings=True),
    "recurrent": lambda tiny: tiny.policy("mamba", tie_word_embeddings=True),
    "bias": with_output_bias,
}


@pytest.mark.parametrize("kind", KINDS)
def test_plain_transformers_gives_steers_tokens(tiny, tmp_path, monkeypatch, kind):
    monkeypatch.setitem(ARCHITECTURES, "phi", ARCHITECTURES["gpt2"])
    policy = Policy(KINDS[kind](tiny))
    guide, base = random_steer(policy), our_tokens(policy)
    guide.export(policy, tmp_path / "model")
    loading = {"attn_implementation": "eager"} if kind == "capped" else {}  # or transformers 5.19 drops the cap
    assert plain_tokens(tmp_path / "model", **loading) == our_tokens(policy, guide) != base
    assert our_tokens(policy) == base


def test_bfloat16_shards_round_as_steer_does(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_SHARD_SIZE", "20KB")
    policy = Policy(tiny.policy(tie_word_embeddings=True), dtype="bfloat16")
    guide = random_steer(policy)
    guide.export(policy, tmp_path / "model")
    shards = list((tmp_path / "model").glob("*.safetensors"))
    assert len(shards) > 1 and {t.dtype for shard in shards for t in load_file(shard).values()} == {torch.bfloat16}
    assert our_tokens(Policy(tmp_path / "model", dtype="auto")) == our_tokens(policy, guide)
    # Two attention kernels may break a near tie either way, so each token is held to transformers' best logit.
    model, gaps = AutoModelForCausalLM.from_pretrained(tmp_path / "model"), []
    for prompt, tokens in zip(PROMPTS, our_tokens(policy, guide), strict=True):
        logits = model(torch.tensor([chat_tokens(policy.tokenizer, prompt) + tokens[:-1]])).logits[0, -len(tokens) :]
        gaps += (1 - logits[range(len(tokens)), tokens] / logits.amax(-1)).tolist()
    assert max(gaps) < 0.03 and gaps.count(0) > 0.9 * len(gaps)


def test_only_the_output_layer_is_copied(tiny):
    policy = Policy(tiny.policy(tie_word_embeddings=True))
    steered = export._steered_model(policy, random_steer(policy).head)
    own = {weight.data_ptr() for weight in policy.model.parameters()}
    assert [name for name, weight in steered.named_parameters() if weight.data_ptr() not in own] == ["lm_head.weight"]
    assert policy.model.config.tie_word_embeddings and policy.model.generation_config.do_sample


def test_an_adapter_is_merged_into_the_export(tiny, tmp_path):
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=2, target_modules=["q_proj", "down_proj"], init_lora_weights=False)
    get_peft_model(AutoModelForCausalLM.from_pretrained(tiny.policy()), config).save_pretrained(tmp_path / "adapter")
    policy = Policy(tmp_path / "adapter")
    guide, base = random_steer(policy), our_tokens(policy)
    guide.export(policy, tmp_path / "model")
    assert not list((tmp_path / "model").glob("adapter*"))
    assert plain_tokens(tmp_path / "model") == our_tokens(policy, guide)
    assert our_tokens(policy) == base != our_tokens(Policy(tiny.policy()))


def test_the_command_exports_a_shared_head_in_the_saved_type(tiny, tmp_path, capsys):
    policy = Policy(tiny.policy())
    random_steer(policy, reward="`<b>x</b>`\n# y").save_pretrained(tmp_path / "head")
    srs("export", {"ckpt_path": tmp_path / "head", "out": tmp_path / "model", "strength": 0.5})
    assert f"vllm serve {tmp_path / 'model'} --dtype float32\n" in capsys.readouterr().out
    assert plain_tokens(tmp_path / "model") == our_tokens(policy, random_steer(policy).at(0.5))
    card = (tmp_path / "model/README.md").read_text()
    assert "- Reward: `` `<b>x</b>` # y ``" in card and "Strength: 0.5" in card and str(tiny.root) not in card
    assert "Budget: none was set" in card and "no custom code" in card


def test_nothing_is_written_over_or_left_half_done(tiny, tmp_path, capsys, monkeypatch):
    policy = Policy(tiny.policy())
    random_steer(policy).save_pretrained(tmp_path / "head")
    before, given = (snapshot(tiny.policy()), snapshot(tmp_path)), {"ckpt_path": tmp_path / "head"}
    assert "policy's own folder" in refusal(capsys, "export", given | {"out": tiny.policy()})
    assert "exists already" in refusal(capsys, "export", given | {"out": tmp_path / "head"})
    other = {"out": tmp_path / "model", "policy": tiny.policy(seed=5)}
    assert "trained on another policy" in refusal(capsys, "export", given | other)
    with pytest.raises(SRSError, match="no head"):
        random_steer(policy).save_pretrained(tiny.policy())

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(export, "model_card", fail)
    assert "No space left" in refusal(capsys, "export", given | {"out": tmp_path / "model"})
    assert (snapshot(tiny.policy()), snapshot(tmp_path)) == before and list(tmp_path.iterdir()) == [tmp_path / "head"]


def test_a_quantised_output_layer_is_refused(tiny, tmp_path):
    policy = Policy(tiny.policy())
    weight = policy.model.lm_head.weight
    policy.model.lm_head.weight = torch.nn.Parameter((100 * weight).to(torch.int8), requires_grad=False)
    with pytest.raises(SRSError, match=r"output layer of .* is quantised"):
        random_steer(policy).export(policy, tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("adapter", [False, True])
def test_a_head_that_changes_nothing_is_refused(tiny, tmp_path, adapter):
    policy = Policy(tiny.policy())
    head = random_steer(policy).head
    idle = [Steer(SteerHead(head.config, 0 * head.matrix)), Steer(head, 0), *[Steer(head, 1e-30)] * (not adapter)]
    for guide in idle:
        with pytest.raises(SRSError, match="changes nothing"):
            guide.export(policy, tmp_path / "model", adapter)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("more", [{}, {"strength": 2}, {"adapter": True}])
def test_a_fit_that_learned_nothing_is_refused_with_its_reason(tiny, tmp_path, capsys, more):
    config = random_steer(
        Policy(tiny.policy()), 0.0, validation={"nothing_learned": "all rewards are equal"}
    ).head.config
    SteerHead(config, torch.zeros(32, 32)).save_pretrained(tmp_path / "head")
    given = {"ckpt_path": tmp_path / "head", "out": tmp_path / "model"}
    assert refusal(capsys, "export", given | more).endswith("learned nothing: all rewards are equal")


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o027, 0o640)])
def test_every_file_has_the_users_permissions(tiny, tmp_path, umask, mode):
    policy, before = Policy(tiny.policy()), os.umask(umask)
    try:
        random_steer(policy).export(policy, tmp_path / "model")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "model").iterdir()} == {mode}
    assert (tmp_path / "model").stat().st_mode & 0o777 == 0o777 - umask


@pytest.mark.parametrize(
    ("kind", "said", "unserved"),
    [
        ("cohere", "vLLM ignores it in silence", True),
        ("gemma2", "vLLM refuses it", True),
        ("gpt2", "SGLang ignores it in silence, and serves the base model. Use transformers", False),
        ("llama", None, False),
    ],
)
def test_the_export_and_its_card_name_the_runtimes_that_lose_the_steering(
    tiny, tmp_path, monkeypatch, caplog, kind, said, unserved
):
    monkeypatch.setitem(ARCHITECTURES, "cohere", ARCHITECTURES["llama"])
    policy = Policy(tiny.policy(kind, tie_word_embeddings=True))
    random_steer(policy).export(policy, tmp_path / "model")
    card = (tmp_path / "model/README.md").read_text()
    assert all(said in text if said else "untied" not in text for text in (card, caplog.text))
    assert ("vllm serve" not in card) == ("ollama create" not in card) == unserved
    assert ("convert_hf_to_gguf" in card) == ("gguf" in (tmp_path / "model/Modelfile").read_text()) == (kind == "gpt2")


def test_the_card_gives_the_label_and_what_else_changed(tiny, tmp_path, caplog):
    policy = Policy(tiny.policy())
    reward = RewardModel(tiny.reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"}), label="NEGATIVE")
    changes = compare(PROMPTS, [{"response": "Some words."}] * 5, [{"response": ""}] * 5)
    figures = {"n": 5, "prompts": "validation", "decoding": "greedy", "max_new_tokens": 8, "missed_kl": 9}
    config = SteerConfig.of_run(policy, reward, SamplingParams(), validation=figures | {"changes": changes.as_dict()})
    Steer(SteerHead(config, torch.eye(32))).export(policy, tmp_path / "model")
    card = (tmp_path / "model/README.md").read_text()
    assert "(label NEGATIVE)" in card and "no strength spent the 9 nats" in card and str(tiny.root) not in card
    assert is_export_of(SteerHead(config, torch.eye(32)), tmp_path / "model")
    assert not is_export_of(SteerHead(config, -torch.eye(32)), tmp_path / "model")
    assert "**Warning:** Every response is now empty" in card and "Every response is now empty" in caplog.text
    assert "| Empty | 0% [0%, 43%] | 100% [57%, 100%] |" in card and "| some words | 100% | 0% |" in card
