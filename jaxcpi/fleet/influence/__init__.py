"""Influence functions: Hessian-vector products, linear solves, and the steps that approximate retraining."""

from jaxcpi.fleet.influence.step import Rows, Solver, curvature, hvp, influence

__all__ = ["Rows", "Solver", "curvature", "hvp", "influence"]
