"""Errors, ranks, files and progress: what every layer leans on."""
