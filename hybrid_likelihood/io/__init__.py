"""Readers of users' maps, tables and settings, and the guard through which every output is written."""
