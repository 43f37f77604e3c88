"""A function's graphs as `Network`s."""

import numpy as np

from tnkalman.graphs import function_catalog as graphs
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.limits import require_memory
from tnkalman.questions.marginals import Marginals
from tnkalman.questions.squares import JOINED_RANK
from tnkalman.trains.canonical import canonical
from tnkalman.trains.joining import join
from tnkalman.trains.sums import TrainSum

LADDERS = {ladder.name: ladder for ladder in graphs.LADDERS}
AT_A_POINT = graphs.VALUE, graphs.SECTION


def live_network(ladder: Ladder, weights: TrainSum, marginals: Marginals, site: int) -> Network:
    weights = weights.take(0).with_matrices([np.eye(size) for size in weights.sizes])
    summands, matrices = weights.summands, marginals.second_moments
    rank = sum(each.n_trains * max(core.shape[1] for core in each.cores) for each in summands)
    advice = "Take the function of a filter in which fewer rows wait"
    require_memory(rank**2 * sum(weights.sizes), "This function as one train", advice)
    if ladder in (graphs.TOTAL_EFFECT, graphs.DRAWN_TOTAL_EFFECT):
        matrices[site] = marginals.covariances[site]
    train = tuple(core[None] for core in weights.as_one_train())
    trains = {
        **dict.fromkeys(("weights", "other_weights"), train),
        **dict.fromkeys(("phi", "mu"), marginals.means),
        "M": matrices,
    }
    if ladder is graphs.PROJECTION:
        joined = join(weights, JOINED_RANK)
        trains["frame"] = canonical([core[0] for core in joined.cores], site)
    return Network(ladder, trains, {"c": np.ones(1)}, site if ladder.frame else None)
