import itertools
import threading
import time

import oracles
import pytest
import torch
from model_server import ModelServer, error
from runs import checkpoint_of, small_run, srs, write_prompts
from safetensors.torch import load_file

from srs_lightning import DecodingSettings, Experiment, FunctionReward, Policy, RolloutDataModule, SRSError
from srs_lightning.models.server import Server
from srs_lightning.rollouts.store import RolloutStore, read_rows


@pytest.fixture
def fill(tiny, tmp_path):
    prompts, policy = write_prompts(tmp_path / "train.jsonl", 4), Policy(tiny.policy())
    reward = FunctionReward(lambda prompts, responses: list(map(len, responses)))

    def fill(server, stop=(), **options):
        run = Experiment(policy, reward, tmp_path, 5, decoding=DecodingSettings(stop=list(stop)))
        settings = {"held_out": 0, "samples": 3, "shard_size": 2, "server_retries": 0} | options
        data = RolloutDataModule(run, str(prompts), server=server and server.url, **settings)
        data.setup("fit")
        return data

    return fill


def responses(data):
    store = RolloutStore(data.groups[0][0].shard.parent)
    texts = {p.id: each for i, shard in enumerate(store.shards) for p, each in zip(shard, store.texts(i), strict=True)}
    return [
        (load_file(group.shard)["tokens"][slice(*span)].tolist(), text)
        for group in data.groups[0]
        for span, text in zip(group.spans, texts[group.prompt_id], strict=True)
    ]


def is_rollout(request):
    return "prompt" in request and "logprobs" not in request


def test_the_store_holds_the_servers_tokens_and_the_policys_states(tiny, fill, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "meant-for-another-host")
    sent = {}

    def note(path, request, reply):
        if is_rollout(request):
            sent[tuple(request["prompt"])] = [choice["token_ids"] for choice in reply["choices"]]
            reply["choices"].reverse()

    with ModelServer(tiny.policy(), names=["an-alias"], tamper=note) as server:
        data = fill(server)
    policy = data.experiment.policy
    for prompt, group in zip(data.train_prompts, data.groups[0], strict=True):
        context = oracles.chat_tokens(policy.tokenizer, prompt)
        for span, tokens, reward in zip(group.spans, sent[tuple(context)], group.rewards, strict=True):
            assert load_file(group.shard)["tokens"][slice(*span)].tolist() == tokens
            states = server.model.model(torch.tensor([context + tokens])).last_hidden_state[0, len(context) :]
            assert torch.allclose(read_rows("states", [(group.shard, span)]), states, atol=1e-4)
            assert reward == len(policy.detokenizer.text(tokens))
    seeds = sorted(request["seed"] for request in server.requests if is_rollout(request))
    assert min(b - a for a, b in itertools.pairwise(seeds)) > 1000
    assert len({tuple(tokens) for tokens, _ in responses(data)}) > 9  # the checkpoint asks for temperature 0.1
    assert server.keys == {"Bearer none"}
    assert responses(fill(server)) == responses(data)  # the server is down by now
    assert fill(None).groups[0][0].shard.parent != data.groups[0][0].shard.parent


def omit_end_tokens(path, request, reply):
    for choice in reply["choices"] if is_rollout(request) else ():
        if isinstance(choice["stop_reason"], int) and len(choice["token_ids"]) > 1:
            choice["token_ids"].pop()


def test_responses_end_as_our_own_would(tiny, fill, tmp_path):
    with ModelServer(tiny.policy()) as server:
        greedy = responses(fill(None, top_k=1))
        assert responses(fill(server, top_k=1)) == greedy
        stop = [max((text for _, text in greedy), key=len)[1:3]]
        assert responses(fill(server, stop, top_k=1)) == responses(fill(None, stop, top_k=1)) != greedy

        whole, server.tamper = fill(server, samples=6), omit_end_tokens
        mended = responses(fill(server, samples=6, store=str(tmp_path / "other")))
    detokenizer = whole.experiment.policy.detokenizer
    assert mended != responses(whole)
    for (tokens, text), (expected, expected_text) in zip(mended, responses(whole), strict=True):
        assert (len(tokens), detokenizer.without_end(tokens), text) == (
            len(expected),
            detokenizer.without_end(expected),
            expected_text,
        )


@pytest.mark.parametrize("other", [{"seed": 9}, {"vocab_size": 4000}])
def test_another_model_is_refused_before_anything_is_sampled(tiny, fill, other):
    with ModelServer(tiny.policy(**other), names=[str(tiny.policy())]) as server:
        with pytest.raises(SRSError, match=r"is not the policy|has another model"):
            fill(server)
        assert not any(map(is_rollout, server.requests))


