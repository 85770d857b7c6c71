"""Small runs of Steer, which share one policy and one store."""

from lightning import Trainer
from runs import write_prompts

from srs_lightning import DecodingSettings, Experiment, FunctionReward, RolloutDataModule, SteerModule, SteerSettings

QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)


def no_e(prompts, responses):
    return [-response.count("e") for response in responses]


def data_for(policy, folder, reward=None, samples=4, sample=False, data=None, scorers=None, **steer):
    defaults = {"shapers": ["vanilla"], "guards": ["empty"], "rounds": 1, "check_tokens": None, "rank": 8}
    settings, decoding = SteerSettings(**defaults | steer), DecodingSettings(sample=sample)
    reward = reward or FunctionReward(no_e)
    run = Experiment(policy, reward, folder, 8, scorers=scorers or {}, steer=settings, decoding=decoding)
    options = {"train": str(write_prompts(folder / "train.jsonl", 80)), "held_out": 16, "samples": samples}
    return RolloutDataModule(run, **options | (data or {}))


def fit(data, ckpt_path=None, **options):
    module = SteerModule(validation_prompts=16)
    Trainer(**{"accelerator": "cpu", "max_epochs": -1} | QUIET | options).fit(
        module, datamodule=data, ckpt_path=ckpt_path
    )
    return module
