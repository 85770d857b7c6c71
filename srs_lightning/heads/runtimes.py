"""Which runtimes lose an export's steering. docs/export.md says which of these were run, and which were read."""

from srs_lightning.heads.lora import served_rank
from srs_lightning.models.policy import Policy

_COHERES = ("cohere", "cohere2", "cohere2_moe")

# By the model_type of the text model: where a runtime takes the input embeddings for the output layer, or fails.
_DROPS = {
    "vLLM": (*_COHERES, "lfm2", "lfm2_moe", "zamba2"),
    "SGLang": (*_COHERES, "gemma", "gemma2", "gemma3_text", "gemma3n_text", "gpt2", "gpt_bigcode"),
    "llama.cpp": ("gemma", "gemma2"),
    "Ollama": ("lfm2", "lfm2_moe"),
}
_REFUSES = {
    "vLLM": ("gemma2", "gemma3n_text"),
    "llama.cpp": ("cohere", "cohere2", "openelm", "bitnet", "lfm2_moe"),
    "Ollama": ("gemma", "gemma2", "cohere", "cohere2"),
}
_OLLAMA_CANNOT_CONVERT = ("qwen3", "qwen3_moe", "mistral", "granite", "gpt2")
_VLLM_TAKES_ADAPTER = ("llama", "qwen3", "qwen3_moe", "qwen3_5_text", "mixtral", "granite", "lfm2")
_VLLM_LARGEST_VOCABULARY = 258_048


def model_warnings(policy: Policy) -> list[str]:
    kind = _kind(policy)
    drops, refuses = ([name for name, kinds in table.items() if kind in kinds] for table in (_DROPS, _REFUSES))
    if not drops and not refuses:
        return []
    faults = [f"{name} ignores it in silence, and serves the base model" for name in drops]
    faults += [f"{name} refuses it" for name in refuses]
    others = ["transformers (`pipeline` or `transformers serve`)", *(["vLLM"] if "vLLM" not in drops + refuses else [])]
    if "vLLM" in drops + refuses and kind in _VLLM_TAKES_ADAPTER:
        others.append("vLLM with an adapter (`srs export --adapter true`)")
    return [
        f"The steering is in an untied output layer. For {kind} models, {'; '.join(faults)}. Use {' or '.join(others)}."
    ]


def adapter_warnings(policy: Policy, rank: int) -> list[str]:
    warnings = []
    if policy.model.get_output_embeddings().weight is policy.model.get_input_embeddings().weight:
        warnings.append(
            "Do not merge this adapter. The base ties its output layer to its input embeddings, so PEFT's "
            "`merge_and_unload` changes both and gives a wrong model. For one set of weights, export the whole model."
        )
    if refusal := vllm_refusal(policy, rank):
        warnings.append(f"{refusal}. Use transformers, or export the whole model.")
    return warnings


def vllm_refusal(policy: Policy, rank: int) -> str | None:
    """Why vLLM would not serve this adapter."""
    config = policy.files.config.get_text_config()
    if config.model_type not in _VLLM_TAKES_ADAPTER:
        return f"vLLM is not known to take an adapter on the output layer of a {config.model_type} model"
    if config.vocab_size > _VLLM_LARGEST_VOCABULARY:
        return f"vLLM takes no adapter on an output layer of more than {_VLLM_LARGEST_VOCABULARY:,} tokens"
    return None if served_rank(rank) else f"vLLM takes no adapter of rank {rank}"


def loses_steering(policy: Policy, runtime: str) -> bool:
    """Whether it is known to drop or refuse a whole model's output layer."""
    return _kind(policy) in (*_DROPS[runtime], *_REFUSES.get(runtime, ()))


def ollama_needs_gguf(policy: Policy) -> bool:
    """Whether Ollama runs this architecture only from a file that llama.cpp has converted."""
    return _kind(policy) in _OLLAMA_CANNOT_CONVERT


def _kind(policy: Policy) -> str:
    return policy.files.config.get_text_config().model_type
