"""What a TNIF's posterior rests on, and the rows that it keeps in order to tune that."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.reach import missed_variance
from tnkalman.bases.remainder import Remainder, remainder_of
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.outliers import LEAST_SURPRISE
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.kept_rows import KeptRows
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.likelihood.noise_profile import Errors, Profile
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores
from tnkalman.trains.least_squares import values
from tnkalman.validation import Floats


class Reason(StrEnum):
    """Why a filter searched, as the end of a sentence."""

    MORE_ROWS = "its rows had grown in number"
    NEW_GROUND = "its rows had reached new ground"
    RISEN_ERRORS = "its errors had risen"
    CHANGE = "the function had changed"
    MISSED_STRUCTURE = "large errors kept coming at the same inputs"
    REFIT = "it was asked to"


class LastSearch(NamedTuple):
    n_rows: int
    reason: Reason
    n_lost: int
    """How many searches in a row have found nothing better, up to and with this one."""
    landmarks: Floats
    """The ground that it saw."""
    effort: float = 0.0


class Tuning(NamedTuple):
    """Unless the filter tunes itself, none of this changes."""

    feature_map: FeatureMap
    noise: float
    waiting: Measurements
    """The waiting rows as the user gave them, with a noise of 0 where it is to be learnt."""
    kept: KeptRows
    ground: Ground
    """Where the rows up to the last block lie, if the basis is learnt."""
    last_search: LastSearch
    blind_spots: BlindSpots = BlindSpots.none()
    persistence: float = 1.0
    """How many adjacent rows tell as much as a single one would, since they share their error."""
    usual_persistence: float = 1.0
    """Its geometric mean over the stream, which stands for that of the kept rows."""
    profile: Profile = Profile.flat()
    """How the noise varies with the mean and the inputs. It serves forecasts' intervals alone."""
    n_repeats: int = 0
    """The rows that were passed over, since they only repeated the one before."""
    n_uncounted: int = 0
    """The stream's rows that the posterior does not count: the repeats, and those that a rival
    never had."""

    @classmethod
    def first(cls, feature_map: FeatureMap, noise: float) -> "Tuning":
        none = KeptRows.none(feature_map.basis.n_inputs)
        last_search = LastSearch(0, Reason.MORE_ROWS, 0, none.X)
        return cls(feature_map, noise, none.rows, none, Ground.none(none.X.shape[1]), last_search)

    def wrapped(self, X: Floats) -> Floats:
        """The rows with each periodic input in its first turn, so that no turn is new ground."""
        basis = self.feature_map.basis
        return basis._axes_by_input.wrap(X) if isinstance(basis, LearntBasis) else X

    def without_seams(self, X: Floats) -> Floats:
        """The rows with the cosine of each periodic input, for what is linear in the inputs."""
        basis = self.feature_map.basis
        if not (isinstance(basis, LearntBasis) and np.count_nonzero(basis._axes.period)):
            return X
        axes = basis._axes_by_input
        return np.where(axes.period > 0, np.cos(np.pi * axes(X)), X)

    def noise_of(self, declared: Floats) -> Floats:
        return np.where(declared > 0, declared, self.noise)

    def with_waiting(self, rows: Measurements, loadings: Floats) -> "Tuning":
        spots = self.blind_spots
        spots = spots.with_waiting(loadings, self.noise)[0] if spots.are_open else spots
        waiting = Measurements(*map(np.concatenate, zip(self.waiting, rows)))
        return self._replace(waiting=waiting, blind_spots=spots)

    def with_repeats(self, count: int) -> "Tuning":
        return self._replace(n_repeats=self.n_repeats + count, n_uncounted=self.n_uncounted + count)

    def without_a_row(self) -> "Tuning":
        return self._replace(n_uncounted=self.n_uncounted + 1)

    def n_rows(self, posterior: InformationPosterior) -> int:
        """The length of the stream."""
        return self.n_uncounted + posterior.n_rows

    def with_persistence(self, of_block: float, share: float) -> "Tuning":
        """The block has this share of the stream's rows."""
        usual = self.usual_persistence ** (1 - share) * of_block**share
        return self._replace(
            persistence=(self.persistence * of_block) ** 0.5, usual_persistence=usual
        )

    def with_profile(self) -> "Tuning":
        """The errors of the stream's first half are mostly those of a filter that knew little."""
        kept = self.kept.take(~self.kept.is_outlier & (2 * self.kept.number > self.kept.number[-1]))
        means = kept.y - kept.errors * np.sqrt(self.noise_of(kept.noise) / self.noise)
        errors = Errors(
            np.column_stack([means, self.without_seams(kept.X)]), kept.errors**2 / self.noise
        )
        return self._replace(profile=Profile.fit(errors))

    def weighed(self, rows: WhitenedRows) -> WhitenedRows:
        """Adjacent rows, with each counted for what it tells."""
        if self.persistence == 1:
            return rows
        return rows._replace(fading=rows.fading / self.persistence)

    def remainder(self) -> Remainder | None:
        """The process beyond the basis, and beyond the box of the rows if the basis is learnt."""
        basis = self.feature_map.basis
        if not (isinstance(basis, LearntBasis) and len(self.ground.box)):
            return remainder_of(basis)
        return self.ground.remainder(basis, self.waiting.X, self.waiting.X[:0])

    def variance_outside_box(self, X: Floats, in_turn: bool = False) -> Floats | None:
        """The remainder's variance, unless all rows lie within the box of the learnt ones."""
        if not len(self.ground.box) or self.ground.holds(X):
            return None
        basis = self.feature_map.basis
        assert isinstance(basis, LearntBasis)
        remainder = self.ground.remainder(basis, self.waiting.X, X[: in_turn * len(X)])
        return missed_variance(basis, remainder, X)

    def unseen_variance(self, X: Floats) -> Floats:
        """The variance for lying away from the rows up to the last block."""
        outside = self._replace(waiting=self.waiting.take(slice(0))).variance_outside_box(X)
        loadings = self.blind_spots.loadings(X)
        return np.vecdot(loadings, loadings) + (0.0 if outside is None else outside)

    def with_blind_spots(self, settings: InformationSettings, mean: Cores) -> Work["Tuning"]:
        """The tuning with the blind spots of its kept rows, if it learns its basis."""
        basis, kept = self.feature_map.basis, self.kept.take(~self.kept.is_outlier)
        if not settings.learns_basis or not kept.size:
            return self
        assert isinstance(basis, LearntBasis)
        residuals = kept.y - basis.level - values(NUMPY, mean, self.feature_map.features(kept.X))
        yield effort(2500 * kept.X.size, kept.X.shape[1])
        noise = self.noise_of(kept.noise) / kept.shares(self.usual_persistence)
        spots = yield from BlindSpots.of(basis, Measurements(kept.X, residuals, noise))
        return self._replace(blind_spots=spots)

    def added_noise(self, settings: InformationSettings, posterior: InformationPosterior) -> Floats:
        """The noise to add to each waiting row. New ground makes a large error less surprising
        than the posterior alone would find it."""
        added = posterior.waiting.added_noise(settings)
        if added.any():
            added *= added > LEAST_SURPRISE**2 * self.unseen_variance(self.waiting.X)
        return added

    def keep_waiting(self, posterior: InformationPosterior, added: Floats) -> "Tuning":
        """The tuning with the waiting rows among the kept ones."""
        if not len(self.waiting.y):
            return self
        errors = posterior.waiting.own_deviations.errors
        errors = errors * np.sqrt(self.noise / self.noise_of(self.waiting.noise))
        block = KeptRows.of(self.waiting, self.n_rows(posterior), errors, added > 0)
        return self._replace(waiting=self.waiting.take(slice(0)), kept=self.kept.followed_by(block))

    def with_ground(self, settings: InformationSettings, rows: KeptRows, anew: bool) -> "Tuning":
        """The tuning with these rows' ground too. `anew` is for a basis whose axes have changed."""
        basis, X = self.feature_map.basis, rows.X[~rows.is_outlier]
        if not settings.learns_basis or not len(X):
            return self
        assert isinstance(basis, LearntBasis)
        return self._replace(ground=self.ground.with_rows(basis, X, anew))

    def after_block(
        self,
        settings: InformationSettings,
        posterior: InformationPosterior,
        added: Floats | None = None,
        has_new_axes: bool = False,
    ) -> "Tuning":
        """The tuning once the waiting rows have been taken in, with this noise added."""
        added = posterior.waiting.added_noise(settings) if added is None else added
        after = self.keep_waiting(posterior, added)
        block = after.kept.take(slice(self.kept.size, None))
        after = after._replace(kept=after.kept.thinned(settings.forgetting))
        return after.with_ground(settings, block, has_new_axes)

    def with_samples(self, parts: Sequence[tuple[KeptRows, int]]) -> "Tuning":
        """The tuning for a posterior that was solved for several streams at once. Each part is a
        stream's sample and its count of rows. They had no order in time, so their errors are
        levelled, and can show no change."""
        kept, n_rows = self.kept.take(slice(0)), 0
        for own, count in parts:
            errors = np.where(own.is_outlier, own.errors, self.noise**0.5)
            kept = kept.followed_by(own._replace(number=own.number + n_rows, errors=errors))
            kept, n_rows = kept.thinned(1.0), n_rows + count
        return self._replace(kept=kept)
