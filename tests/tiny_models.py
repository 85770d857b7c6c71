"""Small random models with real tokenizers, saved as the hub would serve them."""

import re
from importlib.util import find_spec
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    PreTrainedTokenizerFast,
)

PROMPTS = [
    "Why is the sky blue?",
    "Hi",
    "\n\nHuman: How do I boil an egg?\n\nAssistant: In water.\n\nHuman: For how long, and how hot?\n\nAssistant:",
    "Name three rivers that flow to the sea, and say which of them is the longest.",
    "What is 7 times 8?",
]
CORPUS = [*PROMPTS, "Good day, friend. The user and the assistant talk about the weather and the system."] * 3
SPECIALS = ["<pad>", "<s>", "<|im_start|>", "<|im_end|>"]
CHATML = (
    "{{ bos_token }}{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{{ '\n' }}{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant{{ '\n' }}{% endif %}"
)
OTHER_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}[{{ m.role }}]<|im_start|>{{ m.content }}<|im_end|>!?{% endfor %}"
    "{% if add_generation_prompt %}[assistant]<|im_start|>{% endif %}"
)
MARKERS = {
    "llama3": ["<pad>", "<s>", "<|start_header_id|>", "<|end_of_text|>", "<|end_header_id|>", "<|eot_id|>"],
    "qwen3": ["<pad>", "<s>", "<|im_start|>", "<|im_end|>"],
    "gemma": ["<pad>", "<s>", "<start_of_turn>", "<eos>", "<end_of_turn>"],
}

_SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 256}
_ROTARY = {**_SIZES, "intermediate_size": 48, "num_key_value_heads": 2, "head_dim": 8}
_SLIDING = {"sliding_window": 6, "layer_types": ["sliding_attention", "full_attention"]}
ARCHITECTURES = {
    "llama": _ROTARY,
    "qwen2": {**_ROTARY, **_SLIDING, "use_sliding_window": True},
    "qwen3": _ROTARY,
    "mistral": {**_ROTARY, "sliding_window": 6},
    "gemma2": {**_ROTARY, **_SLIDING, "attn_logit_softcapping": 1.0, "final_logit_softcapping": 5.0},
    "gemma3_text": {**_ROTARY, **_SLIDING},
    "gpt2": _SIZES,
    "opt": {**_SIZES, "ffn_dim": 48, "word_embed_proj_dim": 24, "init_std": 0.3},
    "granite": {**_ROTARY, "logits_scaling": 2.0},
    "bloom": {"hidden_size": 32, "n_layer": 2, "n_head": 4},
    "mamba": {"hidden_size": 32, "num_hidden_layers": 2, "state_size": 4},
    "llama4_text": {**_ROTARY, "intermediate_size_mlp": 48, "num_local_experts": 2},
    "bert": {**_SIZES, "intermediate_size": 48},
    "deberta-v2": {**_SIZES, "intermediate_size": 48, "pooler_hidden_size": 32},
}


TEMPLATES = Path(find_spec("trl").origin).parent / "chat_templates"


def real_template(name):
    return (TEMPLATES / f"{name}.jinja").read_text()


def template_tokenizer(template, merges=(), special=True):
    """A token for each byte, merge and tag of the template. As in Qwen3's, only turn markers are special."""
    vocabulary = [*sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges)]
    core = Tokenizer(models.BPE({token: index for index, token in enumerate(vocabulary)}, list(merges)))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    tags = sorted(set(re.findall(r"<[|｜/]?[\w▁]+[|｜]?>|\[/?[A-Z_]{4,}\]", template)) - {"<s>", "</s>"})
    core.add_special_tokens(["<s>", "</s>"])
    for tag in tags:
        is_text = re.search("think|tool", tag) or not special
        (core.add_tokens if is_text else core.add_special_tokens)([tag])
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=template)


