"""Online Gaussian process regression with a tensor network square-root Kalman filter."""

from tnkalman import datasets, functional, plotting
from tnkalman.bases import Basis, DerivativeBasis, HilbertBasis, MercerBasis, VolterraBasis
from tnkalman.errors import CheckpointError, DefinitenessWarning, MemoryLimitError, NonFiniteError
from tnkalman.filters.information.fleet import merge
from tnkalman.filters.information.tnif import TNIF
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.reference.dense import KalmanFilter
from tnkalman.filters.reference.exact import ExactFilter
from tnkalman.filters.reference.tnkf import TNKF
from tnkalman.filters.square_root.inspection import network_from_shapes
from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.graphs.network import Network
from tnkalman.loading import load
from tnkalman.metrics import coverage, nll, rmse
from tnkalman.questions.function import TrainFunction
from tnkalman.regression.basis_fitting import fit_basis
from tnkalman.trains.declare import fit_train, ladder
from tnkalman.trains.train import TensorTrain

__version__ = "0.1.0"

__all__ = [
    "TNIF",
    "TNKF",
    "TNSRKF",
    "Basis",
    "CheckpointError",
    "DefinitenessWarning",
    "DerivativeBasis",
    "ExactFilter",
    "HilbertBasis",
    "KalmanFilter",
    "MemoryLimitError",
    "MercerBasis",
    "Network",
    "NonFiniteError",
    "Prediction",
    "TensorTrain",
    "TrainFunction",
    "VolterraBasis",
    "coverage",
    "datasets",
    "fit_basis",
    "fit_train",
    "functional",
    "ladder",
    "load",
    "merge",
    "network_from_shapes",
    "nll",
    "plotting",
    "rmse",
]
