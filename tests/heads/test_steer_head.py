"""What a Steer head keeps of its run."""

import json
from dataclasses import replace

import pytest
import torch
from steering import random_steer

from srs_lightning import DecodingSettings, Policy, RewardModel, SRSError, Steer, WeightedReward
from srs_lightning.heads.steer import Moments, SteerConfig, SteerHead


def test_a_head_keeps_its_run_and_its_moments(tiny, tmp_path):
    policy = Policy(tiny.policy(), template_options={"mood": "calm"})
    folder = tiny.reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"})
    reward = WeightedReward([RewardModel(folder, label="NEGATIVE")], [-2])
    params = DecodingSettings(sample=True, top_k=5, stop=["."]).plan(7)
    config = SteerConfig.of_run(policy, reward, params, rounds=2)
    assert config.toward == f"-2 × {folder.name} (label NEGATIVE)"
    assert config.decoding["sampling"] == {"temperature": 1.0, "top_k": 5, "top_p": None}
    assert Policy(tiny.policy(), **config.prompting).identity() == policy.identity()

    head = SteerHead(config, torch.eye(32), Moments(2 * torch.eye(32), 3 * torch.eye(32).double()))
    Steer(head, 0.5).save_pretrained(tmp_path)
    for again in (SteerHead.from_pretrained(tmp_path), SteerHead.from_record(head.at(0.5).record(), "")):
        assert again.config == replace(config, strength=0.5)
        assert [moment.trace() for moment in again.moments] == [64, 96]
    with pytest.raises(SRSError, match="damaged"):
        SteerHead.from_record(head.record() | {"tokens": torch.eye(3)}, "")


def test_a_head_without_them_is_saved_as_earlier_releases_read_it(tiny, tmp_path):
    random_steer(Policy(tiny.policy())).save_pretrained(tmp_path)
    assert not {"toward", "prompting", "decoding"} & json.loads((tmp_path / "config.json").read_text()).keys()


@pytest.mark.parametrize("entry", [6e4, -6e4, torch.nan])
def test_one_entry_that_overflows_is_refused(entry):
    head, weight = SteerHead(SteerConfig("", ""), torch.eye(4)), torch.ones(9, 4).half()
    assert head.merged(weight, 1).equal(2 * weight)
    weight[5, 2] = entry
    with pytest.raises(SRSError, match="overflows"):
        head.merged(weight, 1)
