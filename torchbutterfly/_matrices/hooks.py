"""What lower parts of the package need from higher ones. Its `__init__` fills these in."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

draw_architecture: Callable[[Sequence[Sequence[int]], str | os.PathLike[str] | None], Figure]
# Called wherever butterfly layers turn up, so that other libraries can learn to save them.
layers_in_use: Callable[[], None]
