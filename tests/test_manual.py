"""Runs every code block in the README and the manual.

A page's Python blocks run in order, in one namespace. A block with no language, or in `text`, is
what the block before it prints; `...` in it stands for anything. A sentence "The exact answers
are ..." after it gives the truth for each row of its tables.
"""

import re
import shlex
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pytest

from dsim.__main__ import main
from helpers import assert_near

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

CLUSTER = 'python title="cluster.py"'  # tests/test_devices.py runs it, in two processes
OUTPUT = ("", "text")

FENCED = re.compile(r"^( *)(`{3,}|~{3,})([^`\n]*)\n(.*?)^\1\2$", re.M | re.S)
UNFENCED = re.compile(r"(?<=\n\n)(    |\t) *\S.*|^[> ]*(```|~~~).*|<pre\b", re.M)
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
ROW = re.compile(rf"({NUMBER}) +({NUMBER}) +\[{NUMBER}, {NUMBER}\]$", re.M)
EXACT = re.compile(r"The exact answers? (?:is|are) (.*?)\.(?!\d)")
# Source lines, durations, and the two timed columns of a comparison.
INCIDENTAL = re.compile(r"\S+\.(?:py|md):\d+|[\d.]+\s+s\b|\d+\.\d{3} +\d\.\de[-+]\d+")


class Block(NamedTuple):
    language: str
    code: str
    line: int  # of its opening fence
    prose: str  # what follows it, up to the next block
    shown: "Block | None" = None


def blocks_of(text):
    """The blocks of code, each with the block that shows its output."""
    fences, blocks = list(FENCED.finditer(text)), []
    stray = UNFENCED.search(FENCED.sub("a block", text))
    assert not stray, f"Put this code between a pair of fences: {stray[0]}"
    for fence, end in zip(fences, [*(f.start() for f in fences[1:]), None], strict=False):
        code = re.sub(rf"(?m)^{fence[1]}", "", fence[4])
        line = text.count("\n", 0, fence.start()) + 1
        block = Block(fence[3].strip(), code, line, text[fence.end() : end])
        if block.language in OUTPUT:
            runs = blocks and blocks[-1].language != CLUSTER and not blocks[-1].shown
            assert runs, f"The block at line {line} is the output of nothing that runs here."
            blocks[-1] = blocks[-1]._replace(shown=block)
        else:
            assert block.language in ("python", "sh", CLUSTER), f"Nothing runs line {line}."
            blocks.append(block)
    return blocks


def commands_of(script):
    """The words of each line, after the interpreter: its name varies."""
    lines = (shlex.split(line, comments=True) for line in script.replace("\\\n", "").splitlines())
    return [words[1:] or words for words in lines if words]


def runs_here(command):
    return command[:2] == ["-m", "dsim"]


def value_and_unit(number):
    exact = Decimal(number.replace(",", ""))
    return float(exact), 10.0 ** exact.as_tuple().exponent


def agrees(shown, printed):
    """The words are the same, and so are the numbers, but for one unit in a last decimal."""
    shown, printed = (" ".join(INCIDENTAL.sub("_", text).split()) for text in (shown, printed))

    def pattern(part):
        return f"({NUMBER})".join(map(re.escape, re.split(NUMBER, part.strip())))

    def near(expected, found):
        value, unit = value_and_unit(expected)
        return abs(value_and_unit(found)[0] - value) <= 1.01 * unit * ("." in expected)

    # Each ellipsis gives way to the next text that has the right words and numbers.
    parts, place = shown.split("..."), 0
    for i, part in enumerate(parts):
        whole = re.compile("^" * (i == 0) + pattern(part) + "$" * (i == len(parts) - 1))
        numbers, found = re.findall(NUMBER, part), whole.finditer(printed, place)
        if not (match := next((m for m in found if all(map(near, numbers, m.groups()))), None)):
            return False
        place = match.end()
    return True


def check_output(block, printed):
    assert agrees(block.code, printed), f"Line {block.line} should show:\n{printed}"
    if stated := EXACT.search(" ".join(block.prose.split())):
        rows = [(float(x), float(stderr)) for x, stderr in ROW.findall(printed)]
        answers = list(map(value_and_unit, re.findall(NUMBER, stated[1])))
        for (estimate, stderr), (truth, unit) in zip(rows, answers, strict=True):
            rounding = unit / 2 * (unit < 1)  # a whole number is taken as exact
            assert_near(estimate, stderr + rounding / 4.5, truth, precision=0.05)


def check_page(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in blocks_of(page.read_text(encoding="utf-8")):
        if block.language == "python":
            # With the page's own line numbers, in tracebacks and in dsim's messages.
            exec(compile("\n" * block.line + block.code, page, "exec"), namespace)
        elif block.language == "sh":
            for command in filter(runs_here, commands_of(block.code)):
                main(command[2:])
        printed = capsys.readouterr().out
        if block.shown:
            check_output(block.shown, printed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    check_page(page, capsys)


def test_ci_runs_the_other_shell_commands():
    lines = (ROOT / ".ci" / "run").read_text().splitlines()
    in_ci = [line.partition("#")[0].split()[1:] for line in lines]
    blocks = (block for page in PAGES for block in blocks_of(page.read_text(encoding="utf-8")))
    shown = [c for block in blocks if block.language == "sh" for c in commands_of(block.code)]
    assert [command for command in shown if not runs_here(command) and command not in in_ci] == []


def test_the_readme_links_to_every_page():
    """mkdocs checks the manual's own links."""
    links = re.findall(r"\]\((docs/[^)#]*)", PAGES[0].read_text(encoding="utf-8"))
    assert {ROOT / link for link in links} >= set((ROOT / "docs").glob("*.md"))
    assert [link for link in links if not (ROOT / link).exists()] == []


TABLE = "```python\nprint('x  2.504  0.010  [2.484, 2.524]\\n1,000 runs in 0.31 s')\n```\n"


def test_an_output_may_be_rounded_shortened_and_slower(capsys, tmp_path):
    shown = "```\nx 2.50 0.011 ... 1,000 runs in 12.00 s\n```\nThe exact answer is 2.53."
    (tmp_path / "page.md").write_text(TABLE + shown)
    check_page(tmp_path / "page.md", capsys)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (TABLE + "```\nx 2.507 ...\n```", "should show"),
        (TABLE + "```\ny 2.504 ...\n```", "should show"),
        (TABLE + "```\n... 1,001 runs ...\n```", "should show"),
        (TABLE + "```\nx 2.504 0.010\n```", "should show"),
        (TABLE + "```\n...\n```\nThe exact answer is 2.56.", "2.56"),
        ("```\nprint(1)\n```", "output of nothing"),
        ("```pycon\n>>> 1\n```", "Nothing runs"),
        ("~~~python skip\n1\n~~~", "Nothing runs"),
        ("```python\nprint(1)", "pair of fences"),
        ("Code:\n\n    print(1)\n", "pair of fences"),
    ],
)
def test_a_stale_or_unrun_block_fails(text, complaint, capsys, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(AssertionError, match=complaint):
        check_page(tmp_path / "page.md", capsys)
