import pytest
import torch

from srs_lightning import FunctionReward, Policy
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.rewards.prefixes import step_rewards


@pytest.mark.parametrize(
    ("stride", "expected", "calls"), [(1, [0, 1, 0, 0, 1, 0, 0], 5), (2, [0.5, 0.5, 0, 0, 1, 0, 0], 3)]
)
def test_the_token_that_earned_a_reward_gets_it_and_a_shared_prefix_is_scored_once(tiny, stride, expected, calls):
    policy, asked = Policy(tiny.policy()), []
    reward = FunctionReward(lambda prompts, responses: asked.extend(responses) or [3 + r.count("!") for r in responses])
    responses = [[policy.chat.encode_text(letter)[0] for letter in text] for text in ("x!yz!", "xy")]
    found = step_rewards(reward, policy.detokenizer, as_prompts("Hi") * 2, responses, torch.tensor([5.0, 3]), stride)
    assert found.tolist() == expected and len(asked) == calls
