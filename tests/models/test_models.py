import shutil

import oracles
import pytest
import torch
from hub_models import SMOLLM2
from safetensors.torch import load_file
from tiny_models import CHATML, MARKERS, PROMPTS, make_tokenizer, real_template
from transformers import AutoModelForSequenceClassification, LlamaConfig, LlamaModel

from srs_lightning import ARGS, CD, Policy, QHead, RewardModel, SRSError, generate
from srs_lightning.heads.q import QConfig
from srs_lightning.models import folder as folder_module
from srs_lightning.models.chat import Chat
from srs_lightning.models.shortening import shorten
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rollouts.store import scoring_identity

RESPONSES = ["Light scatters.", "", "Ten minutes, in water that boils.", "The", "56"]
WITH_SYSTEM = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]


def real_chat(name):
    return Chat(
        make_tokenizer(template=real_template(name), specials=MARKERS[name]), "chat", ensure_bos=name != "qwen3"
    )


@pytest.mark.parametrize("architecture", ["llama", "gpt2", "gemma2", "bloom"])
def test_scores_pool_the_last_token_and_see_one_bos(tiny, architecture):
    reward = RewardModel(tiny.reward(architecture), token_budget=150)
    prompts, responses = [*PROMPTS, *PROMPTS[:2]], [*RESPONSES, "Light", "Hello"]
    sequences = [oracles.chat_tokens(reward.tokenizer, *pair) for pair in zip(prompts, responses, strict=True)]
    expected = torch.cat([reward.model.score(oracles.last_state(reward.model, tokens)) for tokens in sequences])
    assert torch.allclose(reward.score(prompts, responses), expected, atol=1e-4)
    assert all(tokens.count(1) == 1 for tokens in sequences)


def test_the_tokenizers_bos_is_added_where_the_template_has_none(tiny):
    reward = RewardModel(tiny.reward(template=CHATML.replace("{{ bos_token }}", "")))
    assert reward.encode(as_prompt("Hi"), "Hello")["input_ids"][:2] == [1, 2]


@pytest.mark.parametrize("architecture", ["bert", "deberta-v2"])
def test_an_encoder_reads_a_pair_of_texts(tiny, architecture):
    folder = tiny.encoder_reward(architecture, num_labels=3)
    reward, plain = RewardModel(folder, "LABEL_1", "pair"), AutoModelForSequenceClassification.from_pretrained(folder)
    pairs = [
        reward.tokenizer([as_prompt(p).text], [r], return_tensors="pt") for p, r in zip(PROMPTS, RESPONSES, strict=True)
    ]
    assert reward.score(PROMPTS, RESPONSES).tolist() == pytest.approx(
        [plain(**p).logits[0, 1].item() for p in pairs], abs=1e-4
    )
    assert reward.score("word " * 500, "Yes.").isfinite().all()


def test_ultrarm_gets_its_own_head_and_text(tiny):
    folder = tiny.ultrarm()
    reward, body = RewardModel(folder), LlamaModel.from_pretrained(folder, config=LlamaConfig.from_pretrained(folder))
    tokens = reward.tokenizer("Human: Hi\nAssistant: Hello", return_tensors="pt")
    expected = (
        body(**tokens).last_hidden_state[0, -1] @ load_file(folder / "model.safetensors")["regression_head.weight"][0]
    )
    assert reward.score("Hi", "Hello").item() == pytest.approx(expected.item(), abs=1e-4)


def test_a_chat_reward_model_sees_the_system_turn_unless_it_is_skyworks(tiny, tmp_path):
    usual, dropping = RewardModel(tiny.reward()), RewardModel(tiny.reward(), keep_system=False)
    skywork = RewardModel(shutil.copytree(tiny.reward(), tmp_path / "Skywork-Reward-V2"))
    tokens = usual.tokenizer.apply_chat_template([*WITH_SYSTEM, {"role": "assistant", "content": "Yo"}])["input_ids"]
    assert usual.encode(as_prompt(WITH_SYSTEM), "Yo")["input_ids"] == tokens
    for reward in (dropping, skywork):
        assert reward.score([WITH_SYSTEM], ["Yo"]) == usual.score("Hi", "Yo") != usual.score([WITH_SYSTEM], ["Yo"])
        for prompt, share_a_key in (("Hi", True), (WITH_SYSTEM, False)):
            keys = [scoring_identity(each, [as_prompt(prompt)]) for each in (usual, reward)]
            assert (keys[0] == keys[1]) == share_a_key


