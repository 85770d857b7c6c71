"""Exports of real and of tiny models, in real runtimes that are given no option but the length.

transformers always runs, and `scripts/floors` has its oldest version. The others need
`scripts/test --vllm -m vllm` and `scripts/test --ollama -m ollama`.
"""

import os
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import sentencepiece
from hub_models import SMOLLM2
from runtimes import ONE_THREAD, Ollama, serving
from steering import random_lora
from tiny_models import CORPUS, random_model, real_template, template_tokenizer
from transformers import AutoModelForCausalLM, GemmaTokenizer

from srs_lightning import Policy, generate
from srs_lightning.heads.modelfile import write_modelfile
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.models.server import Server
from srs_lightning.prompts.prompt import as_prompt

pytestmark = pytest.mark.slow

GPT2, GEMMA, QWEN, LENGTH = "openai-community/gpt2", "gemma3_text", "qwen2", 12
TURNS = [{"role": role, "content": text} for role, text in (("user", "Hi"), ("assistant", "Hello"), ("user", "Why"))]
CHATS = [TURNS[:1], TURNS, [{"role": "system", "content": "Be brief"}, *TURNS]]
PROMPTS = {
    SMOLLM2: [*CHATS, [{"role": "user", "content": "How do I boil an egg?"}]],
    GPT2: ["The weather today is", "She opened the door and", "In the beginning"],
    GEMMA: CHATS,
    QWEN: CHATS,
}
STRENGTHS = {SMOLLM2: 0.3, GPT2: 0.3, GEMMA: 1.0, QWEN: 0.1}


def gemma_tokenizer(folder):
    """Ollama reads a Gemma's vocabulary from SentencePiece's own file."""
    markers = ["<start_of_turn>", "<end_of_turn>"]
    ids = {"pad_id": 0, "eos_id": 1, "bos_id": 2, "unk_id": 3, "eos_piece": "<eos>", "bos_piece": "<bos>"}
    as_written = {"normalization_rule_name": "identity", "add_dummy_prefix": False, "remove_extra_whitespaces": False}
    with (folder / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter([*CORPUS, "Be brief"]),
            model_writer=file,
            model_type="bpe",
            vocab_size=384,
            byte_fallback=True,
            user_defined_symbols=[*markers, "\n"],
            minloglevel=2,
            **ids | as_written,
        )
    return GemmaTokenizer.from_pretrained(folder, extra_special_tokens=markers, chat_template=real_template("gemma3"))


def tiny_base(kind, folder):
    """A tied model of sizes that the runtimes' kernels take."""
    is_gemma = kind == GEMMA
    tokenizer = gemma_tokenizer(folder) if is_gemma else template_tokenizer(real_template("qwen2_5"), [("t", "h")])
    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_attention_heads": 2, "head_dim": 64}
    sizes |= {"max_position_embeddings": 4096, "sliding_window": 512, "tie_word_embeddings": True, "layer_types": None}
    if is_gemma:  # the bases are not the defaults, so that a runtime that misses them gives other tokens
        bases = {"full_attention": 500.0, "sliding_attention": 50.0}
        rope = {layer: {"rope_type": "default", "rope_theta": base} for layer, base in bases.items()}
        sizes |= {"query_pre_attn_scalar": 64, "rope_parameters": rope, "num_hidden_layers": 6}  # each sixth is global
    else:
        sizes |= {"use_sliding_window": False}
    model = random_model(AutoModelForCausalLM, tokenizer, 0, kind, initializer_range=0.1, **sizes)
    for token, row in enumerate(model.get_input_embeddings().weight.data):
        text = tokenizer.decode([token])  # Ollama answers in text, so only letters may be likely
        row *= 0.1 if text.isascii() and text.strip().isalpha() else 0.01
    for part in (model, tokenizer):
        part.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def case(hub, tmp_path_factory):
    """A random head on a model, its export, and what Steer and the base give."""

    @cache
    def policy_of(name):
        return Policy(tiny_base(name, tmp_path_factory.mktemp(name)) if name in (GEMMA, QWEN) else hub(name) and name)

    @cache
    def make(name, adapter=False):
        policy, folder = policy_of(name), tmp_path_factory.mktemp("export") / "steered"
        guide = random_lora(policy, STRENGTHS[name], rank=32)
        guide.export(policy, folder, adapter)
        steered, base = (generate(policy, PROMPTS[name], each, LENGTH) for each in (guide, None))
        assert sum(ours.text != own.text for ours, own in zip(steered, base, strict=True)) > len(base) / 2
        return SimpleNamespace(policy=policy, folder=folder, steered=steered, base=base)

    return make


