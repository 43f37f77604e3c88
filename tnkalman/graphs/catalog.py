"""The graphs of a step on one row, of the time update, and of the TNKF.

Legs: i and k index weights, j indexes the columns of the square root L.
"""

from dataclasses import replace

from tnkalman.graphs.ladder import Ladder, Row, Scalar, Target


def _features(leg: str, label: str = r"\phi") -> Row:
    return Row("phi", (leg,), label, "phi", bonded=False)


PHI_T = _features("i", r"\phi^\top")
W = Row("w", ("i",), r"\hat{w}", "mean")
L = Row("L", ("i", "j"), "L", "sqrt")
G = Row("G", ("i",), r"G^\top", "mean_frame")
H = Row("H", ("i", "j"), r"H^\top", "sqrt_frame")
INVERSE_S = Scalar("inverse_S", "S^{-1}")

# The trains themselves (Fig. 1).

MEAN = Ladder("mean", "w", (W,), legs=("i",))
SQRT = Ladder("sqrt", "L", (L,), legs=("i", "j"))
THIN_SVD = Ladder(
    "thin_svd",
    "U S V^T",
    (
        Row("U", ("i", "k"), "U", "left_vectors"),
        Row("S", ("k", "m"), "S", "singular_values", bonded=False),
        Row("Vt", ("m", "j"), r"V^\top", "right_vectors", bonded=False),
    ),
    legs=("i", "j"),
)

# Shared parts.

L_T = Row("L", ("i", "j"), r"L^\top", "sqrt")
SQRT_FEATURES = Ladder("sqrt_features", "v = L^T phi", (L_T, _features("i")), legs=("j",))
V = SQRT_FEATURES.as_part("v", "j", "v")
V_T = SQRT_FEATURES.as_part("vT", "j", r"v^\top")
GAIN_DIRECTION = Ladder("gain_direction", "g = L L^T phi", (L, V), legs=("i",))
GAIN = GAIN_DIRECTION.as_part("g", "i", "g")

# Predictions (Fig. 2).

PREDICTIVE_MEAN = Ladder("predictive_mean", "phi^T w", (PHI_T, W))
PREDICTIVE_VARIANCE = Ladder("predictive_variance", "phi^T L L^T phi", (V_T, V))

OTHER_SQRT_FEATURES = Ladder(
    "other_sqrt_features",
    "u = L^T psi",
    (L_T, Row("psi", ("i",), r"\psi", "psi", bonded=False)),
    legs=("j",),
)
PREDICTIVE_COVARIANCE = Ladder(
    "predictive_covariance",
    "psi^T L L^T phi",
    (OTHER_SQRT_FEATURES.as_part("uT", "j", r"u^\top"), V),
)

# The mean's update (Fig. 3).

MEAN_PROJECTION = Ladder("mean_projection", "G^T w", (G, W), frame=G)
GAIN_PROJECTION = Ladder(
    "gain_projection",
    "G^T K (y - phi^T w)",
    (G, GAIN),
    frame=G,
    scalars=(INVERSE_S, Scalar("innovation", r"(y-\phi^\top\hat{w})")),
)
MEAN_UPDATE = Target("mean", ((+1, MEAN_PROJECTION), (+1, GAIN_PROJECTION)))

# The square root's update (Figs. 4 to 6). L has a spare column of zeros, at which e points.

COVARIANCE_TERM_1 = Ladder("covariance_term_1", "H^T vec(L)", (H, L), frame=H)
COVARIANCE_TERM_2 = Ladder(
    "covariance_term_2", "H^T vec(K phi^T L)", (V_T, H, GAIN), frame=H, scalars=(INVERSE_S,)
)
COVARIANCE_TERM_3 = Ladder(
    "covariance_term_3",
    "H^T vec(sigma K e^T)",
    (Row("e", ("j",), r"e^\top", "spare_column", bonded=False), H, GAIN),
    frame=H,
    scalars=(INVERSE_S, Scalar("noise_std", r"\sigma_y")),
)
AUGMENTED_UPDATE = Target(
    "sqrt", ((+1, COVARIANCE_TERM_1), (-1, COVARIANCE_TERM_2), (+1, COVARIANCE_TERM_3))
)

