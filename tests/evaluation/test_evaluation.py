"""What `srs test` measures beyond the reward, against the Python interface."""

import csv
import math
import weakref
from itertools import combinations

import numpy as np
import pytest
import torch
from runs import checkpoint_of, generations, on_two_ranks, read, refusal, small_run, srs, tested, write_prompts

from srs_lightning import (
    ARGS,
    SRS,
    BestOfN,
    Experiment,
    Policy,
    RewardModel,
    Steer,
    calibrate,
    generate,
    kl_divergence,
    read_prompts,
    tilted_policy,
)
from srs_lightning.evaluation import pools
from srs_lightning.files import read_json_lines
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.results.answers import is_right
from srs_lightning.results.words import words

N = 4


@pytest.fixture(scope="module")
def run(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluation")
    run = small_run(tiny, folder) | {"decoding.best_of": N, "cache": folder / "cache", "cd.shapers": []}
    run |= {"soft.shapers": ["vanilla", "srs"], "soft.strength": 3, "evaluation.best_of_curve": True}
    run |= {"args.shapers": ["vanilla"], "args.kl": 0.2, "args.min_p": 0.01}
    run |= {"data.validation": write_prompts(folder / "val.jsonl", 2, "val")}
    srs("test", run)
    return run


@pytest.fixture(scope="module")
def models(run):
    return Policy(run["policy"]), RewardModel(run["reward"]), read_prompts(run["data.test"])


@pytest.fixture(scope="module")
def pool(models):
    """The rewards of each prompt's N samples."""
    policy, reward, prompts = models
    repeated = [prompt for prompt in prompts for _ in range(N)]
    texts = [result.text for result in generate(policy, repeated, None, 6, sample=True)]
    return reward.score(repeated, texts).view(-1, N).double()


def test_soft_best_of_n_reports_the_finite_games_expectation_and_shows_generates_draw(run, models, pool):
    (policy, reward, prompts), shaper, uniform = models, SRS(range_scale=1.5), torch.full_like(pool, 1 / N)
    tilted = tilted_policy(uniform, shaper(pool, 3), 3)
    measured = read(run["out"])["methods"]["srs-soft-best-of-n"]
    assert measured["reward"]["mean"] == pytest.approx((tilted * pool).sum(-1).mean().item(), abs=1e-4)
    assert measured["kl"]["mean"] == pytest.approx(kl_divergence(tilted, uniform).mean().item(), abs=1e-4)
    drawn = generate(policy, prompts, BestOfN(reward, N, shaper=shaper, strength=3), 6)
    rows = generations(run["out"])["srs-soft-best-of-n"]
    assert [row["token_ids"] for row in rows] == [result.token_ids for result in drawn]
    rewards = reward.score(prompts, [result.text for result in drawn])
    assert [row["reward"] for row in rows] == pytest.approx(rewards.tolist(), abs=1e-4)


def test_one_pool_gives_every_n(run, pool):
    curve = read(run["out"])["best_of_curve"]
    expected = [np.mean([max(some) for row in pool.tolist() for some in combinations(row, n)]) for n in (1, 2, 3, 4)]
    assert [point["metrics"]["reward"]["mean"] for point in curve["points"]] == pytest.approx(expected, abs=1e-4)
    assert curve["matches"]["best-of-n"]["mean"] == N and 1 < curve["matches"]["soft-best-of-n"]["mean"] < N


def test_rows_that_sample_are_set_against_a_base_that_samples(run, pool):
    results = read(run["out"])
    sampling = dict.fromkeys(["best-of-n", "soft-best-of-n", "srs-soft-best-of-n"], "sampled-base")
    assert results["base_of"] == sampling | {"args": "base"} and "sampled-base" not in results["methods"]
    gain = (pool.amax(-1) - pool[:, 0]).mean().item()
    assert results["differences"]["best-of-n"]["sampled-base"]["reward"]["mean"] == pytest.approx(gain, abs=1e-4)
    table = {row["method"]: row for row in csv.DictReader((run["out"] / "table.csv").read_text().splitlines())}
    assert float(table["best-of-n"]["reward_vs_base"]) == pytest.approx(gain, abs=1e-4)
    assert float(table["best-of-n"]["kl"]) == pytest.approx(math.log(N) - (N - 1) / N)
    assert {row["kl"] for row in generations(run["out"])["best-of-n"]} == {math.log(N) - (N - 1) / N}
    assert [method for method, row in table.items() if row["kl_is_bound"] == "1"] == ["best-of-n"]


def test_sampled_args_is_set_against_a_base_with_the_same_candidates(run, models, tmp_path):
    policy, _, prompts = models
    run = run | {"out": tmp_path, "reward": "plugins:length", "decoding.sample": True, "decoding.best_of": None}
    run |= {"args.shapers": ["vanilla", "srs"], "args.kl": None, "args.min_p": None, "args.candidates": 3}
    run |= {"args.per_shaper": {"vanilla": {"strength": 0}}, "soft.shapers": [], "evaluation.best_of_curve": False}
    srs("test", {key: value for key, value in run.items() if key != "args.strength"})
    results = read(tmp_path)
    assert results["base_of"] == {"args": "top-3-base", "srs-args": "top-3-base"}
    # At the strength 0, all that ARGS does is to truncate.
    assert results["differences"]["args"]["base"]["nll"]["high"] < 0
    assert {one["mean"] for one in results["differences"]["args"]["top-3-base"].values()} == {0}
    assert {one["difference"]["mean"] for one in results["changes"]["args"]["figures"].values()} == {0}
    assert results["methods"]["args"]["kl"]["high"] < 1e-5 < results["methods"]["srs-args"]["kl"]["mean"]
    for prompt, row in zip(prompts, read_json_lines(tmp_path / "baselines/top-3-base.jsonl"), strict=True):
        context = policy.chat.open_turn(prompt)
        logits = policy.model(input_ids=torch.tensor([context + row["token_ids"]])).logits[0, len(context) - 1 : -1]
        assert (logits.topk(3).indices == torch.tensor(row["token_ids"])[:, None]).any(-1).all()
    cost, length = results["cost"]["srs-args"], results["methods"]["srs-args"]["length"]["mean"]
    assert (cost["reward_calls"], cost["reward_tokens"]) == (pytest.approx(3 * length), 0)
    assert cost["relative_total"] > cost["relative_policy_tokens"] and results["cost"]["base"]["reward_calls"] == 0


@pytest.mark.slow
def test_two_ranks_report_what_one_does_even_where_one_has_no_prompt(run, tmp_path):
    run = run | {"scorers": {"long": "plugins:length"}, "proxy": "plugins:length", "args.shapers": []}
    run |= {"soft.shapers": ["srs"], "soft.kl": 0.02}
    for count in (5, 1):
        own = run | {"data.test": write_prompts(tmp_path / "test.jsonl", count, "test")}
        srs("test", own | {"out": tmp_path / "one"})
        done = on_two_ranks("test", own | {"out": tmp_path / "two"})
        assert done.returncode == 0, done.stderr
        one, two = (read(tmp_path / name) for name in ("one", "two"))
        for key in ("key", "methods", "baselines", "differences", "changes", "openings", "best_of_curve"):
            assert one[key] == two[key]
        assert generations(tmp_path / "one") == generations(tmp_path / "two")


@pytest.mark.slow
def test_two_ranks_predict_each_prompt_once_and_in_order(run, tmp_path):
    done = on_two_ranks("predict", run | {"out": tmp_path, "evaluation.methods": ["best-of-n"]})
    assert done.returncode == 0, done.stderr
    predicted, rows = read_json_lines(tmp_path / "predictions/best-of-n.jsonl"), generations(run["out"])["best-of-n"]
    assert [(row["id"], row["response"]) for row in predicted] == [(row["id"], row["response"]) for row in rows]


def test_a_budget_is_met_on_validation_prompts(run, models):
    (policy, reward, prompts), results = models, read(run["out"])
    guide = ARGS(reward, strength=2, min_p=0.01)
    strength = calibrate(policy, read_prompts(run["data.validation"]), guide, 0.2, max_new_tokens=6)
    settings = results["settings"]["args"]
    assert (settings["strength"], settings["kl"], settings["min_p"]) == (pytest.approx(strength, rel=1e-3), 0.2, 0.01)
    spent = [result.kl for result in generate(policy, prompts, guide.at(settings["strength"]), 6, measure_kl=True)]
    assert results["methods"]["args"]["kl"]["mean"] == pytest.approx(np.mean(spent), abs=1e-3)


def test_cost_counts_the_tokens_through_each_model(run, models):
    (policy, _, prompts), cost = models, read(run["out"])["cost"]
    written = np.mean([row["length"] - 1 for row in generations(run["out"])["base"]])
    whole = np.mean([len(policy.chat.open_turn(prompt)) for prompt in prompts]) + written
    assert written < cost["base"]["policy_tokens"] <= whole + 1e-6 and cost["base"]["reward_tokens"] == 0
    assert cost["base"]["relative_seconds"] == 1 < cost["best-of-n"]["relative_policy_tokens"] < N
    assert cost["soft-best-of-n"] == cost["best-of-n"] and cost["args"]["reward_tokens"] > whole
    assert cost["best-of-n"]["reward_calls"] == N


def test_another_run_with_other_noise_shares_the_pool_and_its_scores(run, tmp_path, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    noise = {"std": 5, "degrees_of_freedom": 2, "outliers": 0.3}
    srs("test", run | {"out": tmp_path, "args.shapers": [], "reward_noise": noise})
    noisy, clean = (read(out)["methods"]["best-of-n"]["reward"]["mean"] for out in (tmp_path, run["out"]))
    assert noisy < clean and read(tmp_path)["provenance"]["reward_noise"].items() >= noise.items()


@pytest.mark.slow
def test_where_memory_is_short_one_scorer_is_loaded_at_a_time(run, tiny, tmp_path, monkeypatch):
    alive, seen, load, sample = weakref.WeakValueDictionary(), [], Pretrained.load, pools.sample_groups

    def loading(files, *arguments, **options):
        model, account = load(files, *arguments, **options)
        alive[files.name] = model
        seen.append(set(alive))
        return model, account

    monkeypatch.setattr(Pretrained, "load", loading)
    monkeypatch.setattr(Experiment, "needs_room", lambda run, scorer: True)
    monkeypatch.setattr(pools, "sample_groups", lambda *a: seen.append(set(alive)) or sample(*a))
    scorers = {"one": str(tiny.reward(seed=8)), "two": str(tiny.reward(seed=9))}
    srs("test", run | {"out": tmp_path, "cache": None, "scorers": scorers, "evaluation.methods": ["best-of-n"]})
    with_scorer = [names for names in seen if names & set(scorers.values())]
    assert with_scorer and all(len(names) == 1 for names in with_scorer)


def test_reference_answers_are_graded_for_the_prompts_that_have_one(run, tmp_path):
    rows = generations(run["out"])["base"]
    answers = [next(iter(words(row["response"])), "") for row in rows]
    known = next(index for index, answer in enumerate(answers) if is_right(rows[index]["prompt"], answer, [answer]))
    answers = ["" if index != known else answer for index, answer in enumerate(answers)]
    answers[known - 1] = "zebra"
    with (tmp_path / "test.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("prompt", "Answer"), *zip([row["prompt"] for row in rows], answers, strict=True)])
    srs("test", run | {"out": tmp_path, "data.test": tmp_path / "test.csv", "evaluation.methods": ["best-of-n"]})
    graded = {index: row["correct"] for index, row in enumerate(generations(tmp_path)["base"]) if "correct" in row}
    assert graded == {known: True, (known - 1) % len(rows): False}
    results = read(tmp_path)
    assert results["methods"]["base"]["correct"]["mean"] == 0.5
    assert (
        results["changes"]["best-of-n"]["figures"]["correct"]["before"]
        == results["baselines"]["sampled-base"]["correct"]
    )
    assert "Right answers" in (tmp_path / "table.md").read_text()


def test_the_changes_are_those_of_the_table(run):
    results = read(run["out"])
    for method, base in results["base_of"].items():
        for name in ("reward", "length", "nll"):
            measured = results["changes"][method]["figures"][name]["difference"]
            assert measured == pytest.approx(results["differences"][method][base][name])


def test_a_proxy_guides_and_the_reward_only_scores(run, models, tmp_path):
    policy, reward, prompts = models
    srs("test", run | {"out": tmp_path, "proxy": "plugins:length", "evaluation.methods": ["best-of-n"]})
    texts = [result.text for result in generate(policy, prompts, BestOfN("plugins:length", N), 6)]
    rows = generations(tmp_path)["best-of-n"]
    assert [row["response"] for row in rows] == texts
    assert [row["reward"] for row in rows] == pytest.approx(reward.score(prompts, texts).tolist(), abs=1e-4)


@pytest.mark.slow
def test_the_steered_rows_are_those_of_the_checkpoints_guide(run, models, tmp_path, capsys):
    policy, reward, prompts = models
    run = run | {"out": tmp_path, "args.shapers": [], "soft.shapers": [], "steer.shapers": ["vanilla", "srs"]}
    run |= {"decoding.best_of": None, "evaluation.best_of_curve": False}
    srs("fit", run | {"steer.kl": 0.25, "steer.rounds": 1, "steer.check_tokens": None})
    assert "Steer heads on validation" in capsys.readouterr().out
    srs("test", tested(run))
    steer, shaped = (Steer.from_checkpoint(checkpoint_of(run), head) for head in ("vanilla", "srs"))
    for name, guide in {"steer": steer, "srs-steer": shaped, "steered-best-of-n": BestOfN(reward, 4, steer)}.items():
        rows, expected = generations(tmp_path)[name], generate(policy, prompts, guide, 6, measure_kl=True)
        assert [row["response"] for row in rows] == [result.text for result in expected]
        # Two end tokens make the same empty text, and rounding breaks their tie.
        spent = [(row["kl"], result.kl) for row, result in zip(rows, expected, strict=True) if result.text]
        assert len(spent) > 1 and all(ours == pytest.approx(theirs, abs=1e-3) for ours, theirs in spent)
    assert read(tmp_path)["cost"]["steer"]["reward_tokens"] == 0
    srs("test", tested(run) | {"steer.kl": 0.02, "evaluation.methods": ["steer"]})
    assert read(tmp_path)["settings"]["steer"]["strength"] < steer.strength


def test_a_budget_out_of_reach_or_without_validation_prompts_is_refused(run, tmp_path, capsys):
    run = run | {"out": tmp_path, "args.shapers": []}
    assert "best-of-n: no strength spends 3 nats a token: the most" in refusal(capsys, "test", run, "--soft.kl", 3)
    none = {"data.validation": None, "data.train": None}
    assert "needs validation prompts" in refusal(capsys, "test", run | none, "--soft.kl", 0.1)
    seen = {"data.validation": run["data.test"]}
    assert "is a test prompt too" in refusal(capsys, "test", run | seen, "--soft.kl", 0.1)
