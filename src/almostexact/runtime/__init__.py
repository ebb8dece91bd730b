"""Compiling, threads, progress and the disk: what every stage needs in order to run."""
