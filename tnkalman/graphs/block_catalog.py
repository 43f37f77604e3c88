"""The graphs of a step on a block of rows, over which b and c are indices.

Row b has the features Phi_b, and v_b = L^T Phi_b and g_b = L v_b are each a train.
"""

from typing import NamedTuple

from tnkalman.graphs.catalog import COVARIANCE_TERM_1, L_T, MEAN_PROJECTION, V_T, G, H, L, Q, W
from tnkalman.graphs.ladder import Ladder, Row, Scalar, Target

PHI = Row("Phi", ("i",), r"\Phi", "Phi", bonded=False, index="b")
MEANS = Ladder("block_mean", "w^T Phi", (W, PHI))


class BlockGraphs(NamedTuple):
    sqrt_features: Ladder
    gain_direction: Ladder
    covariance: Ladder
    mean_update: Target
    sqrt_update: Target
    gain_norm: Ladder
    gain_overlap: Ladder


def _graphs_on(features: Ladder, prefix: str) -> BlockGraphs:
    v_b, v_c = features.as_part("v", "j", "v_b", "b"), features.as_part("vT", "j", r"v_c^\top", "c")
    direction = Ladder(f"{prefix}_gain_direction", "g_b = L v_b", (L, v_b), legs=("i",))
    g_b, g_c = (
        direction.as_part("g", "i", "g_b", "b"),
        direction.as_part("gT", "i", r"g_c^\top", "c"),
    )
    gain_projection = Ladder(
        f"{prefix}_gain_projection",
        "sum_b z_b G^T g_b",
        (G, g_b),
        frame=G,
        scalars=(Scalar("z", "z_b", indexed=True),),
    )
    potter_term = Ladder(
        f"{prefix}_potter_term",
        "sum_bc M_bc H^T vec(g_b v_c^T)",
        (v_c, H, g_b),
        frame=H,
        scalars=(Scalar("M", "M_{bc}", indexed=True),),
    )
    return BlockGraphs(
        sqrt_features=features,
        gain_direction=direction,
        covariance=Ladder(f"{prefix}_covariance", "v_c^T v_b", (v_c, v_b)),
        mean_update=Target("mean", ((+1, MEAN_PROJECTION), (+1, gain_projection))),
        sqrt_update=Target("sqrt", ((+1, COVARIANCE_TERM_1), (-1, potter_term))),
        gain_norm=Ladder(f"{prefix}_gain_norm", "g_c^T g_b", (g_c, g_b)),
        gain_overlap=Ladder(f"{prefix}_gain_overlap", "w^T g_b", (W, g_b)),
    )


PLAIN = _graphs_on(
    Ladder("block_sqrt_features", "v_b = L^T Phi_b", (L_T, PHI), legs=("j",)), "block"
)

# With forgetting, a row of a block has aged by the block's end. The diagonal D_b says how much
# of each column of L it saw.

AGE = Row("D", ("j", "m"), "D", "age", bonded=False, index="b")
AGED = _graphs_on(
    Ladder(
        "aged_sqrt_features",
        "v_b = D_b L^T Phi_b",
        (AGE, Row("L", ("i", "m"), r"L^\top", "sqrt"), PHI),
        legs=("j",),
    ),
    "aged",
)

# Functions are drawn from the posterior through random trains z_k, whose covariance is I.

SQRT_DRAWS = Ladder("sqrt_draws", "L z_k", (L, Row("z", ("j",), "z", "draws", index="k")), ("i",))

# A prediction counts the rows that wait for their block, through its covariance with them.

WAITING_COVARIANCE = Ladder(
    "waiting_covariance", "phi^T L v_b", (V_T, PLAIN.sqrt_features.as_part("v", "j", "v_b", "b"))
)

# Where v_b is the small difference of large terms, a sweep of QRs makes its cores orthonormal.

ORTHONORMAL_FEATURES = Ladder(
    "orthonormal_features", "Q^T v_b", (Q, Row("v", ("i",), "v", "v", index="b")), frame=Q
)
