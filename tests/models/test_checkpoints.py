"""Checkpoints as other tools save them, against plain transformers and peft."""

import json
import shutil

import oracles
import pytest
import sentencepiece
import torch
from peft import AutoPeftModelForCausalLM, IA3Config, LoraConfig, PeftModel, PromptTuningConfig, get_peft_model
from safetensors.torch import load_file, save_file
from tiny_models import CHATML, CORPUS, PROMPTS, random_model, real_template, template_tokenizer
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, BitsAndBytesConfig

from srs_lightning import ARGS, CD, Policy, QHead, RewardModel, SRSError, generate
from srs_lightning.engine import prepacking
from srs_lightning.heads.q import QConfig
from srs_lightning.models import adapters
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.reward import ScoringBatch

Classifier = AutoModelForSequenceClassification
HEAD, BIAS = torch.linspace(-1, 1, 32)[None], torch.tensor([0.75])
ENDS_WITH_EOS = CHATML.replace("<|im_end|>{{ '\n' }}", "<|im_end|>")
OWN_CODE = """
import torch
from transformers import LlamaModel, LlamaPreTrainedModel
from transformers.modeling_outputs import SequenceClassifierOutput
from .scale import SCALE


class Gated(LlamaPreTrainedModel):
    def __init__(self, config):
        super().__init__(config)
        self.model = LlamaModel(config)
        self.regression_layer = torch.nn.Linear(config.hidden_size, 1, bias=False)
        self.post_init()

    def forward(self, input_ids, attention_mask=None):
        values = SCALE * self.regression_layer(self.model(input_ids).last_hidden_state[:, -1]).tanh()[:, 0]
        return RESULT
"""


def edited(source, target, add=None, drop=(), unset=(), **settings):
    shutil.copytree(source, target)
    weights = {k: v for k, v in load_file(source / "model.safetensors").items() if k not in drop}
    save_file(weights | (add or {}), target / "model.safetensors", {"format": "pt"})
    config = {k: v for k, v in json.loads((source / "config.json").read_text()).items() if k not in unset}
    (target / "config.json").write_text(json.dumps(config | settings))
    return target


def exchange(source):
    return oracles.chat_tokens(AutoTokenizer.from_pretrained(source), "Hi", "Yo")


def logit(model, tokens):
    return pytest.approx(model(input_ids=torch.tensor([tokens])).logits.flatten()[0].item(), abs=1e-4)


def by_head(model, tokens, bias=0.0):
    return pytest.approx((oracles.last_state(model, tokens) @ HEAD[0] + bias).item(), abs=1e-4)


def score(reward):
    """That of "Yo", which must be the same as a whole text and as ARGS's last candidate."""
    *so_far, last = reward.chat.encode_text("Yo")
    scorer = reward.candidate_scorer(ScoringBatch(Detokenizer(reward.chat, []), [as_prompt("Hi")], 4))
    whole = reward.score("Hi", "Yo").item()
    assert scorer({0: (so_far, [last])}).item() == pytest.approx(whole, abs=1e-4)
    return whole


def with_adapter(model, target, config=None, seed=0, **settings):
    torch.manual_seed(seed)
    settings = {"target_modules": ["q_proj", "v_proj"], "init_lora_weights": False} | settings
    adapted = get_peft_model(model, config or LoraConfig(**settings))
    for weight in adapted.parameters():
        if weight.requires_grad:
            weight.data += 0.1 * torch.randn_like(weight)
    adapted.save_pretrained(target)
    return adapted.eval()


def greedy(model, tokenizer):
    context = torch.tensor([oracles.chat_tokens(tokenizer, PROMPTS[0])])
    whole = model.generate(
        input_ids=context, attention_mask=torch.ones_like(context), do_sample=False, max_new_tokens=8
    )
    return whole[0, context.shape[1] :].tolist()


def ours(policy):
    return generate(policy, PROMPTS[0], None, 8)[0].token_ids


