"""The rows of a delimited file, read in blocks on several threads."""

import contextvars
import copy
import itertools
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._runtime.options import integer
from zerovar._sources.files.budget import Budget
from zerovar._sources.files.parsers import Layout, is_open, parse, records, split
from zerovar._sources.files.text import length_of, read_blocks, read_lines

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

#: One thread reads for all the parsers, and cannot feed more.
_MOST_THREADS = 4
#: The characters of a comment that are kept. Stan's remarks are shorter, and its matrices are not needed.
_COMMENT_KEPT = 160
#: A spreadsheet's #N/A or #DIV/0! starts a damaged row, not a comment.
_COMMENT = re.compile(r'"?#(?!N/A|[A-Z/0]+[!?])')


@dataclass(frozen=True)
class Body:
    """What follows a file's header."""

    table: Floats
    #: Each comment, after the number of rows that precede it.
    comments: list[tuple[int, str]]
    warnings: list[str]


class RowReader:
    """Reads files within one memory budget."""

    def __init__(self, memory: float | str | None, threads: int | None) -> None:
        wanted = (os.cpu_count() or 1) if threads is None else integer(threads, "threads", 1, 1024)
        self._threads = min(wanted, _MOST_THREADS)
        self._budget = Budget(memory)

    def reserve(self, layout: Layout, columns: int) -> None:
        """Refuse, from its size and first rows alone, a file that cannot fit."""
        characters = length_of(layout.path)
        with closing(read_lines(layout.path)) as lines:
            first = itertools.islice(lines, layout.skip, None)
            rows = [len(line) + 1 for line in itertools.islice(filter(is_row, first), 8)]
        if len(rows) == 8:
            self._budget.claim(layout.path, characters // max(rows) * columns)

    def map(self, function: Callable[[Item, "RowReader"], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Call `function` on the items side by side, each with a reader that has its share of the threads."""
        workers = min(self._threads, len(items))
        share = copy.copy(self)
        share._threads = self._threads // workers
        if workers == 1:
            return [function(item, share) for item in items]
        with ThreadPoolExecutor(workers) as pool:
            futures = [pool.submit(contextvars.copy_context().run, function, item, share) for item in items]
            return [future.result() for future in futures]

    def read(self, layout: Layout, columns: list[int], *, rows_end_in_newline: bool) -> Body:
        """The chosen columns, in ascending order. A last row that was cut off is dropped, with a warning to issue."""
        blocks: list[Floats] = []
        comments, warnings, rows = [], [], 0
        pending: deque[Future[Floats] | str] = deque()

        def collect(keep: int) -> None:
            nonlocal rows
            while len(pending) > keep:
                item = pending.popleft()
                if isinstance(item, str):
                    comments.append((rows, item[:_COMMENT_KEPT]))
                    self._budget.claim(layout.path, rows * len(columns) + len(comments) * _COMMENT_KEPT // 16)
                    continue
                blocks.append(item.result())
                rows += len(blocks[-1])
                self._budget.claim(layout.path, rows * len(columns))

        with ThreadPoolExecutor(self._threads) as pool:
            for line, text, is_last in _segments(layout):
                if _COMMENT.match(text):
                    pending.append(text)
                    continue
                if is_last and (start := _start_of_cut_row(text, layout, rows_end_in_newline)) is not None:
                    text = text[:start]
                    number = line + text.count("\n")
                    warnings.append(f"{layout.path}, line {number}: the last row is cut off, and was dropped.")
                if text and not text.isspace():
                    pending.append(pool.submit(parse, text, line, layout, columns))
                    collect(keep=self._threads + 1)
            collect(keep=0)
        return Body(np.concatenate(blocks or [np.empty((0, len(columns)))]), comments, warnings)


def is_row(line: str) -> bool:
    """Whether the line is neither a comment nor blank, as a spreadsheet writes blank rows."""
    return bool(line.strip(' \t\xa0,;|"\x1a')) and not _COMMENT.match(line)


def _segments(layout: Layout) -> Iterator[tuple[int, str, bool]]:
    """Runs of rows, and single comments: the first line's number, the text, and whether the file ends there."""
    line, previous = layout.skip + 1, None
    for block in read_blocks(layout.path, layout.skip):
        for text in _cut_at_comments(block):
            if previous is not None:
                yield line, previous, False
                line += _count_lines(previous)
            previous = text
    if previous is not None:
        yield line, previous, True


def _count_lines(text: str) -> int:
    # Several times faster than str.count.
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord("\n")))


def _cut_at_comments(block: str) -> Iterator[str]:
    start, mark = 0, block.find("#")
    while mark >= 0:
        line = block.rfind("\n", 0, mark) + 1
        end = block.find("\n", mark) + 1 or len(block)
        if block[line:mark].strip() in ("", '"') and _COMMENT.match(block, mark):
            if line > start:
                yield block[start:line]
            yield block[mark:end]
            start = end
        mark = block.find("#", end)
    if start < len(block):
        yield block[start:]


def _start_of_cut_row(text: str, layout: Layout, rows_end_in_newline: bool) -> int | None:
    """Where the last row starts, if it was cut off. A row cut inside its last number lacks only its line end."""
    filled = text.rstrip()
    start = filled.rfind("\n") + 1
    if '"' in filled[start:]:  # the row may have begun on an earlier line
        *_, (_, last) = records(enumerate(filled.split("\n")), layout.delimiter)
        start = len(filled) - len(last)
    if not is_row(text[start:].strip()):
        return None
    cells = split(filled[start:], layout.delimiter)
    ended = "\n" in text[len(filled) :]
    is_short = len(cells) < len(layout.header) or (not ended and not cells[len(layout.header) - 1])
    return (
        start
        if is_short or (not ended and is_open(filled[start:], layout.delimiter)) or (rows_end_in_newline and not ended)
        else None
    )
