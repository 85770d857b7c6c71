import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from datasets import Dataset
from runs import run_together
from runtimes import free_port
from transformers import AutoModelForSequenceClassification
from trl import GRPOConfig, GRPOTrainer

from srs_lightning import SRS, GRPOReward, Minmax, RewardModel, SRSError, Vanilla, WeightedReward


def train(policy, reward, out, rows_a_process, conversational=True):
    """Two real steps, on batches of three groups of four in which a prompt occurs twice. Returns what each one saw."""
    seen, prompts = [], ["Why?", "Why?", "Hi"]

    class Watched(GRPOTrainer):
        def _calculate_rewards(self, inputs, prompts, completions, ids):
            rewards = super()._calculate_rewards(inputs, prompts, completions, ids)
            texts = [each[0]["content"] if conversational else each for each in completions]
            raw = self.accelerator.gather(RewardModel(reward).score(prompts, texts))
            seen.append({"raw": raw.tolist(), "shaped": rewards[:, 0].tolist()})
            return rewards

    sizes = {"num_generations": 4, "per_device_train_batch_size": rows_a_process, "max_completion_length": 5}
    plain = {
        "use_cpu": True,
        "bf16": False,
        "report_to": "none",
        "save_strategy": "no",
        "scale_rewards": "none",
    }
    config = GRPOConfig(str(out), max_steps=2, learning_rate=0.01, **sizes, **plain)
    rows = [{"prompt": [{"role": "user", "content": text}] if conversational else text} for text in prompts]
    trainer = Watched(str(policy), GRPOReward(str(reward), config, SRS(3)), config, Dataset.from_list(rows))
    before = trainer.model.lm_head.weight.clone()
    trainer.train()
    assert not torch.equal(before, trainer.model.lm_head.weight)
    return seen


def check(seen):
    assert len(seen) == 2
    for step in seen:
        groups = torch.tensor(step["raw"]).view(3, 4)
        assert step["shaped"] == pytest.approx(SRS(3)(groups, 1).flatten().tolist(), abs=1e-4) and groups.std() > 0


@pytest.mark.parametrize("conversational", [True, False])
def test_real_steps_see_each_group_shaped(tiny, tmp_path, conversational):
    check(train(tiny.policy(), tiny.reward(), tmp_path, 12, conversational))


@pytest.mark.slow
def test_a_group_that_is_split_over_two_processes(tiny, tmp_path):
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": "lo"}
    places = [{"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"} for rank in "01"]
    done = run_together(Path(__file__), [tiny.policy(), tiny.reward(), tmp_path], [meeting | each for each in places])
    assert done.returncode == 0, done.stderr
    check(json.loads((tmp_path / "1.json").read_text()))


def test_trls_own_functions_keep_their_columns_and_their_none():
    reward = GRPOReward(lambda completions, gold, **rest: gold, 3)
    shaped = reward(["a"] * 3 + ["b"] * 3, ["x"] * 6, gold=[1, None, 4, None, None, None])
    low, high = SRS()([1, 4], 1).tolist()
    assert shaped == [low, None, high, None, None, None]


def test_evaluation_can_have_its_own_group_size(tmp_path):
    config = GRPOConfig(
        str(tmp_path),
        num_generations=4,
        num_generations_eval=2,
        per_device_train_batch_size=4,
        scale_rewards="none",
        use_cpu=True,
        bf16=False,
    )
    reward = GRPOReward(lambda prompts, responses: list(map(len, responses)), config)
    texts = ["a", "bb", "ccc", "ddddd"]
    assert reward(["p"] * 4, texts) == SRS()([1, 2, 3, 5], 1).tolist()
    assert reward(["p", "p", "q", "q"], texts) == SRS()([[1, 2], [3, 5]], 1).flatten().tolist()
    with pytest.raises(SRSError, match="groups of"):
        reward(["p", "q", "q", "q"], texts)


def lengths(completions, **rest):
    return list(map(len, completions))


def small_config(folder, **settings):
    return GRPOConfig(str(folder), num_generations=2, use_cpu=True, bf16=False, report_to="none", **settings)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({}, "scale_rewards='none'"),
        ({"scale_rewards": "batch"}, "scale_rewards='none'"),
        ({"scale_rewards": False, "multi_objective_aggregation": "normalize_then_sum"}, "='sum_then_normalize'"),
    ],
)
def test_a_config_that_would_undo_the_shaping_is_refused(tiny, tmp_path, settings, cure):
    config, rows = small_config(tmp_path, **settings), [{"prompt": "Why?"}] * 2
    with pytest.raises(SRSError, match=cure):
        GRPOReward(lengths, config, Minmax())
    trainer = GRPOTrainer(str(tiny.policy()), GRPOReward(lengths, 2), config, Dataset.from_list(rows))
    with pytest.raises(SRSError, match=cure):
        trainer._calculate_rewards(rows, ["Why?"] * 2, ["a", "bb"], [[1], [2]])
    assert GRPOReward(lengths, config, Minmax(3), allow_scaling=True)(["Why?"] * 2, ["a", "bb"]) == [0, 3]


