"""`generate`: truncating, batching and decoding any number of prompts."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from tqdm.auto import tqdm

from srs_lightning.decoding.guide import Guide, selected
from srs_lightning.decoding.loop import decode
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import Generation, Request, SamplingParams
from srs_lightning.engine.batching import Batcher
from srs_lightning.errors import SRSError
from srs_lightning.files import seed_from
from srs_lightning.models.chat_reading import untemplated
from srs_lightning.models.policy import Policy
from srs_lightning.models.shortening import shorten_all
from srs_lightning.progress import progress_bar
from srs_lightning.prompts.prompt import Prompt, PromptLike, as_prompts

# Masked attention reads a whole row of the KV cache for each sample, so a prompt's further samples get further rows.
SAMPLES_PER_ROW = 16
# Prompts wait in a queue for a free row. It is kept short, since its longest prompt sets the batch size, and its
# responses' hidden states stay on the device until its end.
_QUEUED_BATCHES = 8


def generate(
    policy: Policy,
    prompts: Iterable[PromptLike] | PromptLike,
    guide: Guide | None = None,
    max_new_tokens: int = 128,
    batch_size: int = 32,
    *,
    sample: bool = False,
    temperature: float = 1.0,
    top_k: int | None = None,
    top_p: float | None = None,
    seed: int = 0,
    stop: Sequence[str] | str = (),
    token_budget: int = 32_768,
    explain: bool = False,
    continue_reply: bool = False,
    measure_kl: bool = False,
    progress: bool = False,
) -> list[Generation]:
    """One response for each prompt, in the order given.

    Args:
        policy: The language model.
        prompts: Prompts, strings or lists of messages. One that is too long loses its beginning, with a warning.
        guide: Steer, ARGS, CD or BestOfN. None is the base policy.
        max_new_tokens: The longest response.
        batch_size: The most prompts in a batch.
        sample: Whether to sample each token, or take the best. Best-of-N always samples.
        temperature: Divides the scores before sampling.
        top_k: Samples among this many tokens alone.
        top_p: Samples from this much of the probability alone.
        seed: With a prompt's id, it fixes that prompt's draws, whatever the batch.
        stop: Strings at which a response ends.
        token_budget: The most tokens in a batch's KV cache.
        explain: Whether to record the steps that left the base policy's choice, in `departures`.
        continue_reply: Whether a prompt that ends with the assistant's words is continued. `text` is the new words.
        measure_kl: Whether to record each response's KL from the base policy, in `kl`.
        progress: Whether to show a progress bar.
    """
    if not isinstance(policy, Policy) or not isinstance(guide, Guide | None):
        raise SRSError("generate takes a Policy, then the prompts, then Steer, ARGS, CD, BestOfN or None")
    sampling = Sampling(temperature, top_k, top_p)
    guide = guide or Guide()
    is_sampled = sample or guide.needs_sampling
    if not is_sampled and sampling != Sampling():
        raise SRSError("temperature, top_k and top_p change nothing unless sample is true")
    stops = (stop,) if isinstance(stop, str) else tuple(stop)
    params = SamplingParams(max_new_tokens, sampling if is_sampled else None, stops, explain, measure_kl=measure_kl)
    batcher = Batcher(batch_size, token_budget)
    asked = untemplated(policy.chat, as_prompts(prompts, continue_reply))
    policy = policy.continuing() if continue_reply else policy
    truncated, _ = shorten_all(asked, lambda p: policy.fits(p, max_new_tokens) and guide.fits(p, max_new_tokens))
    with progress_bar("Generating", len(truncated), "prompt", disable=not progress) as bar:
        return respond(policy, truncated, guide, params, batcher, seed, bar)


def respond(
    policy: Policy,
    prompts: Sequence[Prompt],
    guide: Guide | None,
    params: SamplingParams,
    batcher: Batcher,
    seed: int,
    bar: tqdm | None = None,
) -> list[Generation]:
    """`generate`, for prompts that are known to fit."""
    guide = guide or Guide()
    if guide.needs_sampling:
        params = replace(params, sampling=params.sampling or Sampling())
    groups = sample_groups(policy, prompts, guide.samples, params, batcher, seed, guide, bar)
    return selected(guide, prompts, groups, seed)


def sample_groups(
    policy: Policy,
    prompts: Sequence[Prompt],
    samples: int,
    params: SamplingParams,
    batcher: Batcher,
    seed: int,
    guide: Guide | None = None,
    bar: tqdm | None = None,
) -> list[list[Generation]]:
    """Several responses for each prompt, which share its prefill and KV cache row if the guide allows."""
    guide = guide or Guide()
    policy = guide.prepared(policy)
    per_row = SAMPLES_PER_ROW if guide.shares_rows else 1
    requests, drawn = [], Counter[str]()
    for prompt in prompts:
        tokens = policy.chat.open_turn(prompt)
        seeds = [seed_from(seed, prompt.id, drawn[prompt.id] + index) for index in range(samples)]
        drawn[prompt.id] += samples  # a prompt that is given twice gets other draws the second time
        requests += [Request(prompt, tokens, seeds[i : i + per_row]) for i in range(0, samples, per_row)]

    if not requests:
        return []

    counted: set[int] = set()  # a batch that runs out of memory is decoded again

    def count(request: Request) -> None:
        if bar is not None and id(request) not in counted:
            counted.add(id(request))
            bar.update(len(prompts) / len(requests) if samples > per_row else 1)

    lengths = [len(request.tokens) + len(request.seeds) * params.max_new_tokens for request in requests]
    queued = _QUEUED_BATCHES if guide.shares_rows and policy.backbone.why_no_branching is None else 1
    run = partial(decode, policy, guide, params, on_finish=count)
    rows = batcher.map_queues(run, requests, lengths, policy.backbone.cache_tokens_that_fit(), queued)
    flat = [response for responses in rows for response in responses]
    return [flat[start : start + samples] for start in range(0, len(flat), samples)]
