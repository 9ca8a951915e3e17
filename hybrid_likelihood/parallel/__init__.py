"""Threads, MPI ranks, the memory that is available, and progress reports."""
