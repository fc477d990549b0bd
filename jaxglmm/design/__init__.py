"""Formulas and tables become checked arrays, and new rows become the same arrays."""

from jaxglmm.design.build import build_design
from jaxglmm.design.encoder import Encoder
from jaxglmm.design.response import Errors, Response, inputs_of

__all__ = ["Encoder", "Errors", "Response", "build_design", "inputs_of"]
