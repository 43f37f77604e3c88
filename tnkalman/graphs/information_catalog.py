"""The graphs of the TNIF, in which k and l are indices over components, and n over rows of data.

In whitened weights z, the information matrix is I + sum_k m_k M_k. Each component M_k is a
Kronecker product of the second moments of a cluster of rows, and m_k is its mass.
"""

from dataclasses import replace

from tnkalman.graphs.catalog import G
from tnkalman.graphs.ladder import ROWS, Ladder, Row, Scalar
from tnkalman.graphs.smoothing_catalog import PSI, Z


def _kronecker(name: str, legs: str, label: str, tensor: str, index: str = "") -> Row:
    return Row(name, tuple(legs), label, tensor, bonded=False, index=index)


M = _kronecker("M", "ij", "M", "moments", "k")
MASS = Scalar("m", "m_k", indexed=True)

# What the components add to a site's operator. With the mean from before as z, it is their share
# of the right-hand side.

PRODUCT = Ladder(
    "information_product",
    "sum_k m_k G^T M_k z",
    (G, M, replace(Z, legs=("j",))),
    frame=G,
    scalars=(MASS,),
)
_GRAM = _kronecker("S", "ij", "S", "gram_frame")
GRAM = Ladder("information_gram", "sum_k m_k M_k", (_GRAM, M), frame=_GRAM, scalars=(MASS,))

# Which component a row joins, which two are merged, and what a component gains at one site.

FIT = Ladder(
    "component_fit",
    "Psi_n^T M_k Psi_n",
    (replace(PSI, name="PsiT", label=r"\Psi^\top"), M, replace(PSI, legs=("j",))),
)
OVERLAP = Ladder(
    "component_overlap",
    "trace(M_k M_l)",
    (replace(M, name="N", tensor="other_moments", index="l"), M),
)
MOMENTS = Ladder(
    "component_moments",
    "sum_n r_nk a_n a_n^T",
    (
        _kronecker("aT", "i", "a", "factor", ROWS),
        _FRAME := replace(M, tensor="moments_frame"),
        _kronecker("a", "j", "a", "factor", ROWS),
    ),
    frame=_FRAME,
    scalars=(Scalar("r", "r_{nk}", indexed=True),),
)

# The variance at a site or a bond. A row's left environment, features and right environment are
# turned into each component's eigenvectors U_k. Their squares a, p and b then meet the inverse
# eigenvalues W_k of that component's operator.

ROTATION = Ladder(
    "variance_rotation",
    "U_k^T a_n",
    (_kronecker("a", "i", "a", "factor", ROWS), _kronecker("U", "ij", "U", "eigenvectors", "k")),
    legs=("j",),
)
_LEFT = _kronecker("a", "i", "a", "left_squares", "k" + ROWS)
_RIGHT = _kronecker("b", "h", "b", "right_squares", "k" + ROWS)
_FEATURES = _kronecker("p", "j", "p", "feature_squares", "k" + ROWS)
SITE_VARIANCE = Ladder(
    "site_variance",
    "sum_i sum_j sum_h W_k a_kn p_kn b_kn",
    (
        _LEFT,
        _kronecker("W", "ijh", "W", "site_inverses", "k"),
        _FEATURES,
        _RIGHT,
    ),
)
BOND_VARIANCE = Ladder(
    "bond_variance",
    "a_kn^T W_k b_kn",
    (
        replace(_LEFT, tensor="next_squares"),
        _kronecker("W", "ih", "W", "bond_inverses", "k"),
        _RIGHT,
    ),
)
FEATURE_VARIANCE = Ladder(
    "feature_variance",
    "W_k^T p_kn",
    (_kronecker("W", "j", "W", "feature_inverses", "k"), _FEATURES),
)

# A prediction counts the rows that wait for their block, through its covariance with them.

WAITING_KERNEL = Ladder(
    "waiting_kernel", "psi^T Psi_n", (_kronecker("psi", "i", r"\psi^\top", "psi"), PSI)
)

LADDERS = (
    *(PRODUCT, GRAM, FIT, OVERLAP, MOMENTS),
    *(ROTATION, SITE_VARIANCE, BOND_VARIANCE, FEATURE_VARIANCE, WAITING_KERNEL),
)
