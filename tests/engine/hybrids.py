"""Tiny models that cannot branch, with no tokenizer."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM

_SMALL = {"hidden_size": 32, "num_hidden_layers": 2}
_ATTENDING = {**_SMALL, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8, "intermediate_size": 48}
HYBRIDS = {
    "lfm2": {**_ATTENDING, "layer_types": ["conv", "full_attention"]},
    "qwen3_5_text": {
        **_ATTENDING,
        "layer_types": ["linear_attention", "full_attention"],
        **dict.fromkeys(["linear_key_head_dim", "linear_value_head_dim"], 8),
        **dict.fromkeys(["linear_num_key_heads", "linear_num_value_heads"], 2),
    },
    "jamba": {**_ATTENDING, "attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2, "mamba_d_state": 4},
    "mamba": {**_SMALL, "state_size": 4},
    "gpt_oss": {**_ATTENDING, "num_local_experts": 2, "num_experts_per_tok": 1, "sliding_window": 6},
    "bloom": {"hidden_size": 32, "n_layer": 2, "n_head": 4},
    "recurrent_gemma": {**_ATTENDING, "num_hidden_layers": 3, "lru_width": 32, "attention_window_size": 14},
    "rwkv": {**_SMALL, "attention_hidden_size": 32, "intermediate_size": 48},
}


def hybrid(name, dtype=torch.float32):
    torch.manual_seed(0)
    settings = {"vocab_size": 50, "initializer_range": 0.3, "pad_token_id": 0, **HYBRIDS[name]}
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(name, **settings), dtype=dtype).eval()
