"""Worst cases and robust designs from several fields, one model a file. See README.md."""
