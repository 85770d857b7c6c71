import pytest
import torch
from huggingface_hub import constants
from sentence_transformers import SentenceTransformer
from transformers import AutoModel, AutoTokenizer, BertConfig, BertModel, BertTokenizer

from srs_lightning.errors import SRSError
from srs_lightning.models.embedder import Embedder

VOCABULARY = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "cat", "dog", "sat", "ran"]
PROMPTS = ["the cat sat", "dog " * 126 + "cat ran " * 40, "the dog"]
RESPONSES = ["the dog ran the cat sat", "cat", ""]


def save_bert(folder, pooler=True):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = BertConfig(vocab_size=len(VOCABULARY), initializer_range=0.5, **sizes)
    BertModel(config, add_pooling_layer=pooler).save_pretrained(folder)
    BertTokenizer(vocab={word: index for index, word in enumerate(VOCABULARY)}).save_pretrained(folder)
    return folder


def by_transformers(folder, pool, max_length=128):
    tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModel.from_pretrained(folder)

    def embed(text):
        return pool(model(**tokenizer(text, truncation=True, max_length=max_length, return_tensors="pt")))

    similarities = [torch.cosine_similarity(embed(a), embed(b)).item() for a, b in zip(PROMPTS, RESPONSES, strict=True)]
    return pytest.approx(similarities, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("sup-simcse-bert-base-uncased", "sup-simcse-bert-base-uncased"),
        ("models--owner--sup-simcse-bert/snapshots/abc123", "sup-simcse-bert"),
        ("unsup-simcse-runs/encoder", "encoder (assumed to be supervised SimCSE)"),
    ],
)
def test_supervised_simcse_uses_the_pooler_under_any_name(tmp_path, name, label):
    folder = save_bert(tmp_path / name)
    embedder = Embedder(folder, device="cpu")
    assert embedder.label == label
    assert embedder.coherence(PROMPTS, RESPONSES) == by_transformers(folder, lambda out: out.pooler_output)


@pytest.mark.parametrize("pooler", [True, False])
def test_unsupervised_simcse_uses_cls_alone(tmp_path, pooler):
    folder = save_bert(tmp_path / "unsup-simcse-bert", pooler)
    expected = by_transformers(folder, lambda out: out.last_hidden_state[:, 0])
    assert Embedder(folder, device="cpu").coherence(PROMPTS, RESPONSES) == expected


def test_a_sentence_transformers_model_keeps_its_own_pooling(tmp_path):
    plain = save_bert(tmp_path / "plain")
    SentenceTransformer(str(plain), local_files_only=True).save(str(tmp_path / "mini"), create_model_card=False)
    embedder = Embedder(tmp_path / "mini", device="cpu")
    assert embedder.label == "mini (not SimCSE)"
    expected = by_transformers(plain, lambda out: out.last_hidden_state.mean(1), max_length=512)
    assert embedder.coherence(PROMPTS, RESPONSES) == expected


def test_code_that_an_embedder_names_is_never_run(tmp_path):
    (save_bert(tmp_path) / "modules.json").write_text('[{"idx": 0, "name": "0", "path": "", "type": "own.Encoder"}]')
    with pytest.raises(SRSError, match="code of its own"):
        Embedder(tmp_path).coherence(PROMPTS, RESPONSES)


def test_a_missing_pooler_is_never_random(tmp_path):
    with pytest.raises(SRSError, match="no pooler weights"):
        Embedder(save_bert(tmp_path, pooler=False)).coherence(PROMPTS, RESPONSES)


def test_weights_load_on_first_use_and_again_after_release(tmp_path):
    embedder = Embedder(save_bert(tmp_path), device="cpu")
    first = embedder.coherence(PROMPTS, RESPONSES)
    embedder.release()
    assert embedder.coherence(PROMPTS, RESPONSES) == first
    embedder.release()
    (tmp_path / "model.safetensors").write_bytes(b"broken")
    assert Embedder(tmp_path).coherence([], []) == []
    with pytest.raises(SRSError, match="cannot load the embedder"):
        embedder.coherence(PROMPTS, RESPONSES)


def test_the_last_calls_texts_are_not_embedded_again(tmp_path, monkeypatch):
    embedder = Embedder(folder := save_bert(tmp_path), device="cpu")
    embedder.coherence(PROMPTS, ["ran", "cat", "sat"])
    asked, encode = [], embedder._model.encode
    monkeypatch.setattr(embedder._model, "encode", lambda texts, **more: asked.append(texts) or encode(texts, **more))
    for _ in range(2):
        assert embedder.coherence(PROMPTS, RESPONSES) == by_transformers(folder, lambda out: out.pooler_output)
    embedder.coherence(["ran"], ["cat"])
    assert asked == [[RESPONSES[0], ""], ["ran"]]


def test_a_missing_model_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    for name in (tmp_path, tmp_path / "absent", "nobody/no-such-embedder"):
        with pytest.raises(SRSError, match="cannot find the embedder"):
            Embedder(name)


def test_prompts_and_responses_must_pair_up(tmp_path):
    with pytest.raises(SRSError, match="3 prompts with 1 responses"):
        Embedder(save_bert(tmp_path)).coherence(PROMPTS, ["cat"])
