import json
import logging
import math

import oracles
import pytest
import torch
from runs import write_prompts

from srs_lightning import SRS, FunctionReward, Policy, RewardModel, SRSError
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.models import folder
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rollouts.batches import GlobalBatchSampler, ShapedResponses
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.sources import Sampled
from srs_lightning.rollouts.store import RolloutStore, read_rows


@pytest.fixture
def make(tiny, tmp_path):
    prompts = write_prompts(tmp_path / "train.jsonl", 6)

    def make(policy=None, reward=None, max_new_tokens=5, seed=0, **options):
        models = policy or Policy(tiny.policy()), reward or RewardModel(tiny.reward())
        settings = {"train": str(prompts), "held_out": 2, "samples": 3, "shard_size": 2} | options
        data = RolloutDataModule(Experiment(*models, tmp_path, max_new_tokens, seed=seed), **settings)
        data.setup("fit")
        return data

    return make


def folder_of(data):
    return data.groups[0][0].shard.parent


def check_against_recomputation(data):
    store, run = RolloutStore(folder_of(data)), data.experiment
    groups = {group.prompt_id: group for group in data.groups[0] + data.groups[1]}
    for index, prompts in enumerate(store.shards):
        for prompt, texts in zip(prompts, store.texts(index), strict=True):
            group, context = groups[prompt.id], oracles.chat_tokens(run.policy.tokenizer, prompt)
            assert torch.allclose(group.rewards, run.reward.score([prompt] * len(texts), texts), atol=1e-4)
            for span, text in zip(group.spans, texts, strict=True):
                tokens = read_rows("tokens", [(group.shard, span)]).tolist()
                states = run.policy.model.base_model(torch.tensor([context + tokens])).last_hidden_state[0]
                assert torch.allclose(read_rows("states", [(group.shard, span)]), states[len(context) :], atol=1e-4)
                assert run.policy.detokenizer.text(tokens) == text


def test_the_store_holds_each_tokens_state_and_raw_reward(make, caplog):
    with caplog.at_level(logging.INFO, "srs_lightning"):
        data = make()
    assert "Rollouts for 6 prompts need up to" in caplog.text
    assert "model" not in vars(data.experiment.policy) and "model" not in vars(data.experiment.reward)
    check_against_recomputation(data)
    train, validation = data.groups
    assert len({group.prompt_id for group in train + validation}) == 6 and len(validation) == 2
    batch = data.train_set[[3, 4, 5]]
    assert torch.equal(batch.rewards["vanilla"], train[1].rewards)
    assert torch.equal(batch.rewards["srs"], SRS(range_scale=1.5)(train[1].rewards, 1.5))


def test_the_key_covers_all_that_decides_the_contents(make, tiny, tmp_path):
    changes = [
        {},
        {"seed": 1},
        {"samples": 2},
        {"temperature": 0.5},
        {"top_p": 0.9},
        {"max_new_tokens": 4},
        {"train_limit": 5},
        {"policy": Policy(tiny.policy(seed=9))},
        {"policy": Policy(tiny.policy(), format="transcript")},
        {"policy": Policy(tiny.policy(), dtype="bfloat16")},
    ]
    assert len({folder_of(make(**change)) for change in changes}) == len(changes)
    assert folder_of(make(shard_size=5, held_out=1, reward=RewardModel(tiny.reward(seed=9)))) == folder_of(make())


def test_the_seed_changes_no_split(make):
    def splits(**options):
        data = make(test_held_out=1, **options)
        return [[p.id for p in part] for part in (data.train_prompts, data.validation_prompts, data.test_prompts)]

    assert splits() == splits(seed=1) != splits(split_seed=1)


def test_small_shards_are_sampled_in_one_batch(make, monkeypatch):
    sizes, sample = [], Sampled.responses
    monkeypatch.setattr(Sampled, "responses", lambda self, prompts: sizes.append(len(prompts)) or sample(self, prompts))
    make(shard_size=1)
    assert sizes == [6]


def test_a_datamodule_that_is_used_again_scores_again(make):
    outside = {"reward": 1.0}
    data = make(reward=FunctionReward(lambda prompts, responses: [outside["reward"]] * len(responses)))
    data.teardown("fit")
    outside["reward"] = 2.0
    data.setup("fit")
    assert data.train_set.rewards["vanilla"].unique().tolist() == [2]


def test_validation_needs_no_training_prompts(make, tmp_path):
    data = RolloutDataModule(make().experiment, validation=str(tmp_path / "train.jsonl"), samples=2)
    data.setup("validate")
    assert len(data.validation_set) == 12


