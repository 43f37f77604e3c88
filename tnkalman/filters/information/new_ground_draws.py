"""Draws of the two processes that a TNIF adds away from its rows, as trains on further features."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tnkalman.backends import Array
from tnkalman.bases.kernels import KERNELS
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.remainder import BeyondRange, Remainder
from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.information.tuning.probes import N_DEGREES, Probes
from tnkalman.filters.information.tuning.state import Tuning
from tnkalman.questions.expansion import Addition
from tnkalman.trains.sparse import sparse_trains
from tnkalman.trains.sums import Summand
from tnkalman.validation import Floats, Integers

N_FREQUENCIES = 8


class Waves(NamedTuple):
    """At each site, the cosine and the sine of each frequency, times a, b and 1 of the envelope."""

    remainder: Remainder

    def __call__(self, x: Array, xp: Any = np) -> Array:
        z, a, b = self.remainder.envelope(x, xp)
        shares = 0.5 + (np.arange(N_FREQUENCIES) + 0.5) / (2 * N_FREQUENCIES)
        angles = z[..., None] * stdtrit(KERNELS[self.remainder.kernel].degrees, shares)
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
    directions, cores = remainder.directions, []
    for _ in range(directions.shape[1]):
        chosen = np.eye(N_FREQUENCIES)[random.integers(N_FREQUENCIES, size=count)]
        wave = np.hstack([chosen, 1j * random.choice([-1, 1], (count, 1)) * chosen])
        core = np.zeros((count, 2, 3, 2 * N_FREQUENCIES, 2), dtype=complex)
        core[:, 0, 0, :, 0] = core[:, 1, 2, :, 1] = wave
        core[:, 0, 1, :, 1] = random.standard_normal((count, 2)).view(complex) * wave
        core = core.reshape(count, 2, -1, 2)
        halves = [[core.real, core.imag], [-core.imag, core.real]]
        cores.append(np.concatenate([np.concatenate(each, axis=3) for each in halves], axis=1))
    cores[0] = cores[0][:, :1]
    cores[-1] = cores[-1][..., 1:2]
    return Addition(Waves(remainder), directions, Summand(tuple(cores), None))


def _draw_blind_spots(
    spots: BlindSpots, basis: LearntBasis, count: int, random: np.random.Generator
) -> Addition:
    *_, inputs, factors = spots.probes
    by_input = np.zeros((len(inputs), basis.n_inputs), dtype=np.int64)
    np.add.at(by_input, (np.arange(len(inputs))[:, None], inputs), factors)
    root = spots.given_waiting(spots.with_mean(spots.root))
    weights = random.standard_normal((count, root.shape[1])) @ root.T
    size = N_DEGREES + spots.probes.n_knots
    trains = Summand(sparse_trains(by_input[:, basis._inputs], weights, size), None)
    features = ProbesBySite(spots.probes, basis._inputs)
    return Addition(features, BeyondRange(basis).directions, trains)
