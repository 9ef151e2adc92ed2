"""Audio files, as people have them."""

from pathlib import Path
from typing import Any

import numpy as np

try:
    import soundfile  # type: ignore[import-untyped]
    import soxr  # type: ignore[import-untyped]
except (ImportError, OSError) as error:
    raise ImportError("reading audio needs two packages: `pip install soundfile soxr`") from error

_SHORTEST_SECONDS = 0.1


class _Stream(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """Or each read ends in a seek, which garbles an MP3, and fails with no known length."""
        return False


def read_clips(path: Path, rate: int, seconds: float, most: int) -> list[Any]:
    """The first `most` pieces of that length, in mono at that rate. None of what is not audio."""
    clips = []
    try:
        with _Stream(path) as file:
            for _ in range(most):
                frames = file.read(int(seconds * file.samplerate), "float32", always_2d=True)
                if len(frames) < _SHORTEST_SECONDS * file.samplerate:
                    break
                if np.isfinite(frames).all():
                    clips.append(soxr.resample(frames.mean(1), file.samplerate, rate))
    except (soundfile.SoundFileError, TypeError, ValueError):
        return []
    return clips
