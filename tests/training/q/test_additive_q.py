"""The additive Q: its loss against loops over responses, its batches, and what it does in a run."""

import pytest
import torch
from oracles import last_state
from runs import checkpoint_of, generations, read, refusal, small_run, srs, tested, weights
from safetensors.torch import save_file

from srs_lightning import CD, SRS, Meanstd, Policy, QModule, SRSError, Vanilla, generate
from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rollouts.batches import ShapedGroups, ShapedResponses, shaped_step_rewards
from srs_lightning.rollouts.store import Group
from srs_lightning.training.q.additive import AdditiveObjective, PromptGroups

LENGTHS = [[3, 1, 5], [2], [4, 4], [1, 2]]


@pytest.fixture
def groups(tmp_path):
    torch.manual_seed(0)
    total, shard, made, start = sum(map(sum, LENGTHS)), tmp_path / "shard", [], 0
    save_file({"states": torch.randn(total, 4), "tokens": torch.arange(total, dtype=torch.int32)}, shard)
    for index, lengths in enumerate(LENGTHS):
        spans = [(start + sum(lengths[:i]), start + sum(lengths[: i + 1])) for i in range(len(lengths))]
        made.append(Group(str(index), shard, spans, torch.randn(len(lengths))))
        start += sum(lengths)
    return made


def served(groups, rank=0, size=1, steps=None):
    responses = ShapedResponses(groups, {"q": Variant(Vanilla(), 1.0, 2)}, Ranks(rank, size))
    responses.step_rewards = {} if steps is None else {"q": list(steps.split(list(map(sum, LENGTHS))))}
    return responses


def loss_of(responses, increments):
    """The tokens' ids are their places in `increments`."""
    batch = ShapedGroups(responses)[[2, 0, 3, 1]]
    groups = PromptGroups(batch.lengths, batch.group_sizes)
    return (
        AdditiveObjective(responses).td_loss(groups.running_sums(increments[batch.token_ids]), batch, "q")
        / batch.responses
    )


def slow_loss(groups, increments, steps):
    total, spread = 0, torch.cat([group.rewards - group.rewards.mean() for group in groups]).square().mean()
    for group in groups:
        longest = max(end - start for start, end in group.spans)
        target = group.rewards - group.rewards.mean()
        for step in reversed(range(longest)):
            q = torch.stack([increments[start:end][: step + 1].sum() for start, end in group.spans])
            total += (q - q.mean() - target).square().sum() / longest
            target = 0.1 * (q - q.mean()).detach() + 0.9 * target
            if steps is not None:
                misses = torch.stack(
                    [
                        increments[start + step]
                        - sum(0.8**k * each for k, each in enumerate(steps[start + step : end]))
                        if start + step < end
                        else torch.zeros(())
                        for start, end in group.spans
                    ]
                )
                total += 5 * (misses - misses.mean()).square().sum()
    return total / spread / sum(map(len, LENGTHS))


@pytest.mark.parametrize("has_steps", [False, True])
@pytest.mark.parametrize("ranks", [1, 3, 5])
def test_the_ranks_losses_and_gradients_add_up_to_those_of_a_loop(groups, ranks, has_steps):
    increments = torch.randn(22, requires_grad=True)
    steps = torch.randn(22) if has_steps else None
    fast = sum(loss_of(served(groups, rank, ranks, steps), increments) for rank in range(ranks))
    slow = slow_loss(groups, increments, steps)
    assert torch.allclose(fast, slow)
    assert torch.allclose(*(torch.autograd.grad(loss, increments)[0] for loss in (fast, slow)), atol=1e-5)


def test_a_prompts_mean_reward_does_not_count(groups):
    increments = torch.randn(22)
    shifted = [group._replace(rewards=group.rewards + 10 * index) for index, group in enumerate(groups)]
    assert torch.allclose(loss_of(served(groups), increments), loss_of(served(shifted), increments))


@pytest.mark.parametrize("shaper", [Vanilla(), SRS(), Meanstd()])
def test_step_rewards_are_the_changes_in_shaped_prefixes(shaper):
    # The first two tokens leave the scores equal, and the second response ends after three.
    scores = torch.tensor([[0.1, 0.3, 0.7, 2.9], [0.1, 0.3, -1.3, -1.3], [0.1, 0.3, 0.3, 0.9]])
    written = torch.arange(4) < torch.tensor([4, 3, 4])[:, None]
    changes = scores.diff(prepend=torch.full((3, 1), 0.2))[written]
    group = Group("a", None, [(0, 4), (4, 7), (7, 11)], scores[:, -1])
    shaped = torch.stack([each - each.mean() for each in (shaper(column, 1.5) for column in scores.T)], 1)
    found = shaped_step_rewards(group, changes, Variant(shaper, 1.5, 3))
    assert torch.allclose(found, shaped.diff(prepend=torch.zeros(3, 1))[written], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"additive": True, "td_loss": "released"}, "paper's form"),
        ({"prefix_stride": 1}, "only an additive Q"),
        ({"additive": True, "prefix_stride": 0}, "prefix_stride"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, message):
    with pytest.raises(SRSError, match=message):
        QModule(**settings)


