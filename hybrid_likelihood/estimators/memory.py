"""The memory that a precompute needs."""

from ..experiment.analysis import Analysis
from .plan import Plan


def check_memory(analysis: Analysis, plan: Plan) -> None:
    pass
