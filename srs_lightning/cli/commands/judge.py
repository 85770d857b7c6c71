"""`srs judge`, which works from a run's files alone."""

from pathlib import Path

from srs_lightning.cli.parsing import command
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.run import judge_run
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.reporting.render import terminal
from srs_lightning.reporting.render.page import write_report


@command("runs")
def judge(runs: list[str], judge: JudgeSettings) -> None:
    """Have a language model judge the generations of finished runs.

    Args:
        runs: The runs' folders.
        judge: The judge.
    """
    if judge.model is None:
        raise SRSError("--judge.model is required")
    for run in map(Path, runs):
        if not (run / "results.json").is_file():
            raise SRSError(f"{run} has no results.json: run `srs test` first")
        with owning(run):
            judge_run(run, judge)
            terminal.print_judge(run)
            print(f"Report: {write_report([run])}")
