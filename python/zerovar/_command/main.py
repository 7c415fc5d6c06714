"""From the command line to a table, with errors as one line and an exit status."""

import argparse
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import zerovar
from zerovar._command.arguments import parse_arguments
from zerovar._command.formats import render
from zerovar._command.outputs import check_targets, write_all
from zerovar._command.variables import with_variables
from zerovar._input.chains import Chains
from zerovar._input.labels import listing, printable
from zerovar._result.estimate import Estimate
from zerovar._result.summary import Summary
from zerovar._runtime.errors import InputError
from zerovar._runtime.memory import budget_in_bytes
from zerovar._runtime.optional import require
from zerovar._sources.files.budget import Budget
from zerovar._sources.files.npz import read_npz
from zerovar._sources.files.paths import expand, fault
from zerovar._sources.files.plain import read_plain
from zerovar._sources.files.rows import RowReader
from zerovar._sources.files.stan import find_pairs, read_pairs
from zerovar._sources.files.stan_csv import is_stan_file
from zerovar._sources.files.text import lines_within
from zerovar._stein.methods import estimator_of

#: Options that only one kind of file takes.
_KIND_OF = {"diagnostic": "Stan", "model": "Stan", "data": "Stan", "scores": "plain CSV", "decimal": "plain CSV"}


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            # These are in the result, and are printed from there.
            warnings.simplefilter("ignore", zerovar.ReliabilityWarning)
            warnings.simplefilter("ignore", zerovar.ScoreWarning)
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            _run(args)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, ModuleNotFoundError, OSError) as error:
        _say(f"error: {error}")
        return 1
    except MemoryError:
        _say("error: out of memory. Select fewer variables with -v, or set a smaller --memory.")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(args: argparse.Namespace) -> None:
    if args.plot:
        require("matplotlib", "--plot").use("agg")
    with lines_within(budget_in_bytes(args.memory)):
        chains = _read(args)
    if args.variables:
        chains = with_variables(chains, args.variables)
    options = {name: value for name in ("effort", "order", "threads", "memory") if (value := getattr(args, name))}
    if chains.log_weights is not None and args.method not in ("auto", "zvcv"):
        raise InputError(f"The draws have weights, which --method {args.method} cannot use. Leave it out.")
    result: Estimate | Summary
    if args.refine:
        chains = zerovar.refine(chains, **{name: value for name, value in options.items() if name != "order"})
    if args.marginal_likelihood:
        result = zerovar.log_marginal_likelihood(chains, None, args.log_density, **options)
    elif args.summary:
        columns = {name: value for name in ("probs", "ci_prob", "ci_kind") if (value := getattr(args, name))}
        result = zerovar.summary(chains, **options, **columns)
    elif args.statistic == "mean":
        result = estimator_of(args.method)(chains, **options)
    else:
        result = getattr(zerovar, args.statistic)(chains, method=args.method, **options)

    contents = {}
    if args.output:
        text = render(result, args.format)
        # Without the mark, Excel reads UTF-8 in a legacy code page.
        contents[args.output] = text.encode("utf-8-sig" if args.format == "csv" and not text.isascii() else "utf-8")
    if args.plot:
        contents[args.plot] = _plot(args, result, chains, {"method": args.method, **options})
    write_all(contents)
    style = "table" if args.output else args.format or "table"
    # A table ends with its warnings, but whoever redirects it must still see them.
    if style != "table" or not sys.stdout.isatty():
        for message in result.diagnostics["warnings"]:
            _say(f"warning: {message}")
    encoding = sys.stdout.encoding or "utf-8"
    print(render(result, style).encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _read(args: argparse.Namespace) -> Chains:
    files = expand(args.files, "FILE")
    kinds = [_kind(path, expect_stan=bool(args.diagnostic)) for path in files]
    for path, kind in zip(files, kinds, strict=True):
        if kind != kinds[0]:
            raise fault(path, f"this is a {kind} file, but {files[0]} is a {kinds[0]} file. Pass one kind.")
    for option, kind in _KIND_OF.items():
        if getattr(args, option) and kind != kinds[0]:
            raise fault(files[0], f"this is a {kinds[0]} file, and --{option} is for {kind} files. Leave it out.")
    targets = [path for path in (args.output, args.plot) if path]
    reader = RowReader(args.memory, args.threads)
    if kinds[0] == "Stan":
        pairs = find_pairs(files, args.diagnostic)
        check_targets(
            targets,
            files
            + [diagnostic.path for _, diagnostic in pairs if diagnostic]
            + ([args.data] if args.data and args.data.exists() else []),
        )
        variables = args.variables and [name.partition("[")[0] for name in args.variables]
        return read_pairs(pairs, variables, reader, args.model, args.data)
    score_files = args.scores and expand(args.scores, "--scores")
    check_targets(targets, files + (score_files or []))
    if kinds[0] == "plain CSV":
        return read_plain(files, score_files, reader, args.decimal)
    chains, unused = read_npz(files, Budget(args.memory))
    if unused:
        _say(f"note: not used, since they have no row for each draw: {listing(unused)}")
    return chains


def _kind(path: Path, expect_stan: bool) -> str:
    with path.open("rb") as file:
        if path.suffix.lower() == ".npz" or file.read(4) == b"PK\x03\x04":
            return ".npz"
    return "Stan" if expect_stan or is_stan_file(path) else "plain CSV"


def _plot(args: argparse.Namespace, result: Estimate | Summary, chains: Chains, options: dict[str, Any]) -> bytes:
    if isinstance(result, Summary):
        ax = zerovar.plot_forest(result)
    elif args.plot_kind == "running":
        ax = zerovar.plot_running(chains, **options)
    else:
        ax = zerovar.plot_reduction(result) if args.plot_kind == "reduction" else zerovar.plot_intervals(result)
    figure: Any = ax.figure
    image = io.BytesIO()
    figure.savefig(image, format=args.plot.suffix[1:].lower(), dpi=150)
    require("matplotlib.pyplot", "--plot").close(figure)
    return image.getvalue()


def _say(message: str) -> None:
    print(f"zerovar: {printable(message)}", file=sys.stderr)
