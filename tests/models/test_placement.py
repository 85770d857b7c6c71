"""Each rank's models end up on that rank's device."""

from concurrent.futures import ProcessPoolExecutor

import pytest
import simulated_device
import torch
from runs import processes

from srs_lightning import ARGS, Policy, RewardModel, WeightedReward, generate
from srs_lightning.models.embedder import Embedder
from srs_lightning.models.loading import deferred_loading


@pytest.mark.parametrize(
    ("variables", "gpus", "index"),
    [({}, 4, 0), ({"LOCAL_RANK": "3"}, 4, 3), ({"SLURM_LOCALID": "2"}, 4, 2), ({"SLURM_LOCALID": "2"}, 1, 0)],
)
def test_a_model_that_is_made_before_the_trainer_takes_its_ranks_gpu(tiny, monkeypatch, variables, gpus, index):
    source = tiny.policy()
    monkeypatch.setattr("os.environ", variables)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    with deferred_loading():
        assert Policy(source).files.device == torch.device("cuda", index)


def on_placing(policy_folder, reward_folder, embedder_folder):
    policy, embedder = Policy(policy_folder), Embedder(embedder_folder)
    reward = WeightedReward([RewardModel(reward_folder), RewardModel(reward_folder, device="sim:0")])
    found = []
    for device in ("cpu", "sim:1", "sim:1"):
        for each in (policy, reward, embedder):
            each.place(torch.device(device))
        tokens = generate(policy, "Hi", ARGS(reward, None, 3, 4), 4)[0].token_ids
        [coherence] = embedder.coherence(["Hi"], ["Good day"])
        models = [policy.model, *(part.model for part in reward.rewards), embedder._model]
        found.append((tokens, coherence, [str(model.device) for model in models], models))
    return [each[:3] for each in found], found[1][3] == found[2][3]


@pytest.mark.slow
def test_place_moves_loaded_weights_unless_they_were_given_a_device(tiny):
    with ProcessPoolExecutor(1, processes(), simulated_device.install) as pool:
        (before, after, _), is_kept = pool.submit(on_placing, tiny.policy(), tiny.reward(), tiny.embedder()).result()
    assert before[2] == ["cpu", "cpu", "sim:0", "cpu"] and after[2] == ["sim:1", "sim:1", "sim:0", "sim:1"]
    assert after[0] == before[0] and after[1] == pytest.approx(before[1], abs=1e-4) and is_kept
