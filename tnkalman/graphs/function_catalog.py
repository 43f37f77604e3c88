"""The graphs that answer questions about a function f(x) = phi(x)^T w.

The weights w are a sum of trains, over which k and l are indices. Under independent inputs, each
site's features have a mean mu, second moments M and a covariance C = M - mu mu^T. An integral then
puts one of these in the place of each site's features.
"""

from dataclasses import replace

from tnkalman.graphs.catalog import Q
from tnkalman.graphs.ladder import Ladder, Row, Scalar

W = Row("w", ("i",), "w", "weights", index="k")
_PHI = Row("phi", ("i",), r"\phi^\top", "phi", bonded=False)
_MU = Row("mu", ("i",), r"\mu^\top", "mu", bonded=False)

VALUE = Ladder("function_value", "phi^T w_k", (_PHI, W))
MEAN = Ladder("function_mean", "mu^T w_k", (_MU, W))

# With one site left open, the result is a function of that site's input alone, as a coefficient for
# each feature. The other inputs are held at a point, or averaged over.

SECTION = Ladder("function_section", "phi^T w_k", (_PHI, W), frame=_PHI, kept="k")
MAIN_EFFECT = Ladder("main_effect", "mu^T w_k", (_MU, W), frame=_MU, kept="k")

# The mean square, over all pairs of trains. If each draw has a train of its own, only the pairs
# within a draw count.

_W_T, _M = replace(W, name="wT", label=r"w^\top"), Row("M", ("i", "j"), "M", "M", bonded=False)
_OTHER = Row("w", ("j",), "w", "other_weights", index="l")
SECOND_MOMENT = Ladder("second_moment", "w_k^T M w_l", (_W_T, _M, _OTHER))
DRAWN_SECOND_MOMENT = Ladder(
    "drawn_second_moment", "w_k^T M w_k", (_W_T, _M, replace(_OTHER, index="k"))
)

# With C in the place of one site's M, that is the variance which involves the site's input.

TOTAL_EFFECT = replace(SECOND_MOMENT, name="total_effect", formula="w_k^T (M ... C_d ... M) w_l")
DRAWN_TOTAL_EFFECT = replace(
    DRAWN_SECOND_MOMENT, name="drawn_total_effect", formula="w_k^T (M ... C_d ... M) w_k"
)

# Trains that nearly cancel are first joined into one, core by core.

PROJECTION = Ladder(
    "function_projection",
    "sum_k c_k Q^T w_k",
    (Q, W),
    frame=Q,
    scalars=(Scalar("c", "c_k", indexed=True),),
)

LADDERS = (
    *(VALUE, SECTION, MEAN, MAIN_EFFECT, PROJECTION),
    *(SECOND_MOMENT, TOTAL_EFFECT, DRAWN_SECOND_MOMENT, DRAWN_TOTAL_EFFECT),
)