def test_a_bias_is_used(tiny, tmp_path):
    reward = RewardModel(edited(tiny.reward(), tmp_path / "m", {"score.bias": BIAS}))
    assert score(reward) == pytest.approx(score(RewardModel(tiny.reward())) + 0.75, abs=1e-5)


@pytest.mark.parametrize(
    ("add", "drop", "cause"),
    [
        ({"pre_score.weight": torch.eye(32)}, (), "unread: pre_score.weight"),
        ({"score.dense.weight": torch.eye(32)}, (), "unread: score.dense.weight"),
        ({"score.0.weight": torch.eye(32), "score.2.weight": HEAD}, ["score.weight"], "no weights for score.weight"),
        ({"v_head.summary.weight": HEAD}, (), "the heads score and v_head.summary"),
        ({"value_head.weight": HEAD[:, :8].clone()}, ["score.weight"], "reads 8 numbers"),
        ({"model.layers.2.mlp.up_proj.weight": HEAD}, (), "unread: model.layers.2"),
    ],
)
def test_a_weight_that_would_go_unread_is_refused(tiny, tmp_path, add, drop, cause):
    with pytest.raises(SRSError, match=cause):
        RewardModel(edited(tiny.reward(), tmp_path / "m", add, drop))


def test_a_policy_may_leave_unread_only_its_critic_and_what_it_is_told(tiny, tmp_path):
    expected = ours(Policy(tiny.policy()))
    assert ours(Policy(edited(tiny.policy(), tmp_path / "ppo", {"v_head.summary.weight": HEAD}))) == expected
    with pytest.raises(SRSError, match=r"unread: lm_head\.bias.*unused_weights"):
        Policy(biased := edited(tiny.policy(), tmp_path / "m", {"lm_head.bias": BIAS}))
    assert ours(Policy(biased, unused_weights=["lm_head.bias"])) == expected


def test_a_head_of_one_row_has_one_label(tiny, tmp_path):
    for index, source in enumerate([tiny.reward(), tiny.encoder_reward()]):
        bare = edited(source, tmp_path / str(index), unset=["id2label", "label2id"])
        assert RewardModel(bare).score("Hi", "Yo") == RewardModel(source).score("Hi", "Yo")


@pytest.mark.parametrize(
    ("add", "settings", "bias"),
    [
        ({"value_head.weight": HEAD}, {}, 0),
        ({"value_head.weight": HEAD}, {"normalize_reward": False, "mean": 3.0, "std": 2.0}, 0),
        ({"value_head.weight": HEAD * 2}, {"normalize_reward": True, "mean": 3.0, "std": 2.0}, -1.5),
        ({"reward.weight": HEAD}, {"value_head_prefix": "reward"}, 0),
        ({"v_head.summary.weight": HEAD, "v_head.summary.bias": BIAS}, {}, 0.75),
    ],
)
def test_value_heads_load(tiny, tmp_path, add, settings, bias):
    reward = RewardModel(edited(tiny.policy(), tmp_path / "m", add, **settings))
    assert score(reward) == by_head(AutoModelForCausalLM.from_pretrained(tiny.policy()), exchange(tiny.policy()), bias)
    assert reward.backbone.why_no_branching is None


def test_trls_wrapper_loads_when_it_was_saved_whole(tiny, tmp_path):
    weights = load_file(tiny.policy() / "model.safetensors")
    wrapped = {f"pretrained_model.{name}": weight for name, weight in weights.items()} | {"v_head.summary.weight": HEAD}
    reward = RewardModel(edited(tiny.policy(), tmp_path / "m", wrapped, weights))
    assert score(reward) == by_head(AutoModelForCausalLM.from_pretrained(tiny.policy()), exchange(tiny.policy()))