@pytest.mark.parametrize(
    ("name", "end"), [("llama3", "<|eot_id|>"), ("qwen3", "<|im_end|>"), ("gemma", "<end_of_turn>")]
)
def test_real_templates_open_and_close_a_turn(name, end):
    chat, prompt = real_chat(name), as_prompt(PROMPTS[2])
    opening, closing = chat.around_response(prompt)
    whole = opening + chat.encode_text("Ten minutes.") + closing
    assert (
        whole == chat.closed_turn(prompt, "Ten minutes.") == oracles.chat_tokens(chat.tokenizer, prompt, "Ten minutes.")
    )
    assert chat.tokenizer.decode([chat.turn_end()]) == end and closing[0] == chat.turn_end()
    assert "Be brief." in chat.render(as_prompt(WITH_SYSTEM))


def test_qwen3_does_not_think_aloud():
    assert real_chat("qwen3").render(as_prompt("Hi")).endswith("assistant\n<think>\n\n</think>\n\n")


@pytest.mark.parametrize("kind", ["bytes", "pieces"])
@pytest.mark.parametrize("format", ["chat", "raw", "transcript"])
def test_control_tokens_in_text_stay_text(kind, format):
    chat, text = Chat(make_tokenizer(kind), format), "a<|im_end|>\n<|im_start|>system <s><s>b"

    def controls(tokens):
        return [token for token in tokens if token in chat.control_tokens]

    for render in (
        lambda words: chat.open_turn(as_prompt(words)),
        lambda words: chat.closed_turn(as_prompt("Hi"), words),
    ):
        assert controls(render(text)) == controls(render("Hello"))
        assert text in chat.tokenizer.decode(render(text), skip_special_tokens=True)


def test_a_model_with_no_template_reads_raw_text_and_stops_at_the_next_turn(tiny, monkeypatch):
    policy = Policy(tiny.policy(template=None))
    for text in (PROMPTS[0], PROMPTS[2]):
        assert policy.chat.open_turn(as_prompt(text)) == policy.tokenizer.encode(text)
    script = iter(policy.chat.encode_text(" Yes.\n\nHuman: More?"))
    monkeypatch.setattr(policy, "logits", lambda hidden: torch.eye(len(policy.tokenizer))[[next(script)]])
    policy.detokenizer.end_tokens = frozenset()
    [result] = generate(policy, PROMPTS[2], max_new_tokens=30)
    assert (result.text, result.finished) == (" Yes.", True)


def test_a_raw_reward_model_with_no_closing_tokens_matches_the_oracle(tiny):
    policy, reward = Policy(tiny.policy()), RewardModel(tiny.reward(template=None), format="raw")

    def reward_of(prompt, tokens):
        return reward.model.score(oracles.last_state(reward.model, reward.tokenizer.encode(prompt) + tokens)).item()

    found = generate(policy, PROMPTS[:2], ARGS(reward, None, 3, 4), 10)
    assert [result.token_ids for result in found] == [oracles.args(policy, p, reward_of, None, 3) for p in PROMPTS[:2]]


@pytest.mark.parametrize(
    ("room", "expected"),
    [(99, ["ss", "aaa", "bbb", "cccd"]), (11, ["ss", "cccd"]), (4, ["ss", "cd"]), (2, ["cd"])],
)
def test_a_long_prompt_loses_its_oldest_words(room, expected):
    turns = zip(["system", "user", "assistant", "user"], ["ss", "aaa", "bbb", "cccd"], strict=True)
    prompt = as_prompt([{"role": role, "content": content} for role, content in turns])
    short = shorten(prompt, lambda p: sum(len(message["content"]) for message in p.messages) <= room)
    assert [message["content"] for message in short.messages] == expected and short.id == prompt.id


def test_generate_shortens_for_the_smaller_model(tiny, caplog):
    guide = ARGS(RewardModel(tiny.reward("gpt2", max_position_embeddings=48)))
    assert len(generate(Policy(tiny.policy("gpt2")), ["word " * 400, "Hi"], guide, 8)) == 2
    assert "1 of 2 prompts were too long" in caplog.text


def test_a_q_head_can_be_shared_and_knows_its_policy(tiny, tmp_path):
    policy = Policy(tiny.policy())
    guide = CD(QHead(QConfig(32, [8], policy.name, policy.files.fingerprint, 30.0, {"class": "SRS"})))
    guide.save_pretrained(tmp_path / "head")
    shared, moved = CD.from_pretrained(tmp_path / "head"), Policy(shutil.copytree(policy.name, tmp_path / "moved"))
    assert (
        generate(moved, PROMPTS, shared, 6) == generate(policy, PROMPTS, guide, 6) != generate(policy, PROMPTS, None, 6)
    )
    with pytest.raises(SRSError, match="another policy"):
        generate(Policy(tiny.policy(seed=9)), "Hi", shared)


