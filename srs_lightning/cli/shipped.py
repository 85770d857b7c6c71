"""The configs that come with the package."""

from pathlib import Path

from srs_lightning.errors import SRSError


def shipped_configs() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def with_shipped_configs(arguments: list[str]) -> list[str]:
    """`--config eval1` and `--config configs/eval1.yaml` mean the shipped file, unless there is such a file here."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    for index, word in enumerate(words[1:], 1):
        if words[index - 1] in ("--config", "-c") and ":" not in word and not _is_readable(Path(word)):
            shipped = shipped_configs() / f"{word.removeprefix('configs/').removesuffix('.yaml')}.yaml"
            if not shipped.is_file():
                names = ", ".join(sorted(path.stem for path in shipped_configs().glob("*.yaml")))
                raise SRSError(
                    f"cannot read the config {word}: no such file, and it is none of those shipped ({names})"
                )
            words[index] = str(shipped)
    return words


def _is_readable(path: Path) -> bool:
    return path.exists() and not path.is_dir()  # a pipe is no file, and will do
