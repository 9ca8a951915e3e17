"""Threads, MPI ranks and progress reports."""
