import pytest
import torch
from tiny_models import MARKERS, OTHER_TEMPLATE, PROMPTS, make_tokenizer, real_template
from transformers import AutoTokenizer, T5Config, T5ForConditionalGeneration, pipeline

from srs_lightning import ARGS, SRS, ARGSLogitsProcessor, Policy, RewardModel, SRSError, generate
from srs_lightning.models.chat import Chat
from srs_lightning.models.chat_reading import read_back
from srs_lightning.prompts.prompt import as_prompt

CHATS = [as_prompt(prompt).messages for prompt in PROMPTS] + [
    [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]
]


class User:
    """Someone with a model, a tokenizer and a `generate` call of their own."""

    def __init__(self, tiny, architecture="llama", **settings):
        self.policy = Policy(tiny.policy(architecture, **settings))
        self.reward = RewardModel(tiny.reward(template=OTHER_TEMPLATE))
        self.tokenizer = AutoTokenizer.from_pretrained(self.policy.name, padding_side="left")
        self.ends = self.policy.model.generation_config.eos_token_id
        self.processor = ARGSLogitsProcessor(self.reward, self.tokenizer, SRS(), 3, 4, eos_token_id=self.ends)

    def inputs(self, chats):
        return self.tokenizer.apply_chat_template(chats, add_generation_prompt=True, padding=True, return_tensors="pt")

    def generate(self, inputs, **options):
        options = {"do_sample": False, "max_new_tokens": 8, "logits_processor": [self.processor]} | options
        rows = self.policy.model.generate(**inputs, **options)[:, inputs["input_ids"].shape[1] :].tolist()
        return [row[: next((i + 1 for i, token in enumerate(row) if token in self.ends), None)] for row in rows]

    def expected(self, prompts):
        return [result.token_ids for result in generate(self.policy, prompts, ARGS(self.reward, SRS(), 3, 4), 8)]


@pytest.fixture(scope="module")
def user(tiny):
    return User(tiny)


def test_greedy_gives_our_tokens_call_after_call(tiny):
    user = User(tiny, "gpt2")  # whose absolute positions show any mistake in the padding
    follow_up = [*CHATS[1], {"role": "assistant", "content": "A"}, {"role": "user", "content": "B"}]
    for chats in (CHATS, CHATS, CHATS[::-1], [CHATS[1]], [follow_up]):
        assert user.generate(user.inputs(chats)) == user.expected(chats)
    assert len(set(map(len, user.expected(CHATS)))) > 1
    assert user.expected(CHATS) != user.generate(user.inputs(CHATS), logits_processor=None)


def test_pruned_candidates_are_those_of_our_own_loop(user):
    pruning = ARGSLogitsProcessor(user.reward, user.tokenizer, SRS(), 3, 4, min_p=0.6, eos_token_id=user.ends)
    expected = [each.token_ids for each in generate(user.policy, CHATS, ARGS(user.reward, SRS(), 3, 4, min_p=0.6), 8)]
    assert user.generate(user.inputs(CHATS), logits_processor=[pruning]) == expected != user.expected(CHATS)


def test_plain_text_serves_a_model_with_no_template(tiny):
    user = User(tiny, template=None)
    for texts in (PROMPTS, ["Why is"], ["Why is the sky"]):
        assert user.generate(user.tokenizer(texts, padding=True, return_tensors="pt")) == user.expected(texts)


def test_a_doubled_bos_is_read_through(user):
    text = user.tokenizer.apply_chat_template(CHATS[0], add_generation_prompt=True, tokenize=False)
    inputs = user.tokenizer(text, return_tensors="pt")
    told = ARGSLogitsProcessor(user.reward, user.tokenizer, SRS(), 3, 4, eos_token_id=user.ends, prompts=PROMPTS[:1])
    assert inputs["input_ids"][0, :2].tolist() == [1, 1]
    assert user.generate(inputs) == user.generate(inputs, logits_processor=[told])


def test_a_pipeline_is_steered_by_one_argument(user):
    chat = pipeline("text-generation", user.policy.model, tokenizer=user.tokenizer)
    [reply] = chat(CHATS[0], do_sample=False, max_new_tokens=8, logits_processor=[user.processor], return_tensors=True)
    [expected] = user.expected(CHATS[:1])
    assert reply["generated_token_ids"][-len(expected) :] == expected


def test_sampling_draws_from_the_steered_scores(user):
    torch.manual_seed(0)
    options = {"do_sample": True, "temperature": 1.0, "top_p": 1.0, "num_return_sequences": 200, "max_new_tokens": 1}
    theirs = torch.tensor(user.generate(user.inputs(CHATS[1:2]), **options))[:, 0]
    results = generate(user.policy, ["Hi"] * 200, ARGS(user.reward, SRS(), 3, 4), 1, 200, sample=True)
    ours = torch.tensor([result.token_ids[0] for result in results])
    gap = theirs.bincount(minlength=400) - ours.bincount(minlength=400)
    assert gap.abs().max() < 25 and 1 < len(theirs.unique()) <= 4


def test_the_reward_models_cache_is_kept_between_steps(user):
    user.generate(user.inputs(CHATS[3:4]), max_new_tokens=1)
    fed = []
    with user.reward.model.get_input_embeddings().register_forward_hook(lambda m, ids, out: fed.append(ids[0].numel())):
        user.generate(user.inputs(CHATS[3:4]), min_new_tokens=8)
    assert len(fed) == 8 and fed[0] > 30 and max(fed[1:]) <= 4 * 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_beams": 3}, "beam search"),
        ({"prompt_lookup_num_tokens": 3}, "assisted"),
        ({"max_new_tokens": 9}, "context"),
    ],
)
def test_what_it_cannot_follow_is_refused(tiny, user, options, cause):
    if cause == "context":
        short = RewardModel(tiny.reward("gpt2", max_position_embeddings=20))
        options = options | {"logits_processor": [ARGSLogitsProcessor(short, user.tokenizer)]}
    repetitive = [[{"role": "user", "content": "".join(map(chr, range(33, 127)))}]]
    with pytest.raises(SRSError, match=cause):
        user.generate(user.inputs(repetitive), min_new_tokens=8, **options)


def test_an_encoder_decoder_is_refused(user):
    sizes = {"d_model": 8, "d_ff": 8, "d_kv": 4, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    model = T5ForConditionalGeneration(T5Config(vocab_size=len(user.tokenizer), **sizes))
    with pytest.raises(SRSError, match="decoder-only"):
        model.generate(**user.inputs(CHATS[:1]), logits_processor=[user.processor], max_new_tokens=2)


def test_right_padding_and_unreadable_chats_are_refused(user, monkeypatch):
    monkeypatch.setattr(user.tokenizer, "padding_side", "right")
    with pytest.raises(SRSError, match="left padding"):
        user.generate(user.inputs(CHATS))
    with pytest.raises(SRSError, match="add_generation_prompt"):
        user.generate(user.tokenizer.apply_chat_template(CHATS[:1], return_tensors="pt"))


@pytest.mark.parametrize("name", MARKERS)
def test_real_templates_are_read_back(name):
    chat = Chat(make_tokenizer(template=real_template(name), specials=MARKERS[name]), "chat")
    for messages in CHATS[:-1] if name == "gemma" else CHATS:
        assert read_back(chat, chat.render(as_prompt(messages))) == messages
