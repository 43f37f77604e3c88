"""The graphs of a smoothing sweep, in which n is an index over rows of data.

The sweep works on whitened weights z, with w = F z for the prior's square root F. Their prior is
N(0, I), and row n has the features Psi_n = F^T Phi_n.
"""

from dataclasses import replace

from tnkalman.graphs.catalog import CHANGE_OF_FRAME, G, W
from tnkalman.graphs.ladder import ROWS, Ladder, Row, Scalar

Z = Row("z", ("i",), "z", "whitened")
PSI = Row("Psi", ("i",), r"\Psi", "Psi", bonded=False, index=ROWS)


def _matrix(name: str, label: str, tensor: str, legs: str = "ik") -> Row:
    return Row(name, tuple(legs), label, tensor, bonded=False)


# Into whitened form and back.

FEATURES = Ladder(
    "smoothing_features",
    "Psi_n = F^T Phi_n",
    (
        _matrix("F", r"F^\top", "prior_root", "ki"),
        Row("Phi", ("k",), r"\Phi", "Phi_n", bonded=False, index=ROWS),
    ),
    legs=("i",),
)
WHITENED = Ladder(
    "smoothing_start",
    "z = F^+ w",
    (_matrix("Finv", "F^+", "prior_inverse"), replace(W, legs=("k",))),
    legs=("i",),
)
UNWHITENED = Ladder(
    "smoothing_result",
    "w = F z",
    (_matrix("F", "F", "prior_root"), replace(Z, legs=("k",))),
    legs=("i",),
)

# The two tall products of a step of conjugate gradients. They share their environments.

VALUES = Ladder("smoothing_values", "z^T Psi_n", (Z, PSI))
GRADIENT = Ladder(
    "smoothing_gradient",
    "sum_n r_n G^T Psi_n",
    (G, PSI),
    frame=G,
    scalars=(Scalar("r", "r_n", indexed=True),),
)

# Where some rows are not given, the ridge pulls toward the mean from before.

CENTER = Ladder("smoothing_center", "G^T z_0", (G, Row("z0", ("i",), "z_0", "center")), frame=G)

# With forgetting, the latest rows are brought up to date through their prior covariance.

KERNEL = Ladder("smoothing_kernel", "Psi_m^T Psi_n", (replace(PSI, name="PsiT", index="m"), PSI))

# A row's variance under the prior.

NORMS = Ladder(
    "feature_norms",
    "Psi_n^T Psi_n",
    (replace(PSI, name="PsiT", label=r"\Psi^\top"), PSI),
    any_length=ROWS,
)

# The preconditioner. A row's design at a site is a Kronecker product of three factors. Each has a
# Gram matrix, which is a ladder of one column, and their eigenvectors U rotate a core.

_GRAM = _matrix("M", "M", "gram_frame")
GRAM = Ladder(
    "smoothing_gram",
    "sum_n r_n a_n a_n^T",
    (
        Row("aT", ("i",), "a", "factor", bonded=False, index=ROWS),
        _GRAM,
        Row("a", ("k",), "a", "factor", bonded=False, index=ROWS),
    ),
    frame=_GRAM,
    scalars=(Scalar("r", "r_n", indexed=True),),
)
ROTATION = Ladder(
    "smoothing_rotation",
    "G^T U z",
    (G, _matrix("U", "U", "rotation"), replace(Z, legs=("k",))),
    frame=G,
)

# A row's design at a site, which is its value's slope in that core: a ladder of one column. One
# row is the left environment with the site's features, and the other the right environment. A sweep
# never forms it, but the tuning of a plant's train does.

SITE_DESIGN = Ladder(
    "site_design",
    "G^T Psi_n",
    (
        Row("l", ("k", "i"), "l", "left_half", bonded=False, index=ROWS),
        Row("r", ("j",), "r", "right_side", bonded=False, index=ROWS),
    ),
    legs=("k", "i", "j"),
)

LADDERS = (
    *(FEATURES, WHITENED, VALUES, GRADIENT, CENTER, KERNEL, NORMS),
    *(GRAM, ROTATION, UNWHITENED, SITE_DESIGN, CHANGE_OF_FRAME),
)
