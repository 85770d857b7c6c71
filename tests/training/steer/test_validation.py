import pytest
from steering import random_steer

from srs_lightning import DecodingSettings, Experiment, Length, Policy, Steer, generate
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.training.steer import validation
from srs_lightning.training.steer.validation import Validation


@pytest.mark.parametrize(("sample", "strength"), [(False, 0.0), (False, 0.1), (True, 0.0)])
def test_the_base_is_decoded_only_where_a_greedy_trial_left_it(tiny, tmp_path, monkeypatch, sample, strength):
    policy, prompts = Policy(tiny.policy()), as_prompts([f"Question {number}?" for number in range(24)])
    run = Experiment(
        policy, Length(3), tmp_path, 4, decoding=DecodingSettings(sample=sample, top_k=2 if sample else None)
    )
    checking, decoded, respond = Validation(run, prompts, 24), [], validation.respond
    left = sum(each.deviations > 0 for each in checking.decode(Steer(random_steer(policy).head, strength)))
    monkeypatch.setattr(validation, "respond", lambda *given: decoded.extend(given[1]) or respond(*given))
    ours, plain = checking.decode(None), generate(policy, prompts, None, 4, sample=sample, top_k=run.decoding.top_k)
    assert [(each.token_ids, each.kl) for each in ours] == [(each.token_ids, None) for each in plain]
    assert [each.nll for each in ours] == pytest.approx([each.nll for each in plain], abs=1e-4)
    assert len(decoded) == (24 if sample else left) and (0 < left < 24 or not strength)
