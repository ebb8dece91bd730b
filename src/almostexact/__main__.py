"""`python -m almostexact` runs the command."""

from almostexact.cli import main

main()
