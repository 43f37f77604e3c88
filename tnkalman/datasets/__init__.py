"""The cascaded tanks: a simulator, and a reader for the published benchmark."""

from tnkalman.datasets.benchmark import load_cascaded_tanks
from tnkalman.datasets.tanks import TanksData, simulate_tanks

__all__ = ["TanksData", "load_cascaded_tanks", "simulate_tanks"]
