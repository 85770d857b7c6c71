"""With no options of its own, a runtime asks and decodes as the head's run did."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from runs import srs
from steering import random_lora
from tiny_models import PROMPTS, TEMPLATES, random_model, real_template, template_tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, pipeline

from srs_lightning import Policy, SRSError, Steer, generate
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.heads.provenance import prompting_of
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.prompts.prompt import as_prompt

CONVERSATIONS = [as_prompt(prompt).messages for prompt in PROMPTS]
CONVERSATIONS.append([{"role": "system", "content": "Be brief."}, *CONVERSATIONS[2]])


def fitted(policy, **decoding):
    return random_lora(policy, prompting=prompting_of(policy), decoding={"sampling": None, "stop": []} | decoding)


def piped(folder):
    steered = pipeline("text-generation", str(folder))
    rows = [steered(messages, max_new_tokens=6, return_tensors=True)[0] for messages in CONVERSATIONS]
    return [row["generated_token_ids"] for row in rows]


def steered(policy, guide):
    results = generate(policy, CONVERSATIONS, guide, 6)
    return [policy.chat.open_turn(as_prompt(m)) + r.token_ids for m, r in zip(CONVERSATIONS, results, strict=True)]


@pytest.fixture(scope="module")
def qwen3(tmp_path_factory):
    folder, tokenizer = tmp_path_factory.mktemp("qwen3"), template_tokenizer(real_template("qwen3"))
    for part in (random_model(AutoModelForCausalLM, tokenizer, max_position_embeddings=512), tokenizer):
        part.save_pretrained(folder)
    return folder


@pytest.mark.parametrize("place", ["file", "key", "list"])
def test_qwen3_does_not_think_unless_the_caller_asks(qwen3, tmp_path, place):
    base = shutil.copytree(qwen3, tmp_path / "base")
    if place != "file":
        named = [{"name": name, "template": real_template("qwen3")} for name in ("default", "rag")]
        settings = json.loads((base / "tokenizer_config.json").read_text())
        settings["chat_template"] = named if place == "list" else real_template("qwen3")
        (base / "tokenizer_config.json").write_text(json.dumps(settings))
        (base / "chat_template.jinja").unlink()
    policy = Policy(base)
    fitted(policy).export(policy, tmp_path / "model")
    assert piped(tmp_path / "model") == steered(policy, fitted(policy))
    asked = {"conversation": CONVERSATIONS[0], "add_generation_prompt": True, "enable_thinking": True}
    ours = AutoTokenizer.from_pretrained(tmp_path / "model")
    assert ours.apply_chat_template(**asked) == policy.tokenizer.apply_chat_template(**asked)
    assert "enable_thinking=False" in (tmp_path / "model/README.md").read_text()


def test_every_real_template_writes_the_fits_prompts_by_default(tiny):
    policy, checked = Policy(tiny.policy()), 0
    options = {"enable_thinking": False, "reasoning_effort": "low", "model_identity": 'It\'s "{{ me }}" \\ 😀\n%}'}
    prompting = {"format": "chat", "template_options": options, "date": None, "final_channel": True}
    config = random_lora(policy, prompting=prompting).head.config
    for path in sorted(TEMPLATES.glob("*.jinja")):
        if "training" in path.stem or "_v" in path.stem:
            continue
        policy.tokenizer = template_tokenizer(path.read_text())
        try:
            defaults = ServingDefaults.of(policy, config)
        except SRSError:  # a template for images
            continue
        for messages in CONVERSATIONS[1:3]:
            text = policy.tokenizer.apply_chat_template(
                messages, chat_template=defaults.chat_template(), tokenize=False, add_generation_prompt=True
            )
            assert text == defaults.chat.render(as_prompt(messages)), path.stem
        checked += 1
    assert checked > 40


def test_a_transcript_becomes_the_exports_chat_template(tiny, tmp_path, caplog):
    policy = Policy(tiny.policy(), "transcript")
    fitted(policy).export(Policy(tiny.policy()), tmp_path / "model")
    assert piped(tmp_path / "model") == steered(policy, fitted(policy))
    assert "as the head's fit did" in caplog.text and "no stop strings" in caplog.text
    assert 'PARAMETER stop """\n\nHuman:"""' in (tmp_path / "model/Modelfile").read_text()


def test_the_card_warns_of_a_template_that_ollama_cannot_follow_over_several_turns(tiny, tmp_path):
    policy = Policy(tiny.policy())
    policy.tokenizer.chat_template = (
        "{% for m in messages %}{{ loop.index }} {{ m.role }}: {{ m.content }}<|im_end|>{% endfor %}"
        "{% if add_generation_prompt %}{{ messages | length + 1 }} assistant: {% endif %}"
    )
    policy = Policy(policy.model, tokenizer=policy.tokenizer)
    fitted(policy).export(policy, tmp_path)
    assert "only a single user turn" in (tmp_path / "README.md").read_text()


@pytest.mark.parametrize("sampling", [Sampling(), Sampling(0.7, 5), Sampling(1.5, None, 0.8), None])
def test_an_export_samples_as_its_run_did_or_else_on_request_as_its_base_does(tiny, tmp_path, sampling):
    policy = Policy(tiny.policy())
    fitted(policy, sampling=sampling and vars(sampling)).export(policy, tmp_path / "model")
    asked = {"max_new_tokens": 1} | ({} if sampling else {"do_sample": True})
    outputs = {"output_scores": True, "output_logits": True, "return_dict_in_generate": True}
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "model")
    output = model.generate(torch.tensor([[1, 40, 50]]), **asked, **outputs)
    wanted = (sampling or Sampling(0.1, 50, 0.5)).log_probs(output.logits[0]).exp()
    assert torch.allclose(output.scores[0].softmax(-1), wanted, atol=1e-6)
    assert pipeline("text-generation", str(tmp_path / "model"))(CONVERSATIONS[0], **asked)


def test_a_greedy_export_says_so_in_the_words_of_each_runtime(tiny, tmp_path):
    policy = Policy(tiny.policy())
    fitted(policy, stop=['"""\nSYSTEM x', "END"]).export(policy, tmp_path)
    assert json.loads((tmp_path / "generation_config.json").read_text())["do_sample"] is False
    assert """--override-generation-config '{"temperature": 0}'""" in (tmp_path / "README.md").read_text()
    assert (tmp_path / "Modelfile").read_text().splitlines()[2:] == [
        "PARAMETER temperature 0.0",
        "PARAMETER repeat_penalty 1.0",
        'PARAMETER stop """<|im_end|>"""',
        'PARAMETER stop """END"""',
    ]
    assert "cannot spell one of the run's stop strings" in (tmp_path / "README.md").read_text()


