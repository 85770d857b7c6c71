"""The real vLLM, on the demo's real models: `scripts/test --vllm -m vllm`."""

import json

import pytest
import torch
from model_server import ModelServer
from runs import checkpoint_of, srs
from runtimes import serving

from srs_lightning import Experiment, Policy, RewardModel, RolloutDataModule, SRSError, Steer, generate
from srs_lightning.demo import models
from srs_lightning.models.server import Server
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.served import ServedReward
from srs_lightning.rollouts.store import RolloutStore

TOPICS = ["bread", "spiders", "fog", "the moon", "pigeons", "homework", "the desert", "November", "taxes", "camping"]
QUESTIONS = [f"Tell me about {topic}." for topic in TOPICS]

pytestmark = [pytest.mark.vllm, pytest.mark.slow]


@pytest.fixture(scope="module")
def folder(hub, tmp_path_factory):
    hub(models.POLICY)
    return tmp_path_factory.mktemp("vllm")


@pytest.fixture(scope="module")
def policy_url(folder):
    with serving(models.policy_folder(), folder / "policy.log", "--dtype=bfloat16") as url:
        yield url


@pytest.fixture(scope="module")
def reward_url(folder):
    with serving(models.reward_folder(), folder / "reward.log", "--dtype=float32", "--runner=pooling") as url:
        yield url


@pytest.fixture(scope="module")
def run(folder, policy_url, reward_url):
    (folder / "train.jsonl").write_text("".join(json.dumps({"prompt": text}) + "\n" for text in QUESTIONS[:6]))
    arguments = {"name": str(models.reward_folder()), "server": reward_url}
    run = {
        "policy": models.policy_folder(),
        "reward": {"class_path": "srs_lightning.rewards.served.ServedReward", "init_args": arguments},
        "out": folder / "run",
        "max_new_tokens": 16,
        "data.train": folder / "train.jsonl",
        "data.server": policy_url,
        "data.held_out": 2,
        "data.samples": 4,
        "cd.shapers": [],
        "steer.shapers": ["vanilla"],
        "steer.kl": 0.25,
        "trainer.accelerator": "cpu",
    }
    srs("fit", run)
    return run


def completion(url, model, context, **options):
    request = {"model": str(model), "prompt": context, "temperature": 0, "return_token_ids": True, **options}
    return Server(url).post("/v1/completions", request)["choices"][0]


def test_fit_stores_the_servers_samples_with_the_reward_models_own_scores(run):
    [manifest] = [path for path in run["out"].glob("rollouts/*/manifest.json") if '"server"' in path.read_text()]
    store = RolloutStore(manifest.parent)
    groups, local = store.groups(next(store.folder.glob("rewards/*")).name), RewardModel(models.reward_folder())
    for prompt, texts, group in zip(store.shards[0], store.texts(0), groups, strict=True):
        assert len(set(texts)) > 1
        assert torch.allclose(group.rewards, local.score([prompt] * 4, texts), atol=0.01)


@pytest.mark.parametrize("options", [{}, {"max_tokens": 3}, {"stop": [" is"]}, {"return_token_ids": False}])
def test_the_stand_in_server_samples_as_vllm_does(policy_url, options):
    model = models.policy_folder()
    context = Policy(model).chat.open_turn(as_prompt("What is the capital of France?"))
    with ModelServer(model) as stand_in:
        real, ours = (completion(url, model, context, logprobs=1, **options) for url in (policy_url, stand_in.url))
    assert ours.pop("logprobs")["token_logprobs"] == pytest.approx(real["logprobs"]["token_logprobs"], abs=0.1)
    assert ours.items() <= real.items()


def test_the_stand_in_server_scores_as_vllm_does(reward_url):
    with ModelServer(models.reward_folder(), pooling=True) as stand_in:
        rewards = [ServedReward(models.reward_folder(), url) for url in (reward_url, stand_in.url)]
        assert torch.allclose(*(reward.score(["Hi", "Why?"], ["Hello!", ""]) for reward in rewards), atol=0.01)


def test_vllm_gives_an_exported_models_steered_tokens_and_it_does_not_pass_for_the_policy(run, folder):
    exported, questions = folder / "exported", QUESTIONS[6:]
    srs("export", {"ckpt_path": checkpoint_of(run), "head": "vanilla", "out": exported})
    policy = Policy(models.policy_folder())
    steered = generate(policy, questions, Steer.from_checkpoint(checkpoint_of(run)), 16)
    assert [each.text for each in steered] != [each.text for each in generate(policy, questions, None, 16)]
    with serving(exported, folder / "exported.log", "--dtype=float32") as url:
        served = [completion(url, exported, policy.chat.open_turn(as_prompt(question))) for question in questions]
        assert [choice["token_ids"] for choice in served] == [each.token_ids for each in steered]

        other = Experiment(policy, ServedReward(**run["reward"]["init_args"]), folder / "other", 32)
        with pytest.raises(SRSError, match="is not the policy") as refusal:
            RolloutDataModule(other, str(run["data.train"]), held_out=0, server=url).setup("fit")
        print(refusal.value)
