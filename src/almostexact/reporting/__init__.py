"""From a finished study to tables, text and files."""