@pytest.mark.parametrize(
    ("filename", "is_adapter"),
    [("value_head.safetensors", False), ("value_head.bin", True), ("pytorch_model.bin", True)],
)
def test_a_value_head_in_a_file_of_its_own_loads_and_is_in_the_identity(tiny, tmp_path, filename, is_adapter):
    model, identities = AutoModelForCausalLM.from_pretrained(tiny.policy()), []
    if is_adapter:
        with_adapter(model, tmp_path, task_type="CAUSAL_LM")
    else:
        shutil.copytree(tiny.policy(), tmp_path, dirs_exist_ok=True)
    for bias in (BIAS, -BIAS):
        save = save_file if filename.endswith("safetensors") else torch.save
        save({"v_head.summary.weight": HEAD, "v_head.summary.bias": bias}, tmp_path / filename)
        reward = RewardModel(tmp_path)
        assert score(reward) == by_head(model, exchange(tiny.policy()), bias)
        identities.append(reward.identity())
    assert identities[0] != identities[1]


def test_a_closing_eos_is_an_option(tiny):
    plain, closed = (RewardModel(tiny.reward(template=None), add_eos=add, pool="last") for add in (False, True))
    tokens = plain.tokenizer.encode("\n\nHuman: Hi\n\nAssistant: Yo")
    assert closed.encode(as_prompt("Hi"), "Yo")["input_ids"] == [*tokens, plain.tokenizer.eos_token_id]
    assert score(closed) != score(plain) and closed.identity() != plain.identity()


def test_a_closing_token_that_is_also_the_padding_is_read_as_in_transformers(tiny, tmp_path):
    source = tiny.reward(template=ENDS_WITH_EOS)
    tokens, model = exchange(source), Classifier.from_pretrained(source)
    usual, last = RewardModel(source), RewardModel(source, pool="last")
    assert score(usual) == logit(model, tokens) == score(RewardModel(model)) != score(last)
    assert score(last) == pytest.approx(model.score(oracles.last_state(model, tokens)).item(), abs=1e-4)
    assert usual.identity() == RewardModel(source, pool="before_padding").identity() != last.identity()
    assert score(RewardModel(edited(source, tmp_path / "unpadded", pad_token_id=None))) == score(last)
    value_head = edited(source, tmp_path / "value", {"value_head.weight": HEAD}, ["score.weight"])
    assert score(RewardModel(value_head)) == by_head(model, tokens)


def test_an_adapter_must_be_told_whether_its_closing_token_was_its_padding(tiny, tmp_path):
    base = tiny.policy(template=ENDS_WITH_EOS, pad_token_id=None)
    model = Classifier.from_pretrained(base, num_labels=1, pad_token_id=3)
    adapted = with_adapter(model, tmp_path, task_type="SEQ_CLS")
    with pytest.raises(SRSError, match="Set pool"):
        RewardModel(tmp_path)
    assert score(RewardModel(tmp_path, pool="before_padding")) == logit(adapted, exchange(base))


@pytest.mark.parametrize(
    ("auto_class", "result"),
    [
        ("AutoModelForSequenceClassification", "SequenceClassifierOutput(logits=values)"),
        ("AutoModelForSequenceClassification", "values"),
        ("AutoModel", "{'score': values[:, None]}"),
    ],
)
def test_a_models_own_code_scores_and_is_in_the_identity(tiny, tmp_path, auto_class, result):
    settings = {"auto_map": {auto_class: "gated.Gated"}, "architectures": ["Gated"]}
    source = edited(
        tiny.policy(), tmp_path / "m", {"regression_layer.weight": HEAD / 9}, ["lm_head.weight"], **settings
    )
    (source / "gated.py").write_text(OWN_CODE.replace("RESULT", result))
    (source / "scale.py").write_text("SCALE = 2")
    state = oracles.last_state(AutoModelForCausalLM.from_pretrained(tiny.policy()), exchange(tiny.policy()))
    reward = RewardModel(source, trust_remote_code=True)
    assert score(reward) == pytest.approx(2 * (state @ HEAD[0] / 9).tanh().item(), abs=1e-4)
    before = reward.identity()
    (source / "scale.py").write_text("SCALE = 3")
    assert RewardModel(source, trust_remote_code=True).identity() != before
    with pytest.raises(SRSError, match="trust_remote_code"):
        RewardModel(source)


