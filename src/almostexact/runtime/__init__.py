"""Compiling, threads and progress: what every stage needs in order to run."""
