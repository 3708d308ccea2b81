"""The wild bootstrap's draws of the instruments' moments and of their covariance.

Each draw multiplies the columns by a sign for each row, cluster or block of periods, partials the controls and fixed
effects out again, and sums the scores. That is linear in the columns, so one pass over the draws serves every null.
"""

import abc
import functools
from collections.abc import Iterator

import numpy as np
import scipy

from ..._data.forms.partialled import PartialledRows, group_products
from ..._data.inputs.labels import summing
from ..._data.samples.absorb import Effects, largest_first
from ..wild_statistics import every_pattern, sums_and_products
from .left_out import left_out_residuals

_CHUNK_ENTRIES = 2**21  # About how many numbers an array of one chunk of draws holds.
_FEW_CLUSTERS = 256


def is_exhaustive(rows: PartialledRows, draws: int) -> bool:
    """Whether there are no more patterns of signs than draws. Reversing every sign changes nothing."""
    can_list = bool(rows.covariance.groups) or rows.covariance.repeats is None
    return can_list and not rows.covariance.lags and rows.units <= draws.bit_length()


def least_p_value(rows: PartialledRows) -> float:
    """The chance that a draw's signs are all alike, so that it ties with the sample."""
    if rows.covariance.repeats is not None and not rows.covariance.groups:
        return 2.0 ** (1 - rows.covariance.repeats.sum())
    width = rows.covariance.lags + 1
    later_blocks = (rows.units - 1 + np.arange(width)) // width  # For each start of the blocks.
    return float(np.mean(0.5 ** np.minimum(later_blocks, 1000)))