def test_a_store_that_a_release_named_by_a_sample_of_the_weights_is_found(make, tiny, monkeypatch):
    monkeypatch.setattr(folder, "_LARGE_BYTES", 0)
    released = Policy(tiny.policy())
    identity = released.identity_in_store(released.name, math.inf)
    assert identity != released.identity()
    released.identity = lambda: identity
    assert folder_of(make(policy=released)) == folder_of(make())


def test_a_fit_is_another_when_a_prompts_id_or_spacing_is(make, tmp_path):
    keys = set()
    for row in ({"prompt": "Why?"}, {"prompt": "Why?", "id": "a"}, {"prompt": "Why? ", "id": "a"}):
        (tmp_path / "rows.jsonl").write_text(json.dumps(row))
        keys.add(RolloutDataModule(make().experiment, train=str(tmp_path / "rows.jsonl"), held_out=0).fit_key())
    assert len(keys) == 3


def test_a_changed_column_rescores_and_samples_nothing(make, tmp_path):
    def by_answer(completions, answer, **kwargs):
        return answer

    made = []
    for offset in (0, 10):
        rows = [{"prompt": f"Why {i}?", "answer": i + offset} for i in range(3)]
        (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        made.append(make(reward=FunctionReward(by_answer), train=str(tmp_path / "rows.jsonl"), held_out=0))
        assert [group.rewards.tolist() for group in made[-1].groups[0]] == [[row["answer"]] * 3 for row in rows]
    assert folder_of(made[0]) == folder_of(made[1]) and made[0].fit_key() != made[1].fit_key()


def test_the_shard_size_changes_no_rollout(make, tmp_path):
    first, second = make(), make(shard_size=5, store=str(tmp_path / "other"))
    everything = list(range(12))
    assert torch.equal(first.train_set.lengths, second.train_set.lengths)
    assert torch.allclose(first.train_set[everything].states, second.train_set[everything].states, atol=1e-4)


@pytest.mark.parametrize(
    ("pattern", "kept"), [("shard-00001*", 0), ("shard-00001*", -1), ("rewards/*/shard-00001*", 20)]
)
def test_a_truncated_file_is_made_again_alone(make, pattern, kept):
    folder = folder_of(make())
    [victim], others = folder.glob(pattern), {path: path.stat().st_mtime_ns for path in folder.rglob("shard-0000[02]*")}
    whole = victim.read_bytes()
    victim.write_bytes(whole[:kept])
    check_against_recomputation(make())
    assert victim.stat().st_size == len(whole) and others == {path: path.stat().st_mtime_ns for path in others}


@pytest.mark.parametrize("ranks", [1, 2, 7])
def test_an_epoch_serves_each_response_once_in_a_new_order(make, ranks):
    data = make()
    shares = [ShapedResponses(data.groups[0], data.heads, Ranks(rank, ranks)) for rank in range(ranks)]
    first, second = (list(GlobalBatchSampler(shares[0], 5, 0, lambda e=epoch: e)) for epoch in (0, 1))
    served = torch.cat([share[batch].rewards["vanilla"] for batch in first for share in shares])
    assert first != second and torch.equal(served.sort().values, shares[0].rewards["vanilla"].sort().values)


def test_responses_sampled_elsewhere_are_taken_in(make, tiny, tmp_path):
    policy, path = Policy(tiny.policy()), tmp_path / "vllm.jsonl"
    ids = policy.tokenizer.encode("the sea", add_special_tokens=False)
    outputs = [
        {"text": "the sea", "token_ids": ids, "finish_reason": "length"},
        {"text": "No.", "finish_reason": "stop"},
    ]
    templated = policy.chat.render(as_prompt("Where?"))
    path.write_text(json.dumps({"prompt": templated, "outputs": outputs}) + '\n{"prompt": "Who?", "response": "I."}\n')
    data = make(train=None, responses=str(path), held_out=0)
    check_against_recomputation(data)
    assert [prompt.text for prompt in data.train_prompts] == ["Where?", "Who?"]
    assert data.train_set.lengths.tolist() == [len(ids), len(policy.chat.encode_text("No.")) + 1, 3]

    path.write_text(json.dumps({"prompt": "Where?", "outputs": [{"text": "the sea", "token_ids": [9, 9]}]}))
    with pytest.raises(SRSError, match="token ids"):
        make(train=None, responses=str(path))
