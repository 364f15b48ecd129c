"""The speed suite. With --write, it replaces this JAX's column of the table in the manual."""

import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "performance.md"
TABLE = re.compile(r"^\| Case \| Code or size \|.*?\n(?!\|)", re.MULTILINE | re.DOTALL)
PARTS = (["by_hand.py", "--one-core"], ["by_hand.py"], ["rivals.py"], ["scaling.py"])


def cells(line):
    return [cell.strip() for cell in line.strip().strip("|").split("|")]


def measured():
    for script, *flags in PARTS:
        command = [sys.executable, HERE / script, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout:
                print(line, end="", flush=True)
                case, code, figure = cells(line)
                yield (case, code), figure
        if process.returncode:
            sys.exit(f"{script} failed, so nothing was written.")


def columns_of(table):
    header, _, *lines = map(cells, table.splitlines())
    columns, case = {title: {} for title in header[2:]}, ""
    for first, code, *figures in lines:
        case = first or case
        for column, figure in zip(columns.values(), figures, strict=True):
            column[case, code] = figure
    return columns


def as_table(columns, rows):
    titles = sorted(columns, reverse=True)
    lines, before = [["Case", "Code or size", *titles], ["---"] * (2 + len(titles))], ""
    for case, code in rows:
        lines.append(
            [case * (case != before), code, *(columns[t].get((case, code), "") for t in titles)]
        )
        before = case
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


if __name__ == "__main__":
    figures = dict(measured())
    if "--write" in sys.argv:
        page = PAGE.read_text()
        columns = columns_of(TABLE.search(page)[0]) | {f"JAX {version('jax')}": figures}
        PAGE.write_text(TABLE.sub(lambda _: as_table(columns, figures), page))
