"""What `fuse` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from torchbutterfly._fuse.program import Kind
from torchbutterfly._matrices.text import reasons_for, table


@dataclass(frozen=True)
class Fused:
    """One module that is now a single call of the kernel.

    Attributes:
        kind: "block", or "attention" or "MLP" for a part of one.
        steps: the number of its layers, norms, activations and sums.
        error: the relative change of its output on the example, which comes from rounding.
    """

    kind: str
    steps: int
    error: float

    @classmethod
    def of(cls, kinds: list[Kind], error: float) -> Fused:
        has_mlp = not {Kind.GELU, Kind.RELU, Kind.LOGISTIC}.isdisjoint(kinds)
        kind = "MLP" if Kind.ATTENTION not in kinds else "block" if has_mlp else "attention"
        return cls(kind, len(kinds) - kinds.count(Kind.INPUT), error)


@dataclass(frozen=True)
class Fusion:
    """What `fuse` joined, and what it could not. It prints as a table.

    Attributes:
        fused: for each fused module's name, what it is.
        skipped: for each block or MLP that runs as its modules, the reason.
    """

    fused: dict[str, Fused]
    skipped: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        rows = [
            [name or "the model", part.kind, str(part.steps), f"{part.error:.0e}"]
            for name, part in self.fused.items()
        ]
        header = ["module", "kind", "steps", "error"]
        summary = table([header, *rows], 2) if rows else "nothing was fused"
        return "\n".join([summary, *reasons_for(self.skipped)])