def make_tokenizer(kind="bytes", template=CHATML, specials=SPECIALS):
    """`bytes` is GPT-2's kind, `pieces` is SentencePiece's, and `pairs` is BERT's. All add BOS."""
    core = Tokenizer(models.BPE(unk_token="<pad>" if kind == "pieces" else None))
    if kind == "pieces":
        core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
        core.decoder = decoders.Metaspace(prepend_scheme="first")
        alphabet = [chr(code) for code in (10, *range(33, 127))]
    else:
        core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
        alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=len(alphabet) + 80, special_tokens=specials, initial_alphabet=alphabet, show_progress=False
    )
    core.train_from_iterator(CORPUS, trainer)
    core.post_processor = processors.TemplateProcessing(
        single=f"<s> $A {specials[3]}" if kind == "pairs" else "<s> $A",
        pair=f"<s> $A {specials[3]} $B:1 {specials[3]}:1",
        special_tokens=[("<s>", 1), (specials[3], 3)],
    )
    inputs = ["input_ids", "attention_mask", *(["token_type_ids"] if kind == "pairs" else [])]
    return PreTrainedTokenizerFast(
        tokenizer_object=core,
        bos_token="<s>",
        eos_token=specials[3],
        pad_token="<pad>" if kind == "pairs" else specials[3],
        chat_template=template,
        model_input_names=inputs,
    )


def random_model(auto_class, tokenizer, seed=0, architecture="llama", **config):
    """Its wide initial weights make attention, and so any mistake in it, matter."""
    settings = {"vocab_size": len(tokenizer), "initializer_range": 0.3, **ARCHITECTURES[architecture]}
    settings |= {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id, **config}
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return auto_class.from_config(AutoConfig.for_model(architecture, **settings)).eval()


class TinyModels:
    """Each method returns a folder, and makes it once."""

    def __init__(self, root):
        self.root, self.made = root, {}

    def policy(self, architecture="llama", seed=0, template=CHATML, tokens="bytes", **config):
        return self._make(AutoModelForCausalLM, architecture, seed, template, tokens, config)

    def reward(self, architecture="llama", seed=1, template=CHATML, tokens="bytes", num_labels=1, **config):
        config["num_labels"] = num_labels
        return self._make(AutoModelForSequenceClassification, architecture, seed, template, tokens, config)

    def encoder_reward(self, architecture="bert", **config):
        return self.reward(architecture, template=None, tokens="pairs", type_vocab_size=2, **config)

    def embedder(self):
        return self._make(AutoModel, "bert", 2, None, "pairs", {})

    def ultrarm(self):
        folder = self.reward(seed=3, template=None, num_labels=1, attention_dropout=0.0)
        weights = load_file(folder / "model.safetensors")
        if "score.weight" in weights:
            weights["regression_head.weight"] = weights.pop("score.weight")
            save_file({k: v.clone() for k, v in weights.items()}, folder / "model.safetensors", {"format": "pt"})
            config = AutoConfig.from_pretrained(folder, num_labels=2)
            config.architectures = ["LlamaRewardModel"]
            config.save_pretrained(folder)
        return folder

    def _make(self, auto_class, architecture, seed, template, tokens, overrides):
        key = repr((auto_class, architecture, seed, template, tokens, overrides))
        if key not in self.made:
            tokenizer = make_tokenizer(tokens, template)
            settings = {"pad_token_id": tokenizer.pad_token_id, "tie_word_embeddings": False} | overrides
            model = random_model(auto_class, tokenizer, seed, architecture, **settings)
            if auto_class is AutoModelForCausalLM:
                # Many end tokens, known only to the generation config, make some responses end early.
                model.generation_config.update(eos_token_id=[3, *range(130, 230, 4)])
                model.generation_config.update(do_sample=True, temperature=0.1, top_p=0.5)
            self.made[key] = self.root / f"{architecture}-{len(self.made)}"
            model.save_pretrained(self.made[key])
            tokenizer.save_pretrained(self.made[key])
        return self.made[key]
