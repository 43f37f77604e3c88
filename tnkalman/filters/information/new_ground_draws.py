"""Draws of the two processes that a TNIF adds away from its rows, as trains on further features."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tnkalman.backends import Array
from tnkalman.bases.kernels import KERNELS
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import for_namespace
from tnkalman.bases.remainder import BeyondRange, Remainder
from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.information.tuning.probes import N_DEGREES, Probes
from tnkalman.filters.information.tuning.state import Tuning
from tnkalman.questions.expansion import Addition
from tnkalman.trains.sparse import sparse_trains
from tnkalman.trains.sums import Summand, TrainSum
from tnkalman.validation import Floats, Integers


class Waves(NamedTuple):
    """At each site, the cosine and the sine of each frequency, times a, b and 1 of the envelope."""

    remainder: Remainder

    def __call__(self, x: Array, xp: Any = np) -> Array:
        z, a, b = self.remainder.envelope(x, xp)
        frequencies = _frequencies(self.remainder.kernel, self.remainder.n_frequencies)
        angles = z[..., None] * for_namespace(xp, frequencies)
        waves = xp.concatenate([xp.cos(angles), xp.sin(angles)], axis=-1)
        return xp.concatenate([a[..., None] * waves, b[..., None] * waves, waves], axis=-1)

    def is_zero_at(self, x: Floats) -> bool:
        return not self.remainder.envelope(x).b.any()

    def scales(self, x: Floats) -> Floats:
        return self.remainder.scales(x)


class ProbesBySite(NamedTuple):
    probes: Probes
    inputs: Integers
    """Each site's input."""

    def __call__(self, x: Array, xp: Any = np) -> Array:
        return self.probes.of_each_input(x[:, np.argsort(self.inputs)], xp)[:, self.inputs]

    def is_zero_at(self, x: Floats) -> bool:
        return False

    def scales(self, x: Floats) -> Floats:
        return 1 / self.probes.axes.slope(x[:, np.argsort(self.inputs)])[:, self.inputs]


def draw_additions(tuning: Tuning, count: int, random: np.random.Generator) -> list[Addition]:
    additions, basis = [], tuning.feature_map.basis
    if remainder := tuning.remainder():
        additions.append(_draw_remainder(remainder, count, random))
    if tuning.blind_spots.are_open:
        assert isinstance(basis, LearntBasis)
        additions.append(_draw_blind_spots(tuning.blind_spots, basis, count, random))
    return additions


def _draw_remainder(remainder: Remainder, count: int, random: np.random.Generator) -> Addition:
    """Each h_d is the real part of a complex normal number times a plane wave, whose frequency is
    drawn from the kernel's spectrum. A complex number acts on a bond as a 2 x 2 matrix, and the
    envelope doubles that: the first half of a bond is for the terms whose site lies ahead."""
    directions, size = remainder.directions, remainder.n_frequencies
    shape = directions.shape[1], count
    chosen = np.eye(size)[random.integers(size, size=shape)]
    waves = np.concatenate([chosen, 1j * random.choice([-1, 1], (*shape, 1)) * chosen], axis=-1)
    cores = np.zeros((*shape, 2, 3, 2 * size, 2), dtype=complex)
    cores[:, :, 0, 0, :, 0] = cores[:, :, 1, 2, :, 1] = waves
    cores[:, :, 0, 1, :, 1] = random.standard_normal((*shape, 2)).view(complex) * waves
    cores = cores.reshape(*shape, 2, -1, 2)
    halves = [cores.real, cores.imag], [-cores.imag, cores.real]
    real = list(np.concatenate([np.concatenate(each, axis=4) for each in halves], axis=2))
    real[0] = real[0][:, :1]
    real[-1] = real[-1][..., 1:2]
    return Addition(Waves(remainder), directions, TrainSum((Summand(tuple(real), None),)))


def _draw_blind_spots(
    spots: BlindSpots, basis: LearntBasis, count: int, random: np.random.Generator
) -> Addition:
    """The polynomials share their factors, and so make one train of low rank. The bumps do not."""
    probes, root = spots.probes, spots.given_waiting(spots.root)
    weights = root @ random.standard_normal((root.shape[1], count))
    by_input = np.zeros((len(root), basis.n_inputs), dtype=np.int64)
    np.add.at(by_input, (np.arange(len(root))[:, None], probes.inputs), probes.factors)
    factors, is_bump, size = by_input[:, basis._inputs], probes.is_bump, N_DEGREES + probes.n_knots
    summands = []
    if not is_bump.all():
        summands.append(Summand(sparse_trains(factors[~is_bump], weights[~is_bump].T, size), None))
    if is_bump.any():
        summands.append(
            Summand.of_products(list(np.eye(size)[factors[is_bump].T]), weights[is_bump])
        )
    features = ProbesBySite(probes, basis._inputs)
    return Addition(features, BeyondRange(basis).directions, TrainSum(tuple(summands)))


@cache
def _frequencies(kernel: str, count: int) -> Floats:
    """The positive ones among evenly spaced quantiles of the kernel's spectrum."""
    return stdtrit(KERNELS[kernel].degrees, 0.5 + (np.arange(count) + 0.5) / (2 * count))
