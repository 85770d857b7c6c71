import subprocess

import pytest
import torch
from runs import ENVIRONMENT, SRS_COMMAND, flags, read, small_run, srs, tested, tokens
from tiny_models import PROMPTS

from srs_lightning import ARGS, SRS, Policy, RewardModel, generate

pytestmark = pytest.mark.gpu


def steered(tiny, policy_options, reward_options):
    guide = ARGS(RewardModel(tiny.reward("gemma2"), **reward_options), SRS(), 3)
    return [r.token_ids for r in generate(Policy(tiny.policy(), **policy_options), PROMPTS, guide, 10, sample=True)]


@pytest.mark.parametrize("placement", [{"device": "cuda"}, {"device": "cpu"}, {"device_map": "auto"}])
def test_cuda_gives_the_cpus_tokens_wherever_the_reward_is(tiny, placement):
    assert steered(tiny, {"device": "cuda"}, placement) == steered(tiny, {"device": "cpu"}, {"device": "cpu"})


def test_bfloat16_stays_on_the_fast_path(tiny):
    assert Policy(tiny.policy(), device="cuda", dtype="bfloat16").backbone.obstacle is None


def test_a_run_on_all_gpus_gives_the_cpus_responses(tiny, tmp_path):
    on_cpu = small_run(tiny, tmp_path)
    on_gpus = on_cpu | {
        "out": tmp_path / "gpu",
        "trainer.accelerator": "cuda",
        "trainer.devices": torch.cuda.device_count(),
    }
    for command, settings in (("fit", on_gpus), ("test", tested(on_gpus))):
        subprocess.run([*SRS_COMMAND, command, *flags(settings)], env=ENVIRONMENT, check=True)
    srs("test", on_cpu | {"ckpt_path": tested(on_gpus)["ckpt_path"]})
    assert tokens(on_gpus["out"]) == tokens(on_cpu["out"]) and read(on_gpus["out"])["methods"]["cd"]["n"] == 5
