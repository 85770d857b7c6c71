"""A guide of one's own in `test` and `frontier`: its row, its KL and its cost."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from lightning import Trainer
from manual import guides
from plugins import length
from runs import generations, read, refusal, small_run, srs

from srs_lightning import (
    ARGSSettings,
    DecodingSettings,
    Evaluation,
    Experiment,
    FunctionReward,
    Guide,
    Policy,
    QModule,
    RewardModel,
    RolloutDataModule,
    TokenSampler,
    generate,
    read_prompts,
)
from srs_lightning.evaluation.methods import Method, Proposal

HERE = "test_own_guide_rows"
BLOCKWISE = {"class_path": "my_guides.BlockwiseBestOfN", "init_args": {"block": 3}}


class Asking(Guide):
    """Forces, after one prompt alone, what a call of its own to the transformers model gives."""

    def token_sampler(self, context):
        class Sampler(TokenSampler):
            def adjust(self, logits, sequences):
                for sequence in sequences:
                    if "Question 0" in self.prompt_of(sequence).text and not sequence.result.token_ids:
                        scores = self.policy.model(input_ids=torch.full((2, 50), 200)).logits
                        self.force(sequence, [scores[0, -1].argmax()])
                return logits

        return Sampler(context)


@dataclass(frozen=True)
class Shortest(Guide):
    samples: int = 3
    needs_sampling = True

    def select(self, prompts, groups, seed):
        return [min(group, key=lambda response: len(response.text)) for group in groups]


class Unselected(Guide):
    samples = 2


@pytest.fixture(scope="module")
def run(tiny, tmp_path_factory):
    guides()
    run = small_run(tiny, tmp_path_factory.mktemp("guides")) | {"args.shapers": [], "cd.shapers": []}
    own = {"blockwise": BLOCKWISE, "no-repeats": {"class_path": "my_guides.NoRepeats"}}
    own |= {"asking": {"class_path": f"{HERE}.Asking"}, "shortest": {"class_path": f"{HERE}.Shortest"}}
    run |= {"guides": own, "decoding.batch_size": 1}
    srs("test", run)
    return run


def test_the_blockwise_search_has_its_bound_and_its_cost(run):
    policy, prompts, results = Policy(run["policy"]), read_prompts(run["data.test"]), read(run["out"])
    expected = generate(policy, prompts, guides().BlockwiseBestOfN(4, 3, RewardModel(run["reward"])), 6)
    assert [row["token_ids"] for row in generations(run["out"])["blockwise"]] == [one.token_ids for one in expected]
    blocks = np.mean([math.ceil(len(one.token_ids) / 3) for one in expected])
    assert results["methods"]["blockwise"]["kl"]["mean"] == pytest.approx(blocks * (math.log(4) - 3 / 4))
    assert "blockwise" in results["kl_is_bound"] and results["base_of"]["blockwise"] == "sampled-base"
    assert results["settings"]["blockwise"] == {"n": 4, "block": 3, "guide": "my_guides.BlockwiseBestOfN"}
    cost = results["cost"]["blockwise"]
    assert cost["reward_calls"] == pytest.approx(4 * blocks) and cost["reward_tokens"] > cost["policy_tokens"]
    before = policy.tokens_run
    generate(policy, prompts, guides().BlockwiseBestOfN(4, 3, RewardModel(run["reward"])), 6, 1)
    assert cost["policy_tokens"] == pytest.approx((policy.tokens_run - before) / 5)


def test_a_guide_that_forces_one_token_has_no_kl_and_pays_for_its_own_forward_pass(run):
    results, rows = read(run["out"]), generations(run["out"])["asking"]
    assert "kl" not in results["methods"]["asking"] | results["differences"]["asking"]["base"]
    assert "kl" not in results["changes"]["asking"]["figures"] and not any("kl" in row for row in rows)
    more_steps = results["differences"]["asking"]["base"]["length"]["mean"]
    more_tokens = results["cost"]["asking"]["policy_tokens"] - results["cost"]["base"]["policy_tokens"]
    assert more_tokens == pytest.approx(more_steps + 2 * 50 / 5)


def test_a_guides_own_selection_is_used_and_bounded(run):
    samples = generate(Policy(run["policy"]), read_prompts(run["data.test"]) * 3, None, 6, sample=True)
    expected = [min(samples[index::5], key=lambda sample: len(sample.text)).text for index in range(5)]
    assert [row["response"] for row in generations(run["out"])["shortest"]] == expected
    assert read(run["out"])["methods"]["shortest"]["kl"]["mean"] == pytest.approx(math.log(3))
    assert "shortest" in read(run["out"])["kl_is_bound"]


def test_each_guide_has_a_curve_and_follows_the_conditions_reward(run, tmp_path):
    run = run | {"out": tmp_path, "frontier.families": ["blockwise", "no-repeats", "asking"], "frontier.kl": [9]}
    run |= {"frontier.per_family": {"no-repeats": [0.002, 0.005]}, "decoding.batch_size": 8}
    srs("frontier", run | {"frontier.proxies": {"exact": {}, "other": {"reward": "plugins:length"}}}, draw=True)
    exact, other = ({c["method"]: c for c in case["curves"]} for case in read(tmp_path, "frontier.json")["cases"])
    assert [point["place"] for point in exact["no-repeats"]["points"]] == [{"kl": 0.002}, {"kl": 0.005}]
    assert "kl" not in exact["asking"]["points"][0]["metrics"] and exact["blockwise"]["kl_is_bound"]
    policy, reward, prompts = Policy(run["policy"]), RewardModel(run["reward"]), read_prompts(run["data.test"])
    for curves, guiding in ((exact, reward), (other, FunctionReward(length))):
        texts = [one.text for one in generate(policy, prompts, guides().BlockwiseBestOfN(4, 3, guiding), 6)]
        [point] = curves["blockwise"]["points"]
        assert point["metrics"]["reward"]["mean"] == pytest.approx(reward.score(prompts, texts).mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"../up": BLOCKWISE}, "needs a name for its file"),
        ({"best-of-n": BLOCKWISE}, "is kept for a built-in method"),
        ({"my-base": BLOCKWISE}, "is kept for a built-in method"),
        ({"two": {"class_path": f"{HERE}.Unselected"}}, "no `select`"),
    ],
)
def test_a_guide_that_cannot_have_a_row_is_refused(run, capsys, own, cause):
    assert cause in refusal(capsys, "test", run | {"guides": own})


def test_a_subclass_of_evaluation_can_add_a_method_with_a_budget(run, tmp_path):
    class WithNoRepeats(Evaluation):
        def planned_methods(self, *arguments):
            proposal = Proposal(guides().NoRepeats(), {"strength": 2.0}, identity="no-repeats 1")
            method = Method("no-repeats", proposal=proposal)
            return [*super().planned_methods(*arguments), method, replace(method, family="gentle", budget=0.002)]

    settings = {"args": ARGSSettings([]), "decoding": DecodingSettings(best_of=None)}
    experiment = Experiment(Policy(run["policy"]), FunctionReward(length), tmp_path, 6, **settings)
    data = RolloutDataModule(experiment, validation=str(run["data.train"]), test=str(run["data.test"]))
    Trainer(callbacks=[WithNoRepeats()], logger=False, accelerator="cpu").test(QModule(), data, verbose=False)
    ours, configured = (generations(out)["no-repeats"] for out in (tmp_path, run["out"]))
    assert [row["token_ids"] for row in ours] == [row["token_ids"] for row in configured]
    assert read(tmp_path)["settings"]["gentle"]["strength"] < 2
