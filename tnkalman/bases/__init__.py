"""Bases: the features of a product kernel, and the Kronecker prior on their weights."""

from tnkalman.bases.derivative import DerivativeBasis
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.volterra import VolterraBasis

__all__ = ["Basis", "DerivativeBasis", "HilbertBasis", "MercerBasis", "VolterraBasis"]
