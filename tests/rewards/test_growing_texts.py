"""Candidates are scored from text that is decoded step by step. The oracle decodes and scores each one whole."""

import random

import pytest
import torch
from tiny_models import CHATML, make_tokenizer
from tokenizers import Tokenizer, decoders, models, normalizers
from transformers import PreTrainedTokenizerFast

from srs_lightning import Avoid, Length, NoisyReward, Reward, SRSError, WeightedReward
from srs_lightning.models.chat import Chat
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.patterns import MatchCount, Pattern
from srs_lightning.rewards.phrases import PhraseCount, WordCount, trie_of
from srs_lightning.rewards.reward import ScoringBatch

BITS = [
    *"aab   \n.,*_-'’é\u0301\u200b—你好ー등불이ครับ😀",
    " a",
    " b",
    " an",
    "can",
    "'t",
    " AI",
    "ß",
    "ﬁ",
    "…",
    "\ufe0f",
]
BITS += ["\u064e", "فان"]
PHRASES = [
    "a",
    "a b",
    "a b a b",
    "an AI",
    "can",
    "é",
    "**",
    "你好",
    "AI 你",
    "등불",
    "이등불",
    "ครับ",
    "b, a",
    "😀",
    "...",
]
PATTERNS = [r"\p{Han}+", r"^ *[-*] ?", r"\ba\w*\b", r"a.*?b$", r"(?<=a )b(?! a)", "[😀\ufffd]"]


def llama_2_tokenizer():
    """A character outside its vocabulary is spelt in byte tokens, and so is a line break."""
    pieces = ["<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *"▁abn.你", "▁a", "▁b", "▁▁"]
    merges = [("▁", "a"), ("▁", "b"), ("▁", "▁")]
    core = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, merges, byte_fallback=True))
    core.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
    core.decoder = decoders.Sequence(steps)
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=CHATML)


class Recorded(Reward):
    def __init__(self, reads_last=None):
        self.reads_last, self.texts = reads_last, []

    def compute(self, prompts, responses):
        self.texts = responses
        return [0] * len(responses)


def steps(detokenizer, draw):
    """Two rows that grow by up to four tokens a call, hold stray tokens, and now and then begin again."""
    size = len(detokenizer.chat.tokenizer)
    for _ in range(2):
        rows = [detokenizer.chat.encode_text("".join(draw.choices(BITS, k=40))) for _ in range(2)]
        for tokens in rows:
            for stray in (draw.randrange(size), draw.randrange(size), 0, *detokenizer.end_tokens):
                tokens.insert(draw.randrange(len(tokens)), stray)
        length = 0
        while length < min(map(len, rows)):
            others = [draw.randrange(size), draw.choice(rows[0]), *detokenizer.end_tokens]
            yield {row: (rows[row][:length], [rows[row][length], *others]) for row in draw.choice([[0], [1, 0]])}
            length += draw.randint(0, 4)


@pytest.mark.parametrize(
    ("kind", "format"), [("bytes", "chat"), ("pieces", "chat"), ("pieces", "raw"), ("byte fallback", "chat")]
)
def test_candidates_get_the_scores_of_their_whole_texts(kind, format):
    tokenizer = llama_2_tokenizer() if kind == "byte fallback" else make_tokenizer(kind)
    detokenizer = Detokenizer(Chat(tokenizer, format), [tokenizer.convert_tokens_to_ids("n")])
    prompts = [as_prompt("Why?"), as_prompt("How?")]
    whole, end = Recorded(), Recorded(reads_last=5)
    wishes = [Avoid(PHRASES), Avoid(PHRASES, PATTERNS), NoisyReward(WeightedReward([Avoid(PHRASES), Length(9)]))]
    scorers = {each: each.candidate_scorer(ScoringBatch(detokenizer, prompts, 99)) for each in (whole, end, *wishes)}
    for candidates in steps(detokenizer, random.Random(0)):
        asked = [prompts[row] for row, (_, tokens) in candidates.items() for _ in tokens]
        texts = [detokenizer.text([*so_far, token]) for so_far, tokens in candidates.values() for token in tokens]
        scores = {reward: scorer(candidates) for reward, scorer in scorers.items()}
        assert whole.texts == texts and end.texts == [text[-5:] for text in texts]
        for wish in wishes:
            assert torch.equal(scores[wish], wish.score(asked, texts))


def assert_counts_as_it_grows(new_count, bits, about):
    count, text = new_count(), ""
    for bit in bits:
        assert count.total(bit) == new_count().total(text + bit), (about, text, bit)
        count.add(bit)
        text += bit


def test_phrases_and_words_are_counted_alike_however_a_text_arrives():
    draw = random.Random(0)
    for _ in range(300):
        bits = [*draw.sample(BITS, 5), " "]
        phrases = ["".join(draw.choices(bits, k=draw.randint(1, 4))) for _ in range(5)]
        trie = trie_of(phrases)
        assert_counts_as_it_grows(lambda trie=trie: PhraseCount(trie), draw.choices(bits, k=30), phrases)
        assert_counts_as_it_grows(WordCount, draw.choices(bits, k=30), "words")


def test_random_patterns_are_counted_alike_however_a_text_arrives():
    draw = random.Random(0)
    atoms = ["a", "b", " ", "ab", "a b", ".", r"\w", r"\s", "[^a]", "(a|ab|b )", r"(?:\ba|b$)", "(?i:A)", r"\p{L}"]
    others = ["^", "$", r"\b", r"\B", "|", "(?=a)", "(?<!b)", r"\Z", r"\A", "(?>a*)", "a*+"]
    repeats = ["", "", "", "*", "+", "?", "+?", "*?", "{2}", "{1,3}"]
    for _ in range(600):
        parts = [
            draw.choice(atoms) + draw.choice(repeats) if draw.random() < 0.75 else draw.choice(others) for _ in "1234"
        ]
        try:
            pattern = Pattern("".join(parts[: draw.randint(1, 4)]))
        except SRSError:
            continue
        bits = draw.choices([*"aab  \n", "ab", "A"], k=16)
        assert_counts_as_it_grows(lambda pattern=pattern: MatchCount(pattern), bits, pattern.source)


@pytest.mark.parametrize("sentence", ["It is as an ox would say. ", "你好世界，", "등불이 밝다. "])
def test_a_count_keeps_only_the_end_of_a_long_text(sentence):
    patterns = [MatchCount(Pattern(source)) for source in (r"\p{Han}", r"^ *(#+|[-*]|\d+\.) ", r"\b\w+ly\b")]
    for count in (PhraseCount(trie_of(["as an AI", "你好世间", "등불"])), WordCount(), *patterns):
        for character in sentence * 50:
            count.add(character)
        assert len(repr([value for name, value in vars(count).items() if name in ("_tail", "_units")])) < 60


def test_a_subclass_of_a_wish_is_asked_for_its_own_scores():
    class Doubled(Avoid):
        def compute(self, prompts, responses):
            return [2 * value for value in super().compute(prompts, responses)]

    detokenizer = Detokenizer(Chat(make_tokenizer(), "chat"), [])
    scorer = Doubled(["a"]).candidate_scorer(ScoringBatch(detokenizer, [as_prompt("Why?")], 9))
    assert scorer({0: ([], detokenizer.chat.encode_text("a"))}).tolist() == [-2]
