"""Tensor completion."""

from fo_relax.methods.low_rank.tensor import TensorAdmm
from fo_relax.rounding.low_rank.tensor import candidates
from fo_relax.routes import Route

ROUTE = Route(methods={"admm": TensorAdmm}, auto_method=lambda run: "admm", rounding=candidates)
