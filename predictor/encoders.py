"""Frozen encoders. Each gives a vector per token, which is pooled into the same four views."""

from array import array
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from predictor.cues import cues_of
from predictor.errors import PredictorError
from predictor.prompt import Prompt

Array = NDArray[np.float32]
Ids = NDArray[np.int32]

VIEWS = 4
_OPENING_TOKENS = 3
_ENDING_TOKENS = 12
_MOST_CACHED_WORDS = 30_000
_LONGEST_CACHED_WORD = 24
_ID_BYTES = 4
_NEWLINE = array("i", [13]).tobytes()


class Features(NamedTuple):
    """What an encoder makes of one prompt."""

    views: Array
    """The tokens' mean, their maximum, the mean of those that open a line, and of those that end the turn."""
    ids: Ids
    cues: list[float]


class Encoder(Protocol):
    """Turns prompts into features."""

    def encode(self, prompts: Sequence[Prompt]) -> list[Features]: ...


def _pool(prompt: Prompt, ids: Ids, vectors: Array, openers: Sequence[int], ask_tokens: int) -> Features:
    weights = np.zeros((VIEWS, len(ids)), np.float32)
    weights[0] = 1 / len(ids)
    weights[2].put(openers, len(openers) ** -0.5)
    weights[3, max(ask_tokens - _ENDING_TOKENS, 0) : ask_tokens] = 1 / _ENDING_TOKENS
    views = weights.dot(vectors)
    np.maximum.reduce(vectors, 0, None, views[1])
    return Features(views, ids, cues_of(prompt))


class _WordIds(dict[str, bytes]):
    """Llama's tokens never span a space, so words are split once and remembered, as bytes that are quick to join."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        super().__init__()
        self._split = tokenizer.model.tokenize

    def __missing__(self, word: str) -> bytes:
        ids = array("i", [token.id for token in self._split("▁" + word)]).tobytes()
        if len(word) <= _LONGEST_CACHED_WORD:
            if len(self) >= _MOST_CACHED_WORDS:
                self.clear()
            self[word] = ids
        return ids


class StaticEncoder:
    """WordLlama's token embeddings, read from its wheel. Importing the package would take a second.

    They were trained so that their first `width` dimensions are an embedding too, and a cheaper one.
    """

    def __init__(self, width: int | None = None) -> None:
        tokenizer, weights = self.files()
        self._words = _WordIds(Tokenizer.from_file(str(tokenizer)))
        [table] = load_file(weights).values()
        self.table: Array = table[:, :width].astype(np.float32)
        # The vectors are sized for comparing topics, which all but silences words such as "why" and "list".
        self.table *= np.einsum("ij,ij->i", self.table, self.table)[:, None] ** -0.25

    @staticmethod
    def files() -> tuple[Path, Path]:
        spec = find_spec("wordllama")
        if spec is None or spec.origin is None:
            raise PredictorError("the package wordllama, which holds the default encoder, is not installed")
        root = Path(spec.origin).parent
        return (root / "tokenizers/l2_supercat_tokenizer_config.json", root / "weights/l2_supercat_256.safetensors")

    def _tokenize(self, prompt: Prompt) -> tuple[Ids, list[int], int]:
        """The ids, the positions that open a line, and how many belong to the last turn."""
        parts, openers, count = list[bytes](), list[int](), 0
        split = self._words.__getitem__
        for line in prompt.ask.split("\n"):
            if ids := b"".join(map(split, line.split())):
                start, count = count, count + len(ids) // _ID_BYTES + 1
                openers += range(start, min(start + _OPENING_TOKENS, count - 1))
                parts += ids, _NEWLINE
        parts = parts or [_NEWLINE]
        parts += map(split, prompt.context.split())
        return np.frombuffer(b"".join(parts), np.int32), openers or [0], count or 1

    def encode(self, prompts: Sequence[Prompt]) -> list[Features]:
        # One stage at a time for all, which keeps each stage's code in the processor's cache.
        tokenized = list(map(self._tokenize, prompts))
        return [
            _pool(prompt, ids, self.table.take(ids, 0), openers, ask_tokens)
            for prompt, (ids, openers, ask_tokens) in zip(prompts, tokenized, strict=True)
        ]


class OnnxEncoder:
    """A contextual encoder that `argus predictor train --encoder` exported."""

    def __init__(self, folder: Path) -> None:
        try:
            import onnxruntime
        except ImportError as error:
            raise PredictorError("a contextual encoder needs ONNX Runtime: install the `onnx` extra") from error
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            self._session = onnxruntime.InferenceSession(str(folder / "encoder.onnx"), options)
            self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        except Exception as error:  # Neither library has a class of its own for its errors.
            raise PredictorError(f"{folder}: the encoder cannot be loaded: {error}") from error
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(384)

    def encode(self, prompts: Sequence[Prompt]) -> list[Features]:
        encodings = [self._tokenizer.encode(f"{prompt.ask}\n{prompt.context}") for prompt in prompts]
        ids = np.zeros((len(prompts), max(max(map(len, encodings)), 1)), dtype=np.int64)
        mask = np.zeros_like(ids)
        for row, encoding in enumerate(encodings):
            ids[row, : len(encoding)] = encoding.ids
            mask[row, : max(len(encoding), 1)] = 1
        [vectors] = self._session.run(None, {"input_ids": ids, "attention_mask": mask})
        features = []
        for row, (prompt, encoding) in enumerate(zip(prompts, encodings, strict=True)):
            count, ask = max(len(encoding), 1), prompt.ask
            starts = [start for start, _ in encoding.offsets]
            firsts = [at for at, start in enumerate(starts) if start == 0 or ask[start - 1 : start] == "\n"]
            openers = sorted({min(at + step, count - 1) for at in firsts or [0] for step in range(_OPENING_TOKENS)})
            ask_tokens = max(sum(start < len(ask) for start in starts), 1)
            own_ids = ids[row, :count].astype(np.int32)
            features.append(_pool(prompt, own_ids, vectors[row, :count], openers, ask_tokens))
        return features
