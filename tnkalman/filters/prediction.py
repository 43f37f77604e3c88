"""What every filter answers with."""

from typing import NamedTuple

from tnkalman.backends import Array


class Prediction(NamedTuple):
    """The latent function's mean and variance, without noise."""

    mean: Array
    variance: Array
