"""Plain decoding, Steer and rollouts, against vLLM."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from operator import truediv
from pathlib import Path
from typing import Any

from measuring import table
from workload import Workload

from srs_lightning import Policy

_HERE = Path(__file__).resolve().parent
_SAMPLES, _WHOLE_BATCHES, _WHOLE_TIMES = 8, 3, 6
_VLLM_MODES = ("vllm-eager", "vllm-compiled")
_VLLM_SETTINGS = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_CPU_KVCACHE_SPACE": "3",
}


class _StoppedError(Exception):
    """A contestant's process has ended."""


class _Contestant:
    def __init__(self, stack: ExitStack, python: str, side: str, work: Workload, **environment: str) -> None:
        self._log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        command = [python, str(_HERE / "contestant.py"), side, work.model, work.dtype]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log}
        self._process = stack.enter_context(subprocess.Popen(command, env=os.environ | environment, text=True, **pipes))

    def rate(self, request: dict[str, Any]) -> float:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        if answer := self._process.stdout.readline():
            return float(answer)
        self._log.seek(0)
        raise _StoppedError("".join(self._log.readlines()[-5:]))


def compare(work: Workload, vllm_python: str | None, eager: bool) -> None:
    policy = Policy(work.model)
    prompts, longest = work.even(policy, count=_WHOLE_BATCHES * work.batch), _WHOLE_TIMES * work.new_tokens
    asked = {"chats": [p.messages for p in prompts], "tokens": list(map(policy.chat.open_turn, prompts))}
    policy.release()
    batch = {name: values[: work.batch] for name, values in asked.items()}
    batch |= {"length": work.new_tokens, "samples": 1, "batch": work.batch, "steered": False, "whole": False}
    whole = batch | asked | {"length": longest, "batch": 2 * work.batch, "whole": True}
    jobs = {
        f"rollouts, {work.batch} × {_SAMPLES}": batch | {"samples": _SAMPLES},
        f"greedy, batch {work.batch}": batch,
        "greedy, batch 1": batch | {name: values[:1] for name, values in asked.items()},
        f"{len(prompts)} whole responses, up to {longest} tokens": whole,
    }
    rates: dict[tuple[str, str], list[float]] = defaultdict(list)
    with ExitStack() as stack:
        warm_up = [job | {"length": 2} for job in jobs.values() if job is not whole]
        sides = _start(stack, work, vllm_python, warm_up, eager)
        sides["ours"].rate(batch | {"length": 2, "steered": True})
        for name, job in jobs.items():
            running = list(sides)
            for done in range(work.rounds):
                for side in running:
                    rates[name, side].append(sides[side].rate(job))
                if name.startswith("greedy"):
                    rates[name, "steered"].append(sides["ours"].rate(job | {"steered": True}))
                print(name, {side: rates[name, side][-1] for side in running}, file=sys.stderr, flush=True)
                if done == 0 and set(_VLLM_MODES) <= set(running):
                    slow, fast = sorted(_VLLM_MODES, key=lambda mode: rates[name, mode])
                    if rates[name, slow][0] < 0.9 * rates[name, fast][0]:  # a close second stays in the race
                        running.remove(slow)
    finished = {key: found for key, found in rates.items() if len(found) == work.rounds}
    rows = [_row(name, side, finished) for name in jobs for side in ("ours", "steered") if (name, side) in finished]
    table([f"tokens a second, {work.dtype}", "ours", "vLLM", "ratio"], rows)


def _start(
    stack: ExitStack,
    work: Workload,
    vllm_python: str | None,
    warm_up: list[dict[str, Any]],
    eager: bool,
) -> dict[str, _Contestant]:
    entries = {"ours": (sys.executable, "ours", {"PYTHONPATH": str(_HERE.parents[1])})}
    if vllm_python and Path(vllm_python).exists():
        cores = ",".join(map(str, sorted(os.sched_getaffinity(0))))  # or it would keep one core for itself
        settings = _VLLM_SETTINGS | {"VLLM_CPU_OMP_THREADS_BIND": cores, "PYTHONPATH": ""}
        entries |= {mode: (vllm_python, mode, settings) for mode in _VLLM_MODES if eager or mode != "vllm-eager"}
    else:
        print("\nvLLM is left out: give its environment's Python as --vllm_python.")
    sides = {}
    for name, (python, side, environment) in entries.items():
        contestant = _Contestant(stack, python, side, work, **environment)
        try:
            for job in warm_up:
                contestant.rate(job)
            sides[name] = contestant
        except _StoppedError as error:
            if name not in _VLLM_MODES:
                raise
            print(f"\n{name} is left out, since it did not start:\n{error}")
    return sides


def _row(name: str, side: str, rates: dict[tuple[str, str], list[float]]) -> list[str]:
    """The ratio of the medians, and in brackets the least and the most of any round."""
    medians = {key: statistics.median(found) for key, found in rates.items()}
    ours = medians[name, side]
    cells = [name.replace("greedy", "Steer") if side == "steered" else name, f"{ours:,.0f}"]
    modes = [mode for mode in _VLLM_MODES if (name, mode) in medians]
    if not modes:
        return [*cells, "", ""]
    mode = max(modes, key=lambda each: medians[name, each])
    best, each = medians[name, mode], sorted(map(truediv, rates[name, side], rates[name, mode]))
    return [
        *cells,
        f"{best:,.0f} ({mode.removeprefix('vllm-')})",
        f"{ours / best:.2f}× [{each[0]:.2f}, {each[-1]:.2f}]",
    ]
