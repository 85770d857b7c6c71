"""Q on a problem that is small enough to enumerate."""

import itertools
from functools import cache

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from oracles import last_state
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from srs_lightning import CD, FunctionReward, Policy, generate
from srs_lightning.decoding.settings import CDSettings
from srs_lightning.rollouts.batches import Batch
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.q.metrics import ExplainedVariance
from srs_lightning.training.q.module import QModule
from srs_lightning.training.q.targets import td_targets

WORDS, END, STEPS, PROMPT = ["<end>", "a", "b", "c"], 0, 3, [2, 3]
UPDATES = 800
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)


def anneal(trainer, module, optimizer):
    for group in optimizer.param_groups:
        group["lr"] = module.learning_rate * (1 - trainer.global_step / UPDATES)


def payoff(prompts, responses):
    return [response.count("a") - response.count("b") + 2 * ("c c" in response) for response in responses]


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("four-words")
    core = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, unk_token="c"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>").save_pretrained(folder)
    sizes = {"hidden_size": 64, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    torch.manual_seed(0)
    # With wider weights attention saturates, and states that Q must tell apart look the same.
    model = LlamaForCausalLM(LlamaConfig(vocab_size=4, eos_token_id=END, initializer_range=0.1, **sizes))
    model.lm_head.weight.data *= 0.3  # so that every response is likely enough to be sampled
    model.save_pretrained(folder)
    (folder / "prompts.txt").write_text("b c\n")
    return Policy(folder)


def is_over(response):
    return len(response) == STEPS or END in response


def value(response, next_token):
    """The exact expected reward of going on from `response` with the distribution `next_token(response)`."""
    if is_over(response):
        return payoff(None, [" ".join(WORDS[token] for token in response if token != END)])[0]
    return sum(p * value((*response, token), next_token) for token, p in enumerate(next_token(response).tolist()))


@pytest.fixture(scope="module")
def base(policy):
    """The policy's distribution of the token that follows a response."""
    return cache(lambda response: policy.model(torch.tensor([[*PROMPT, *response]])).logits[0, -1].softmax(-1))


def steered_value(base, q, strength):
    """The exact expected reward of CD with `q(response)`."""

    def steered(response):
        values = torch.tensor([q((*response, token)) for token in range(len(WORDS))])
        return (base(response).log() + strength * values).softmax(-1)

    return value((), steered)


def q_of(policy, head):
    return cache(
        lambda response: head(last_state(policy.model, [*PROMPT, *response]), torch.tensor(response[-1])).item()
    )


@pytest.mark.parametrize("td_lambda", [0, 1])
def test_q_approaches_the_true_q_and_cd_raises_the_reward(policy, base, td_lambda):
    folder = policy.name
    run = Experiment(policy, FunctionReward(payoff), folder, STEPS, cd=CDSettings(["vanilla"]))
    data = RolloutDataModule(run, f"{folder}/prompts.txt", held_out=0, samples=3000, batch_size=3000)
    module = QModule([64], learning_rate=0.01, td_lambda=td_lambda)
    data.setup("fit")
    whole = data.train_set[list(range(3000))]
    data.train_dataloader = lambda: torch.utils.data.DataLoader([whole] * UPDATES, batch_size=None)  # read it only once
    annealing = LambdaCallback(on_before_optimizer_step=anneal)
    Trainer(accelerator="cpu", max_epochs=1, callbacks=[annealing], **QUIET).fit(module, datamodule=data)

    q = q_of(policy, module.heads["vanilla"])
    states = [s for n in (1, 2, 3) for s in itertools.product(range(4), repeat=n) if not is_over(s[:-1])]
    truth = torch.tensor([value(state, base) for state in states])
    errors = torch.tensor([q(state) for state in states]) - truth
    assert len(states) == 52 and truth.std() > 1 and errors.abs().max() < 0.2 and errors.abs().mean() < 0.05

    exact = steered_value(base, q, 1.5)
    sampled = generate(policy, ["b c"] * 600, CD(module.heads["vanilla"], 1.5), STEPS, 600, sample=True)
    assert exact > value((), base) + 0.5
    assert sum(payoff(None, [result.text for result in sampled])) / 600 == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("prefix_stride", [None, 1])
def test_an_additive_q_steers_nearly_as_well_as_the_true_q(policy, base, tmp_path, prefix_stride):
    run = Experiment(policy, FunctionReward(payoff), tmp_path, STEPS, cd=CDSettings(["vanilla", "srs"]))
    data = RolloutDataModule(run, f"{policy.name}/prompts.txt", held_out=0, samples=400)
    module = QModule(additive=True, prefix_stride=prefix_stride)
    Trainer(accelerator="cpu", max_epochs=30, **QUIET).fit(module, datamodule=data)

    def gain(q):
        return steered_value(base, q, 1) - value((), base)

    best = gain(lambda response: value(response, base))
    assert best > 0.5 and gain(q_of(policy, module.heads["vanilla"])) == pytest.approx(best, rel=0.2)
    assert gain(q_of(policy, module.heads["srs"])) > 0.5


@pytest.mark.parametrize("td_lambda", [0, 0.3, 1])
def test_targets_follow_the_recursion(td_lambda):
    torch.manual_seed(0)
    lengths, rewards, values = torch.tensor([3, 1, 6]), torch.randn(3), torch.randn(10)
    expected = []
    for response, reward in zip(values.split(lengths.tolist()), rewards, strict=True):
        targets = [reward]
        for following in response[1:].flip(0):
            targets.insert(0, (1 - td_lambda) * following + td_lambda * targets[0])
        expected += targets
    assert torch.allclose(td_targets(values, lengths, rewards, td_lambda), torch.stack(expected), atol=1e-6)


@pytest.mark.parametrize(("td_loss", "loss", "gradient"), [("paper", 7, [-2, -1, 3]), ("released", 9, [-4, 3, 3])])
def test_each_loss_and_where_its_gradient_goes(td_loss, loss, gradient):
    values = torch.tensor([1.0, 3.0, 5.0], requires_grad=True)
    batch = Batch(None, torch.tensor([2, 1]), {"q": torch.tensor([4.0, 2.0])}, responses=2, tokens=3)
    found = QModule(td_loss=td_loss).loss(values, batch, "q") / 2
    found.backward()
    assert found == loss and values.grad.tolist() == gradient


def test_no_constant_wins_the_explained_variance():
    rewards = torch.tensor([1.0, 2.0, 6.0])
    scores = [ExplainedVariance()(torch.full((3,), constant), rewards) for constant in (0.0, 3.0, 9.0)]
    assert max(scores) == 0 and ExplainedVariance()(rewards, rewards) == 1
    assert ExplainedVariance()(torch.full((3,), 0.1), torch.full((3,), 0.1)) == 0
