"""From files and frames to a typed table."""