def _fair_signs(generator: np.random.Generator, count: int, units: int) -> np.ndarray:
    bits = generator.integers(0, 256, (count, -(-units // 8)), np.uint8)
    return 1.0 - 2.0 * np.unpackbits(bits, axis=1, count=units)


class Resampler(abc.ABC):
    """Draws for the columns `responses @ combinations`, of which there are J. The first draw is the sample."""

    def __init__(self, rows: PartialledRows, combinations: np.ndarray) -> None:
        self.units = rows.units
        self.k = rows.instruments.shape[1]
        self._rows = rows
        self._columns = rows.responses() @ combinations
        self._effects = None if rows.nested else Effects(largest_first(rows.effects), rows.root_weights() ** 2)
        self._controls = rows.controls(constant=not rows.effects)

    def _random_signs(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return _fair_signs(generator, count, self.units)

    def _signs(self, seed: int, draws: int, width: int) -> Iterator[np.ndarray]:
        if is_exhaustive(self._rows, draws):
            patterns = every_pattern(self.units)
            yield from np.array_split(patterns, -(-len(patterns) // 256))
            return
        generator = np.random.default_rng(seed)
        chunk = int(np.clip(_CHUNK_ENTRIES // width, 16, 256))
        for start in range(0, draws, chunk):
            signs = self._random_signs(generator, min(chunk, draws - start))
            signs[: start == 0] = 1
            yield signs

    @abc.abstractmethod
    def moments(self, seed: int, draws: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In chunks of B draws: the sums of the scores, J x B x k, and their products, P x B x k x k.

        The products are those of each pair i <= j of columns, with the pair j, i added to it.
        """


class ClusterResampler(Resampler):
    """The rows are reduced to sums over clusters first, so that the draws cost nothing that grows with the rows."""

    def __init__(self, rows: PartialledRows, combinations: np.ndarray) -> None:
        (codes,) = rows.covariance.groups or (np.arange(rows.units),)
        super().__init__(rows, combinations)
        drawn = self._columns_to_draw()
        count = self._columns.shape[1]
        both = np.hstack([rows.instruments, drawn])
        products = group_products(codes, both, np.hstack([self._columns, drawn, self._controls]))
        own, on_drawn, on_controls = np.split(products, [count, 2 * count], axis=2)
        self._sample_scores, self._scores = (each[:, : self.k].T.copy() for each in (own, on_drawn))  # J x k x G
        self._instruments_by_controls = on_controls[:, : self.k].transpose(1, 0, 2).reshape(self.k * self.units, -1)
        self._columns_by_controls = on_controls[:, self.k :].transpose(1, 0, 2)
        if self._effects is not None:
            by_effects = [summing(codes, each) @ self._effects.dummies for each in both.T]
            self._instruments_by_effects = scipy.sparse.vstack(by_effects[: self.k], format="csr")
            self._columns_by_effects = by_effects[self.k :]

    def _columns_to_draw(self) -> np.ndarray:
        return left_out_residuals(self._rows, self._rows.covariance.groups[0], self._effects, self._columns)

    def _explained(self, signs: np.ndarray) -> np.ndarray:
        """What partialling out again takes from the clusters' scores: J x B x kG."""
        parts = signs @ self._columns_by_controls @ self._instruments_by_controls.T
        if self._effects is not None:
            for part, sums in zip(parts, self._columns_by_effects, strict=True):
                part += (self._instruments_by_effects @ self._effects.coefficients(sums.T @ signs.T)).T
        return parts

    @functools.cached_property
    def _explained_by_cluster(self) -> np.ndarray:
        chunks = np.array_split(np.eye(self.units), -(-self.units // 32))
        return np.concatenate([self._explained(chunk) for chunk in chunks], axis=1)

    def moments(self, seed: int, draws: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        tabulated = self._effects is not None and self.units <= _FEW_CLUSTERS
        for chunk, signs in enumerate(self._signs(seed, draws, self.units * self.k)):
            explained = signs @ self._explained_by_cluster if tabulated else self._explained(signs)
            scores = self._scores[:, None] * signs[:, None]
            scores -= explained.reshape(scores.shape)
            if chunk == 0:
                scores[:, 0] = self._sample_scores
            yield sums_and_products(scores, self._rows.covariance.lags)


class BlockResampler(ClusterResampler):
    """For HAC and Driscoll-Kraay. The periods are the clusters, and lags + 1 of them in a row share a sign.

    Each draw starts its blocks at random. Two periods j apart then share a sign with probability 1 - j / (lags + 1),
    which is their weight in the Newey-West covariance.
    """

    @property
    def _width(self) -> int:
        return self._rows.covariance.lags + 1

    def _columns_to_draw(self) -> np.ndarray:
        return self._columns

    def _random_signs(self, generator: np.random.Generator, count: int) -> np.ndarray:
        by_period = np.repeat(_fair_signs(generator, count, self.units // self._width + 2), self._width, axis=1)
        from_each_start = np.lib.stride_tricks.sliding_window_view(by_period, self.units, axis=1)
        return from_each_start[np.arange(count), generator.integers(self._width, size=count)]


class RowResampler(Resampler):
    """Each observation has its own sign. A row with a frequency weight gets the mean of that many signs."""

    def __init__(self, rows: PartialledRows, combinations: np.ndarray) -> None:
        super().__init__(rows, combinations)
        self._repeats = rows.covariance.repeats

    def _random_signs(self, generator: np.random.Generator, count: int) -> np.ndarray:
        if self._repeats is None:
            return super()._random_signs(generator, count)
        return 2 * generator.binomial(self._repeats.astype(np.int64), 0.5, (count, self.units)) / self._repeats - 1

    def _residuals(self, signed: np.ndarray) -> np.ndarray:
        signed -= signed @ self._controls @ self._controls.T
        if self._effects is not None:
            dummies = self._effects.dummies
            signed -= (dummies @ self._effects.coefficients(dummies.T @ signed.T)).T
        return signed

    def moments(self, seed: int, draws: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns = np.ascontiguousarray(self._columns.T)
        pairs = np.transpose(np.triu_indices(len(columns)))
        upper, lower = np.triu_indices(self.k)
        step = max(_CHUNK_ENTRIES // len(upper), 1)
        for signs in self._signs(seed, draws, max(self.units, self.k**2)):
            residuals = [self._residuals(signs * column) for column in columns]
            packed = np.zeros((len(pairs), len(signs), len(upper)))
            for start in range(0, self.units, step):
                block = slice(start, start + step)
                squares = self._rows.instruments[block, upper] * self._rows.instruments[block, lower]
                for total, (i, j) in zip(packed, pairs, strict=True):
                    product = residuals[i][:, block] * residuals[j][:, block]
                    if self._repeats is not None:  # The spread of the signs within a row.
                        product += (1 - signs[:, block] ** 2) * (columns[i, block] * columns[j, block])
                        product /= self._repeats[block]
                    total += (1 + (i != j)) * (product @ squares)
            products = np.empty((*packed.shape[:2], self.k, self.k))
            products[..., upper, lower] = products[..., lower, upper] = packed
            yield np.array([each @ self._rows.instruments for each in residuals]), products


def resampler(rows: PartialledRows, combinations: np.ndarray) -> Resampler:
    if rows.covariance.lags:
        return BlockResampler(rows, combinations)
    return (ClusterResampler if rows.covariance.is_clustered else RowResampler)(rows, combinations)
