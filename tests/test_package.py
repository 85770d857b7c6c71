"""The package as a whole: its layers, its wheel and the real demo."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from hub_models import MINILM, SMOLLM2
from runs import generations, read

ROOT = Path(__file__).parents[1]
LAYERS = """errors files progress precision results distributed shaping prompts engine models rewards heads decoding
rollouts evaluation training reporting integrations demo cli __main__"""


def test_imports_run_one_way():
    layers, upward = LAYERS.split(), []
    for path in set(ROOT.glob("srs_lightning/**/*.py")) - {ROOT / "srs_lightning/__init__.py"}:
        own = layers.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        upward += [(path, m) for m in modules if m.startswith("srs_lightning.") and layers.index(m.split(".")[1]) > own]
    assert upward == []


def test_the_demo_runs_on_its_real_models_from_a_wheel(hub, tmp_path):
    hub(SMOLLM2), hub(MINILM)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert {"srs_lightning/py.typed", "srs_lightning/configs/eval1.yaml"} <= set(wheel.namelist())
        data = [path for path in ROOT.glob("srs_lightning/**/*.*") if "__pycache__" not in path.parts]
        assert data and {path.relative_to(ROOT).as_posix() for path in data} <= set(wheel.namelist())
    (tmp_path / ".venv").symlink_to(sys.prefix)
    scripts = shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (scripts / "setup").write_text("#!/bin/sh\n")  # this environment stands in for the one that it installs
    command = [scripts / "demo", "--limit", "2", "--max_new_tokens", "4"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    demo = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert demo.returncode == 0 and "wide intervals" in demo.stdout, demo.stderr
    results = read(tmp_path / "runs/demo")
    shaped = {prefix + family for prefix in ("", "srs-") for family in ("args", "cd", "steer")}
    assert set(results["methods"]) == {"base", "best-of-n", *shaped}
    assert "transformers.pipeline" in demo.stdout and (tmp_path / "runs/demo/model/model.safetensors").exists()
    assert results["provenance"]["embedder"] == "all-MiniLM-L6-v2 (not SimCSE)"
    assert results["methods"]["base"]["nll"]["mean"] < 2  # random weights would give 10.8
    assert all(row["response"].isprintable() for row in generations(tmp_path / "runs/demo")["base"])