def test_the_strength_is_one_over_the_kl_coefficient(tmp_path):
    config, shaper = small_config(tmp_path, scale_rewards="none", beta=0.25), SRS(max_k=None)
    found = [GRPOReward(lengths, config, shaper, given)(["a"] * 2, ["x", "xx"]) for given in (None, 1)]
    assert found == [shaper([1, 2], strength).tolist() for strength in (4, 1)] and found[0] != found[1]


def test_a_classifier_of_single_texts_reads_a_continuation_with_its_prompt_and_a_reply_alone(tiny):
    folder = tiny.encoder_reward(num_labels=2, id2label={0: "sad", 1: "glad"})
    reward = GRPOReward(RewardModel(folder, "glad"), 1, Vanilla())
    asked, reply = [{"role": "user", "content": "Hi"}], [{"role": "assistant", "content": " you"}]
    for format, found in (("raw", reward(["Hi"], [" you"])), ("response", reward([asked], [reply]))):
        assert found == RewardModel(folder, "glad", format).score("Hi", " you").tolist()


NAN = float("nan")


async def later(completions, gold, **rest):
    return gold


@pytest.mark.parametrize("function", [later, lambda completions, gold: gold, lambda prompts, responses: [1, NAN, 4]])
def test_async_functions_and_nan_for_no_opinion(function):
    low, high = SRS()([1, 4], 1).tolist()
    assert GRPOReward(function, 3)(["a"] * 3, ["x"] * 3, gold=[1, NAN, 4], trainer_state=None) == [low, None, high]


def test_the_parts_of_a_sum_get_the_trainers_columns():
    parts = [later, lambda completion_ids, **rest: list(map(len, completion_ids))]
    reward = GRPOReward(WeightedReward(parts), 2, Vanilla())
    assert reward(["a"] * 2, ["x"] * 2, gold=[10, 20], completion_ids=[[1], [1, 2]], trainer_state=None) == [11, 22]


@pytest.mark.parametrize("conversational", [True, False])
def test_a_model_scores_as_it_does_in_trl(tiny, tmp_path, conversational):
    config = small_config(tmp_path)
    ours, theirs = (AutoModelForSequenceClassification.from_pretrained(tiny.reward()) for _ in range(2))
    prompts, completions = ["Why?"] * 2, [" So.", " Because it is so."]
    if conversational:
        prompts = [[{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why?"}]] * 2
        completions = [[{"role": "assistant", "content": text}] for text in completions]
    rows = [{"prompt": prompt} for prompt in prompts]
    functions = [GRPOReward(ours, config, Vanilla()), theirs, GRPOReward(str(tiny.reward()), config, Vanilla())]
    trainer = GRPOTrainer(str(tiny.policy()), functions, config, Dataset.from_list(rows))
    rewards = trainer._calculate_rewards(rows, prompts, completions, [[1], [2]])
    assert rewards[:, 0].tolist() == pytest.approx(rewards[:, 1].tolist()) and rewards[0, 0] != rewards[1, 0]
    assert not conversational or rewards[:, 2].tolist() == pytest.approx(rewards[:, 1].tolist(), abs=1e-4)


def test_a_named_model_loads_on_the_ranks_own_device(tiny, monkeypatch):
    reward, placed = GRPOReward(str(tiny.reward()), 2), []
    monkeypatch.setattr(
        "srs_lightning.integrations.grpo.PartialState", lambda: SimpleNamespace(device="cpu:1", process_index=0)
    )
    monkeypatch.setattr(RewardModel, "place", lambda self, device: placed.append((device, "model" in vars(self))))
    reward(["a"] * 2, ["x", "y"])
    assert placed == [("cpu:1", False)]


def test_rewards_with_one_shaper_are_logged_apart():
    rewards = [GRPOReward(later, 2, Minmax()) for _ in range(3)] + [GRPOReward(later, 2, Minmax(), name="mine")]
    names = ["minmax_reward", "minmax_reward_later", "minmax_reward_later_2", "mine"]
    assert [reward.__name__ for reward in rewards] == names


if __name__ == "__main__":
    policy, reward, out = sys.argv[1:]
    with Path(out, f"{os.environ['RANK']}.json").open("w") as file:
        json.dump(train(policy, reward, out, rows_a_process=6), file)
