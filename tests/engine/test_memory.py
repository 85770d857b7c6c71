"""Batches on a CPU fit the memory that is free."""

import pytest

from srs_lightning import Policy, generate
from srs_lightning.decoding import generation
from srs_lightning.engine import backbone
from srs_lightning.engine.memory import available_host_memory

VERSION_2 = {"job/memory.max": 9000, "job/memory.current": 5000, "job/memory.stat": "anon 1\ninactive_file 700"}
VERSION_2 |= {"job/step/memory.max": "max", "job/step/memory.current": 10, "job/step/memory.stat": "anon 1"}
VERSION_1 = {"memory/memory.limit_in_bytes": 9000, "memory/memory.usage_in_bytes": 5000}
VERSION_1 |= {"memory/memory.stat": "total_inactive_file 700"}  # a container sees its own group as the root


@pytest.mark.parametrize(("own", "files"), [("0::/job/step", VERSION_2), ("1:cpu:/\n4:memory:/docker/a", VERSION_1)])
def test_a_cgroups_limit_counts(tmp_path, own, files):
    assert available_host_memory(tmp_path) > 10**6
    for name, content in (
        {f"sys/fs/cgroup/{name}": each for name, each in files.items()} | {"proc/self/cgroup": own}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert available_host_memory(tmp_path) == 4700


def test_little_memory_makes_smaller_batches_and_the_same_tokens(tiny, monkeypatch):
    policy, prompts, sizes, decode = Policy(tiny.policy()), list("abcdef"), [], generation.decode
    monkeypatch.setattr(generation, "decode", lambda *given, **more: sizes.append(given[-1]) or decode(*given, **more))
    roomy = generate(policy, prompts, None, 4)
    keys = sum(layer.self_attn.k_proj.out_features for layer in policy.model.model.layers)
    tokens = len(policy.chat.open_turn(generation.as_prompts("a")[0])) + 4
    monkeypatch.setattr(backbone, "available_host_memory", lambda: 4 * (2 * tokens) * (2 * keys * 4))
    assert [each.token_ids for each in generate(policy, prompts, None, 4)] == [each.token_ids for each in roomy]
    assert sizes == [6, 2]
