"""The likelihood of a theory, given an estimate. It never sees a map."""
