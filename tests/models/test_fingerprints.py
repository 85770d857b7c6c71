"""A fingerprint covers every byte of the weights, and heads from earlier releases still know their policy."""

import hashlib
import importlib
import os
import shutil
import time

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from srs_lightning import Policy, SRSError
from srs_lightning.files import digest
from srs_lightning.models import folder, loaded


@pytest.fixture(autouse=True)
def tiny_weights_count_as_large(monkeypatch, tmp_path):
    monkeypatch.setenv("SRS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(folder, "_LARGE_BYTES", 100_000)
    monkeypatch.setattr(folder, "_SAMPLED_BLOCKS", 1)
    monkeypatch.setattr(loaded, "_SAMPLED_NUMBERS", 4)


def tune_one_norm(model_folder):
    weights = load_file(path := model_folder / "model.safetensors")
    weights = {name: weight.clone() for name, weight in weights.items()}
    weights["model.norm.weight"][1] += 0.5
    save_file(weights, path, {"format": "pt"})
    return model_folder


def released_fingerprint(model_folder):
    content = (model_folder / "model.safetensors").read_bytes()
    return digest([hashlib.sha256(str(len(content)).encode() + content[:65536]).hexdigest()])


def test_a_fine_tune_that_the_old_samples_miss_is_another_model(tiny, tmp_path):
    source = tune_one_norm(shutil.copytree(tiny.policy(), tmp_path / "tuned"))
    assert released_fingerprint(source) == released_fingerprint(tiny.policy())
    base, tuned = Policy(tiny.policy()), Policy(source)
    assert base.identity() != tuned.identity() and not tuned.has_weights(base.files.fingerprint)
    for policy in (base, Policy(AutoModelForCausalLM.from_pretrained(tiny.policy()))):
        assert policy.has_weights(released_fingerprint(tiny.policy())) and policy.has_weights(base.files.fingerprint)


def test_every_number_of_a_loaded_model_counts_and_its_heads_fit_it_once_it_is_saved(tiny, tmp_path):
    policy = Policy(model := AutoModelForCausalLM.from_pretrained(tiny.policy()))
    earlier = []
    for _ in range(2):
        earlier.append(policy.files.fingerprint)
        model.model.norm.weight.data[1] += 0.5
        assert not any(map(policy.has_weights, earlier))
    released = hashlib.sha256(b"[]")
    for name, weight in model.state_dict().items():
        sample = weight.flatten()[:: (weight.numel() // 4) | 1].contiguous()
        released.update(f"{name}{tuple(weight.shape)}".encode() + sample.view(torch.uint8).numpy().tobytes())
    model.save_pretrained(tmp_path / "saved")
    for same in (policy, Policy(tmp_path / "saved", tokenizer=policy.tokenizer)):
        assert same.has_weights(policy.files.fingerprint) and same.has_weights(released.hexdigest()[:16])


def test_a_loaded_models_own_layers_are_in_its_identity(tiny, tmp_path, monkeypatch):
    model, identities = AutoModelForCausalLM.from_pretrained(tiny.policy()), []
    monkeypatch.syspath_prepend(tmp_path)
    for index, factor in enumerate((2, 2, 3)):
        source = f"import torch\nclass Scale(torch.nn.Module):\n    def forward(self, x): return {factor} * x"
        (tmp_path / f"own_layer_{index}.py").write_text(source)
        importlib.invalidate_caches()
        model.model.layers[0].mlp.act_fn = importlib.import_module(f"own_layer_{index}").Scale()
        identities.append(Policy(model).identity())
    assert identities[0] == identities[1] != identities[2]


def test_a_large_file_is_read_once_until_it_is_written_to(tmp_path, monkeypatch):
    (path := tmp_path / "weights").write_bytes(b"a" * 200_000)
    reads, file_digest, now = [], hashlib.file_digest, time.time
    monkeypatch.setattr(hashlib, "file_digest", lambda *given: reads.append(1) or file_digest(*given))
    monkeypatch.setattr(time, "time", lambda: now() + 10)
    assert [folder.hash_file(path) for _ in range(2)] == [hashlib.sha256(b"a" * 200_000).hexdigest()] * 2
    assert len(reads) == 1
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(b"b" * 200_000)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert folder.hash_file(path) == hashlib.sha256(b"b" * 200_000).hexdigest()


@pytest.mark.slow
def test_a_file_in_the_hubs_cache_is_named_as_its_copy_is_without_being_read(hub, tmp_path, monkeypatch):
    weights = hub("sentence-transformers/all-MiniLM-L6-v2") / "model.safetensors"
    expected = folder.hash_file(shutil.copyfile(weights, tmp_path / "copy"))
    monkeypatch.setattr(hashlib, "file_digest", None)
    assert folder.hash_file(weights) == expected


def test_weights_that_are_saved_over_after_loading_are_not_named_as_the_loaded_ones(tiny, tmp_path):
    policy = Policy(source := shutil.copytree(tiny.policy(), tmp_path / "m"))
    tune_one_norm(source)
    with pytest.raises(SRSError, match="changed on disk"):
        policy.identity()


def test_a_released_store_is_claimed_only_by_files_that_are_older_than_it(tiny):
    policy = Policy(tiny.policy())
    files, *rest = policy.identity()
    released = [files | {"weights": released_fingerprint(tiny.policy())}, *rest]
    assert policy.identity_in_store(policy.name, time.time() + 1) == released != policy.identity()
    assert policy.identity_in_store(policy.name, 0) is None is policy.identity_in_store("other", time.time() + 1)
