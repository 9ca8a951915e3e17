"""Error bars judged on simulated skies."""
