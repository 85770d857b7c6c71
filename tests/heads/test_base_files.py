"""An export is the base's own files, with only what steering changes."""

import json
import shutil

import pytest
import torch
from runs import refusal
from safetensors.torch import load_file
from steering import random_lora
from tiny_models import ARCHITECTURES, PROMPTS, make_tokenizer, random_model
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, AutoTokenizer

from srs_lightning import Policy, SRSError, generate
from srs_lightning.heads.lora import adapter_base

PRIVATE = ("train.jsonl", "run.log", "hf_token.txt", "tokens.json", "vocab_notes.txt", "license_key.txt", "train.py")
PRIVATE += ("trainer_state.json", "optimizer.pt", "m.gguf", ".env", "checkpoint-5/config.json")


def edit(path, without=(), **changes):
    settings = {key: value for key, value in json.loads(path.read_text()).items() if key not in without} | changes
    path.write_text(json.dumps(settings))
    return settings


def exported(policy, folder):
    """The export's config, once it has given Steer's tokens."""
    guide = random_lora(policy)
    guide.export(policy, folder)
    again = Policy(folder, trust_remote_code=policy.files.options.trust_remote_code)
    tokens = [
        [each.token_ids for each in generate(*run, 6)] for run in ((again, PROMPTS, None), (policy, PROMPTS, guide))
    ]
    assert tokens[0] == tokens[1]
    return json.loads((folder / "config.json").read_text())


@pytest.fixture
def base(tiny, tmp_path):
    return shutil.copytree(tiny.policy(tie_word_embeddings=True), tmp_path / "base")


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_base_of_transformers_4_keeps_its_files_and_no_others(base, tmp_path, is_loaded):
    rope = {"rope_theta": 500.0, "rope_scaling": {"rope_type": "linear", "factor": 2.0}}
    config = edit(base / "config.json", ["rope_parameters", "dtype"], torch_dtype="float32", note=[1], **rope)
    edit(base / "tokenizer_config.json", chat_template=(base / "chat_template.jinja").read_text())
    (base / "chat_template.jinja").unlink()
    for name in ("LICENSE", "tokenizer.model.v3", "preprocessor_config.json"):
        (base / name).write_text("{}")
    kept = {path.name for path in base.iterdir()} - {"model.safetensors", "config.json", "generation_config.json"}
    for name in PRIVATE:
        (base / name).parent.mkdir(exist_ok=True)
        (base / name).write_text("{}")
    (base / "README.md").write_text("---\nlicense: mit\n---\nThe base.")

    out, policy = tmp_path / "model", Policy(AutoModelForCausalLM.from_pretrained(base) if is_loaded else base)
    assert exported(policy, out) == config
    assert all((out / name).read_bytes() == (base / name).read_bytes() for name in kept)
    ours = {"model.safetensors", "config.json", "generation_config.json", "Modelfile", "README.md", "README.base.md"}
    assert {path.name for path in out.iterdir()} == kept | ours
    assert 'license: "mit"' in (out / "README.md").read_text()


def test_an_adapter_holds_no_private_file_of_its_base(base, tmp_path):
    for name in ("LICENSE.txt", "README.md", *PRIVATE[:-1]):
        (base / name).write_text("private")
    random_lora(Policy(base)).export(Policy(base), tmp_path / "adapter", adapter=True)
    assert [path.name for path in (tmp_path / "adapter").iterdir() if path.read_bytes() == b"private"] == [
        "LICENSE.txt"
    ]


def test_a_base_whose_pickled_weights_lack_their_prefix_is_exported(tiny, tmp_path):
    base = shutil.copytree(tiny.policy("gpt2", tie_word_embeddings=True), tmp_path / "base")
    bare = {k.removeprefix("transformer."): v.clone() for k, v in load_file(base / "model.safetensors").items()}
    (base / "model.safetensors").unlink()
    torch.save(bare, base / "pytorch_model.bin")
    assert exported(Policy(base), tmp_path / "model") == json.loads((base / "config.json").read_text())


def test_a_base_of_transformers_5_gains_the_rope_keys_that_others_read(base, tmp_path):
    rope = {"rope_type": "linear", "factor": 2.0}
    edit(base / "config.json", rope_parameters=rope | {"rope_theta": 500.0})
    config = exported(Policy(base), tmp_path / "model")
    assert (config["rope_theta"], config["rope_scaling"]) == (500.0, rope)


