"""A reward model's head: finding it in a checkpoint, loading all of it, and reading one number from it."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoModelForSequenceClassification

from srs_lightning.engine.stock import is_stock
from srs_lightning.errors import SRSError
from srs_lightning.models.folder import hash_file, tensor_shapes
from srs_lightning.models.loaded import Loaded
from srs_lightning.models.pretrained import Pretrained, SavedTensor
from srs_lightning.models.source import ModelSource

Output = Literal["logit", "probability", "log_odds"]
Activation = Literal["softmax", "sigmoid"]

STOCK, ULTRARM = "score", "regression_head"  # the head's name in transformers' own classifiers, and in UltraRM

# The names that transformers, UltraRM, OpenRLHF, TRL and others give one linear layer on the last hidden state.
_LINEAR_HEADS = (STOCK, ULTRARM, "value_head", "v_head.summary", "v_head")
_ENCODER_HEADS = ("classifier.out_proj", "classifier")
# Weights that a checkpoint may keep from the language model that it began as, and that may go unread.
_LEFT_OVER = (
    "lm_head.",
    "embed_out.",
    "cls.predictions.",
    "cls.seq_relationship.",
    "lm_predictions.",
    "mask_predictions.",
    "roberta.pooler.",
)
_OUTPUTS = ("logits", "end_scores", "score", "scores", "rewards")


class ClassifierHead:
    """A reward model's head. Making it reads only the names and shapes of weights, and `load_model` reads the rest.

    Args:
        files: Where the model comes from.
        is_encoder: Whether the model is an encoder.
        label: The name or the index of the label that is the reward.
        output: What the reward is: that label's logit, probability or log-odds.
        activation: What turns the logits into probabilities. By default what transformers' pipeline would use.

    Attributes:
        name: What the checkpoint calls the head, if it is one linear layer on a causal model.
        labels: The names of its labels.
        label: The index of the reward among the logits.
    """

    def __init__(
        self,
        files: ModelSource,
        is_encoder: bool,
        label: int | str | None,
        output: Output,
        activation: Activation | None = None,
    ) -> None:
        self._files, self._is_encoder, self._is_label_given = files, is_encoder, label is not None
        self._saved: dict[str, SavedTensor] = files.saved_tensors() if isinstance(files, Pretrained) else {}
        self._auto_class = _class_of_own_code(files)
        self.name = None if is_encoder or self._auto_class else self._find_linear_head()
        self._rows = self._count_rows()
        self.labels = [str(name) for _, name in sorted(files.config.id2label.items())]
        if self._rows is not None and self._rows != len(self.labels):
            self.labels = [f"LABEL_{index}" for index in range(self._rows)]
        self.label, self.output = self._label_index(label), output
        if label is None:  # a model with code of its own gives one number, whatever its config says
            self.labels = self.labels[:1]
        if output not in get_args(Output):
            raise SRSError(f"output must be one of {', '.join(get_args(Output))}, but is {output!r}")
        if output != "logit" and activation is None and files.config.problem_type == "regression":
            raise SRSError(f"the reward model {files.name!r} was trained by regression, so it has no {output}")
        is_multi_label = files.config.problem_type == "multi_label_classification"
        self._activation = activation or ("sigmoid" if is_multi_label else "softmax")

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What decides its scores besides the model's own identity, its label and its output."""
        extras: dict[str, Any] = {"activation": self._activation} if self.output != "logit" else {}
        if self.name == STOCK and f"{STOCK}.bias" in self._saved:
            extras["bias"] = True
        if isinstance(self._files, Pretrained) and self.name and (path := self._files.value_head_file):
            config = self._files.saved_config()
            extras["value_head"] = [hash_file(path), *map(config.get, ("normalize_reward", "mean", "std"))]
        return extras

    def load_model(self) -> Any:
        overrides: dict[str, Any] = {}
        if self._rows not in (None, self._files.config.num_labels):
            overrides["num_labels"] = self._rows
        if any(name.startswith("pretrained_model.") for name in self._saved):  # TRL's wrapper, saved whole
            overrides["key_mapping"] = {r"^pretrained_model\.": ""}
        model, loading_info = self._files.load(self._auto_class or AutoModelForSequenceClassification, **overrides)
        if self._saved and self.name and (self.name != STOCK or f"{STOCK}.bias" in self._saved):
            if not isinstance(getattr(model, STOCK, None), nn.Linear):
                raise SRSError(f"the head {self.name} of {self._files.name!r} does not fit a {type(model).__name__}")
            model.score = self._read_layer(model)
            read = {f"{STOCK}.weight", f"{self.name}.weight", f"{self.name}.bias"}
            read |= set() if self.name == STOCK else {"mean", "std"}
            loading_info = {kind: set(loading_info[kind]) - read for kind in ("missing_keys", "unexpected_keys")}
        self._files.require_whole(loading_info, _LEFT_OVER)
        return model

    def is_linear(self, model: Any) -> bool:
        """Whether the model is one of transformers' causal ones, with one linear layer on its last token."""
        return not self._is_encoder and is_stock(model) and isinstance(getattr(model, STOCK, None), nn.Linear)

    def from_hidden(self, model: Any, hidden: Tensor) -> Tensor:
        """The rewards, from states of shape (rows, width). In fp32, since bf16 would round away their differences."""
        layer = model.score
        if layer.weight.is_meta or type(layer) is not nn.Linear:  # offloaded or quantised: only it can read its weights
            return self.from_logits(layer(hidden).float())
        logits = hidden.float() @ layer.weight.to(hidden.device, torch.float32).T
        return self.from_logits(logits if layer.bias is None else logits + layer.bias.to(hidden.device, torch.float32))

    def from_logits(self, logits: Tensor) -> Tensor:
        """The rewards, from logits of shape (rows, labels)."""
        chosen = logits[:, self.label]  # (rows,)
        if self.output != "logit" and self._activation == "softmax" and logits.shape[1] > 1:
            others = torch.cat([logits[:, : self.label], logits[:, self.label + 1 :]], 1)
            chosen = chosen - others.logsumexp(1)  # the log-odds, whose sigmoid is the softmax
        return chosen.sigmoid() if self.output == "probability" else chosen

    def from_output(self, output: Any, batch_size: int) -> Tensor:
        """The rewards, from whatever a model's own forward pass returns."""
        if isinstance(output, Tensor | tuple | list):
            values = output if isinstance(output, Tensor) else output[0]
        else:
            fields = output if isinstance(output, Mapping) else {key: getattr(output, key, None) for key in _OUTPUTS}
            values = next((fields[key] for key in _OUTPUTS if fields.get(key) is not None), None)
        name = self._files.name
        if not isinstance(values, Tensor) or values.ndim > 2 or torch.atleast_1d(values).shape[0] != batch_size:
            got = f"the shape {tuple(values.shape)}" if isinstance(values, Tensor) else "no logits"
            raise SRSError(f"the reward model {name!r} gave {got}, not a number or a row of numbers for each text")
        values = values.reshape(batch_size, -1)
        if (width := values.shape[1]) <= self.label or (width > 1 and not self._is_label_given):
            raise SRSError(
                f"the reward model {name!r} gives {width} numbers for a text: set label to an index below that"
            )
        return self.from_logits(values.float())

    def _find_linear_head(self) -> str | None:
        if isinstance(self._files, Loaded):
            model = self._files.model  # peft may have wrapped its layer
            return STOCK if is_stock(model) and hasattr(getattr(model, STOCK, None), "out_features") else None
        names = dict.fromkeys([*_LINEAR_HEADS, getattr(self._files.config, "value_head_prefix", STOCK)])
        ignored = tuple(self._files.options.unused_weights or ())
        saved = {name for name in self._saved if not name.startswith(ignored)}
        heads = [name for name in names if f"{name}.weight" in saved]
        if len(heads) > 1:
            raise SRSError(
                f"the reward model {self._files.name!r} has the heads {' and '.join(heads)}: list one in unused_weights"
            )
        return heads[0] if heads else None

    def _count_rows(self) -> int | None:
        """The number of labels by the head's weights, since a config may only default to two. None if unknown."""
        if isinstance(self._files, Loaded):
            return self._files.model.score.out_features if self.name else None
        if self._auto_class or (self.name in (STOCK, None) and self._files.config.num_labels != 2):
            return None
        for name in _ENCODER_HEADS if self._is_encoder else [self.name]:
            if saved := self._saved.get(f"{name}.weight"):
                shape = tensor_shapes(saved.path)[saved.name]
                return shape[0] if len(shape) == 2 else 1
        return None

    def _label_index(self, label: int | str | None) -> int:
        """A name takes precedence, since the command line cannot tell the label "4" from the index 4."""
        files, names = self._files, self.labels
        has_own_code = self._auto_class or (isinstance(files, Loaded) and not is_stock(files.model))
        # Such a config has only the default labels, and the model's first output will show how many it really has.
        has_unknown_width = has_own_code and names == ["LABEL_0", "LABEL_1"]
        if isinstance(files, Loaded) and is_stock(files.model) and "ForSequenceClass" not in type(files.model).__name__:
            raise SRSError(f"{files.name!r} is a {type(files.model).__name__}, which has no reward head")
        if label is None and (len(names) == 1 or has_unknown_width):
            return 0
        if label is not None and str(label) in names:
            return names.index(str(label))
        if str(label).isdigit() and ((index := int(str(label))) < len(names) or has_unknown_width):
            if alike := [name for at, name in enumerate(names) if at != index and re.match(rf"{index}\b", name)]:
                raise SRSError(
                    f"label {label} could be {alike[0]!r} or, as an index, {names[index]!r}: set label to the name"
                )
            return index
        if self._rows is None and not has_own_code:
            self._explain_missing_head()
        problem = f"has {len(names)} labels" if label is None else f"has no label {label!r}"
        raise SRSError(f"the reward model {files.name!r} {problem}: set label to one of {', '.join(names[:20])}")

    def _explain_missing_head(self) -> None:
        """Raise a better error than one about labels, if the cause is that the model has no head that we can read."""
        if self.name:
            return
        files = self._files
        head_layers = [name for name in self._saved if name.startswith(_LINEAR_HEADS)]
        files.require_whole({"missing_keys": (), "unexpected_keys": head_layers})
        if getattr(files.config, "auto_map", None) and not files.options.trust_remote_code:
            raise SRSError(f"the reward model {files.name!r} comes with code of its own: set trust_remote_code")
        if any(name.endswith(("CausalLM", "LMHeadModel")) for name in files.config.architectures or []):
            raise SRSError(f"{files.name!r} is a language model with no reward head: `srs fit-reward` can fit one")

    def _read_layer(self, model: Any) -> nn.Linear:
        """The head as it was saved, for one that transformers would not load: a value head, or one with a bias."""
        assert isinstance(self._files, Pretrained)
        tensors = {
            name.rpartition(".")[2]: self._saved[name].read().float()
            for name in (f"{self.name}.weight", f"{self.name}.bias", "mean", "std")
            if name in self._saved
        }
        weight, bias = torch.atleast_2d(tensors["weight"]), tensors.get("bias")  # (labels, width) and (labels,)
        if weight.shape[1] != model.score.in_features:
            raise SRSError(
                f"the head of {self._files.name!r} reads {weight.shape[1]} numbers, not {model.score.in_features}"
            )
        config = self._files.saved_config()
        if self.name != STOCK and config.get("normalize_reward"):  # OpenRLHF's (reward - mean) / std, folded in
            mean = torch.as_tensor(config.get("mean", tensors.get("mean", 0.0)))
            std = torch.as_tensor(config.get("std", tensors.get("std", 1.0)))
            weight, bias = weight / std, ((torch.zeros(len(weight)) if bias is None else bias) - mean) / std
        layer = nn.Linear(weight.shape[1], len(weight), bias=bias is not None, device="meta")
        layer.load_state_dict({"weight": weight} | ({} if bias is None else {"bias": bias.flatten()}), assign=True)
        old = model.score.weight
        return layer.to("cpu" if old.is_meta else old.device, model.dtype).requires_grad_(False)


def _class_of_own_code(files: ModelSource) -> Any:
    """The auto class that runs a checkpoint's own reward model, if it has one and may run it."""
    classes = (getattr(files.config, "auto_map", None) or {}) if files.options.trust_remote_code else {}
    if "AutoModelForSequenceClassification" in classes:
        return AutoModelForSequenceClassification
    is_the_saved_class = classes.get("AutoModel", "").rpartition(".")[2] in (files.config.architectures or [])
    return AutoModel if is_the_saved_class else None  # as for InternLM2's
