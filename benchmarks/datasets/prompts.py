"""What the prompt sets share: counting tokens, grouping questions, and gathering answers into rows."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from functools import cache

from tokenizers import Tokenizer

from predictor.data import Answer, Row, encode_row
from predictor.encoders import StaticEncoder

_FAILED_CALLS = ("", "$ERROR$")
_SURROGATES = re.compile("[\ud800-\udfff]")


@cache
def _tokenizer() -> Tokenizer:
    return Tokenizer.from_file(str(StaticEncoder.files()[0]))


def count_tokens(text: str) -> int:
    # JSON can hold half of a surrogate pair, which the tokenizer refuses.
    return len(_tokenizer().encode(_SURROGATES.sub("\ufffd", text), add_special_tokens=False))


def plain(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).lower())


def group_of(question: str) -> str:
    """The same in every set that asks this question, whatever its case, spacing and punctuation.

    The group decides whether a row is held out, so a change here would test the shipped weights on their training data.
    """
    return hashlib.sha1(plain(question).encode()).hexdigest()[:16]


class PromptSet:
    """The rows of one prompt file, in the order in which they were first asked for."""

    def __init__(self, name: str, folder: str = "prompts") -> None:
        self._name, self._folder = name, folder
        self._rows: dict[str | int, Row] = {}

    def row(self, key: str | int, turns: Sequence[str], question: str | None = None, task: str | None = None) -> Row:
        """The row with this key, made if it is new.

        `turns` alternate between user and assistant. `question` decides the group, and is the first turn by default.
        """
        if key not in self._rows:
            messages = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(turns)]
            group = group_of(turns[0] if question is None else question)
            self._rows[key] = Row(
                messages, id=f"{self._name}:{len(self._rows)}", source=self._name, group=group, task=task
            )
        return self._rows[key]

    def file(self) -> tuple[str, bytes]:
        """Rows that no model answered are left out."""
        lines = (encode_row(row) for row in self._rows.values() if row.answers)
        return f"{self._folder}/{self._name}.jsonl.gz", b"".join(lines)


def add_answer(row: Row, model: str, text: str | None, quality: float | None = None) -> None:
    """Keeps a model's first answer to a prompt, unless it is empty or marks a failed call."""
    if text is not None and text.strip() not in _FAILED_CALLS and model not in row.answers:
        row.answers[model] = Answer(count_tokens(text), None if quality is None else float(quality))