POTTER_TERM = Ladder(
    "potter_term",
    "H^T vec(L v v^T) / (S + sqrt(S sigma^2))",
    (V_T, H, GAIN),
    frame=H,
    scalars=(Scalar("potter_factor", r"(S+\sigma_y\sqrt{S})^{-1}"),),
)
POTTER_UPDATE = Target("sqrt", ((+1, COVARIANCE_TERM_1), (-1, POTTER_TERM)))

# The time update: w <- A w and L <- [A L, N], side by side in the centre core. N N^T is the
# noise's covariance.

A = Row("A", ("i", "k"), "A", "transition", bonded=False)
N = Row("N", ("i", "j"), "N", "noise_sqrt", bonded=False)
MEAN_TRANSITION = Ladder("mean_transition", "G^T A w", (G, A, replace(W, legs=("k",))), frame=G)
SQRT_TRANSITION = Ladder(
    "sqrt_transition", "H^T vec([A L, 0])", (H, A, replace(L, legs=("k", "j"))), frame=H
)
PROCESS_NOISE = Ladder("process_noise", "H^T vec([0, N])", (H, N), frame=H)
MEAN_TIME_UPDATE = Target("mean", ((+1, MEAN_TRANSITION),))
SQRT_TIME_UPDATE = Target("sqrt", ((+1, SQRT_TRANSITION), (+1, PROCESS_NOISE)))

# Forgetting is the case A = sqrt(a) I and N = sqrt(1 - a) L_0, in which A's row is a scalar.

FORGETTING_KEPT = Ladder(
    "forgetting_kept",
    "H^T vec(sqrt(a) [L, 0])",
    (H, L),
    frame=H,
    scalars=(Scalar("kept", r"\sqrt{a}"),),
)
FORGETTING_PRIOR = Ladder(
    "forgetting_prior",
    "H^T vec(sqrt(1 - a) [0, L_0])",
    (H, replace(N, name="L0", label="L_0")),
    frame=H,
    scalars=(Scalar("renewed", r"\sqrt{1-a}"),),
)
FORGETTING = Target("sqrt", ((+1, FORGETTING_KEPT), (+1, FORGETTING_PRIOR)))

# What the untruncated update would weigh, to measure what truncation discards.

GAIN_NORM = Ladder("gain_norm", "g^T g", (GAIN_DIRECTION.as_part("gT", "i", r"g^\top"), GAIN))
GAIN_OVERLAP = Ladder("gain_overlap", "w^T g", (W, GAIN))
MEAN_NORM = Ladder("mean_norm", "w^T w", (replace(W, name="wT", label=r"\hat{w}^\top"), W))
SQRT_NORM = Ladder("sqrt_norm", "trace(L^T L)", (replace(L_T, name="LT"), L))

# The inner product of any two trains.

INNER_PRODUCT = Ladder(
    "inner_product",
    "a^T b",
    (Row("a", ("i",), r"a^\top", "train_a"), Row("b", ("i",), "b", "train_b")),
)

# The TNKF, which holds the covariance P itself.

P = Row("P", ("i", "k"), "P", "covariance")
COVARIANCE_FEATURES = Ladder("covariance_features", "g = P phi", (P, _features("k")), legs=("i",))
P_PHI = COVARIANCE_FEATURES.as_part("g", "i", "g")
COVARIANCE_QUADRATIC = Ladder("predictive_variance", "phi^T P phi", (PHI_T, P_PHI))
COVARIANCE_DOWNDATE = Ladder(
    "covariance_downdate",
    "P phi phi^T P",
    (P_PHI, COVARIANCE_FEATURES.as_part("gT", "k", r"g^\top")),
    legs=("i", "k"),
)

# Any train T against a frame Q: the slices of this one move a factor along a bond, which is
# all the contracting that canonical forms and rounding do.

Q = Row("Q", ("i",), r"Q^\top", "frame")
CHANGE_OF_FRAME = Ladder("change_of_frame", "Q^T t", (Q, Row("T", ("i",), "t", "train")), frame=Q)
