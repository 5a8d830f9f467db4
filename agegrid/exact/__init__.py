"""Closed forms and exact reductions. They share nothing with the solvers but the model."""

from agegrid.exact.erlang import erlang_chain

__all__ = ["erlang_chain"]
