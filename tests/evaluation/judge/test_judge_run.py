import csv
import os
import shutil
import signal
import threading
from pathlib import Path

import pytest
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer, Reply, completion, error, prefer_longer
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from runs import processes
from torch.utils.data import DataLoader

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.run import JudgeCallback, judge_run, pairs_to_judge
from srs_lightning.files import write_json, write_json_lines
from srs_lightning.reporting.sections.tables import summary_table
from srs_lightning.results.run_folder import read_file
from srs_lightning.results.schema import Results, Verdicts

FIXTURE = Path(__file__).parents[2] / "fixtures" / "v1" / "verdicts"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv(KEY_ENV, KEY)
    with JudgeServer() as server:
        yield server


def write_run(run, n=6):
    responses = {"base": "short", "args": "the longer one"}
    write_json(run / "results.json", {"format_version": 1, "methods": {name: {} for name in responses}})
    for name, response in responses.items():
        rows = ({"id": f"p{i}", "prompt": f"question {i}", "response": response} for i in range(n))
        write_json_lines(run / "generations" / f"{name}.jsonl", rows)
    return run


@pytest.fixture
def run(tmp_path):
    return write_run(tmp_path / "run")


def judge_with_the_key(run, settings):
    os.environ[KEY_ENV] = KEY
    judge_run(run, settings)


def start_judging(run, server):
    process = processes().Process(target=judge_with_the_key, args=(run, server.settings(concurrency=1)), daemon=True)
    process.start()
    return process


def test_the_default_pairs_are_the_papers():
    methods = ["base", "best-of-n", "args", "srs-args", "minmax-args", "cd", "srs-cd"]
    within_family = [("srs-args", "args"), ("srs-args", "minmax-args"), ("srs-cd", "cd")]
    assert pairs_to_judge(methods) == [(method, "base") for method in methods[1:]] + within_family
    assert pairs_to_judge(methods, ["cd:args", "cd: args"]) == [("cd", "args")]
    with pytest.raises(SRSError, match="no default pair"):
        pairs_to_judge(["base"])


def test_a_sampling_method_is_reported_against_the_sampled_base(server, run):
    methods = {name: {"reward": {"mean": 0, "low": -1, "high": 1}} for name in ("base", "args")}
    write_json(run / "results.json", {"format_version": 1, "methods": methods, "base_of": {"args": "sampled-base"}})
    rows = [{"id": f"p{i}", "prompt": f"question {i}", "response": "the longest one of all"} for i in range(6)]
    assert len(judge_run(run, server.settings()).comparisons) == 1  # a run that kept no such responses
    write_json_lines(run / "baselines" / "sampled-base.jsonl", rows)
    wins = {pair.opponent: pair.wins for pair in judge_run(run, server.settings()).comparisons}
    assert wins == {"base": 6, "sampled-base": 0}
    assert summary_table(read_file(run, Results), read_file(run, Verdicts)).rows[-1].values["win_tie"].mean == 0


def test_a_run_is_judged_once_and_holds_no_key(server, run):
    server.answer = lambda request: completion(f"Your key is {KEY}\n{request.verdict(5, 5)}")
    result = judge_run(run, server.settings())
    [comparison] = result.comparisons
    assert (result.format_version, result.model) == (1, MODEL)
    assert (comparison.method, comparison.opponent, comparison.ties) == ("args", "base", 6)
    assert judge_run(run, server.settings(concurrency=1)) == result == read_file(run, Verdicts)
    assert len(server.requests) == 6
    assert len(list(run.glob("judge*.json"))) == 1
    assert not any(KEY in path.read_text() for path in run.rglob("*") if path.is_file())


@pytest.mark.parametrize("change", [{"model": f"{MODEL}-2"}, {"temperature": 0.5}, {"rubric": Path(__file__)}])
def test_another_judge_asks_again_and_keeps_the_old_result(server, run, change, caplog):
    first = judge_run(run, server.settings())
    judge_run(run, server.settings(**change))
    [kept] = run.glob("judge.*.json")
    assert Verdicts.model_validate_json(kept.read_text()) == first
    assert kept.name in caplog.text
    assert len(server.requests) == 12


def test_a_broken_run_is_refused_before_any_request(server, run):
    with pytest.raises(SRSError, match="names cd, but the run's methods are base, args"):
        judge_run(run, server.settings(pairs=["args:base", "cd:base"]))
    with pytest.raises(SRSError, match=r"has no results\.json"):
        judge_run(run / "absent", server.settings())
    with pytest.raises(SRSError, match=r"cannot read the verdict|cannot write"):
        judge_run(run, server.settings(cache=run / "results.json"))
    (run / "generations" / "args.jsonl").write_text('{"id": "p0"}\n')
    with pytest.raises(SRSError, match=r"row 1 of .*args\.jsonl"):
        judge_run(run, server.settings())
    assert not server.requests


