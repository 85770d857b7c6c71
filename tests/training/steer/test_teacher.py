"""The values of tokens and the target, against whole texts and transformers' own forward pass."""

import json
import math

import pytest
import torch
from lexicon import Lexicon, early_letters, wordy_policy
from steer_runs import data_for, no_e

from srs_lightning import SRS, Avoid, FunctionReward, Length, Policy, RewardModel, SRSError, WeightedReward
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import seed_from
from srs_lightning.training.steer.sampling import END, SAMPLED
from srs_lightning.training.steer.student import Student, divergence
from srs_lightning.training.steer.target import renormalised
from srs_lightning.training.steer.teacher import Teacher


@pytest.fixture(scope="module")
def teacher_for(tiny, tmp_path_factory):
    folder, usual = tmp_path_factory.mktemp("teacher"), Policy(tiny.policy())

    def make(reward=None, spare_calls=None, policy=usual, **settings):
        data = data_for(policy, folder, reward, **settings)
        return Teacher(data, data.experiment.steer.names()[0], Ranks(), spare_calls)

    make.policy = usual
    return make


def steps(shard):
    """Each row's prompt, and its response so far."""
    pairs = zip(shard.owners.tolist(), shard.responses, strict=True)
    return [(shard.prompts[owner], tokens[:end]) for owner, tokens in pairs for end in range(len(tokens))]


def test_stored_states_and_candidates_are_those_of_the_whole_model(teacher_for):
    shard, policy = teacher_for().shards[1], teacher_for.policy
    (tokens, probs), rows = shard.candidates(), torch.arange(40)
    contexts = [policy.chat.open_turn(prompt) + so_far for prompt, so_far in steps(shard)[:40]]
    with torch.no_grad():
        exact = torch.stack([policy.model(torch.tensor([ids])).logits[0, -1] for ids in contexts])
        ours = policy.logits(policy.backbone.last_mlp(shard.states(rows)))
    torch.testing.assert_close(ours, exact, atol=1e-3, rtol=1e-3)
    for row in rows:
        distinct = exact[row].softmax(-1)[tokens[row].unique()].sum().item()
        assert probs[row].sum().item() == pytest.approx(distinct, abs=1e-4) and exact[row].argmax() in tokens[row]


@pytest.mark.parametrize("reward", [FunctionReward(no_e), Avoid(patterns=["e"])])
def test_a_candidate_is_worth_the_change_that_it_makes_to_the_reward(teacher_for, reward):
    teacher, text = teacher_for(reward), teacher_for.policy.detokenizer.text
    shard, values = teacher.shards[0], teacher.values
    scored, tokens = values.scored[0], shard.candidates()[0]
    assert (scored < 0).sum() > 10
    for row, (_, so_far) in enumerate(steps(shard)):
        for column in scored[row].isfinite().nonzero()[:, 0]:
            before, after = no_e(None, [text(so_far), text([*so_far, int(tokens[row, column])])])
            assert scored[row, column] == after - before
    assert all("e" in text([token]) for token in (values.table < -0.1).nonzero()[:, 0].tolist())


def test_the_shaper_bounds_the_values_of_each_step(teacher_for):
    loud = WeightedReward([Avoid(patterns=["e"])], [100])
    teacher = teacher_for(loud, shapers=[SRS(bound=3)])
    assert 2 < teacher.values.scored[0].nan_to_num().abs().max() <= 3