@pytest.fixture(scope="module")
def fitted(tiny, tmp_path_factory):
    run = small_run(tiny, tmp_path_factory.mktemp("additive")) | {"model.additive": True, "model.prefix_stride": 2}
    run |= {"cd.shapers": ["vanilla", "minmax", "meanstd", "cap", "mean", "srs", "srs-hard"], "args.shapers": []}
    run["model.learning_rate"] = None
    srs("fit", run)
    return run


@pytest.mark.slow
def test_cd_chooses_as_it_would_by_the_whole_sum(fitted, tmp_path):
    policy, guide = Policy(fitted["policy"]), CD.from_checkpoint(checkpoint_of(fitted), strength=300, candidates=4)
    guide.save_pretrained(tmp_path)
    context, response, total = policy.chat.open_turn(as_prompt("Why?")), [], 0
    [result] = generate(policy, "Why?", CD.from_pretrained(tmp_path, strength=300, candidates=4), 5)
    for _ in result.token_ids:
        log_probs, tokens = policy.model(torch.tensor([context + response])).logits[0, -1].log_softmax(-1).topk(4)
        states = torch.stack([last_state(policy.model, [*context, *response, token]) for token in tokens.tolist()])
        values = total + guide.q(states, tokens)
        best = (log_probs + 300 * values).argmax()
        response, total = [*response, tokens[best].item()], values[best]
    assert result.token_ids == response and result.deviation > 0
    with pytest.raises(SRSError, match="needs the token ids"):
        guide.q(states)


@pytest.mark.slow
def test_every_shaper_decodes_and_each_head_ends_as_it_would_alone(fitted, tmp_path):
    srs("predict", tested(fitted) | {"model.additive": False, "model.prefix_stride": None})
    assert sum(method.endswith("cd") for method in generations(fitted["out"], "predictions")) == 7
    alone = fitted | {"out": tmp_path, "cd.shapers": ["srs"], "data.store": fitted["out"] / "rollouts"}
    srs("fit", alone)
    assert all(torch.equal(tensor, weights(fitted)[key]) for key, tensor in weights(alone).items())
    assert weights(alone)["heads.srs.token_values"].any() and weights(alone)["heads.srs.layers.0.weight"].any()


@pytest.mark.slow
def test_a_longer_run_goes_on_from_a_shorter_one_and_loads_no_model(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    run = fitted | {"out": tmp_path, "data.store": fitted["out"] / "rollouts"}
    for epochs in (1, 3):
        srs("fit", run | {"trainer.max_epochs": epochs})
    assert all(torch.equal(tensor, weights(fitted)[key]) for key, tensor in weights(run).items())
    assert read(tmp_path, "training.json") == read(fitted["out"], "training.json")
    assert not (tmp_path / "earlier").exists()


def needs_whole_responses(prompts, responses):
    """A prompt has three of them, and more prefixes."""
    if max(map(prompts.count, prompts)) > 3:
        raise ValueError("there is no final answer")
    return list(map(len, responses))


@pytest.mark.slow
def test_a_reward_that_fails_on_prefixes_is_refused(fitted, tmp_path, capsys):
    run = fitted | {"out": tmp_path, "reward": f"{__name__}:needs_whole_responses"}
    assert "failed on unfinished text" in refusal(capsys, "fit", run | {"model.prefix_stride": 1})


@pytest.mark.slow
def test_one_form_does_not_go_on_from_the_other(fitted, tmp_path, capsys):
    paper = fitted | {"out": tmp_path, "model.additive": False, "model.prefix_stride": None}
    paper |= {"data.store": fitted["out"] / "rollouts", "ckpt_path": checkpoint_of(fitted)}
    assert "form or size" in refusal(capsys, "fit", paper)


@pytest.mark.slow
def test_one_response_to_a_prompt_is_refused(fitted, tmp_path, capsys):
    assert "at least two" in refusal(capsys, "fit", fitted | {"out": tmp_path, "data.samples": 1})