@pytest.mark.parametrize(
    "config",
    [
        LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"),
        LoraConfig(task_type="CAUSAL_LM", target_modules=["v_proj", "lm_head", "embed_tokens"], use_dora=True),
        LoraConfig(task_type="CAUSAL_LM", target_modules=["v_proj"], modules_to_save=["lm_head", "norm"]),
        IA3Config(task_type="CAUSAL_LM"),
    ],
    ids=["lora", "dora", "whole modules", "ia3"],
)
def test_an_adapter_is_a_policy(tiny, tmp_path, config):
    adapted = with_adapter(AutoModelForCausalLM.from_pretrained(tiny.policy()), tmp_path, config)
    policy, base = Policy(tmp_path), Policy(tiny.policy())
    assert ours(policy) == greedy(adapted, policy.tokenizer) == ours(Policy(adapted, tokenizer=policy.tokenizer))
    assert ours(policy) != ours(base) and policy.files.fingerprint != base.files.fingerprint
    assert policy.backbone.why_no_branching is None and (policy.files.kind, base.files.kind) == ("adapter", "files")


def with_added_tokens(source, target, **settings):
    model, tokenizer = AutoModelForCausalLM.from_pretrained(source), AutoTokenizer.from_pretrained(source)
    tokenizer.add_tokens(["Why is", "sky blue"])
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    with_adapter(model, target, task_type="CAUSAL_LM", **settings)
    tokenizer.save_pretrained(target)
    return tokenizer


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
@pytest.mark.parametrize(
    ("is_tied", "settings"),
    [
        (False, {}),
        (False, {"modules_to_save": ["embed_tokens", "lm_head"]}),
        (True, {"modules_to_save": ["embed_tokens", "lm_head"]}),
        (True, {"modules_to_save": ["lm_head"]}),
        (True, {"trainable_token_indices": [336, 337]}),
    ],
    ids=str,
)
def test_an_adapter_brings_its_further_tokens(tiny, tmp_path, is_tied, settings):
    tokenizer = with_added_tokens(tiny.policy(tie_word_embeddings=is_tied), tmp_path, **settings)
    policy, expected = Policy(tmp_path), AutoPeftModelForCausalLM.from_pretrained(tmp_path)
    tokens = torch.tensor([[1, 336, 337]])
    assert ours(policy) == greedy(expected, tokenizer)
    assert torch.allclose(policy.model(tokens).logits, expected(tokens).logits, atol=1e-5)


def test_added_tokens_whose_output_rows_were_not_saved_are_refused(tiny, tmp_path):
    with_added_tokens(tiny.policy(), tmp_path, target_modules=["embed_tokens"])
    with pytest.raises(SRSError, match=r"no weights for lm_head\.weight"):
        Policy(tmp_path)


def test_an_adapter_is_a_reward_on_a_language_model(tiny, tmp_path):
    adapted = with_adapter(Classifier.from_pretrained(tiny.policy(), num_labels=1), tmp_path, task_type="SEQ_CLS")
    expected, reward = logit(adapted, exchange(tiny.policy())), RewardModel(tmp_path)
    assert score(reward) == expected == score(RewardModel(adapted)) and reward.backbone.why_no_branching is None
    with pytest.raises(SRSError, match=r"unread: score\.weight"):
        Policy(tmp_path)


def test_an_adapter_is_a_reward_on_an_encoder(tiny, tmp_path):
    model = Classifier.from_pretrained(tiny.encoder_reward())
    adapted, reward = (
        with_adapter(model, tmp_path, task_type="SEQ_CLS", target_modules=["query"]),
        RewardModel(tmp_path),
    )
    expected = adapted(**reward.tokenizer(["Hi"], ["Yo"], return_tensors="pt")).logits.item()
    assert reward.score("Hi", "Yo").item() == pytest.approx(expected, abs=1e-4)