@pytest.mark.parametrize("source", ["gradient", "critic"])
def test_the_gradient_and_the_critic_find_a_rule_about_words(teacher_for, tiny, tmp_path, source):
    policy = Policy(wordy_policy(tmp_path))
    reward = Lexicon(tiny.encoder_reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"}))
    teacher = teacher_for(reward, policy=policy, values=None if source == "gradient" else source)
    table, texts = teacher.values.table, policy.tokenizer.batch_decode([[t] for t in range(900)])
    words = [token for token, text in enumerate(texts) if text.startswith(" ") and table[token]]
    truth = torch.tensor([early_letters(texts[token]) for token in words])
    assert teacher.source_name == source and torch.stack([table[words], truth]).corrcoef()[0, 1] > 0.5


def test_a_critic_learns_nothing_from_noise(teacher_for):
    dice = FunctionReward(lambda prompts, responses: [seed_from(text) % 6 for text in responses])
    assert teacher_for(dice, values="critic").target.tilt == 0


def test_the_source_follows_from_the_kind_of_reward_and_the_budget(teacher_for, tiny):
    async def remote(prompts, responses):
        return no_e(prompts, responses)

    def needs_an_ending(prompts, responses):
        return [len(text) / bool(len(text) or len(responses) > 30) for text in responses]

    model = RewardModel(tiny.reward())
    costly = [model, WeightedReward([Avoid(["a"]), model]), FunctionReward(remote), FunctionReward(needs_an_ending)]
    assert [teacher_for(reward).source_name for reward in costly] == ["critic"] * 4
    assert [teacher_for(model, calls).source_name for calls in (100, 10**6)] == ["critic", "reward"]
    with pytest.raises(SRSError, match=r"more steer\.reward_calls"):
        teacher_for(spare_calls=100, values="reward")


def test_a_reward_is_found_to_be_about_length(teacher_for):
    words = FunctionReward(lambda prompts, responses: [len(text.split()) for text in responses])
    assert [teacher_for(reward).is_about_length for reward in (None, words, Length(2))] == [False, True, True]


def test_held_tokens_keep_their_probabilities_and_the_others_are_tilted():
    probs, shifts = torch.tensor([[0.5, 0.3, 0.2]]), torch.tensor([[0.0, 2.0, -3.0]])
    target = renormalised(probs.log() + shifts, probs.log(), torch.tensor([False, False, True])).exp()
    weights = torch.tensor([0.5, 0.3 * torch.e**2])
    torch.testing.assert_close(target[0], torch.cat([0.8 * weights / weights.sum(), torch.tensor([0.2])]))


def test_the_loss_is_the_two_divergences():
    p, q = torch.tensor([[0.5, 0.4, 0.1], [0.2, 0.2, 0.6]])
    expected = (p * (p / q).log()).sum() + (q * (q / p).log()).sum()
    assert divergence(p.log()[None], q.log()[None]).item() == pytest.approx(expected.item())


def test_ranks_share_a_batch_and_an_untrained_student_is_the_base(teacher_for):
    target = teacher_for().target
    whole, second = target.batch(0, Ranks()), target.batch(0, Ranks(1, 3))
    assert second.tokens.equal(whole.tokens) and second.shifts.equal(whole.shifts[1::3])
    student, base = Student(teacher_for.policy, 4, 0, whole.states), whole.log_probs(teacher_for.policy)
    assert student(whole) == divergence(whole.target(base), base) > 0.01
    assert student.gains(whole)[0] == 0 < student.gains(whole)[1]
    assert 0 < teacher_for(kl=0.002).target.tilt < target.tilt


def test_the_targets_temperature_is_the_highest_at_which_it_is_as_fluent_as_the_base(teacher_for):
    target = teacher_for(guards=["fluency"], values="critic", kl=0.1).target

    def added_nll(temperature):
        batches = [target.batch(seed, Ranks())._replace(temperature=temperature) for seed in range(4)]
        pairs = [(base := batch.log_probs(teacher_for.policy).detach(), batch.target(base)) for batch in batches]
        return sum(((base.exp() - tilted.exp()) * base).sum(-1).mean() for base, tilted in pairs) / 4

    assert added_nll(target.temperature) < 0.01 < added_nll(target.temperature + 0.01) <= added_nll(1)
    assert teacher_for(values="critic", kl=0.1).target.temperature == 1


def test_ending_is_worth_what_the_rest_of_the_response_lost_but_not_after_a_colon(teacher_for, tmp_path):
    rows = [{"prompt": f"Why {number}?", "responses": ["So: a b c d", "Oh: a b c d"]} for number in range(20)]
    (path := tmp_path / "responses.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    teacher, text = (
        teacher_for(Length(1), data={"train": None, "responses": str(path)}),
        teacher_for.policy.detokenizer.text,
    )
    so_far = [text(tokens) for _, tokens in steps(teacher.shards[0])]
    worth = dict(zip(so_far, teacher.values.scored[0][:, END].tolist(), strict=True))
    assert worth["So"] == pytest.approx(math.log(3), abs=1e-5) and worth["So:"] == 0
    # A response that ended says nothing against ending there, or a later round would unteach the first.
    shard, values = teacher.shards[0], teacher.values
    last = shard.starts + shard.lengths - 1
    end = shard.candidates()[0][0, END]
    assert (shard.candidates()[0][last, SAMPLED] == end).all()
    assert values.scored[0][last, SAMPLED].isnan().all() and values.table[end] > 0
