"""Python functions as rewards: our own kind, and those written for TRL."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from pkgutil import resolve_name
from typing import Any, Literal, get_args

from srs_lightning.errors import SRSError, first_line, require_within
from srs_lightning.models.loaded import is_model
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.rows import column_key
from srs_lightning.rewards.calling import Parameters, awaited, name_of
from srs_lightning.rewards.identity import identity_of, is_users
from srs_lightning.rewards.pipelines import is_pipeline
from srs_lightning.rewards.reward import Reward

log = logging.getLogger(__name__)

Inputs = Literal["text", "messages", "prompts"]

_NOT_FROM_THE_ROW = ("prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric")
# By the form that a function was given and the form that it was written for, the error that Python raises.
_MISMATCHES: dict[tuple[Inputs, Inputs], str] = {
    ("text", "messages"): r"string indices must be integers|'str' object has no attribute 'get'",
    ("text", "prompts"): r"'str' object has no attribute '(text|messages|id)'",
    ("messages", "prompts"): r"'list' object has no attribute '(text|messages|id)'",
    ("messages", "text"): r"'list' object has no attribute|expected string or bytes|(not|got) ['\"]?list",
}


class FunctionReward(Reward):
    """Any Python function as a reward. It returns a number for each response, and may be async.

    Args:
        function: Takes a list of Prompts and a list of responses. Or it is written for TRL, and takes `completions`
            and its rows' columns by keyword. It may be given by name, as `module:function`.
        inputs: What its prompts and completions are: `text` or `messages`, by keyword as in TRL, or `prompts` for
            Prompts and texts by position. By default this is recognised.
        columns: The column for a parameter that has another name, as in `{"solution": "answer"}`.
        missing: The reward of a response for which it returns None or NaN. By default that is an error.
    """

    def __init__(
        self,
        function: str | Callable[..., Any],
        inputs: Inputs | None = None,
        columns: dict[str, str] | None = None,
        missing: float | None = None,
    ) -> None:
        function = imported(function) if isinstance(function, str) else function
        if is_pipeline(function) or is_model(function):
            raise SRSError(f"a {type(function).__name__} is no function of prompts and responses: use RewardModel")
        if not callable(function):
            raise SRSError(f"a reward is a model's name, a Reward or a function, not {type(function).__name__}")
        if inputs not in (None, *get_args(Inputs)):
            raise SRSError(f"inputs must be one of {', '.join(get_args(Inputs))}, but is {inputs!r}")
        require_within(-math.inf, missing=missing)
        self.function, self.inputs, self.renamed, self.missing = function, inputs, dict(columns or {}), missing
        self._parameters = Parameters(function)
        self._detokenizer: Detokenizer | None = None
        self._announced: set[Inputs] = set()
        self._follows_trl = self._parameters.follow_trl if inputs is None else inputs != "prompts"

    @property
    def name(self) -> str:
        return name_of(self.function)

    def identity(self) -> Any:
        return identity_of([self.function, self.inputs, self.renamed, self.missing])

    def also_reads(self, prompt: Prompt) -> Any:
        given = self._columns_for(prompt)  # this refuses a missing column before anything is sampled
        if not self._follows_trl:  # it is given the whole Prompt
            return identity_of(prompt.columns) if prompt.columns and is_users(self.function) else None
        tokenizer = self._detokenizer.chat.tokenizer.name_or_path if self._detokenizer and self._counts_tokens else None
        return [self._first_inputs(prompt), identity_of(given), tokenizer]

    def pair_with(self, detokenizer: Detokenizer) -> None:
        self._detokenizer = detokenizer

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Any:
        rewards = self.raw_scores(prompts, responses)
        if not isinstance(rewards, list) or len(rewards) != len(prompts):
            return rewards  # `checked` says what is wrong with it
        if self.missing is None and None in rewards:
            raise SRSError(
                f"the reward {self.name} gave NaN or None for a response to prompt {prompts[rewards.index(None)].id}. "
                "If that means no opinion, say what it counts as with FunctionReward's `missing`, such as 0"
            )
        return [self.missing if reward is None else reward for reward in rewards]

    def raw_scores(self, prompts: list[Prompt], responses: list[str]) -> Any:
        """The function's results, with None wherever it has no opinion."""
        kinds = [self._first_inputs(prompt) for prompt in prompts]
        if len(set(kinds)) == 1:
            return _with_none_for_nan(self._call_or_retry(kinds[0], prompts, responses))
        # Rows of both kinds are scored one by one, so that a row's form never depends on the rows beside it.
        alone = [self.raw_scores([prompt], [response]) for prompt, response in zip(prompts, responses, strict=True)]
        return [result[0] if isinstance(result, list) and len(result) == 1 else result for result in alone]

    def _first_inputs(self, prompt: Prompt) -> Inputs:
        """The form of input to try first: what the function's annotation says, or else what TRL would give it."""
        if self.inputs is not None or not self._follows_trl:
            return self.inputs or "prompts"
        completions = self._parameters.named.get("completions")
        annotation = str(completions.annotation).lower() if completions else ""
        if re.fullmatch(r"[\w.]+\[str\]", annotation):
            return "text"
        if "dict" in annotation and not re.search(r"\||union", annotation):
            return "messages"
        return "messages" if prompt.is_conversational else "text"

    def _call_or_retry(self, inputs: Inputs, prompts: list[Prompt], responses: list[str]) -> Any:
        """Call it with `inputs`, and again with another form if its error shows that it was written for that one.

        A function for TRL expects the form of its own data set, and nothing in its signature says which that was.
        """
        try:
            return self._call(inputs, prompts, responses)
        except (TypeError, AttributeError) as error:
            matches = (forms for forms, message in _MISMATCHES.items() if re.search(message, str(error)))
            other = next((wanted for given, wanted in matches if given == inputs), None)
            if self.inputs is not None or other is None:
                raise
            try:
                return self._call(other, prompts, responses)
            except (TypeError, AttributeError):
                raise error from None

    def _call(self, inputs: Inputs, prompts: list[Prompt], responses: list[str]) -> Any:
        rows = [self._columns_for(prompt) for prompt in prompts]
        names = dict.fromkeys(name for row in rows for name in row)
        arguments: dict[str, Any] = {name: [row.get(name) for row in rows] for name in names}
        if inputs == "prompts":
            return awaited(self.function(prompts, responses, **arguments))
        arguments |= self._parameters.among(self._trl_arguments(inputs, prompts, responses))
        try:
            rewards = awaited(self.function(**arguments))
        except KeyError as error:
            if not self._parameters.has_kwargs:
                raise
            raise SRSError(f"the reward {self.name} found no key {error}. The columns are {list(names)}") from error
        if inputs not in self._announced:
            self._announced.add(inputs)
            log.info("The reward %s is called as in TRL, with %s and the columns %s", self.name, inputs, list(names))
        return rewards

    def _trl_arguments(self, inputs: Inputs, prompts: list[Prompt], responses: list[str]) -> dict[str, Any]:
        from transformers import TrainerState  # it imports PEFT, which would slow every command's start

        arguments: dict[str, Any] = {
            "trainer_state": TrainerState(max_steps=1),
            "log_extra": _skip,
            "log_metric": _skip,
        }
        if inputs == "text":
            arguments |= {"prompts": [prompt.text for prompt in prompts], "completions": list(responses)}
        else:
            arguments["prompts"] = [[dict(message) for message in prompt.messages] for prompt in prompts]
            arguments["completions"] = [[{"role": "assistant", "content": response}] for response in responses]
        if self._counts_tokens and self._detokenizer is not None:
            arguments["completion_ids"] = [self._detokenizer.chat.encode_text(response) for response in responses]
        elif all("completion_ids" in prompt.columns for prompt in prompts):
            arguments["completion_ids"] = [prompt.columns["completion_ids"] for prompt in prompts]
        elif "completion_ids" in self._parameters.required:
            raise SRSError(f"the reward {self.name} counts a policy's tokens: call its pair_with(policy.detokenizer)")
        return arguments

    def _columns_for(self, prompt: Prompt) -> dict[str, Any]:
        """What the function is given of this prompt's row, by the names of its parameters."""
        parameters, row = self._parameters, prompt.columns
        passed = _NOT_FROM_THE_ROW if self._follows_trl else parameters.positional[:2]  # these are no columns
        needed = [name for name in (*parameters.required, *self.renamed) if name not in passed]
        optional = parameters.named if self._follows_trl else ()
        columns = {}  # from a parameter to its column
        if self._follows_trl and parameters.has_kwargs:
            columns = {name: name for name in row if name not in (*passed, "prompt", "completion")}
        for parameter in (*needed, *optional):
            wanted = self.renamed.get(parameter, parameter)
            if parameter not in passed and (column := _column_named(wanted, list(row))) is not None:
                columns[parameter] = column
            elif parameter in needed:
                raise SRSError(
                    f"the reward {self.name} needs the column {wanted!r}, but prompt {prompt.id} has only "
                    f"{list(row)!r:.200}. Add it, or give FunctionReward `columns`, as in {{{parameter}: my_column}}"
                )
        return {parameter: row[column] for parameter, column in columns.items()}

    @property
    def _counts_tokens(self) -> bool:
        return self._parameters.takes("completion_ids")


def imported(name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SRSError(f"cannot import the reward function {name!r}: {first_line(error)}") from error


def _column_named(name: str, columns: Sequence[str]) -> str | None:
    alike = [column for column in columns if column_key(column) == column_key(name)]
    return name if name in columns else alike[0] if len(alike) == 1 else None


def _with_none_for_nan(rewards: Any) -> Any:
    rewards = rewards.tolist() if hasattr(rewards, "tolist") else rewards
    if not isinstance(rewards, list | tuple):
        return rewards
    values = [reward.item() if getattr(reward, "ndim", None) == 0 else reward for reward in rewards]
    return [None if isinstance(value, float) and math.isnan(value) else value for value in values]


def _skip(*logged: Any, **named: Any) -> None:
    """Takes the place of TRL's logging functions."""
