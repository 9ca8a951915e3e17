"""The user's class that channels.yaml names."""

from typing import ClassVar


class Line:
    parameters: ClassVar = {"A_line": {"value": 20, "min": 0, "max": 100}}

    def sed(self, ghz, values):
        return ghz / 100

    def dl(self, ell, values):
        return {"tt": values["A_line"] / ell}