def test_an_adapter_beside_its_base_is_in_the_fingerprint(tiny, tmp_path):
    source, found = shutil.copytree(tiny.reward(), tmp_path / "m"), []
    for seed in (0, 1):
        with_adapter(Classifier.from_pretrained(tiny.reward(seed=5)), source, seed=seed, task_type="SEQ_CLS")
        plain = PeftModel.from_pretrained(Classifier.from_pretrained(tiny.reward()), source)
        reward = RewardModel(source)
        assert score(reward) == logit(plain, exchange(source))
        found.append((reward.files.fingerprint, reward.identity()))
    assert all(first != second for first, second in zip(*found, strict=True))


def test_bad_adapters_are_named(tiny, tmp_path, monkeypatch):
    base = shutil.copytree(tiny.policy(), tmp_path / "base")
    with_adapter(AutoModelForCausalLM.from_pretrained(base), lora := tmp_path / "lora")
    tuning = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    with_adapter(AutoModelForCausalLM.from_pretrained(base), tmp_path / "tuned", tuning)
    expected, weights = ours(Policy(lora)), load_file(lora / "adapter_model.safetensors")

    def refused(cause, kind=Policy, source=lora, **options):
        with pytest.raises(SRSError, match=cause):
            kind(source, **options)

    refused("PROMPT_TUNING", source=tmp_path / "tuned")
    refused("no reward head", RewardModel)
    refused("is for PEFT adapters", source=base, base_model=str(base))
    moved = str(base.rename(tmp_path / "moved"))
    refused("set base_model")
    assert ours(Policy(lora, base_model=moved)) == expected
    first = next(iter(weights))
    save_file(weights | {first.replace("q_proj", "k_proj"): weights[first].clone()}, lora / "adapter_model.safetensors")
    refused("unread: model.layers.0.self_attn.k_proj", base_model=moved)
    save_file({k: v for k, v in weights.items() if k != first}, lora / "adapter_model.safetensors")
    refused("no weights for model.layers.0.self_attn.q_proj", base_model=moved)
    monkeypatch.setattr(adapters, "find_spec", lambda name: None)
    refused(r"srs-lightning\[peft\]")


def test_loaded_models_work_and_stay_as_they_were(tiny):
    model, scorer = (
        AutoModelForCausalLM.from_pretrained(tiny.policy("gpt2")),
        Classifier.from_pretrained(tiny.reward("gpt2")),
    )
    tokenizer = AutoTokenizer.from_pretrained(tiny.policy("gpt2"))

    def state():
        modules = [module for each in (model, scorer) for module in each.modules()]
        weights = [(w.requires_grad, w.grad, w.sum().item()) for each in (model, scorer) for w in each.parameters()]
        return (
            weights,
            [(m.training, sorted(vars(m))) for m in modules],
            model.config.to_dict(),
            scorer.config.to_dict(),
        )

    model.train(), scorer.train()  # so GPT-2 drops out
    before, saved = state(), Policy(tiny.policy("gpt2"))
    policy, reward = Policy(model, tokenizer=tokenizer), RewardModel(scorer, tokenizer=tokenizer)
    expected = generate(saved, PROMPTS, ARGS(RewardModel(tiny.reward("gpt2")), None, 3), 6)
    assert generate(policy, PROMPTS, ARGS(reward, None, 3), 6) == expected
    policy.release(), reward.release()
    assert generate(policy, PROMPTS, ARGS(scorer, None, 3), 6) == expected and state() == before
    assert policy.model.lm_head.weight.data_ptr() == model.lm_head.weight.data_ptr() and policy.files.kind == "loaded"
    guide = CD(QHead(QConfig(32, [8], saved.name, saved.files.fingerprint, 30.0)))
    assert generate(policy, PROMPTS, guide, 4) == generate(saved, PROMPTS, guide, 4)


@pytest.mark.parametrize("how", ["fused AdamW", "one number through .data"])
def test_a_loaded_model_is_followed_as_it_trains(tiny, monkeypatch, how):
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0)
    reward = RewardModel(model := Classifier.from_pretrained(tiny.reward()))
    before, identity, tokens = score(reward), reward.identity(), exchange(tiny.reward())
    if how == "fused AdamW":
        model(torch.tensor([tokens])).logits.sum().backward()
        torch.optim.AdamW(model.parameters(), 0.01, fused=True).step()
    else:
        model.model.layers[0].mlp.up_proj.weight.data[3, 5] += 1
    assert before != score(reward) == logit(model, tokens) and reward.identity() != identity
    assert RewardModel(model).identity() == reward.identity()


