"""Steer's sums and solves against slow, obvious versions, on made-up steps."""

import numpy as np
import pytest
import torch

from srs_lightning import SRS
from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.rollouts.rounds import shaped_scores
from srs_lightning.rollouts.steps import FOLDS, REWARD, Scores, Steps, centred
from srs_lightning.training.returns import discounted_returns
from srs_lightning.training.steer import matrix as matrix_module
from srs_lightning.training.steer.credit import Recipe
from srs_lightning.training.steer.cross_validation import CLEAR, LIKELY, CrossValidation, Tally
from srs_lightning.training.steer.matrix import Solver
from srs_lightning.training.steer.regression import Regression
from srs_lightning.training.steer.token_values import TokenValues

WIDTH, VOCABULARY, LENGTH, SAMPLES = 12, 16, 6, 4
OUTPUT = torch.randn(VOCABULARY, WIDTH, generator=torch.Generator().manual_seed(0))


def uniform_steps(tokens, states, lengths, sizes, fold=0, scores=None, choices=VOCABULARY):
    """Tokens that were drawn evenly from the first `choices`."""
    count = len(tokens)
    likely, chances = torch.arange(choices).expand(count, choices), torch.full((count, choices), 1 / choices)
    early = torch.cat([torch.arange(length) < 2 for length in lengths])
    text_lengths = lengths[:, None].expand(-1, 2)
    return Steps(states, states, tokens, likely, chances, early, lengths, text_lengths, sizes, fold, scores or {})


def solved(step_reward, seed, prompts=40):
    random, chunks = torch.Generator().manual_seed(seed), []
    for fold in range(FOLDS):
        lengths, sizes = torch.full((prompts * SAMPLES,), LENGTH), [SAMPLES] * prompts
        tokens = torch.randint(VOCABULARY, (int(lengths.sum()),), generator=random)
        states = 1 + torch.randn(len(tokens), WIDTH, generator=random)
        changes = step_reward(tokens, random)
        scores = {REWARD: Scores(centred(changes.view(-1, LENGTH).sum(1), sizes), changes)}
        chunks.append(uniform_steps(tokens, states, lengths, sizes, fold, scores))
    regression = Regression(OUTPUT, chunks[0].after, chunks[0].tokens)
    for steps in chunks:
        regression.add(steps)
    return regression.solve(lambda: chunks, [], False, Ranks())


def test_the_token_that_costs_the_reward_gets_the_lowest_value():
    solution = solved(lambda tokens, _: -(tokens == 3).float(), 0)
    rho = solution.report["rho"]
    assert solution.values.argmin() == 3 and rho["token values"]["mean"] > 0.9
    assert solution.evidence > CLEAR and rho["prefixes, near"]["mean"] > rho["whole response"]["mean"]
    assert not solution.is_about_length


def test_so_it_does_in_the_matrix_where_there_is_no_table(monkeypatch):
    monkeypatch.setattr(TokenValues, "fit", lambda *_: {})
    solution = solved(lambda tokens, _: -(tokens == 3).float(), 0)
    assert solution.values is None and (OUTPUT @ solution.matrix @ torch.ones(WIDTH)).argmin() == 3


def test_noise_is_not_taken_for_something_learned():
    evidence = [
        solved(lambda tokens, r: torch.randn(len(tokens), generator=r), seed, 12).evidence for seed in range(20)
    ]
    assert max(evidence) < CLEAR and np.mean(np.array(evidence) > LIKELY) <= 0.25


def test_rho_is_as_defined():
    random, lengths = torch.Generator().manual_seed(0), torch.tensor([2, 3, 1, 4, 2, 2])
    rewards, scores = torch.randn(6, generator=random), torch.randn(14, 1, generator=random)
    totals = {REWARD: Scores(centred(rewards, [3, 3]))}
    steps = uniform_steps(torch.zeros(14).long(), torch.zeros(14, WIDTH), lengths, [3, 3], scores=totals)
    found = CrossValidation([Recipe(REWARD, "any")], [Tally.of(steps, scores)], Ranks()).rho(np.ones(1)).mean
    whole = torch.stack([part.sum() for part in scores.split(lengths.tolist())])
    within = np.mean([np.cov(whole[at : at + 3], rewards[at : at + 3]) for at in (0, 3)], 0)
    assert found == pytest.approx(within[0, 1] / np.sqrt(within[1, 1] * scores.square().sum().item() / 6), rel=1e-5)


def test_discounted_returns_stay_within_a_response():
    returns = discounted_returns(torch.tensor([1.0, 2, 4, 8, 16]), torch.tensor([3, 2]), 0.5)
    assert returns.tolist() == [1 + 1 + 1, 2 + 2, 4, 8 + 8, 16]


def test_shaped_step_rewards_add_up_to_the_shaped_rewards():
    steps, lengths = torch.tensor([1.0, 2, 0, 5, -1, 3, 3]), torch.tensor([2, 2, 3])
    raw = torch.tensor([3.0, 5, 5])
    totals, scaled = shaped_scores(Variant(SRS(), 1.5, 3), raw + torch.tensor([0, 0, 0.0]), steps, [3], lengths)
    sums = torch.stack([part.sum() for part in scaled.split(lengths.tolist())])
    torch.testing.assert_close(sums - sums.mean(), totals)
    assert not totals.allclose(raw - raw.mean())


def test_tokens_that_are_never_sampled_are_not_lifted(monkeypatch):
    """Rare tokens lie far out along an axis on which the common ones differ a little, and are rewarded for it."""
    random = torch.Generator().manual_seed(0)
    output = torch.randn(200, 8, generator=random)
    output[:, 0] *= torch.tensor([0.05] * 20 + [3.0] * 180)
    drawn, states = torch.randint(20, (2000,), generator=random), 1 + 0.1 * torch.randn(2000, 8, generator=random)
    values = 10 * output[drawn, 0] + output[drawn, 1]
    steps = uniform_steps(drawn, states, torch.ones(2000, dtype=torch.long), [2000], choices=20)

    def lift():
        """Of the most favoured rare token, in spreads of the common tokens' values."""
        solver = Solver(output, torch.device("cpu"))
        solver.add(steps)
        solver.fit(Ranks())
        gradient = (torch.sub(*steps.embeddings(output)) * (values - values.mean())[:, None]).T @ states
        found = output @ solver.solve(gradient) @ torch.ones(8)
        assert torch.corrcoef(torch.stack([found[:20], output[:20, 1]]))[0, 1] > 0.7
        return ((found[20:].max() - found[:20].mean()) / found[:20].std()).item()

    assert lift() < 4
    monkeypatch.setattr(matrix_module, "_HOLD_DOWN", 0)
    assert lift() > 40
