"""What a residual says of its own noise and spikes: whatever neighbouring values do not share.

Neighbours are the nearest nodes of a Function, the next entries along each axis of an array, and
the same value in the calls before and after, as in a time loop.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.ndimage

from .block import SumOfSquaresBlock

# The median size of a Gaussian of unit variance.
_MEDIAN_SIZE = 0.6745
# In standard deviations. Once a value is beyond the second, all beyond the first are spikes.
_SUSPECT, _SPIKE = 4.5, 7.0
# No model is trusted beyond this share of the change that it has made to a value.
_FINEST_SCALE = 0.01
# Beyond this share of the values, they are the signal or the noise and no exception to it.
_MOST_SPIKES = 0.15
# With more than this unshared, neighbours do not share the signal, nor then the model's error.
_DENSE = 0.15
_FEWEST_VALUES = 12


class Series:
    """The blocks of one shape and space, stacked along a first axis in the order of the tape."""

    def __init__(self, blocks: Sequence[SumOfSquaresBlock]) -> None:
        self.blocks, self._nodes = blocks, blocks[0].data.nodes

    def set_aside_spikes(self) -> bool:
        """Judge by the last residual alone, so a resumed run agrees. True if anything changed."""
        residual, signal, used = self._stacked()
        size, spikes = np.abs(residual), np.zeros_like(used)
        if used.sum() >= _FEWEST_VALUES and np.isfinite(size).all():
            scale = np.maximum(self._usual(size, used) / _MEDIAN_SIZE, _FINEST_SCALE * abs(signal))
            for axis, neighbours in self._neighbours():
                nearby = np.sort(size.take(neighbours, axis), axis + 1)
                middle = nearby.take(neighbours.shape[1] // 2, axis + 1)
                scale = np.maximum(scale, middle / _MEDIAN_SIZE)
            if (size > _SPIKE * scale).any():
                spikes = size > _SUSPECT * scale
            spikes &= spikes.sum() <= _MOST_SPIKES * used.sum()
        before = [block.kept for block in self.blocks]
        for block, found in zip(self.blocks, spikes, strict=True):
            block.kept = ~(found & block.data.may_have_spikes)
        return not np.array_equal(before, [block.kept for block in self.blocks])

    def noise_misfits(self) -> list[float] | None:
        """The noise's part in each block's value. None if neighbours have too little in common."""
        residual, signal, used = self._stacked()
        used &= np.array([block.kept for block in self.blocks])
        least, noise = _DENSE, None
        for axis, neighbours in self._neighbours():
            nearest = neighbours[:, 0]
            paired = used & used.take(nearest, axis)
            if paired.sum() < _FEWEST_VALUES or not (energy := np.sum(signal[paired] ** 2)):
                continue
            unshared = 0.25 * np.sum((signal - signal.take(nearest, axis))[paired] ** 2) / energy
            if unshared < least:
                squares = paired * (residual - residual.take(nearest, axis)) ** 2
                by_block = squares.reshape(len(squares), -1).sum(axis=1)
                least, noise = unshared, (0.25 * used.sum() / paired.sum() * by_block).tolist()
        return noise

    def _stacked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, its change since it was taped, which has no noise, and what has weight."""
        residual = np.array([block.residual for block in self.blocks])
        signal = residual - [block.first_residual for block in self.blocks]
        return residual, signal, np.array([block.data.root_weights > 0 for block in self.blocks])

    def _neighbours(self) -> Iterator[tuple[int, np.ndarray]]:
        """For each axis that has any, a row of indices for each place along it, nearest first."""
        for axis, length in enumerate((len(self.blocks), *self.blocks[0].residual.shape)):
            if axis == 1 and self._nodes is not None:
                table = self._nodes.neighbours
            else:
                # Near an end, the window moves inward.
                places, width = np.arange(length), min(5, length)
                window = np.clip(places - 2, 0, length - width)[:, None] + np.arange(width)
                nearest = np.argsort(np.abs(window - places[:, None]), axis=1, kind="stable")
                table = np.take_along_axis(window, nearest[:, 1:], axis=1)
            if table.shape[1]:
                yield axis, table

    def _usual(self, size: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The median over all values, or over a value's group if that is larger."""
        groups = np.array(
            [
                np.full(size.shape[1:], -1) if block.data.groups is None else block.data.groups
                for block in self.blocks
            ]
        )
        labels, usual = np.unique(groups[used], return_inverse=True)[1], np.zeros_like(size)
        medians = np.array(scipy.ndimage.median(size[used], labels, np.arange(labels.max() + 1)))
        usual[used] = np.maximum(medians[labels], np.median(size[used]))
        return usual


def series_of(blocks: Sequence[SumOfSquaresBlock]) -> list[Series]:
    alike: dict[tuple, list[SumOfSquaresBlock]] = {}
    for block in blocks:
        alike.setdefault((block.residual.shape, block.data.nodes), []).append(block)
    return [Series(one) for one in alike.values()]
