"""`srs judge` and `srs report`, which work from a run's files alone."""

from pathlib import Path

from srs_lightning.cli.parsing import command
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge import JudgeSettings
from srs_lightning.reporting.render import terminal
from srs_lightning.reporting.render.page import write_report


@command("runs")
def judge(runs: list[str], judge: JudgeSettings) -> None:
    """Have a language model judge the generations of finished runs.

    Args:
        runs: The runs' folders.
        judge: The judge.
    """
    from srs_lightning.evaluation.judge import judge_run  # `report` need not wait for openai

    if judge.model is None:
        raise SRSError("--judge.model is required")
    for run in map(Path, runs):
        if not (run / "results.json").is_file():
            raise SRSError(f"{run} has no results.json: run `srs test` first")
        with owning(run):
            judge_run(run, judge)
            terminal.print_judge(run)
            print(f"Report: {write_report([run])}")


@command("runs")
def report(runs: list[str], out: str | None = None) -> None:
    """Write the HTML report, and the table as Markdown, CSV and LaTeX.

    Args:
        runs: The runs' folders.
        out: Where to write. By default the run's own folder, if there is one run.
    """
    print(f"Report: {write_report([Path(run) for run in runs], None if out is None else Path(out))}")
