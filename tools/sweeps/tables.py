"""What the sweeps that print Markdown tables share."""

import argparse


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_heading(*columns):
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_table(columns, rows):
    """Each row is its name and its cells, and is printed as soon as it is there."""
    print_heading("", *columns)
    for name, cells in rows:
        print_row(name, *cells)


def tables_and_seeds(doc, names, seeds=5):
    """The tables that were asked for, or else all of `names`, and how many seeds each cell gets."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(names)}; all by default"
    )
    parser.add_argument("--seeds", type=int, default=seeds)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(names):
        parser.error(f"no such table: {', '.join(unknown)}")
    return arguments.tables or names, arguments.seeds
