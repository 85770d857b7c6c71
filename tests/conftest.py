import gc
import os
from tempfile import TemporaryDirectory

# Set before transformers is imported, and inherited by the commands that tests start.
os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", TOKENIZERS_PARALLELISM="false", OMP_NUM_THREADS="1")
os.environ["HF_MODULES_CACHE"] = (MODELS_OWN_CODE := TemporaryDirectory()).name  # a process can import from one alone
os.environ.pop("OPENAI_API_KEY", None)

import pytest
import torch

# Left out of the quick tier, like any test that is marked slow: files or tests, by the start of their ids.
SLOW = (
    "tests/cli/",
    "tests/decoding/test_decoding.py::test_guides_match_the_oracle_on_the_fast_path",
    "tests/decoding/test_decoding.py::test_packed_and_compiled",
    "tests/engine/test_copying.py::test_any_run",
    "tests/engine/test_copying.py::test_rounding",
    "tests/engine/test_cpu_kernels.py::test_long_rows",
    "tests/evaluation/test_evaluation.py",
    "tests/evaluation/studies/test_frontier.py",
    "tests/evaluation/judge/test_judge_run.py",
    "tests/evaluation/studies/test_sweep.py",
    "tests/integrations/",
    "tests/models/test_checkpoints.py",
    "tests/models/test_base_models.py::test_gpt2",
    "tests/models/test_templates.py::test_a_model_reads_the_tokens",
    "tests/rewards/test_classifiers.py::test_sst2",
    "tests/rewards/test_functions_in_runs.py",
    "tests/rollouts/",
    "tests/test_docs.py::test_the_examples_run",
    "tests/test_package.py::test_the_demo",
    "tests/test_simulated_device.py",
    "tests/training/q/test_q_metrics.py::test_each_q_head",
    "tests/training/q/test_q_module.py::test_q_approaches",
)
LONGEST = ("tests/cli/test_resuming.py", "tests/test_docs.py", "tests/test_package.py", "tests/test_simulated")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))  # first, so that no core idles at the end
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def frozen_heap():
    """Each model that is released costs a garbage collection, which need not search the libraries' objects again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def shared_work():
    from runs import sharing_work

    with sharing_work():
        yield


def pytest_addoption(parser):
    parser.addoption("--vllm", action="store_true", help="also run the tests that start vLLM, by scripts/vllm")
    parser.addoption("--ollama", action="store_true", help="also run the tests that start the ollama on the PATH")


def pytest_runtest_setup(item):
    for runtime in ("vllm", "ollama"):
        if item.get_closest_marker(runtime) and not item.config.getoption(runtime):
            pytest.skip(f"needs --{runtime}")
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    from tiny_models import TinyModels

    return TinyModels(tmp_path_factory.mktemp("models"))


@pytest.fixture(scope="session")
def hub():
    """`hub("openai-community/gpt2")` downloads that model once, and returns its folder."""
    from hub_models import download

    return download


@pytest.fixture(scope="session")
def finished(tiny, tmp_path_factory):
    """The settings of a small run that has been fitted and tested. Copy its folder before changing it."""
    from runs import small_run, srs, tested

    run = small_run(tiny, tmp_path_factory.mktemp("finished")) | {"embedder": tiny.embedder()}
    srs("fit", run)
    srs("test", tested(run), draw=True)
    return run


@pytest.fixture(autouse=True)
def todays_date():
    """A process keeps its first date, but transformers reads the clock, and the suite may run past midnight."""
    from srs_lightning.models.dates import today

    today.cache_clear()
