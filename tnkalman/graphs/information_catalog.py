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
    any_length=ROWS,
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

# A row's environments on the two sides of each site. The pair of them is a batch.

ENVIRONMENTS = Ladder("row_environments", "z^T Psi_n", (Z, PSI), any_length=ROWS)

# The tangent space at one site. A row's design there is its right environment b times c, which is
# its left environment times its features. All three are first turned into eigenvectors U. The
# components give the site's precision L L^T, which whitens the design. Taking out the directions Q,
# which the next site has too, leaves the row's root g. Its products are the site's covariances.

ROTATION = Ladder(
    "variance_rotation",
    "U^T a_n",
    (_kronecker("a", "i", "a", "factor", ROWS), _kronecker("U", "ij", "U", "eigenvectors")),
    legs=("j",),
    any_length=ROWS,
)
_FACTORS = _kronecker("b", "h", "b", "right", ROWS), _kronecker("c", "i", "c", "half", ROWS)
DESIGN = Ladder("tangent_design", "J_n = b_n c_n", _FACTORS, legs=("h", "i"), any_length=ROWS)
_PRECISION = _kronecker("H", "hij", "H", "precision_frame")
PRECISION = Ladder(
    "site_precision",
    "sum_k m_k B_k A_k M_k",
    (
        _PRECISION,
        _kronecker("A", "i", "A", "left_moments", "k"),
        _kronecker("M", "j", "M", "feature_moments", "k"),
        _kronecker("B", "h", "B", "right_moments", "k"),
    ),
    frame=_PRECISION,
    scalars=(MASS,),
)
WHITENING = Ladder(
    "site_whitening",
    "L^{-1} J_n",
    (_kronecker("L", "ji", "L^{-1}", "whitening"), _kronecker("J", "i", "J", "design", ROWS)),
    legs=("j",),
    any_length=ROWS,
)
SHARED = Ladder(
    "bond_directions",
    "Q_k Q_k^T J_kn",
    (
        _kronecker("Q", "jh", "Q", "shared", "k"),
        _kronecker("QT", "ih", r"Q^\top", "shared", "k"),
        _kronecker("J", "i", "J", "grouped_design", "k" + ROWS),
    ),
    legs=("j",),
    any_length=ROWS,
)
_ROOT = _kronecker("g", "i", "g", "root", ROWS)
_ROOT_T = replace(_ROOT, name="gT", label=r"g^\top")
SITE_VARIANCE = Ladder("site_variance", "g_n^T g_n", (_ROOT_T, _ROOT), any_length=ROWS)
SITE_COVARIANCE = Ladder(
    "site_covariance",
    "g_m^T g_n",
    (replace(_ROOT_T, tensor="other_root", index="m"), _ROOT),
    any_length="mn",
)

# A prediction counts the rows that wait for their block, through its covariance with them. Within
# the tangent space that is their design against its gain K = L^-T g, and outside it, the kernel.

WAITING_COVARIANCE = Ladder(
    "waiting_covariance",
    "K_m^T J_n",
    (_kronecker("K", "hi", r"K^\top", "gain", "m"), *_FACTORS),
    any_length="mn",
)
WAITING_KERNEL = Ladder(
    "waiting_kernel",
    "Psi_m^T Psi_n",
    (_kronecker("PsiT", "i", r"\Psi^\top", "Psi_m", "m"), PSI),
    any_length="mn",
)

# A filter that tunes itself changes each site's features by a matrix T. The mean follows through
# the graph that undoes the whitening, and the components through this one.

_CHANGE = _kronecker("T", "ih", "T", "change")
CHANGE = Ladder(
    "change_of_features",
    "T^T M_k T",
    (replace(_CHANGE, name="TT", label=r"T^\top"), M, replace(_CHANGE, legs=("j", "g"))),
    legs=("h", "g"),
)

OF_THE_TANGENT_SPACE = (
    *(ROTATION, DESIGN, PRECISION, WHITENING, SHARED),
    *(SITE_VARIANCE, SITE_COVARIANCE, WAITING_COVARIANCE),
)
LADDERS = (
    PRODUCT,
    GRAM,
    FIT,
    OVERLAP,
    MOMENTS,
    ENVIRONMENTS,
    *OF_THE_TANGENT_SPACE,
    WAITING_KERNEL,
    CHANGE,
)
