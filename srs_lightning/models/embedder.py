"""A sentence encoder, for coherence: the cosine similarity of a prompt's embedding and its response's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import torch
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import EntryNotFoundError

from srs_lightning.engine.memory import free_memory
from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.folder import expanded, files_digest

if TYPE_CHECKING:
    from sentence_transformers import SentenceTransformer

SIMCSE = "princeton-nlp/sup-simcse-bert-base-uncased"
SIMCSE_MAX_TOKENS = 128

_Kind = Literal["supervised", "unsupervised", "assumed", "other"]
_REMARKS: dict[_Kind, str] = {"assumed": " (assumed to be supervised SimCSE)", "other": " (not SimCSE)"}


class Embedder:
    """A sentence encoder, whose weights load on first use.

    sentence-transformers would mean-pool a SimCSE checkpoint, which is another metric. So the pooling is chosen here:

    - a name with `unsup-simcse` in it: the CLS state;
    - a name with `sup-simcse` in it: `pooler_output`;
    - any other sentence-transformers model: as its own files say;
    - any other plain encoder: `pooler_output`, since nothing in its files tells it from a renamed SimCSE checkpoint.

    Args:
        name: A hub id or a folder.
        device: Where it runs. By default sentence-transformers picks the best one there is.
    """

    def __init__(self, name: str | Path, device: str | torch.device | None = None) -> None:
        self.name = expanded(name)
        self.device = device
        self._kind = _kind_of(self.name)
        self._model: SentenceTransformer | None = None
        self._latest: dict[str, torch.Tensor] = {}  # the last call's embeddings, since the next often has its prompts

    @property
    def is_simcse(self) -> bool:
        """Whether texts are cut and pooled as SimCSE does it."""
        return self._kind != "other"

    @property
    def label(self) -> str:
        """The name to show beside the figures."""
        origin = _origin(self.name) if self._kind == "other" else None
        return (origin or _short_name(self.name)) + _REMARKS.get(self._kind, "")

    def identity(self) -> list[str]:
        """All that determines the figures. A hub model goes by its name."""
        folder = Path(self.name)
        return [self._kind, files_digest(sorted(folder.rglob("*.*"))) if folder.is_dir() else self.name]

    def coherence(self, prompt_texts: Sequence[str], responses: Sequence[str]) -> list[float]:
        """One cosine similarity for each prompt and its response."""
        if len(prompt_texts) != len(responses):
            raise SRSError(f"cannot pair {len(prompt_texts)} prompts with {len(responses)} responses")
        if not responses:
            return []
        if self._model is None:
            self._model = self._load()
        texts = dict.fromkeys([*prompt_texts, *responses])
        if new := [text for text in texts if text not in self._latest]:
            vectors = self._model.encode(new, convert_to_tensor=True, show_progress_bar=False).float()
            self._latest.update(zip(new, vectors, strict=True))
        self._latest = {text: self._latest[text] for text in texts}
        asked, answered = (torch.stack([self._latest[text] for text in side]) for side in (prompt_texts, responses))
        return torch.cosine_similarity(asked, answered).tolist()

    def release(self) -> None:
        """Free the weights. They load again if needed."""
        self._model, self._latest = None, {}
        free_memory()

    def _load(self) -> "SentenceTransformer":
        from sentence_transformers import SentenceTransformer  # takes seconds, which a run without coherence saves

        device = None if self.device is None else str(self.device)
        try:
            if self.is_simcse:
                modules = _simcse_modules(self.name, use_pooler=self._kind != "unsupervised")
                return SentenceTransformer(modules=modules, device=device)
            return SentenceTransformer(self.name, device=device)
        except Exception as error:  # broken files surface as many types, from several libraries
            raise SRSError(f"cannot load the embedder {self.name}: {first_line(error)}") from error


def _simcse_modules(name: str, use_pooler: bool) -> list[torch.nn.Module]:
    from sentence_transformers.base.modules import Transformer
    from sentence_transformers.sentence_transformer.modules import Pooling

    _require_weights(name, use_pooler)
    output = "pooler_output" if use_pooler else "last_hidden_state"
    encoder = Transformer(
        name,
        max_seq_length=SIMCSE_MAX_TOKENS,
        modality_config={"text": {"method": "forward", "method_output_name": output}},
        module_output_name="sentence_embedding" if use_pooler else "token_embeddings",
    )
    return [encoder] if use_pooler else [encoder, Pooling(encoder.get_embedding_dimension(), "cls")]


def _require_weights(name: str, use_pooler: bool) -> None:
    """transformers fills in missing weights at random, and sentence-transformers does not pass that news on."""
    from transformers import AutoModel

    model, report = AutoModel.from_pretrained(name, output_loading_info=True)
    missing_pooler = {key for key in report["missing_keys"] if key.startswith("pooler.")}
    if use_pooler and (missing_pooler or getattr(model, "pooler", None) is None):
        raise SRSError("it has no pooler weights, so it is not supervised SimCSE. Save it with sentence-transformers")
    if missing := set(report["missing_keys"]) - missing_pooler:
        raise SRSError(f"it lacks {len(missing)} weights, such as {min(missing)}")


def _kind_of(name: str) -> _Kind:
    has_own_pooling = _has_file(name, "modules.json")
    if not has_own_pooling and not _has_file(name, "config.json"):
        raise SRSError(f"cannot find the embedder {name}: it is not a model's folder, nor a hub model within reach")
    words = _short_name(name).lower().replace("_", "-")
    if "unsup-simcse" in words:
        return "unsupervised"
    if "sup-simcse" in words:
        return "supervised"
    return "other" if has_own_pooling else "assumed"


def _has_file(name: str, file: str) -> bool:
    if Path(name).is_dir():
        return (Path(name) / file).is_file()
    try:
        hf_hub_download(name, file)
    except EntryNotFoundError:
        return False
    except (OSError, ValueError) as error:
        raise SRSError(f"cannot find the embedder {name}: it is not a folder, nor a hub model within reach") from error
    return True


def _origin(name: str) -> str | None:
    """A copy of a hub model may sit in a folder of any name, but its card's title still names it."""
    card = Path(name) / "README.md"
    title = re.search(r"^# (\S+)$", card.read_text(errors="replace"), re.MULTILINE) if card.is_file() else None
    return title[1] if title else None


def _short_name(name: str) -> str:
    path = Path(name).absolute()
    if path.parent.name == "snapshots":  # the hub's cache: models--<owner>--<name>/snapshots/<commit>
        return path.parent.parent.name.rpartition("--")[2]
    return path.name
