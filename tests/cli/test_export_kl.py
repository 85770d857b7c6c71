"""`srs export --kl` writes a copy whose card holds that copy's figures."""

import inspect
import json
import re
import shutil
from statistics import fmean

import pytest
import torch
import yaml
from runs import checkpoint_of, refusal, small_run, snapshot, srs, write_prompts

from srs_lightning import Length, Policy, Steer, generate, read_prompts
from srs_lightning.cli.foreign_config import settings_beside
from srs_lightning.cli.options import with_wishes
from srs_lightning.prompts.prompt import as_prompt

pytestmark = pytest.mark.filterwarnings("ignore:.*tie_word_embeddings")


@pytest.fixture(scope="module")
def run(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    run = small_run(tiny, folder) | {"cd.shapers": [], "steer.shapers": ["vanilla"], "steer.kl": 0.5}
    run |= {"words": 3, "reward": None, "data.validation": write_prompts(folder / "held.jsonl", 12, "validation")}
    run |= {"decoding.batch_size": 16}
    srs("fit", run)
    return run


def measured(run, folder):
    """The KL a token and the mean reward of the folder's own greedy responses, with plain forward passes."""
    base, copy, prompts = Policy(run["policy"]), Policy(folder), read_prompts(run["data.validation"])
    results, nats = generate(copy, prompts, None, run["max_new_tokens"]), []
    for prompt, result in zip(prompts, results, strict=True):
        ids = torch.tensor([base.chat.open_turn(as_prompt(prompt)) + result.token_ids[:-1]])
        ours, own = (each(ids).logits[0, -len(result.token_ids) :].log_softmax(-1) for each in (copy.model, base.model))
        nats += (ours.exp() * (ours - own)).sum(-1).tolist()
    return fmean(nats), Length(3).score(prompts, [result.text for result in results]).mean().item()


@pytest.mark.parametrize(
    "more", [{"kl": 1.2}, {"kl": 0.2, "adapter": True, "rank": 2}, {"strength": 0.3, "config": True}]
)
def test_the_cards_figures_are_those_of_the_copy(run, tmp_path, more):
    before = snapshot(run["out"])
    more = more | ({"config": checkpoint_of(run).with_name("config.yaml")} if "config" in more else {})
    srs("export", {"ckpt_path": checkpoint_of(run), "out": tmp_path / "copy"} | more)
    card, (kl, reward) = (tmp_path / "copy/README.md").read_text(), measured(run, tmp_path / "copy")
    assert float(re.search(r"was ([\d.]+) nats a token", card)[1]) == pytest.approx(kl, rel=0.01)
    assert float(re.search(r"\| Reward \|[^|]*\| ([-−\d.]+)", card)[1].replace("−", "-")) == pytest.approx(
        reward, abs=0.006
    )
    assert kl == pytest.approx(more.get("kl", kl), rel=0.15) and "On 12 validation prompts" in card
    assert (f"Budget: KL of {more['kl']} nats" if "kl" in more else "Strength: 0.3\n") in card
    assert snapshot(run["out"]) == before


def test_a_shared_head_needs_a_config_and_may_be_scored_by_another_reward(run, tiny, tmp_path, capsys):
    Steer.from_checkpoint(checkpoint_of(run)).save_pretrained(tmp_path / "head")
    given = {"ckpt_path": tmp_path / "head", "out": tmp_path / "copy", "kl": 0.1}
    assert "give that config with --config" in refusal(capsys, "export", given)
    mine = {"reward": str(tiny.reward()), "embedder": None, "max_new_tokens": 3, "trainer": {"devices": 64}}
    (tmp_path / "mine.yaml").write_text(json.dumps(mine | {"data": {"validation": str(run["data.test"])}}))
    srs("export", given | {"config": tmp_path / "mine.yaml"})
    card = (tmp_path / "copy/README.md").read_text()
    assert f"up to 3 new tokens, scored by `{tiny.reward().name}`" in card and f"- Reward: `{Length(3).name}`" in card


def test_what_cannot_be_measured_is_refused_and_leaves_nothing(run, tmp_path, capsys):
    checkpoint = shutil.copytree(run["out"] / "checkpoints", tmp_path / "moved") / "last.ckpt"
    given, config = {"ckpt_path": checkpoint, "out": tmp_path / "copy", "kl": 0.1}, checkpoint.with_name("config.yaml")
    assert "not both" in refusal(capsys, "export", given | {"strength": 1})
    assert "kl must be" in refusal(capsys, "export", given | {"kl": 0})
    assert "the most that this guide spends" in refusal(capsys, "export", given | {"kl": 1000})
    config.write_text(config.read_text().replace("held.jsonl", "gone.jsonl"))
    assert re.search("config.yaml says: .*gone.jsonl", refusal(capsys, "export", given))
    assert list(tmp_path.iterdir()) == [tmp_path / "moved"]


def test_a_config_that_the_user_did_not_name_runs_no_code(run, tiny, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "theirs.py").write_text("open('ran', 'w').close()\ndef score(_, texts): return list(map(len, texts))\n")
    (tmp_path / "inner.yaml").write_text("class_path: theirs.Own")
    checkpoint = shutil.copytree(run["out"] / "checkpoints", tmp_path / "downloaded") / "last.ckpt"
    given, path = {"ckpt_path": checkpoint, "out": tmp_path / "copy", "kl": 0.1}, checkpoint.with_name("config.yaml")
    config, own = yaml.safe_load(path.read_text()), {"class_path": "theirs.Own"}

    def built_in(name, /, **arguments):
        return {"class_path": f"srs_lightning.{name}", "init_args": arguments}

    rewards = ["theirs:score", "inner.yaml", own, json.dumps(own), built_in("FunctionReward", function="theirs:score")]
    rewards += [built_in("WeightedReward", rewards=[part]) for part in (own, "theirs.score", "theirs:score")]
    rewards += [built_in("RewardModel", name=str(tiny.reward()), trust_remote_code=True)]
    for change in (
        *({"reward": reward} for reward in rewards),
        {"proxy": "theirs:score"},
        {"scorers": {"mine": "theirs:score"}, "steer": {"guards": ["mine"]}},
        {"reward_options": {"trust_remote_code": True}},
        {"reward_options": {"attn_implementation": "them/kernel"}},
    ):
        path.write_text(json.dumps(config | change))
        assert "would run code" in refusal(capsys, "export", given), change
    path.write_text(json.dumps(config | {"reward": "theirs.Own"}))
    assert "cannot" in refusal(capsys, "export", given)  # it is taken for a hub id

    unread = {"trainer": {"callbacks": [own]}, "args": {"shapers": [own]}, "scorers": {"mine": "theirs:score"}}
    path.write_text(json.dumps(config | unread | {"config": "inner.yaml"}))
    srs("export", given)
    assert not (tmp_path / "ran").exists()
    path.write_text(json.dumps(config | {"reward": "theirs:score"}))
    srs("export", given | {"out": "named", "config": path})
    assert (tmp_path / "ran").exists()


def test_all_that_makes_the_reward_is_read_from_the_config_beside(run):
    beside = settings_beside(checkpoint_of(run), trusts_models=False)
    config = yaml.safe_load(checkpoint_of(run).with_name("config.yaml").read_text())
    wishes = inspect.signature(with_wishes).parameters
    assert {key: beside[key] for key in wishes} == {key: config[key] for key in wishes}
