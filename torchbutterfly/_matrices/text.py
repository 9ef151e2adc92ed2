"""Text for terminals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from torchbutterfly._matrices.architecture import Architecture, without_rotation


def printable(text: str) -> str:
    """Escapes control characters, so that a name cannot forge lines or drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def table(rows: Sequence[Sequence[str]], labels: int) -> str:
    """Aligns the first `labels` columns left, and the others right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def sizes(before: int, after: int) -> list[str]:
    return [f"{before:,}", f"{after:,}", f"{after / before:.1%}" if before else ""]


def describe(architecture: Architecture, bits: Sequence[int] | None = None) -> str:
    chain = without_rotation(architecture, bits or ())
    name = _family(chain) + " after a rotation" * (chain != architecture)
    return f"{name}, {'/'.join(map(str, bits))} bits" if bits else name


def _family(architecture: Architecture) -> str:
    """The family's name where it has one, else the patterns."""
    match architecture:
        case [(1, height, width, 1)]:
            return f"one block {height}x{width}"
        case [(1, _, rank, 1), (1, _, _, 1)]:
            return f"rank {rank}"
        case [(1, _, width, p), (q, _, _, 1)] if width % q == 0:
            return f"Monarch {p}x{q}, rank {width // q}"
        case [(p, _, rank, 1), middle, (q, _, _, 1)] if middle == (1, p, q, rank):
            return f"shared bases {p}x{q}, rank {rank}"
    return " ".join(str(tuple(pattern)).replace(" ", "") for pattern in architecture)


def some_of(names: Sequence[str]) -> str:
    """The first few, and the number of the others."""
    shown = names if len(names) <= 5 else names[:3]
    more = f" and {len(names) - len(shown)} more" if len(shown) < len(names) else ""
    return printable(", ".join(shown) + more)


def reasons_for(skipped: Mapping[str, str]) -> list[str]:
    """One line for each reason, from the reason of each name."""
    names = defaultdict(list)
    for name, reason in skipped.items():
        names[reason].append(printable(name or "the model"))
    return [
        f"left {first}{f' and {len(rest)} more' if rest else ''}: {printable(reason)}"
        for reason, (first, *rest) in names.items()
    ]
