"""A study to a saved folder, and back. docs/saved-studies.md describes the formats."""
