"""The `check` command: what was understood of an experiment, what would be done, and what is amiss."""

from .report import run_check

__all__ = ["run_check"]