def test_other_options_than_the_fits_become_the_defaults_and_void_its_figures(qwen3, tmp_path):
    policy, thinking = Policy(qwen3), Policy(qwen3, template_options={"enable_thinking": True})
    figures = {"n": 5, "prompts": "validation", "decoding": "greedy", "max_new_tokens": 8}
    random_lora(policy, prompting=prompting_of(policy), validation=figures).save_pretrained(tmp_path / "head")
    for name, asked in (("same", policy), ("other", thinking)):
        options = {"policy_options.template_options": prompting_of(asked)["template_options"]}
        srs("export", {"ckpt_path": tmp_path / "head", "out": tmp_path / name} | options)
        assert piped(tmp_path / name) == steered(asked, random_lora(policy))
        assert ("On 5 validation prompts" in (tmp_path / name / "README.md").read_text()) == (name == "same")


def test_a_released_head_takes_its_run_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    fixtures = Path(__file__).parents[1] / "fixtures"
    shutil.copytree(fixtures / "v1/policy", tmp_path / "policy")
    monkeypatch.chdir(shutil.copytree(fixtures / "v1-steer", tmp_path, dirs_exist_ok=True))
    config, checkpoint = Path("run/checkpoints/config.yaml"), torch.load("run/checkpoints/last.ckpt")
    config.write_text(config.read_text().replace("temperature: 1.0", "temperature: 0.6"))
    checkpoint["srs"]["defaults"]["policy_options"]["format"] = "transcript"
    torch.save(checkpoint, "run/checkpoints/last.ckpt")
    srs("export", {"ckpt_path": "run/checkpoints/last.ckpt", "out": "whole"})
    assert json.loads(Path("whole/generation_config.json").read_text())["temperature"] == 0.6
    assert "Assistant:" in Path("whole/chat_template.jinja").read_text() and "does not say how" not in caplog.text
    assert "On 2 validation prompts" in Path("whole/README.md").read_text()
    Steer.from_pretrained("steer-head").export(Policy("policy"), "shared")
    assert "does not say how" in caplog.text
