"""The text of a response that grows token by token. Each token is decoded once, however long the response gets."""

from collections.abc import Sequence

from srs_lightning.models.policy import Detokenizer


class GrowingText:
    """One response, split into text that no later token can change, and the few tokens after it.

    A token's text depends on its neighbours in two ways. SentencePiece drops the space before the first word, and a
    character may be spread over several tokens.
    """

    def __init__(self, detokenizer: Detokenizer) -> None:
        self._detokenizer = detokenizer
        self._settled: list[int] = []
        self._pending: tuple[int, ...] = ()

    def is_start_of(self, tokens: list[int]) -> bool:
        return tokens[: len(self._settled)] == self._settled

    def advance(self, tokens: list[int]) -> str:
        """Move on to the response `tokens`, and return the text that this settles."""
        pieces = []
        self._pending = ()
        for token in tokens[len(self._settled) :]:
            self._pending += (token,)
            if token not in self._detokenizer.end_tokens and self._detokenizer.chat.is_settled(self._pending):
                pieces.append(self._decode(self._pending))
                self._settled += self._pending
                self._pending = ()
        return "".join(pieces)

    def endings(self, candidates: Sequence[int]) -> list[str]:
        """For each candidate, what follows the settled text if the response ends with that token."""
        return [self._decode((*self._pending, token)) for token in candidates]

    def _decode(self, tokens: tuple[int, ...]) -> str:
        if not self._settled:
            return self._detokenizer.text(list(tokens))
        return self._detokenizer.chat.piece(tokens[:-1] if tokens[-1] in self._detokenizer.end_tokens else tokens)
