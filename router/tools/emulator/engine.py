"""vLLM's scheduler without a model: continuous batching, chunked prefill, a prefix cache and preemption.

It has no clock. `begin_step` says how long the next step takes, and `end_step` what came of it. All decoding
sequences advance together, so a step costs the same however many there are.
"""

from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from zlib import crc32

from router.tools.emulator.profiles import Profile

BYTES_PER_TOKEN = 4
BLOCK_TOKENS = 32

T = TypeVar("T")


def block_keys(prompt: bytes) -> list[int]:
    size, key, keys = BLOCK_TOKENS * BYTES_PER_TOKEN, 0, list[int]()
    for end in range(size, len(prompt), size):
        key = crc32(prompt[end - size : end], key)
        keys.append(key << 16 | len(keys))
    return keys


@dataclass(slots=True, eq=False)
class Generation(Generic[T]):
    """One request inside the engine."""

    owner: T
    prompt_tokens: int
    answer_tokens: int
    blocks: Sequence[int] = ()
    is_received: bool = False
    """Its prompt's KV cache has come from a prefill server."""
    cached_tokens: int = 0
    to_prefill: int = 0
    generated: int = 0
    """As of step `since`; ask the engine for now."""
    since: int | None = None


class Engine(Generic[T]):
    """One emulated GPU. `T` is whatever its host attaches to a request."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.slowdown = 1.0
        self.waiting: deque[Generation[T]] = deque()
        self.running: dict[Generation[T], None] = {}
        self.preemptions = self.generated_total = self.prompt_total = self.cached_total = 0
        self._prefilling: list[Generation[T]] = []
        self._ending: dict[int, list[Generation[T]]] = {}
        self._steps = self._decoding = self._private_tokens = self._context_tokens = 0
        self._users: dict[int, int] = {}
        self._unused: OrderedDict[int, None] = OrderedDict()

    @property
    def kv_tokens(self) -> int:
        return self._private_tokens + BLOCK_TOKENS * len(self._users)

    @property
    def first_token_near(self) -> bool:
        return bool(self._prefilling or (self.waiting and len(self.running) < self.profile.seats))

    def tokens_of(self, generation: Generation[T]) -> int:
        return generation.generated + (0 if generation.since is None else self._steps - generation.since)

    def abort(self, generation: Generation[T]) -> None:
        if generation in self.running:
            self._evict(generation)
        elif generation in self.waiting:
            self.waiting.remove(generation)

    def begin_step(self) -> float | None:
        """None if there is nothing to do."""
        profile, preempted = self.profile, False
        while self.kv_tokens + self._decoding > profile.kv_tokens and len(self.running) > 1:
            newest = next(reversed(self.running))
            self._evict(newest)
            self.waiting.appendleft(newest)
            self.preemptions, preempted = self.preemptions + 1, True
        chunks = self._prefill(admit=not preempted) if self._prefilling or self.waiting else ()
        return self._step_s(chunks) * self.slowdown if self.running else None

    def _step_s(self, chunks: Sequence[tuple[int, int]]) -> float:
        profile = self.profile
        if profile.table is not None:
            unread = sum(one.prompt_tokens + one.generated for one in self._prefilling)
            return profile.overhead_s + profile.table.step_s(self._decoding, self._context_tokens - unread, chunks)
        tokens = self._decoding + (sum(tokens for tokens, _ in chunks) if chunks else 0)
        reading_s = profile.sequence_s * len(self.running) + profile.context_s * self._context_tokens
        return profile.overhead_s + max(profile.weights_s, profile.token_s * tokens) + reading_s

    def _prefill(self, admit: bool) -> list[tuple[int, int]]:
        """The chunks of prompts that this step reads: the tokens of each, and the tokens before it."""
        budget, chunks = self.profile.batch_tokens - self._decoding, list[tuple[int, int]]()
        while budget > 0 and (len(chunks) < len(self._prefilling) or (admit and self._admit())):
            generation = self._prefilling[len(chunks)]
            tokens = min(generation.to_prefill, budget)
            chunks.append((tokens, generation.prompt_tokens + generation.generated - generation.to_prefill))
            generation.to_prefill -= tokens
            budget -= tokens
        return chunks

    def _admit(self) -> bool:
        if not self.waiting or len(self.running) >= self.profile.seats:
            return False
        generation = self.waiting[0]
        tokens, blocks = generation.prompt_tokens + generation.generated, generation.blocks
        shared = BLOCK_TOKENS * sum(key in self._users for key in blocks)
        if self.running and self.kv_tokens + self._decoding + tokens - shared > self.profile.kv_tokens:
            return False
        while self._unused and self.kv_tokens + BLOCK_TOKENS * len(self._unused) > self.profile.kv_tokens:
            self._unused.popitem(last=False)
        hits = next(
            (i for i, key in enumerate(blocks) if key not in self._users and key not in self._unused), len(blocks)
        )
        for key in blocks:
            self._unused.pop(key, None)
            self._users[key] = self._users.get(key, 0) + 1
        generation.to_prefill = max(tokens - hits * BLOCK_TOKENS, 1)
        if generation.is_received and not generation.generated:
            generation.to_prefill = 1
        if not generation.generated:
            generation.cached_tokens = hits * BLOCK_TOKENS
            self.prompt_total += tokens
            self.cached_total += generation.cached_tokens
        self._hold(generation, 1)
        self.running[self.waiting.popleft()] = None
        self._prefilling.append(generation)
        return True

    def _hold(self, generation: Generation[T], sign: int) -> None:
        tokens = generation.prompt_tokens + generation.generated
        self._context_tokens += sign * tokens
        self._private_tokens += sign * (tokens - BLOCK_TOKENS * len(generation.blocks))

    def end_step(self) -> tuple[Sequence[Generation[T]], Sequence[Generation[T]]]:
        """Those that gave their first token, and those that gave their last."""
        started = []
        while self._prefilling and not self._prefilling[0].to_prefill:
            generation = self._prefilling.pop(0)
            generation.since = self._steps
            self._decoding += 1
            self._ending.setdefault(self._last_step(generation), []).append(generation)
            if not generation.generated:
                started.append(generation)
        self._steps += 1
        self._private_tokens += self._decoding
        self._context_tokens += self._decoding
        self.generated_total += self._decoding
        ended = tuple(self._ending.get(self._steps, ()))
        for generation in ended:
            self._evict(generation)
        return started, ended

    def _last_step(self, generation: Generation[T]) -> int:
        return (generation.since or 0) + max(generation.answer_tokens - generation.generated, 1)

    def _evict(self, generation: Generation[T]) -> None:
        del self.running[generation]
        if generation.since is None:
            self._prefilling.remove(generation)
        else:
            step = self._last_step(generation)
            self._ending[step].remove(generation)
            if not self._ending[step]:
                del self._ending[step]
            generation.generated, generation.since = self.tokens_of(generation), None
            self._decoding -= 1
        self._hold(generation, -1)
        for key in reversed(generation.blocks):
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key]
                self._unused[key] = None