@pytest.mark.parametrize(("name", "adapter"), [(SMOLLM2, False), (SMOLLM2, True), (GPT2, False), (GEMMA, False)])
def test_pipeline_gives_steers_tokens(case, monkeypatch, name, adapter):
    made, namespace = case(name, adapter), {}
    monkeypatch.chdir(made.folder.parent)
    card = (made.folder / "README.md").read_text().splitlines()
    exec("\n".join(line.strip() for line in card if line.startswith(("    from", "    steered"))), namespace)
    namespace["steered"].model.float()  # as the policy runs on a CPU. An adapter's base loads in its saved type
    for prompt, wanted in zip(PROMPTS[name][1:3], made.steered[1:3], strict=True):
        [row] = namespace["steered"](prompt, max_new_tokens=LENGTH, return_tensors=True)
        assert row["generated_token_ids"] == made.policy.chat.open_turn(as_prompt(prompt)) + wanted.token_ids


def served_tokens(url, model, prompts):
    def ask(prompt):
        path, key = ("completions", "prompt") if isinstance(prompt, str) else ("chat/completions", "messages")
        request = {"model": str(model), key: prompt, "max_tokens": LENGTH, "return_token_ids": True}
        return Server(url).post(f"/v1/{path}", request)["choices"][0]["token_ids"]

    return list(map(ask, prompts))


def cards_command(folder):
    """What the card writes after `vllm serve`."""
    [command] = [line for line in (folder / "README.md").read_text().splitlines() if "vllm serve" in line]
    return shlex.split(command)[2:]


@pytest.mark.vllm
@pytest.mark.parametrize("name", PROMPTS)
def test_vllm_gives_steers_tokens(case, tmp_path, monkeypatch, name):
    made = case(name)
    monkeypatch.chdir(made.folder.parent)
    model, *options = cards_command(made.folder)
    with serving(model, tmp_path / "vllm.log", *options) as url:
        assert served_tokens(url, model, PROMPTS[name]) == [each.token_ids for each in made.steered]


@pytest.mark.vllm
@pytest.mark.parametrize("name", [SMOLLM2, GEMMA, QWEN])
def test_vllm_serves_an_adapter_beside_its_base(case, tmp_path, monkeypatch, name):
    made = case(name, adapter=True)
    monkeypatch.chdir(made.folder.parent)
    _, *options = cards_command(made.folder)  # the card gives a local base's name, and not its path
    with serving(made.policy.name, tmp_path / "vllm.log", "--dtype=float32", *options) as url:
        for model, results in (("steered", made.steered), (made.policy.name, made.base)):
            assert served_tokens(url, model, PROMPTS[name]) == [each.token_ids for each in results]


@pytest.fixture(scope="module")
def ollama(case, tmp_path_factory):
    server = Ollama(tmp_path_factory.mktemp("ollama"))
    with server.serve():
        server.create("steered", case(SMOLLM2).folder)
        yield server


@pytest.mark.ollama
@pytest.mark.parametrize("name", [SMOLLM2, GEMMA, QWEN])
def test_ollama_gives_steers_words(case, ollama, name):
    ollama.create("model", case(name).folder)
    texts = [ollama.chat("model", chat, LENGTH)["message"]["content"] for chat in PROMPTS[name]]
    assert [text.strip() for text in texts] == [each.text.strip() for each in case(name).steered]


@pytest.mark.ollama
@pytest.mark.skipif("LLAMA_CPP" not in os.environ, reason="needs the folder of llama.cpp's source as LLAMA_CPP")
def test_ollama_gives_steers_words_from_a_converted_gpt2(case, ollama, tmp_path):
    made, converter = case(GPT2), Path(os.environ["LLAMA_CPP"], "convert_hf_to_gguf.py")
    folder = shutil.copytree(made.folder, tmp_path / "steered")
    subprocess.run([sys.executable, converter, folder, "--outfile", folder / "model.gguf"], check=True)
    ollama.create("gpt2", folder)
    options = ONE_THREAD | {"num_predict": LENGTH}
    texts = [ollama.post("generate", model="gpt2", prompt=text, options=options)["response"] for text in PROMPTS[GPT2]]
    assert texts == [each.text for each in made.steered]


@pytest.mark.ollama
@pytest.mark.parametrize("template", ["smollm2", "qwen3", "llama3_1", "gemma3", "phi3", "mistral", "deepseekv3", None])
def test_ollama_writes_the_prompts_that_the_fit_wrote(case, ollama, template):
    made = case(SMOLLM2)
    policy = Policy(
        made.policy.model,
        tokenizer=template_tokenizer(real_template(template or "smollm2")),
        format=None if template else "raw",
    )
    defaults = ServingDefaults.of(policy, random_lora(made.policy).head.config)
    shutil.copy(made.folder / "tokenizer_config.json", ollama.home)
    warnings, file = write_modelfile(policy, defaults, ollama.home), ollama.home / "Modelfile"
    file.write_text(file.read_text().replace("FROM .", "FROM steered"))
    ollama.create("templated", ollama.home)
    assert not warnings
    for chat in CHATS:
        written = ollama.chat("templated", chat, 1, _debug_render_only=True)["_debug_info"]["rendered_template"]
        assert written == policy.chat.render(as_prompt(chat))
