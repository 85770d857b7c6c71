"""What `export` ships is what `Steer` decodes."""

import os
import shutil
import signal
from dataclasses import replace

import pytest
import torch
from oracles import chat_tokens
from peft import LoraConfig, get_peft_model
from runs import processes, refusal, snapshot, srs
from safetensors.torch import load_file
from steering import random_lora
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM, AutoTokenizer

from srs_lightning import Policy, RewardModel, SRSError, Steer, generate
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.heads import export, whole_model
from srs_lightning.heads.model_card import is_export_of
from srs_lightning.heads.steer import SteerConfig
from srs_lightning.results.changes import compare


def plain_tokens(folder, steps=8, **loading):
    """With no setting but the length, so the exported generation config counts too."""
    model, account = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True, **loading)
    assert not any(account.values())
    contexts = [chat_tokens(AutoTokenizer.from_pretrained(folder), prompt) for prompt in PROMPTS]
    return [model.generate(torch.tensor([ids]), max_new_tokens=steps)[0, len(ids) :].tolist() for ids in contexts]


def our_tokens(policy, guide=None, steps=8):
    return [result.token_ids for result in generate(policy, PROMPTS, guide, steps)]


@pytest.mark.parametrize(
    ("kind", "is_tied"), [("llama", False), ("qwen3", True), ("gpt2", True), ("gemma3_text", True), ("granite", True)]
)
def test_plain_transformers_gives_steers_tokens_and_only_the_last_mlp_differs(tiny, tmp_path, kind, is_tied):
    folder = tiny.policy(kind, tie_word_embeddings=is_tied, initializer_range=0.1)
    policy = Policy(folder)
    guide, base = random_lora(policy), our_tokens(policy)
    guide.export(policy, tmp_path)
    assert plain_tokens(tmp_path) == our_tokens(policy, guide) != base
    assert our_tokens(policy) == base and policy.model.generation_config.do_sample
    ours, own = (load_file(each / "model.safetensors") for each in (tmp_path, folder))
    assert ours.keys() == own.keys()
    assert {name for name in own if not torch.equal(ours[name], own[name])} == {f"{n}.weight" for n in guide.head.lora}
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert (model.get_output_embeddings().weight is model.get_input_embeddings().weight) == is_tied


def test_bfloat16_rounds_as_steer_does(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(whole_model, "_SHARD_SIZE", "20KB")
    policy = Policy(tiny.policy(tie_word_embeddings=True), dtype="bfloat16")
    guide = random_lora(policy)
    guide.export(policy, tmp_path / "model")
    shards = list(map(load_file, (tmp_path / "model").glob("*.safetensors")))
    assert len(shards) > 1 and {tensor.dtype for shard in shards for tensor in shard.values()} == {torch.bfloat16}
    assert our_tokens(Policy(tmp_path / "model", dtype="auto")) == our_tokens(policy, guide)
    # Two attention kernels may break a near tie either way, so each token is held to transformers' best logit.
    model, gaps = AutoModelForCausalLM.from_pretrained(tmp_path / "model"), []
    for prompt, tokens in zip(PROMPTS, our_tokens(policy, guide), strict=True):
        logits = model(torch.tensor([chat_tokens(policy.tokenizer, prompt) + tokens[:-1]])).logits[0, -len(tokens) :]
        gaps += (1 - logits[range(len(tokens)), tokens] / logits.amax(-1)).tolist()
    assert max(gaps) < 0.03 and gaps.count(0) > 0.9 * len(gaps)


def with_adapter(base, folder, scale=1.0, **settings):
    torch.manual_seed(0)
    config = LoraConfig(r=2, target_modules=["q_proj", "down_proj"], init_lora_weights=False, **settings)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(base), config)
    for name, weight in model.named_parameters():
        weight.data *= scale if "lora_B" in name else 1
    model.save_pretrained(folder)
    return folder


