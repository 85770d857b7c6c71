"""A sentence encoder, for coherence: the cosine similarity of a prompt's embedding and its response's."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch

from srs_lightning.engine.memory import free_memory
from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.folder import Folder, expanded, files_digest
from srs_lightning.models.loading import local_device

if TYPE_CHECKING:
    from sentence_transformers import SentenceTransformer

SIMCSE = "princeton-nlp/sup-simcse-bert-base-uncased"
SIMCSE_MAX_TOKENS = 128

# "supervised" and "unsupervised" are SimCSE by name, and "assumed" is a plain encoder that is read as supervised.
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
        device: Where it runs. By default the rank's own device.
    """

    def __init__(self, name: str | Path, device: str | torch.device | None = None) -> None:
        self.name = expanded(name)
        self.device, self._default_device = device, local_device()
        self._folder = Folder(self.name, "embedder")
        self._kind = _kind_of(self._folder)
        self._model: SentenceTransformer | None = None
        self._latest: dict[str, torch.Tensor] = {}  # the last call's embeddings: the next often has the same prompts

    @property
    def label(self) -> str:
        """The name to show beside the coherence."""
        name = self.name if self._kind != "other" else str(Path(self.name).resolve())  # a link may have any name
        return _short_name(name) + _REMARKS.get(self._kind, "")

    def identity(self) -> list[str]:
        """All that determines the embeddings. A hub model is known by its commit."""
        if (folder := Path(self.name)).is_dir():
            return [self._kind, files_digest(sorted(folder.rglob("*.*")))]
        return [self._kind, self.name, str(self._folder.revision)]

    def place(self, device: torch.device) -> None:
        """Run on `device`, unless it was given a device of its own."""
        self._default_device = device
        if self.device is None and self._model is not None and self._model.device != device:
            self.release()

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
        of_prompts = torch.stack([self._latest[text] for text in prompt_texts])  # (pairs, width)
        of_responses = torch.stack([self._latest[text] for text in responses])
        return torch.cosine_similarity(of_prompts, of_responses).tolist()

    def release(self) -> None:
        """Free the weights. They load again if needed."""
        self._model, self._latest = None, {}
        free_memory()

    def _load(self) -> "SentenceTransformer":
        from sentence_transformers import SentenceTransformer  # takes seconds, which a run without coherence saves

        device, revision = str(self.device or self._default_device), self._folder.revision
        try:
            if self._kind != "other":
                modules = _simcse_modules(self.name, revision, use_pooler=self._kind != "unsupervised")
                return SentenceTransformer(modules=modules, device=device)
            modules_file: Any = self._folder.json("modules.json")
            if any(not module["type"].startswith("sentence_transformers.") for module in modules_file):
                raise SRSError("it names code of its own, which is never run")
            return SentenceTransformer(self.name, device=device, revision=revision)
        except Exception as error:  # broken files surface as many types, from several libraries
            raise SRSError(f"cannot load the embedder {self.name}: {first_line(error)}") from error


def _simcse_modules(name: str, revision: str | None, use_pooler: bool) -> list[torch.nn.Module]:
    from sentence_transformers.base.modules import Transformer
    from sentence_transformers.sentence_transformer.modules import Pooling

    _require_weights(name, revision, use_pooler)
    output = "pooler_output" if use_pooler else "last_hidden_state"
    encoder = Transformer(
        name,
        model_kwargs={"revision": revision},
        max_seq_length=SIMCSE_MAX_TOKENS,
        modality_config={"text": {"method": "forward", "method_output_name": output}},
        module_output_name="sentence_embedding" if use_pooler else "token_embeddings",
    )
    return [encoder] if use_pooler else [encoder, Pooling(encoder.get_embedding_dimension(), "cls")]


def _require_weights(name: str, revision: str | None, use_pooler: bool) -> None:
    """transformers fills in missing weights at random, and sentence-transformers does not pass that news on."""
    from transformers import AutoModel

    model, report = AutoModel.from_pretrained(name, revision=revision, output_loading_info=True)
    missing_pooler = {key for key in report["missing_keys"] if key.startswith("pooler.")}
    if use_pooler and (missing_pooler or getattr(model, "pooler", None) is None):
        raise SRSError("it has no pooler weights, so it is not supervised SimCSE. Save it with sentence-transformers")
    if missing := set(report["missing_keys"]) - missing_pooler:
        raise SRSError(f"it lacks {len(missing)} weights, such as {min(missing)}")


def _kind_of(folder: Folder) -> _Kind:
    name, settings = folder.name, None
    with suppress(OSError, ValueError):
        settings = folder.find("modules.json", "config.json")
    if settings is None:
        raise SRSError(f"cannot find the embedder {name}: it is not a model's folder, nor a hub model within reach")
    words = _short_name(name).lower().replace("_", "-")
    if "unsup-simcse" in words:
        return "unsupervised"
    if "sup-simcse" in words:
        return "supervised"
    return "other" if settings.name == "modules.json" else "assumed"


def _short_name(name: str) -> str:
    path = Path(name).absolute()
    if path.parent.name == "snapshots":  # the hub's cache: models--<owner>--<name>/snapshots/<commit>
        return path.parent.parent.name.rpartition("--")[2]
    return path.name
