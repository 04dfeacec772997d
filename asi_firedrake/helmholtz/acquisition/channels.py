"""The instruments that recorded a survey, which its faults follow."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Channels:
    """`of` numbers the channel of each measurement from zero.

    `points` tell which are neighbours: for channels that are `towed`, relative to the source.
    `numbers` are the user's, unless each receiver's position is a channel.
    """

    of: np.ndarray
    points: np.ndarray
    numbers: np.ndarray | None = None
    towed: bool = False

    @classmethod
    def numbered(
        cls, numbers: np.ndarray, receivers: np.ndarray, sources: np.ndarray | None
    ) -> "Channels":
        """From the number and the positions of each measurement."""
        distinct, of, counts = np.unique(numbers, return_inverse=True, return_counts=True)
        frames = [receivers] if sources is None else [receivers, receivers - sources]
        means = [np.array([np.bincount(of, x) / counts for x in one.T]).T for one in frames]
        motions = [np.abs(one - mean[of]).sum() for one, mean in zip(frames, means, strict=True)]
        steadiest = int(np.argmin(motions))
        return cls(of, means[steadiest], distinct, towed=steadiest == 1)

    def __len__(self) -> int:
        return len(self.points)

    def name(self, index: int | np.integer) -> str:
        if self.towed and self.numbers is not None:
            return f"channel {self.numbers[index]}"
        return f"({', '.join(f'{coordinate:.6g}' for coordinate in self.points[index])})"
