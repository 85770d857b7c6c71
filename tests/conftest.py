import os

# Set before transformers is imported, and inherited by the commands that tests start.
os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", TOKENIZERS_PARALLELISM="false", OMP_NUM_THREADS="1")
os.environ.pop("OPENAI_API_KEY", None)

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--vllm", action="store_true", help="also run the tests that start vLLM, by scripts/vllm")


def pytest_runtest_setup(item):
    if item.get_closest_marker("vllm") and not item.config.getoption("vllm"):
        pytest.skip("needs --vllm")
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    from tiny_models import TinyModels

    return TinyModels(tmp_path_factory.mktemp("models"))
