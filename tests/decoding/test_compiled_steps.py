"""With `compile=True` a decoding step is one graph. Only the last test waits for Inductor."""

import re
import shutil
from functools import partial

import oracles
import pytest
import torch
from tiny_models import PROMPTS
from torch._inductor.utils import run_and_get_code
from torch.profiler import profile

from srs_lightning import ARGS, CD, SRS, Guide, Policy, QHead, RewardModel, TokenSampler, generate
from srs_lightning.engine import launching
from srs_lightning.engine.tree import Tree
from srs_lightning.heads.q import QConfig

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    launching._compiled.cache_clear()
    torch.compiler.reset()


@pytest.fixture
def graphs(monkeypatch):
    traced = []
    backend = lambda graph, inputs: traced.append(graph) or graph.forward  # noqa: E731
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return traced


def compiled_and_eager(tiny):
    folder = tiny.policy(num_hidden_layers=1)
    return Policy(folder, compile=True), Policy(folder)


def random_q(policy):
    torch.manual_seed(0)
    q = QHead(QConfig(policy.hidden_size, [8], policy.name, policy.files.fingerprint, 1.0))
    q.output_scale.fill_(20)
    return q


def tokens(policy, guide, prompts=PROMPTS, steps=10, **options):
    return [result.token_ids for result in generate(policy, prompts, guide, steps, **options)]


def host_calls(work):
    """The operations and compiled graphs that Python calls, without those that they call in turn."""
    with profile() as trace:
        work()
    return sum(event.cpu_parent is None for event in trace.events())


def test_args_gives_the_oracles_tokens_from_two_graphs_and_a_few_dozen_calls_a_step(tiny, graphs):
    """One graph has both models. The other is for a step whose rewards are known, or are not needed."""
    policy = Policy(tiny.policy("qwen2"), compile=True)
    reward = RewardModel(tiny.reward("qwen3", num_hidden_layers=4), compile=True)
    reward_of, prompts = oracles.reward_of_ids(reward, "<|im_end|>\n"), [*PROMPTS[:3], "Why so? " * 20]
    for strength, batch_size in ((3, 4), (0.2, 1)):
        expected = [oracles.args(policy, prompt, reward_of, SRS(), strength) for prompt in prompts]
        assert tokens(policy, ARGS(reward, SRS(), strength, 4), prompts, batch_size=batch_size) == expected

    policy.detokenizer.end_tokens, guide = frozenset(), ARGS(reward, SRS(), 3, 4)
    short, long = (host_calls(partial(tokens, policy, guide, "Hi", steps)) for steps in (2, 7))
    assert (long - short) / 5 < 60 and len(graphs) == 2


@pytest.mark.parametrize("guide", [lambda policy: None, lambda policy: CD(random_q(policy), 1, 6, True, min_p=0.1)])
def test_sampling_from_one_graph_gives_the_eager_results(tiny, graphs, guide):
    options = {"sample": True, "temperature": 0.8, "top_k": 5, "top_p": 0.9, "measure_kl": True, "batch_size": 3}
    policies = compiled_and_eager(tiny)
    for ours, eager in zip(*(generate(each, PROMPTS, guide(each), 8, **options) for each in policies), strict=True):
        assert (ours.token_ids, ours.deviations) == (eager.token_ids, eager.deviations)
        assert [ours.kl, *ours.log_probs] == pytest.approx([eager.kl, *eager.log_probs], abs=1e-4)
    assert len(graphs) == 1


class LongestAhead(Guide):
    def token_sampler(self, context):
        class Sampler(TokenSampler):
            def adjust(self, logits, sequences):
                firsts = logits.topk(3).indices
                for scores, group in zip(logits, self.look_ahead(sequences, 3, 3, firsts), strict=True):
                    scores[max(group, key=lambda each: len(each.text)).token_ids[0]] += 5
                return logits

        return Sampler(context)


def test_a_guide_that_is_no_tensor_code_runs_between_compiled_forward_passes(tiny, graphs):
    policy, eager = compiled_and_eager(tiny)
    for guide in (LongestAhead(), CD(torch.nn.Linear(policy.hidden_size, 1), 5, 4)):
        assert tokens(policy, guide, steps=6) == tokens(eager, guide, steps=6) != tokens(eager, None, steps=6)
    assert graphs and not any("topk" in graph.code for graph in graphs)


def test_the_states_before_the_last_mlp_come_from_a_graph_too(tiny, graphs):
    backbone = Policy(tiny.policy(num_hidden_layers=1), compile=True).backbone
    runner = backbone.runner(1, before_last_mlp=True)
    *_, states = (runner.read({0: Tree([5, 6], {0: branch})}) for branch in ([], [7]))
    assert len(graphs) == 1
    torch.testing.assert_close(states, backbone.recompute([[5, 6, 7]], [1], before_last_mlp=True)[0])


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs it")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_inductor_gives_the_oracles_tokens_from_one_graph_that_reuses_a_layer_and_never_copies_the_cache(tiny):
    policy = Policy(tiny.policy(num_hidden_layers=4), compile=True)
    q, prompts = random_q(policy), [*PROMPTS, "Why so? " * 20]
    found, [code] = run_and_get_code(tokens, policy, CD(q, 1, 4), prompts, batch_size=5)
    assert found == [oracles.cd(policy, prompt, q, 1) for prompt in prompts]
    assert len(re.findall(r"= torch.ops.aten._scaled_dot_product", code)) == 2  # the last layer's, and the others'
    layer_of_the_cache = r"empty_strided_cpu\(\(s\d+, 2, s\d+, 8\)"  # (rows, KV heads, slots, head_dim)
    assert "empty_strided_cpu((s" in code and not re.search(layer_of_the_cache, code)