@pytest.mark.parametrize("settings", [{}, {"use_dora": True}, {"trainable_token_indices": [40, 41]}])
def test_a_policy_that_is_an_adapter_is_merged_into_the_export(tiny, tmp_path, settings):
    policy = Policy(with_adapter(tiny.policy(tie_word_embeddings=True), tmp_path / "adapter", **settings))
    guide, base = random_lora(policy), our_tokens(policy)
    guide.export(policy, tmp_path / "model")
    assert not list((tmp_path / "model").glob("adapter*"))
    assert plain_tokens(tmp_path / "model") == our_tokens(policy, guide)
    assert our_tokens(policy) == base != our_tokens(Policy(tiny.policy(tie_word_embeddings=True)))
    assert "lm_head.weight" not in load_file(tmp_path / "model/model.safetensors")


def test_no_update_of_an_adapter_in_bfloat16_is_rounded_away(tiny, tmp_path):
    base = shutil.copytree(tiny.policy(tie_word_embeddings=True), tmp_path / "base")
    AutoModelForCausalLM.from_pretrained(base, dtype=torch.bfloat16).save_pretrained(base)
    adapter = with_adapter(base, tmp_path / "adapter", scale=1e-3)
    policy = Policy(adapter, dtype="bfloat16")
    guide = random_lora(policy)
    guide.export(policy, tmp_path / "model")
    assert plain_tokens(tmp_path / "model", 4) == our_tokens(Policy(adapter, dtype="float32"), guide, 4)
    name, factors = "model.layers.0.self_attn.q_proj", load_file(adapter / "adapter_model.safetensors")
    update = 4 * torch.matmul(*(factors[f"base_model.model.{name}.lora_{part}.weight"].float() for part in "BA"))
    after, before = (
        AutoModelForCausalLM.from_pretrained(each).get_submodule(name) for each in (tmp_path / "model", base)
    )
    assert torch.allclose(after.weight - before.weight.float(), update, atol=1e-6)
    assert ((before.weight + update).bfloat16() == before.weight).float().mean() > 0.3  # what bfloat16 would lose
    assert "--dtype float32" in (tmp_path / "model/README.md").read_text()


def test_the_command_exports_a_shared_head_in_the_saved_type(tiny, tmp_path, capsys):
    policy = Policy(tiny.policy())
    random_lora(policy, reward="`<b>x</b>`\n# y").save_pretrained(tmp_path / "head")
    srs("export", {"ckpt_path": tmp_path / "head", "out": tmp_path / "model", "strength": 0.5})
    assert f"vllm serve {tmp_path / 'model'} --dtype float32 " in capsys.readouterr().out
    assert plain_tokens(tmp_path / "model") == our_tokens(policy, random_lora(policy).at(0.5))
    card = (tmp_path / "model/README.md").read_text()
    assert "- Reward: `` `<b>x</b>` # y ``" in card and "Strength: 0.5" in card and str(tiny.root) not in card
    assert "Budget: none was set" in card and "no custom code" in card


def test_nothing_is_written_over_or_left_half_done(tiny, tmp_path, tmp_path_factory, capsys, monkeypatch):
    policy = Policy(tiny.policy())
    random_lora(policy).save_pretrained(tmp_path / "head")
    before, given = (snapshot(tiny.policy()), snapshot(tmp_path)), {"ckpt_path": tmp_path / "head"}
    assert "policy's own folder" in refusal(capsys, "export", given | {"out": tiny.policy()})
    assert "exists already" in refusal(capsys, "export", given | {"out": tmp_path / "head"})
    other = {"out": tmp_path / "model", "policy": tiny.policy(seed=5)}
    assert "trained on another policy" in refusal(capsys, "export", given | other)
    weights_alone = tmp_path_factory.mktemp("weights")
    shutil.copy(tiny.policy() / "model.safetensors", weights_alone)
    for folder in (tiny.policy(), weights_alone):
        with pytest.raises(SRSError, match="no head"):
            random_lora(policy).save_pretrained(folder)

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(export, "model_card", fail)
    assert "No space left" in refusal(capsys, "export", given | {"out": tmp_path / "model"})
    assert (snapshot(tiny.policy()), snapshot(tmp_path)) == before and list(tmp_path.iterdir()) == [tmp_path / "head"]


