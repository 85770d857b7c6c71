"""Exports of real models, in real runtimes that are given no option but the length.

transformers always runs, and `scripts/floors` has its oldest version. The others need
`scripts/test --vllm -m vllm` and `scripts/test --ollama -m ollama`.
"""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace
from urllib.error import HTTPError

import pytest
import torch
from hub_models import SMOLLM2
from runtimes import ONE_THREAD, Ollama, serving
from steering import random_steer
from tiny_models import ARCHITECTURES, TinyModels, real_template, template_tokenizer
from transformers import pipeline

from srs_lightning import Policy, Steer, generate
from srs_lightning.heads.modelfile import modelfile
from srs_lightning.heads.runtimes import loses_steering, ollama_needs_gguf
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.models.server import Server
from srs_lightning.prompts.prompt import as_prompt

pytestmark = pytest.mark.slow

GPT2, LENGTH = "openai-community/gpt2", 12
TURNS = [{"role": role, "content": text} for role, text in (("user", "Hi"), ("assistant", "Hello"), ("user", "Why"))]
CHATS = [TURNS[:1], TURNS, [{"role": "system", "content": "Be brief"}, *TURNS]]
PROMPTS = {
    SMOLLM2: [*CHATS, [{"role": "user", "content": "How do I boil an egg?"}]],
    GPT2: ["The weather today is", "She opened the door and", "In the beginning"],
}


@pytest.fixture(scope="module")
def case(hub, tmp_path_factory):
    """A head of rank 4 on a model from the hub, its export, and what Steer gives."""
    policy_of = cache(lambda name: hub(name) and Policy(name))

    @cache
    def make(name, adapter=False, seed=0):
        policy, folder = policy_of(name), tmp_path_factory.mktemp("export") / "steered"
        left, right = torch.randn(2, policy.hidden_size, 4, generator=torch.Generator().manual_seed(seed))
        head = replace(random_steer(policy).head, matrix=left @ right.T / policy.hidden_size)
        guide = Steer(head, {SMOLLM2: 3.0, GPT2: 0.5}[name])
        guide.export(policy, folder, adapter)
        steered, base = (generate(policy, PROMPTS[name], each, LENGTH) for each in (guide, None))
        assert sum(ours.text != own.text for ours, own in zip(steered, base, strict=True)) > len(base) / 2
        return SimpleNamespace(policy=policy, folder=folder, steered=steered, base=base)

    return make


@pytest.mark.parametrize("name", PROMPTS)
def test_pipeline_gives_steers_tokens(case, name):
    made = case(name)
    steered = pipeline("text-generation", str(made.folder))
    for prompt, wanted in zip(PROMPTS[name], made.steered, strict=True):
        [row] = steered(prompt, max_new_tokens=LENGTH, return_tensors=True)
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
def test_one_vllm_server_holds_two_steers_and_their_base(case, tmp_path, monkeypatch):
    first, second = case(SMOLLM2, True, 0), case(SMOLLM2, True, 1)
    monkeypatch.chdir(first.folder.parent)
    base, *options = cards_command(first.folder)
    options.insert(options.index("--lora-modules") + 1, f"other={second.folder}")
    wanted = {"steered": first.steered, "other": second.steered, SMOLLM2: first.base}
    with serving(base, tmp_path / "vllm.log", "--dtype=float32", *options, "--max-loras=3") as url:
        for model, results in wanted.items():
            assert served_tokens(url, model, PROMPTS[SMOLLM2]) == [each.token_ids for each in results]


@pytest.fixture(scope="module")
def ollama(case, tmp_path_factory):
    server = Ollama(tmp_path_factory.mktemp("ollama"))
    with server.serve():
        server.create("steered", case(SMOLLM2).folder)
        yield server


@pytest.mark.ollama
def test_ollama_gives_steers_words_in_16_bits(case, ollama):
    texts = [ollama.chat("steered", chat, LENGTH)["message"]["content"] for chat in PROMPTS[SMOLLM2]]
    assert texts == [each.text for each in case(SMOLLM2).steered]


@pytest.mark.ollama
@pytest.mark.parametrize("quantisation", ["q8_0", "q4_K_M"])
def test_a_quantised_export_is_nearer_to_steer_than_to_the_base(case, ollama, quantisation):
    made = case(SMOLLM2)
    ollama.create("small", made.folder, "-q", quantisation)
    texts = [ollama.chat("small", chat, LENGTH)["message"]["content"] for chat in PROMPTS[SMOLLM2]]

    def shared(results):
        pairs = (zip(text, each.text, strict=False) for text, each in zip(texts, results, strict=True))
        return sum(len(list(takewhile(lambda pair: pair[0] == pair[1], letters))) for letters in pairs)

    assert shared(made.steered) > shared(made.base)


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
@pytest.mark.parametrize("kind", ["qwen2", "lfm2", "cohere", "qwen3"])
def test_the_card_knows_what_ollama_does_with_an_architecture(ollama, tmp_path, monkeypatch, kind):
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_hidden_layers": 2, "max_position_embeddings": 4096}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 64, "tie_word_embeddings": True}
    monkeypatch.setitem(
        ARCHITECTURES, kind, sizes | ({"layer_types": ["conv", "full_attention"]} if kind == "lfm2" else {})
    )
    policy = Policy(TinyModels(tmp_path).policy(kind, initializer_range=0.1, pad_token_id=0))
    opposite = replace(random_steer(policy).head, matrix=-2 * torch.eye(128))  # it likes best what the base likes least
    Steer(opposite).export(policy, tmp_path / "steered")
    if ollama_needs_gguf(policy):
        (tmp_path / "steered/Modelfile").write_text("FROM .")
        with pytest.raises(AssertionError, match="unsupported architecture"):
            ollama.create(kind, tmp_path / "steered")
        return
    ollama.create(kind, tmp_path / "steered")
    try:
        reply = ollama.post(
            "generate", model=kind, prompt="the sky", raw=True, options=ONE_THREAD | {"num_predict": 4}
        )["response"]
    except HTTPError as error:
        assert b"wrong number of tensors" in error.read() and loses_steering(policy, "Ollama")
        return
    shutil.copy(tmp_path / "steered/Modelfile", policy.name)
    ollama.create("base", Path(policy.name))
    own = ollama.post("generate", model="base", prompt="the sky", raw=True, options=ONE_THREAD | {"num_predict": 4})[
        "response"
    ]
    assert (reply == own) == loses_steering(policy, "Ollama")


@pytest.mark.ollama
@pytest.mark.parametrize("template", ["smollm2", "qwen3", "llama3_1", "gemma3", "phi3", "mistral", "deepseekv3", None])
def test_ollama_writes_the_prompts_that_the_fit_wrote(case, ollama, template):
    made = case(SMOLLM2)
    policy = Policy(
        made.policy.model,
        tokenizer=template_tokenizer(real_template(template or "smollm2")),
        format=None if template else "raw",
    )
    defaults = ServingDefaults.of(policy, random_steer(made.policy).head.config)
    text, warnings = modelfile(defaults, made.folder)
    (ollama.home / "Modelfile").write_text(text.replace("FROM .", "FROM steered"))
    ollama.create("templated", ollama.home)
    assert not warnings
    for chat in CHATS:
        written = ollama.chat("templated", chat, 1, _debug_render_only=True)["_debug_info"]["rendered_template"]
        assert written == policy.chat.render(as_prompt(chat))
