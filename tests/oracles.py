"""Slow and obvious decoding: every sequence alone, with no cache and no padding."""

import torch

from srs_lightning.prompts.prompt import as_prompt


def chat_tokens(tokenizer, prompt, response=None):
    messages = as_prompt(prompt).messages + ([] if response is None else [{"role": "assistant", "content": response}])
    text = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=response is None)
    return tokenizer.encode(text, add_special_tokens=False)


def last_state(model, tokens):
    body = getattr(model, "model", model.base_model)  # Llama 4 is its own base_model
    return body(input_ids=torch.tensor([tokens]), use_cache=False).last_hidden_state[0, -1]


@torch.no_grad()
def decode(policy, prompt, values, strength, candidates, steps):
    """`values(context, response, tokens, probabilities)` gives a number for each candidate token."""
    context, response = chat_tokens(policy.tokenizer, prompt), []
    while len(response) < steps and not set(response) & set(policy.model.generation_config.eos_token_id):
        logits = policy.model(input_ids=torch.tensor([context + response]), use_cache=False).logits[0, -1]
        log_probs, tokens = logits.log_softmax(-1).topk(candidates)
        scores = log_probs + strength * values(context, response, tokens.tolist(), log_probs.exp())
        response.append(tokens[scores.argmax()].item())
    return response


def args(policy, prompt, reward_of, shaper, strength, candidates=4, steps=10):
    """`reward_of(prompt, tokens)` scores a response that has no end token."""
    ends = policy.model.generation_config.eos_token_id

    def values(context, response, tokens, probabilities):
        rewards = torch.tensor([reward_of(prompt, response + [t] * (t not in ends)) for t in tokens])
        return shaper(rewards, strength, probabilities) if shaper else rewards

    return decode(policy, prompt, values, strength, candidates, steps)


def cd(policy, prompt, q, strength, candidates=4, steps=10):
    def values(context, response, tokens, probabilities):
        return torch.stack([q(last_state(policy.model, [*context, *response, token])) for token in tokens]).flatten()

    return decode(policy, prompt, values, strength, candidates, steps)


def reward_of_ids(reward, closing):
    def reward_of(prompt, tokens):
        sequence = chat_tokens(reward.tokenizer, prompt) + [
            t for t in tokens if reward.tokenizer.decode([t], skip_special_tokens=True)
        ]
        sequence += reward.tokenizer.encode(closing, add_special_tokens=False)
        return reward.model.score(last_state(reward.model, sequence)).item()

    return reward_of


def reward_of_text(policy, score):
    return lambda prompt, tokens: float(score(prompt, policy.tokenizer.decode(tokens, skip_special_tokens=True)))