def test_one_of_several_models_is_found_or_named(tiny, fill):
    with ModelServer(tiny.policy(), names=["a", "b"]) as server:
        with pytest.raises(SRSError, match=r"data\.server_model to one of \['a', 'b'\]"):
            fill(server)
        with pytest.raises(SRSError, match="`c` does not exist"):
            fill(server, server_model="c")
        server.names.append(f"someone/{tiny.policy().name}")
        fill(server)
    assert server.requests[-1]["model"] == server.names[-1]


def changed(**fields):
    return lambda reply: (200, {"choices": [choice | fields for choice in reply["choices"]]})


FAULTS = {
    "is down": lambda reply: (None, None),
    "is overloaded": lambda reply: error(429, "too many"),
    "failed .*engine is dead": lambda reply: error(500, "the engine is dead"),
    r"VLLM_API_KEY .*\[key] is wrong": lambda reply: error(401, "made-up-key is wrong"),
    "other than JSON": lambda reply: (200, b"<html>"),
    "other than completions": lambda reply: (200, {"ok": True}),
    "no token ids": changed(token_ids=None),
    "'abort'": changed(finish_reason="abort"),
    "changed a prompt": changed(prompt_token_ids=[1]),
    "at 2 tokens, not at 5": changed(finish_reason="length", token_ids=[7, 8]),
    "1 of 3 responses": lambda reply: (200, {"choices": reply["choices"][:1]}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_server_is_named_and_loses_nothing_that_was_stored(tiny, fill, tmp_path, monkeypatch, message):
    monkeypatch.setenv("VLLM_API_KEY", "made-up-key")
    count = itertools.count()

    def fail_later(path, request, reply):
        return FAULTS[message](reply) if is_rollout(request) and next(count) >= 2 else None

    with ModelServer(tiny.policy(), tamper=fail_later) as server, pytest.raises(SRSError, match=message):
        fill(server, server_concurrency=1)
    assert sum(map(is_rollout, server.requests)) == 3
    assert [path.name for path in tmp_path.glob("rollouts/*/shard*")] == ["shard-00000.safetensors"]
    if message == "is down":
        with ModelServer(tiny.policy()) as server:
            assert len(responses(fill(server))) == 12
        assert sum(map(is_rollout, server.requests)) == 2


def test_requests_are_bounded_and_sent_again(tiny, fill):
    pair, inside, most, refused = threading.Barrier(2), [], [], set()

    def busy(path, request, reply):
        if not is_rollout(request):
            return None
        if request["seed"] not in refused:
            refused.add(request["seed"])
            return error(503, "busy")
        inside.append(None)
        pair.wait(30)
        time.sleep(0.05)
        most.append(len(inside))
        return inside.pop()

    with ModelServer(tiny.policy(), tamper=busy) as server:
        fill(server, shard_size=4, server_concurrency=2, server_retries=1)
    assert max(most) == 2 and len(most) == len(refused) == 4


def test_a_server_that_hangs_is_given_up(tiny, fill):
    hanging = ModelServer(tiny.policy(), tamper=lambda *arguments: time.sleep(0.5))
    with hanging as server, pytest.raises(SRSError, match=r"no reply in 0\.05 s"):
        fill(server, server_timeout=0.05)


@pytest.mark.parametrize("url", ["127.0.0.1:8000", "http://", "http://127.0.0.1:port", "http://me:secret@127.0.0.1"])
def test_a_bad_address_is_refused(url):
    with pytest.raises(SRSError, match="address looks like"):
        Server(url)


def test_fit_takes_a_server_for_the_policy_and_one_for_the_reward(tiny, tmp_path):
    with ModelServer(tiny.policy()) as policy, ModelServer(tiny.reward(), pooling=True) as scorer:
        arguments = {"name": str(tiny.reward()), "server": scorer.url, "keep_system": True}
        reward = {"class_path": "srs_lightning.rewards.served.ServedReward", "init_args": arguments}
        run = small_run(tiny, tmp_path) | {"data.server": policy.url, "reward": reward, "trainer.max_epochs": 1}
        srs("fit", run)
    assert checkpoint_of(run).exists() and sum(map(is_rollout, policy.requests)) == 8
    assert sum(len(request.get("input", ())) for request in scorer.requests) == 8 * 3 + 2


def test_more_stop_strings_than_a_server_takes_still_stop(tiny, fill):
    with ModelServer(tiny.policy()) as server:
        whole, cut = responses(fill(server)), responses(fill(server, stop=["§1", "§2", "§3", "§4", "e"]))
    assert [text for _, text in cut] == [text.partition("e")[0] for _, text in whole] != [text for _, text in whole]


def test_a_server_that_gives_all_samples_one_seed_still_gives_distinct_ones(tiny, fill, tmp_path):
    def share_the_seed(path, request, reply):
        if is_rollout(request):
            reply["choices"] = [reply["choices"][0] | {"index": index} for index in range(request["n"])]

    with ModelServer(tiny.policy()) as sound, ModelServer(tiny.policy(), tamper=share_the_seed) as sharing:
        assert responses(fill(sharing, store=str(tmp_path / "other"))) == responses(fill(sound))