def export_until_killed(base, folder):
    export.model_card = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    policy = Policy(base)
    random_lora(policy).export(policy, folder)


@pytest.mark.slow
def test_a_rerun_removes_what_a_killed_export_left_and_spares_a_running_one(tiny, tmp_path):
    process = processes().Process(target=export_until_killed, args=(tiny.policy(), tmp_path / "a[1]"))
    process.start()
    process.join()
    [left], policy = tmp_path.iterdir(), Policy(tiny.policy())
    assert process.exitcode == -signal.SIGKILL and list(left.rglob("*.safetensors"))
    with owning(left), pytest.raises(SRSError, match="another run is using"):
        random_lora(policy).export(policy, tmp_path / "a[1]")
    assert list(left.rglob("*.safetensors"))
    random_lora(policy).export(policy, tmp_path / "a[1]")
    assert list(tmp_path.iterdir()) == [tmp_path / "a[1]"]


@pytest.mark.parametrize("adapter", [False, True])
def test_a_head_that_changes_nothing_is_refused(tiny, tmp_path, adapter):
    policy = Policy(tiny.policy())
    head = random_lora(policy).head
    zero = replace(head, lora={name: (a, 0 * b) for name, (a, b) in head.lora.items()})
    idle = [Steer(zero), Steer(head, 0), *[Steer(head, 1e-30)] * (not adapter)]
    for guide in idle:
        with pytest.raises(SRSError, match="changes nothing"):
            guide.export(policy, tmp_path / "model", adapter)
    assert not list(tmp_path.iterdir())


def test_a_change_that_bfloat16_would_lose_is_refused(tiny, tmp_path):
    policy = Policy(tiny.policy(), dtype="bfloat16")
    with pytest.raises(SRSError, match=r"too little to survive rounding to torch\.bfloat16"):
        random_lora(policy, 3e-4).export(policy, tmp_path / "model")


def test_a_fit_that_learned_nothing_is_refused_with_its_reason(tiny, tmp_path, capsys):
    guide = random_lora(Policy(tiny.policy()), 0.0, validation={"nothing_learned": "all rewards are equal"})
    guide.save_pretrained(tmp_path / "head")
    given = {"ckpt_path": tmp_path / "head", "out": tmp_path / "model", "strength": 2}
    assert refusal(capsys, "export", given).endswith("learned nothing: all rewards are equal")


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o027, 0o640)])
def test_every_file_has_the_users_permissions(tiny, tmp_path, umask, mode):
    policy, before = Policy(tiny.policy()), os.umask(umask)
    try:
        random_lora(policy).export(policy, tmp_path / "model")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "model").iterdir()} == {mode}
    assert (tmp_path / "model").stat().st_mode & 0o777 == 0o777 - umask


def test_the_card_gives_the_label_and_what_else_changed(tiny, tmp_path, caplog):
    policy = Policy(tiny.policy())
    reward = RewardModel(tiny.reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"}), label="NEGATIVE")
    changes = compare(PROMPTS, [{"response": "Some words."}] * 5, [{"response": ""}] * 5)
    figures = {"n": 5, "prompts": "validation", "decoding": "greedy", "max_new_tokens": 8, "missed_kl": 9}
    config = SteerConfig.of_run(policy, reward, SamplingParams(), validation=figures | {"changes": changes.as_dict()})
    head = replace(random_lora(policy).head, config=config)
    Steer(head).export(policy, tmp_path / "model")
    card = (tmp_path / "model/README.md").read_text()
    assert "(label NEGATIVE)" in card and "no strength spent the 9 nats" in card and str(tiny.root) not in card
    assert "feed-forward network was trained" in card and "`model.layers.1.mlp.down_proj`" in card
    opposite = replace(head, lora={name: (a, -b) for name, (a, b) in head.lora.items()})
    assert is_export_of(head, tmp_path / "model") and not is_export_of(opposite, tmp_path / "model")
    assert "**Warning:** Every response is now empty" in card and "Every response is now empty" in caplog.text
    assert "| Empty | 0% [0%, 43%] | 100% [57%, 100%] |" in card and "| some words | 100% | 0% |" in card