def test_what_was_changed_in_memory_reaches_the_files(base, tmp_path):
    edit(base / "config.json", ["rope_parameters"], rope_theta=500.0)
    model = AutoModelForCausalLM.from_pretrained(base, rope_parameters={"rope_type": "default", "rope_theta": 70.0})
    tokenizer = AutoTokenizer.from_pretrained(base)
    tokenizer.add_tokens(["sky"])
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    config = exported(Policy(model, tokenizer=tokenizer), tmp_path / "model")
    assert (config["rope_theta"], config["vocab_size"]) == (70.0, len(tokenizer))


def test_a_model_with_no_files_is_exported(tmp_path):
    tokenizer = make_tokenizer()
    assert exported(Policy(random_model(AutoModelForCausalLM, tokenizer), tokenizer=tokenizer), tmp_path / "model")


def test_settings_that_would_break_or_override_the_decoding_are_dropped(base, tmp_path):
    edit(base / "generation_config.json", pad_token_id=-1, repetition_penalty=1.3)
    edit(base / "config.json", task_specific_params={"text-generation": {"do_sample": True}})
    assert "task_specific_params" not in exported(Policy(base), tmp_path / "model")
    generation = json.loads((tmp_path / "model/generation_config.json").read_text())
    assert "pad_token_id" not in generation and generation["repetition_penalty"] == 1


@pytest.mark.parametrize("kind", ["gemma3", "qwen3_5"])
def test_a_model_that_also_sees_keeps_its_vision_tower(tmp_path, capsys, kind):
    tokenizer = make_tokenizer()
    text = ARCHITECTURES["llama"] | {"vocab_size": len(tokenizer), "initializer_range": 0.3, "eos_token_id": 3}
    vision = {"hidden_size": 16, "intermediate_size": 16}
    if kind == "gemma3":
        vision |= {"num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 32, "patch_size": 2}
    else:
        text |= {"layer_types": ["full_attention"] * 2, "tie_word_embeddings": True}
        vision |= {"depth": 1, "num_heads": 2, "out_hidden_size": 32}
    config = AutoConfig.for_model(kind, text_config=text, vision_config=vision, tie_word_embeddings=True)
    whole = AutoModelForImageTextToText.from_config(config)
    for part in (whole, tokenizer):
        part.save_pretrained(tmp_path / "base")
    assert exported(Policy(tmp_path / "base"), tmp_path / "model")["architectures"] == [type(whole).__name__]

    again, account = AutoModelForImageTextToText.from_pretrained(tmp_path / "model", output_loading_info=True)
    assert not any(account.values())
    changed = [name for name, each in again.state_dict().items() if not torch.equal(each, whole.state_dict()[name])]
    assert len(changed) == 3 and all(".language_model.layers.1.mlp." in name for name in changed)
    if kind == "qwen3_5":
        for policy in (Policy(tmp_path / "base"), Policy(AutoModelForCausalLM.from_pretrained(tmp_path / "base"))):
            with pytest.raises(SRSError, match="export the whole model"):
                random_lora(policy).export(policy, tmp_path / "adapter", adapter=True)
        wish = {"policy": tmp_path / "base", "words": 3, "out": tmp_path / "steered", "adapter": True}
        assert "ignore an adapter in silence" in refusal(capsys, "steer", wish)
        assert not (tmp_path / "steered-run").exists()
    else:
        assert adapter_base(Policy(tmp_path / "base")) == str(tmp_path / "base")


def test_a_model_with_code_of_its_own_keeps_it_and_says_so(base, tmp_path):
    (base / "own.py").write_text("from .parts import LlamaForCausalLM\nclass Own(LlamaForCausalLM): pass\n")
    for name in ("parts.py", "train.py"):
        (base / name).write_text("from transformers import LlamaForCausalLM\n")
    edit(base / "config.json", auto_map={"AutoModelForCausalLM": "own.Own"}, architectures=["Own"])
    assert exported(Policy(base, trust_remote_code=True), tmp_path / "model")["architectures"] == ["Own"]
    card = (tmp_path / "model/README.md").read_text()
    assert "trust_remote_code=True" in card and "no custom code" not in card
    assert {path.name for path in (tmp_path / "model").glob("*.py")} == {"own.py", "parts.py"}


def test_a_quantised_policy_is_exported_as_it_ran(tiny, tmp_path):
    """With AVX-512 BF16, bitsandbytes repacks the weights as they first run, and needs widths that 64 divides."""
    base = tiny.policy(tie_word_embeddings=True, hidden_size=64, intermediate_size=64, head_dim=16)
    config = exported(Policy(base, quantization_config={"load_in_4bit": True}), tmp_path / "model")
    assert config["quantization_config"]["load_in_4bit"]
    assert torch.uint8 in {tensor.dtype for tensor in load_file(tmp_path / "model/model.safetensors").values()}
