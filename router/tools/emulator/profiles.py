"""How fast an emulated server is. docs/load-testing.md gives the source of each figure."""

from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from router.config.document import likely
from router.errors import ArgusError
from router.scheduling.settings import BackendSpec, Role, Tier
from router.tools.emulator.tables import StepTable, read_table


class Profile(NamedTuple):
    """A step reads the weights or computes its tokens, whichever takes longer, and then reads the KV cache."""

    overhead_s: float
    weights_s: float
    token_s: float
    sequence_s: float
    context_s: float
    kv_tokens: int
    seats: int
    batch_tokens: int = 2048
    context_tokens: int = 8192
    request_s: float = 0.004
    """Parsing and tokenising, outside the engine."""
    table: StepTable | None = None
    """Measured step times. They replace all of the above but the overhead."""


class _Gpu(NamedTuple):
    memory_gb: float
    gb_per_s: float
    tflops: float
    tier: Tier = "cloud"


class _Model(NamedTuple):
    billions: float
    kv_bytes_per_token: int


GPUS = {
    "orin-nano": _Gpu(8, 102, 17, "edge"),
    "orin-nx": _Gpu(16, 102, 15, "edge"),
    "agx-orin": _Gpu(64, 205, 43, "edge"),
    "t4": _Gpu(16, 320, 65),
    "l4": _Gpu(24, 300, 121),
    "rtx4090": _Gpu(24, 1008, 165),
    "rtx-pro-6000": _Gpu(96, 1792, 504),
    "a10": _Gpu(24, 600, 125),
    "l40s": _Gpu(48, 864, 362),
    "a100": _Gpu(80, 2039, 312),
    "h100": _Gpu(80, 3350, 989),
}
MODELS = {
    "1b": _Model(1.24, 32_768),
    "3b": _Model(3.21, 114_688),
    "8b": _Model(8.03, 131_072),
    "30b": _Model(30.5, 98_304),
    "70b": _Model(70.6, 327_680),
}
_BYTES_PER_WEIGHT = {"": 2.0, "int4": 0.57}
_BANDWIDTH_REACHED = 0.75
_COMPUTE_REACHED = 0.5
_WORKSPACE_GB = 1.5


class Machine(msgspec.Struct, forbid_unknown_fields=True):
    """One emulated server, and what a router would be told of it."""

    profile: str
    name: str = ""
    model: str = ""
    count: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 1
    seats: Annotated[int, msgspec.Meta(ge=1)] | None = None
    kv_tokens: Annotated[int, msgspec.Meta(ge=256)] | None = None
    context: Annotated[int, msgspec.Meta(ge=16)] = 8192
    link_ms: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    link_mbps: Annotated[float, msgspec.Meta(gt=0)] = 1000.0
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 0
    tier: Tier | None = None
    quality: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    budget: Annotated[float, msgspec.Meta(gt=0, le=1)] | None = None
    price: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    timings: str = ""
    """A folder of measured tables."""
    role: Role | None = None
    kv_gbps: Annotated[float, msgspec.Meta(gt=0)] = 100.0
    """The link over which it fetches KV cache."""
    throttle_s: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    """If set, it runs at full speed and at a quarter of it by turns, each this long."""

    @property
    def parts(self) -> tuple[_Gpu, str]:
        gpu, _, model = self.profile.partition("/")
        size, _, precision = model.partition("-")
        for word, choices in (gpu, GPUS), (size, MODELS), (precision, _BYTES_PER_WEIGHT):
            if word not in choices:
                raise ArgusError(f"{self.profile!r} is not GPU/SIZE or GPU/SIZE-int4: {likely(word, choices)}")
        return GPUS[gpu], model

    @property
    def spec(self) -> BackendSpec:
        tier = self.tier or self.parts[0].tier
        return BackendSpec(self.name, tier, self.quality, price=self.price, budget=self.budget, role=self.role)

    def speeds(self) -> Profile:
        gpu, (size, _, precision) = self.parts[0], self.parts[1].partition("-")
        model, edge = MODELS[size], gpu.tier == "edge"
        weights_gb = model.billions * _BYTES_PER_WEIGHT[precision]
        # A Jetson shares its memory with the operating system.
        spare_gb = gpu.memory_gb * (0.7 if edge else 0.9) - weights_gb - _WORKSPACE_GB
        kv_tokens = self.kv_tokens or int(spare_gb * 1e9 / model.kv_bytes_per_token)
        if kv_tokens < 256:
            raise ArgusError(f"{self.profile}: the model does not fit in {gpu.memory_gb:g} GB; try -int4")
        gb_per_s = gpu.gb_per_s * _BANDWIDTH_REACHED
        return Profile(
            overhead_s=0.006 if edge else 0.002,
            weights_s=weights_gb / gb_per_s,
            token_s=2e-3 * model.billions / (gpu.tflops * _COMPUTE_REACHED),
            sequence_s=2e-4 if edge else 3e-5,
            context_s=model.kv_bytes_per_token / 1e9 / gb_per_s,
            kv_tokens=kv_tokens,
            seats=self.seats or (8 if edge else 256),
            context_tokens=min(self.context, kv_tokens - 128),
            table=read_table(Path(self.timings), self.profile) if self.timings else None,
        )

    def slowdown(self, seconds: float) -> float:
        return 4.0 if self.throttle_s and seconds // self.throttle_s % 2 else 1.0

    def transfer_s(self, tokens: int) -> float:
        return tokens * MODELS[self.parts[1].partition("-")[0]].kv_bytes_per_token * 8e-9 / self.kv_gbps

    def delay_s(self, request_bytes: int) -> float:
        """The whole round trip, which is charged on the way in."""
        return self.link_ms / 1000 + request_bytes * 8e-6 / self.link_mbps


def parse_machines(descriptions: list[str] | tuple[str, ...]) -> list[Machine]:
    """Each is GPU/SIZE, then any `,key=value`. One with a count becomes that many."""
    machines: dict[str, Machine] = {}
    for description in descriptions:
        profile, *options = (part.strip() for part in description.split(","))
        fields = {key: value for key, _, value in (option.partition("=") for option in options)}
        try:
            machine = msgspec.convert(fields | {"profile": profile.lower()}, Machine, strict=False)
        except msgspec.ValidationError as error:
            raise ArgusError(f"{description!r}: {error}; keys: {', '.join(Machine.__struct_fields__[1:])}") from None
        machine.speeds()
        stem, number = machine.name or machine.profile.partition("/")[0], 1
        for index in range(machine.count):
            while (name := stem if machine.name and machine.count == number == 1 else f"{stem}-{number}") in machines:
                number += 1
            model, port = (machine.model or f"emulated-{machine.parts[1]}", machine.port and machine.port + index)
            machines[name] = msgspec.structs.replace(machine, name=name, model=model, port=port, count=1)
    return list(machines.values())
