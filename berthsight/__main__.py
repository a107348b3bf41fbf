"""`python -m berthsight` is the `berthsight` program."""

from berthsight.cli.main import main

if __name__ == "__main__":
    main()
