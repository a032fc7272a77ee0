"""Stored runs: the present format, the migration of format 1, and the file that holds either."""
