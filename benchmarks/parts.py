"""The regressor with only one of its two parts, to show what each gives."""

import numpy as np

from tnkalman.estimators import TensorGPRegressor
from tnkalman.estimators.regressor import model_of


def nearest_rows_alone(model: TensorGPRegressor, X: np.ndarray) -> np.ndarray:
    predictor = model_of(model).learners[0].predictor
    blends = tuple(blend._replace(shares=np.zeros(2)) for blend in predictor.fit.blends)
    return predictor._replace(fit=predictor.fit._replace(blends=blends)).mean(X)


def train_alone(model: TensorGPRegressor, X: np.ndarray) -> np.ndarray | None:
    train = model_of(model).learners[0].fit.train
    return train(X) if train else None
