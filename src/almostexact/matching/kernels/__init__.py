"""The compiled code of the search and of grouping."""