def test_bad_loaded_models_are_named(tiny):
    model, scorer = AutoModelForCausalLM.from_pretrained(tiny.policy()), Classifier.from_pretrained(tiny.reward())
    for call, cause in [
        (lambda: Policy(model, dtype="bf16"), "loaded already"),
        (lambda: Policy(scorer), "not a causal language model"),
        (lambda: RewardModel(model), "no reward head"),
        (lambda: Policy(torch.nn.Linear(1, 1)), "not Linear"),
        (lambda: Policy(model, tokenizer=3), "not int"),
        (lambda: Policy(random_model(AutoModelForCausalLM, template_tokenizer(CHATML))), "give its tokenizer"),
    ]:
        with pytest.raises(SRSError, match=cause):
            call()


@pytest.mark.slow
def test_quantisation_is_passed_on(tiny):
    source, config = (
        tiny.reward(hidden_size=64, head_dim=16, intermediate_size=64),
        BitsAndBytesConfig(load_in_4bit=True),
    )
    plain = Classifier.from_pretrained(source, quantization_config=config, device_map="cpu")
    reward, whole = RewardModel(source, quantization_config=config), RewardModel(source)
    with torch.no_grad():  # which picks bitsandbytes' kernel
        expected = plain(torch.tensor([exchange(source)])).logits.item()
    assert reward.score("Hi", "Yo").item() == pytest.approx(expected, abs=1e-3) != score(whole)
    assert RewardModel(plain).score("Hi", "Yo").item() == pytest.approx(expected, abs=1e-3)
    assert RewardModel(source, quantization_config={"load_in_4bit": True}).identity() == reward.identity()
    assert reward.identity() != whole.identity()


def test_a_sentencepiece_model_alone_is_a_tokenizer(tiny, tmp_path):
    source = shutil.copytree(tiny.ultrarm(), tmp_path / "m", ignore=shutil.ignore_patterns("tokenizer*"))
    options = {"vocab_size": 320, "model_type": "bpe", "byte_fallback": True, "normalization_rule_name": "identity"}
    with (source / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(CORPUS), model_writer=file, minloglevel=2, **options
        )
    (source / "tokenizer_config.json").write_text('{"tokenizer_class": "LlamaTokenizer", "add_bos_token": true}')
    pieces, reward = sentencepiece.SentencePieceProcessor(str(source / "tokenizer.model")), RewardModel(source)
    assert reward.encode(as_prompt("Hi"), "Good day")["input_ids"] == [
        1,
        *pieces.encode("Human: Hi\nAssistant: Good day"),
    ]
    assert reward.score("Hi", "Good day").isfinite().all()


def saved_with(name, target):
    tokenizer = template_tokenizer(real_template(name))
    tokenizer.save_pretrained(target)
    random_model(Classifier, tokenizer, num_labels=1, tie_word_embeddings=True).save_pretrained(target)
    return target


def test_what_changes_a_models_scores_or_tokens_is_in_its_identity(tiny, tmp_path):
    biased = RewardModel(edited(tiny.reward(), tmp_path / "biased", {"score.bias": BIAS}))
    qwen, dated = (RewardModel(saved_with(name, tmp_path / name)) for name in ("qwen3", "llama3_2"))
    assert [list(reward.identity()[5]) for reward in (biased, qwen, dated)] == [["bias"], ["tags"], ["date"]]
    policy, thoughtful = Policy(tmp_path / "qwen3", unused_weights=["score."]), as_prompt("What is <think> for?")
    assert policy.record(thoughtful) != thoughtful.record()
    other_bos = shutil.copytree(tiny.policy(), tmp_path / "bos")
    settings = other_bos / "tokenizer_config.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"bos_token": "<pad>"}))
    assert Policy(other_bos).identity() != Policy(tiny.policy()).identity()
