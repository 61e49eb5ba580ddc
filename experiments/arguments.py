"""The command line of the experiments that print tables from a data folder."""

import argparse
from collections.abc import Collection
from pathlib import Path


def data_and_tables(tables: Collection[str], description: str | None) -> tuple[Path, list[str]]:
    """The data folder, and the names of the tables asked for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"from {', '.join(tables)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"unknown table {', '.join(sorted(unknown))}: choose from {', '.join(tables)}")
    return arguments.data, arguments.tables or list(tables)