def test_a_rerun_repeats_only_what_went_unanswered_or_had_too_little_room(server, run):
    bad = {"question 0": error(500), "question 1": completion("I", "length"), "question 2": completion("no idea")}
    server.answer = lambda request: bad.get(request.prompt) or prefer_longer(request)
    judge_run(run, server.settings())
    server.answer = prefer_longer
    judge_run(run, server.settings())
    [comparison] = judge_run(run, server.settings(max_tokens=9000)).comparisons
    assert [request.prompt for request in server.requests[6:]] == ["question 0", "question 1"]
    assert comparison.failure_causes == {"unparsable": 1}


def test_a_damaged_verdict_is_asked_again_and_a_newer_one_is_refused(server, run):
    result = judge_run(run, server.settings())
    entry = next((run / "verdicts").glob("*.json"))
    entry.write_text(entry.read_text()[:30])
    assert (judge_run(run, server.settings()), len(server.requests)) == (result, 7)
    entry.write_text('{"format_version": 2}')
    with pytest.raises(SRSError, match="format version 2"):
        judge_run(run, server.settings())


def test_verdicts_of_format_1_are_still_hit(server, tmp_path):
    cache = shutil.copytree(FIXTURE, tmp_path / "shared")
    [comparison] = judge_run(write_run(tmp_path / "run", n=2), server.settings(cache=cache)).comparisons
    assert (comparison.wins, comparison.tokens["prompt"], server.requests) == (2, 200, [])
    with JudgeServer() as other:  # they note no address, and now belong to the first
        for each in (server, other):
            judge_run(tmp_path / "run", each.settings(cache=cache))
    assert (len(server.requests), len(other.requests)) == (0, 2)


def test_a_change_of_model_that_a_later_pair_shows_voids_the_earlier_pairs(server, run):
    def answer_as(model, first, second):
        server.answer = lambda request: Reply(completion(request.verdict(first, second)).body | {"model": model})

    answer_as("llama", 9, 1)
    judge_run(run, server.settings())
    answer_as("qwen", 5, 5)
    comparisons = judge_run(run, server.settings(pairs=["args:base", "base:args"])).comparisons
    assert [pair.ties for pair in comparisons] == [6, 6]


def test_a_kill_loses_only_the_request_in_flight(server, run, tmp_path):
    def kill_at_the_fourth(request):
        if len(server.requests) == 4:
            process.kill()
        return prefer_longer(request)

    server.answer = kill_at_the_fourth
    process = start_judging(run, server)
    process.join(120)
    assert process.exitcode == -signal.SIGKILL
    resumed = judge_run(run, server.settings())
    assert len(server.requests) == 7
    assert resumed == judge_run(write_run(tmp_path / "uninterrupted"), server.settings())


def test_two_processes_share_a_cache_and_pay_once(server, run):
    # The child's first request is held until this process has asked all the rest and must wait for it.
    child_is_asking, rest_is_asked = threading.Event(), threading.Event()

    def answer(request):
        if not child_is_asking.is_set():
            child_is_asking.set()
            rest_is_asked.wait(60)
        elif len(server.requests) >= 6:
            rest_is_asked.set()
        return prefer_longer(request)

    server.answer = answer
    process = start_judging(run, server)
    assert child_is_asking.wait(120)
    result = judge_run(run, server.settings())
    process.join(120)
    assert (process.exitcode, len(server.requests), result.comparisons[0].wins) == (0, 6, 6)
    assert read_file(run, Verdicts) == result


class Decoder(LightningModule):
    def __init__(self, out):
        super().__init__()
        self.out = out

    def test_step(self, batch):
        write_run(self.out)


def decode_and_judge(settings, out, logger=False):
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "default_root_dir": out}
    trainer = Trainer(accelerator="cpu", callbacks=[JudgeCallback(settings, out)], logger=logger, **quiet)
    trainer.test(Decoder(out), DataLoader([0]))


def test_the_callback_logs_win_tie(server, tmp_path):
    logger = CSVLogger(tmp_path / "logs")
    decode_and_judge(server.settings(), tmp_path / "run", logger)
    [logged] = csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
    assert 0 < float(logged["judge/args_vs_base/win_tie_low"]) < float(logged["judge/args_vs_base/win_tie"]) == 1


def test_a_missing_key_stops_the_test_before_decoding_unless_the_judge_is_off(server, tmp_path, monkeypatch):
    monkeypatch.delenv(KEY_ENV)
    JudgeCallback(server.settings(), tmp_path).setup(None, None, "fit")
    with pytest.raises(SRSError, match="needs a key"):
        decode_and_judge(server.settings(), tmp_path)
    assert not (tmp_path / "results.json").exists()
    decode_and_judge(server.settings(model=None), tmp_path)
    assert [path.name for path in tmp_path.glob("*.json")] == ["results.json"]


def test_only_rank_zero_judges(server, run, monkeypatch):
    monkeypatch.setattr(Ranks, "of", lambda trainer: Ranks(rank=1))
    monkeypatch.setattr(Ranks, "gather", lambda self, value: [Verdicts(), value])
    JudgeCallback(server.settings(), run).on_test_epoch_end(None, None)
    assert not server.requests
