"""The samples that a plant's model stands on, and that model, which is made when first needed."""

from dataclasses import dataclass, field

from tnkalman.plants.candidates import Request
from tnkalman.plants.free_runs import Range
from tnkalman.plants.samples import Samples
from tnkalman.plants.search import Selection, fit_without_trials, search


@dataclass(frozen=True, eq=False)
class LazySelection:
    """With lags set by hand, many users only ever predict one step, which needs no plant model. It
    depends on nothing but these fields, so it does not matter when it is made."""

    samples: Samples
    request: Request
    measured: Range
    _made: list[Selection] = field(default_factory=list, compare=False)

    def selection(self) -> Selection:
        if not self._made:
            lags = self.request.first_lags(self.samples.u.shape[1])
            found = None if self.request.is_open else search(self.samples, self.request)[0]
            self._made.append(found or fit_without_trials(self.samples, lags, self.measured))
        return self._made[0]

    def settle(self) -> "Selection | LazySelection":
        """The model if it has been made, so that a checkpoint holds it. An untried one is quickly
        made again, and holding it would bring the next search forward."""
        return self._made[0] if self._made and self._made[0].trials else self


def resolve_selection(plant: Selection | LazySelection) -> Selection:
    return plant.selection() if isinstance(plant, LazySelection) else plant