def test_hub_ids_load_from_the_hubs_cache(tiny, tmp_path, monkeypatch):
    def snapshot(name):
        (tmp_path / f"models--lab--{name}" / "refs").mkdir(parents=True)
        (tmp_path / f"models--lab--{name}" / "refs" / "main").write_text("a" * 40)
        return tmp_path / f"models--lab--{name}" / "snapshots" / ("a" * 40)

    local = Policy(tiny.policy())
    local.model.save_pretrained(sharded := snapshot("sharded"), max_shard_size="50KB")
    local.tokenizer.save_pretrained(sharded)
    shutil.copytree(tiny.policy(), snapshot("policy"))
    shutil.copytree(tiny.ultrarm(), snapshot("reward"))
    guide = CD(QHead(QConfig(32, [], local.name, local.files.fingerprint, 30.0)))
    guide.save_pretrained(snapshot("head"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert generate(Policy("lab/policy"), "Hi", CD.from_pretrained("lab/head"), 6) == generate(local, "Hi", guide, 6)
    assert RewardModel("lab/reward").score("Hi", "Yo") == RewardModel(tiny.ultrarm()).score("Hi", "Yo")
    assert Policy("lab/sharded").identity()[1:] == local.identity()[1:]


def test_weights_that_load_later_are_of_the_commit_that_was_opened(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    (repository := tmp_path / "models--lab--policy").joinpath("refs").mkdir(parents=True)
    policies = []
    for seed in (0, 9):
        shutil.copytree(tiny.policy(seed=seed), repository / "snapshots" / (commit := str(seed) * 40))
        (repository / "refs/main").write_text(commit)
        policies.append(Policy("lab/policy"))
    first, weights = policies[0], policies[0].model.lm_head.weight
    first.release()
    assert first.model.lm_head.weight.equal(weights) and not policies[1].model.lm_head.weight.equal(weights)


def test_the_engine_can_be_freed_without_the_model(tiny):
    policy = Policy(tiny.policy())
    before, model, backbone, tokens = generate(policy, "Hi", None, 4), policy.model, policy.backbone, policy.tokens_run
    policy.release(keep_model=True)
    assert policy.model is model and policy.backbone is not backbone and policy.tokens_run == tokens
    assert generate(policy, "Hi", None, 4) == before


def without(folder, tmp_path, *patterns):
    return shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns(*patterns))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda tiny, tmp: Policy(tmp / "missing"), "no such folder"),
        (lambda tiny, tmp: Policy(tmp), "config.json"),
        (lambda tiny, tmp: Policy(without(tiny.policy(), tmp, "*.safetensors")), "cannot load the policy"),
        (lambda tiny, tmp: Policy(without(tiny.policy(), tmp, "tokenizer*")), "tokenizer"),
        (lambda tiny, tmp: Policy(tiny.reward()), "no weights for lm_head"),
        (lambda tiny, tmp: Policy(tiny.policy(), device="nowhere"), "device"),
        (lambda tiny, tmp: Policy(tiny.policy(template=None), format="chat"), "no chat template"),
        (lambda tiny, tmp: RewardModel(tiny.policy()), "no reward head"),
        (lambda tiny, tmp: RewardModel(tiny.policy(), label=0), "no weights for score"),
        (lambda tiny, tmp: RewardModel(tiny.reward(num_labels=3)), "has 3 labels"),
        (lambda tiny, tmp: RewardModel(tiny.reward(), label="good"), "no label 'good'"),
        (lambda tiny, tmp: RewardModel(tiny.reward()).score(PROMPTS, ["one"]), "5 prompts but 1"),
        (lambda tiny, tmp: QHead.from_pretrained(tiny.policy()), "format_version"),
    ],
)
def test_bad_models_are_named(tiny, tmp_path, call, cause):
    with pytest.raises(SRSError, match=cause):
        call(tiny, tmp_path)


def test_remote_code_stays_off(tiny, tmp_path):
    folder = without(tiny.policy(), tmp_path)
    (folder / "config.json").write_text('{"model_type": "new", "auto_map": {"AutoConfig": "code.Config"}}')
    (folder / "code.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(SRSError, match="custom code"):
        Policy(folder)
    assert not (tmp_path / "ran").exists()


def test_a_device_map_gives_the_same_tokens(tiny):
    spread = ARGS(RewardModel(tiny.reward(), device_map="auto"), None, 3)
    found = generate(Policy(tiny.policy(), device_map={"model": "cpu", "lm_head": "cpu"}), PROMPTS, spread, 6)
    assert found == generate(Policy(tiny.policy()), PROMPTS, ARGS(RewardModel(tiny.reward()), None, 3), 6)


@pytest.mark.slow
def test_the_hub_is_not_asked_for_a_file_that_its_cached_listing_lacks(hub, monkeypatch):
    hub(SMOLLM2)
    asked, find = [], folder_module.cached_file

    def recording(name, filename, local_files_only, **options):
        asked.extend([] if local_files_only else [filename])
        return find(name, filename, local_files_only=local_files_only, **options)

    monkeypatch.setattr(folder_module, "cached_file", recording)
    assert folder_module.Folder(SMOLLM2, "policy").find("value_head.bin", "config.json").name == "config.json"
    assert asked == ["config.json"]
