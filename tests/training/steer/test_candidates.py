"""What sampling records of its choices, and what a cheap reward says of the tokens that were not chosen."""

import math

import pytest
import torch
from runs import write_prompts

from srs_lightning import Avoid, Experiment, Policy, RolloutDataModule, Steer, SteerSettings
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.rollouts.store import read_choices
from srs_lightning.training.steer.candidates import Candidates


def sampled(tiny, folder, shapers=("vanilla",)):
    run = Experiment(Policy(tiny.policy()), Avoid(patterns=["e"]), folder, 5, steer=SteerSettings(list(shapers)))
    train = str(write_prompts(folder / "train.jsonl", 10))
    return RolloutDataModule(run, train, held_out=2, samples=3, shard_size=4, temperature=0.7)


@pytest.fixture(scope="module")
def rounds(tiny, tmp_path_factory):
    found = Rounds(sampled(tiny, tmp_path_factory.mktemp("candidates")), "vanilla", "key", Ranks())
    found.add(None)
    return found


def test_the_choices_that_sampling_records_are_those_of_a_second_pass(rounds):
    run, policy = rounds._run, rounds._run.policy
    matrix = torch.randn(policy.hidden_size, policy.hidden_size, generator=torch.Generator().manual_seed(0))
    rounds.add(guide := Steer(SteerHead(SteerConfig(policy.name, policy.files.fingerprint), matrix / 10)))
    samplers = (policy.logits, Sampling(0.7)), (guide.logits_of(policy), Sampling(run.steer.temperature))
    for chunks, sampler in zip(rounds.chunks, samplers, strict=True):
        for chunk in chunks:
            assert all(map(read_choices, chunk.groups))
            recorded, computed = chunk.choices(), chunk._computed_choices(run, *sampler)
            assert torch.allclose(recorded.first, computed.first, atol=1e-4)
            assert torch.allclose(recorded.chances, computed.chances, atol=1e-4)
            assert torch.equal(recorded.likely[:, :4], computed.likely[:, :4])


def test_a_store_that_was_sampled_for_q_alone_has_no_choices_and_still_serves_steer(tiny, tmp_path, rounds):
    assert not any(map(read_choices, sampled(tiny, tmp_path, shapers=()).train_groups))
    later = Rounds(sampled(tiny, tmp_path), "vanilla", "key", Ranks())
    later.add(None)
    for ours, theirs in zip(later.first, rounds.first, strict=True):
        assert not any(map(read_choices, ours.groups))
        assert torch.allclose(ours.choices().chances, theirs.choices().chances, atol=1e-4)


def test_each_likely_candidate_has_the_change_that_it_would_make(rounds):
    found, text = Candidates.scored(rounds._run, rounds.first), rounds._run.policy.detokenizer.text
    is_scored = found.chances >= 0.02
    wanted = torch.tensor([[-text([token]).count("e") for token in row] for row in found.tokens.tolist()])
    assert found.changes.any() and torch.equal(found.changes, (wanted * is_scored).float())
    lengths = [sum(end - start for start, end in group.spans) for chunk in rounds.first for group in chunk.groups]
    assert found.prompts.bincount().tolist() == lengths
    responses = [tokens for chunk in rounds.first for tokens in chunk.exchanges()[1]]
    assert sorted(found.previous.tolist()) == sorted(token for tokens in responses for token in [-1, *tokens[:-1]])


def made_up(changes):
    """Forty prompts with one state each, at which the tokens 0 and 1 are equally likely."""
    tokens = torch.tensor([[0, 1]] * 40)
    return Candidates(tokens, torch.full((40, 2), 0.5), torch.tensor(changes), torch.full((40,), -1), torch.arange(40))


def test_a_table_agrees_only_with_changes_that_do_not_hang_on_the_context():
    folds, output = torch.arange(40) % 4, torch.eye(2)
    always = made_up([[-1.0, 0.0]] * 36 + [[0.0, 0.0]] * 4)
    seldom = made_up([[-1.0, 0.0]] * 4 + [[0.0, 0.0]] * 36)
    for candidates, expected in ((always, math.sqrt(0.9)), (seldom, math.sqrt(0.1))):
        unseen = candidates.tables(output, folds)[folds[:, None], candidates.tokens]
        assert candidates.agreement(unseen)[0] == pytest.approx(expected, abs=0.01)


def test_a_table_has_not_seen_its_own_fold():
    tables = made_up([[-1.0, 0.0]] + [[0.0, 0.0]] * 39).tables(torch.eye(2), torch.arange(40) % 4)
    assert not tables[0].any() and (tables[1:, 0] < tables[1:, 1]).all()


def test_a_phrase_that_ends_in_a_common_token_is_charged_to_the_one_before_if_that_often_leads_to_it():
    happy, an, other, to, sorry = range(5)
    rows = [(happy, to, -1)] * 12 + [(an, to, -1)] * 4 + [(an, to, 0)] * 40 + [(other, to, 0)] * 200
    previous, likeliest, changes = torch.tensor(rows + [(other, sorry, -1)] * 200).T
    tokens, changes = torch.stack([likeliest, 0 * likeliest + other], 1), torch.stack([changes, 0 * changes], 1).float()
    prompts, output = torch.arange(len(tokens)), torch.eye(5)
    candidates = Candidates(tokens, torch.tensor([[0.9, 0.1]] * len(tokens)), changes, previous, prompts)
    unseen = candidates.tables(output, prompts % 4)[prompts[:, None] % 4, tokens]
    ahead = candidates.lookahead_tables(output, prompts % 4, unseen - unseen[:, 1:])
    assert (ahead[:, happy] < -0.5).all() and not ahead[:, [an, other]].any()


def test_the_scale_is_the_least_that_wins_nearly_all():
    candidates = made_up([[-1.0, 0.0]] * 40)
    # From one half to a twentieth of that takes log 39 = 3.66 logits, and the scales are half a logit apart.
    assert candidates.sufficient_scale(candidates.changes / 2) == pytest.approx(8)
