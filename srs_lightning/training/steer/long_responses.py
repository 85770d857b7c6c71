"""Keeping a strong head sound on greedy responses that are longer than those it was fitted on.

There it keeps lifting the same few words, and the text falls into loops. So the head writes some long responses, and
two things are learned from their hidden states. It fades past the fitted length. And it leans away from a token that
would repeat a trigram, by one natural-gradient step on the unlikelihood loss (Welleck et al., 2020).
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.repetition import repeats
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.steer.matrix import Solver

log = logging.getLogger(__name__)

_PASSES, _PROMPTS_A_PASS = 2, 20  # a faded head reaches other states, in which it is still strong
_TIMES_AS_LONG, _LONGEST = 5, 256
_LATE_WEIGHT = 1.5  # how much the late states count together, against all the sampled ones
_BUDGET, _REPEATS_BUDGET = 0.16, 0.012  # nats a token: the head's, and that of its lean away from repeats
_NGRAM, _LIKELIEST, _STATES_A_PROJECTION = 3, 4, 256


def sound_when_long(
    matrix: Tensor,
    run: Experiment,
    config: SteerConfig,
    prompts: Sequence[Prompt],
    solver: Solver,
    scaled: Callable[[Tensor, float], Tensor],
) -> Tensor:
    """`matrix`, changed so, in no particular scale. `scaled` gives the multiple of a matrix that spends a budget."""
    fitted = run.max_new_tokens
    params = replace(run.decoding.plan(min(_TIMES_AS_LONG * fitted, _LONGEST)), keep_states=True)
    prompts = [prompt for prompt in prompts if run.policy.fits(prompt, params.max_new_tokens)]
    if params.max_new_tokens <= fitted:
        return matrix
    log.info("Reading longer responses, so that a strong head does not loop in them")
    results: list[Generation] = []
    faded = matrix = scaled(matrix, _BUDGET)
    gradient = torch.zeros_like(matrix)
    for start in range(_PASSES):
        guide = Steer(SteerHead(config, matrix), 1.0)
        fresh = respond(run.policy, prompts[start::_PASSES][:_PROMPTS_A_PASS], guide, params, run.batcher, run.seed)
        results += fresh
        states = [each.states.float() for each in results if each.states is not None]
        if sum(len(each[fitted:]) for each in states) < params.max_new_tokens:  # a few would count for too much
            break
        gradient -= _likelihood_gradient(run.policy, matrix, fresh)
        faded = scaled(solver.sparing(faded, torch.cat([each[fitted:] for each in states]), _LATE_WEIGHT), _BUDGET)
        lean = solver.natural_gradient(gradient, torch.cat(states))
        matrix = faded + scaled(lean, _REPEATS_BUDGET) if lean.any() else faded
    return matrix


@torch.no_grad()
def _likelihood_gradient(policy: Policy, matrix: Tensor, results: Sequence[Generation]) -> Tensor:
    """The sum of (E_y − expected E) hᵀ over the tokens that repeat a trigram."""
    output, total = output_weight(policy), torch.zeros_like(matrix)
    repeated = [each.states[:-1][repeats(each.token_ids, _NGRAM)[1:]] for each in results if each.states is not None]
    for states in torch.cat(repeated).float().split(_STATES_A_PROJECTION):
        scores, tokens = policy.logits((states + states @ matrix.T).to(output)).topk(_LIKELIEST)
        rows = output[tokens].float()  # the first is the token that greedy decoding took
        total += (rows[:, 0] - torch.einsum("sk,skd->sd", scores.softmax(-1), rows)).T.cpu() @ states
    return total
