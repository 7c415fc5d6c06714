"""The command's options."""

import argparse
import importlib.metadata
import re
from pathlib import Path

from zerovar._derived.intervals import USUAL_PROB
from zerovar._runtime.errors import InputError
from zerovar._runtime.memory import budget_in_bytes
from zerovar._runtime.options import share
from zerovar._stein.methods import ESTIMATORS

_EPILOGUE = """\
files:
  Stan   CmdStan output, with the diagnostic files beside it or with --model; may be gzipped
  .npz   arrays named draws and scores, and any further integrands
  CSV    a column score_x for each parameter x, or a second file with --scores

examples:
  zerovar output_*.csv --summary
  zerovar output_*.csv -v beta,sigma -o means.csv --plot means.png
  zerovar draws.csv --scores scores.csv --method zvcv --order 3

exit status: 0 done, 1 bad input or failed output, 2 wrong usage, 130 interrupted"""

#: Options that only some methods take.
_METHODS_OF = {"effort": ("auto",), "order": ("zvcv", "secf")}
_FORMAT_OF = {".txt": "table", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    """The options, or an exit with status 2."""
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    for option, methods in _METHODS_OF.items():
        if getattr(args, option) is not None and args.method not in methods:
            parser.error(f"--{option} needs --method {' or '.join(methods)}")
    if args.output and not args.format:
        args.format = _FORMAT_OF.get(args.output.suffix.lower())
        if not args.format:
            parser.error(f"--output must end in {', '.join(_FORMAT_OF)}, or come with --format")
    if args.plot and args.plot.suffix.lower() not in _PLOT_FORMATS:
        parser.error(f"--plot must end in {', '.join(_PLOT_FORMATS)}")
    if args.plot_kind and not args.plot:
        parser.error("--plot-kind needs --plot")
    if args.plot_kind == "running" and args.statistic != "mean":
        parser.error("--plot-kind running needs --statistic mean")
    for option in "probs", "ci_prob", "ci_kind":
        if getattr(args, option) and not args.summary:
            parser.error(f"--{option.replace('_', '-')} needs --summary")
    if args.format in ("markdown", "latex") and not args.summary:
        parser.error(f"the format {args.format} needs --summary")
    if args.ci_kind and not args.ci_prob:
        args.ci_prob = USUAL_PROB
    if args.summary and (args.method != "auto" or args.statistic != "mean" or args.plot_kind):
        parser.error("--summary takes no --method, --statistic or --plot-kind")
    _check_uses_of_the_model(parser, args)
    return args


def _check_uses_of_the_model(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if args.refine and not args.model:
        parser.error("--refine needs --model")
    if not args.marginal_likelihood:
        if args.log_density:
            parser.error("--log-density needs --marginal-likelihood")
        return
    if args.summary or args.refine or args.plot or args.variables or args.method != "auto" or args.statistic != "mean":
        parser.error("--marginal-likelihood takes no --summary, --refine, --plot, --variables, --method or --statistic")
    if not args.model and not args.log_density:
        parser.error(
            "--marginal-likelihood needs --model, or --log-density to name a column that holds every constant. Stan's "
            "lp__ omits those of ~ statements"
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zerovar",
        usage="%(prog)s [options] FILE [FILE ...]",
        description="Posterior summaries from MCMC output, with less Monte Carlo error than the plain average.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="the chains: paths or patterns")
    parser.add_argument("--version", action="version", version=f"zerovar {_version()}")

    add = parser.add_argument_group("input").add_argument
    add("--diagnostic", nargs="+", action="extend", metavar="FILE", help="Stan's diagnostic files, in the same order")
    add("--model", type=Path, metavar="FILE", help="the .stan file, for a run without diagnostic files (needs CmdStan)")
    add("--data", type=Path, metavar="FILE", help="that model's data, as JSON")
    add("--scores", nargs="+", action="extend", metavar="FILE", help="CSV files of scores, in the same order")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a CSV file's decimal mark, where it is ambiguous")
    add("-v", "--variables", action="extend", type=_names, metavar="NAMES", help="only these, as in beta,theta[2]")

    add = parser.add_argument_group("estimate").add_argument
    add("--summary", action="store_true", help="means, sds and quantiles in one table; --plot is a forest plot")
    add("--probs", type=_probs, metavar="P,P", help="the summary's quantiles; default: 0.05,0.5,0.95")
    add("--ci-prob", type=_prob, metavar="P", help="add a credible interval to the summary, as in 0.89")
    add("--ci-kind", choices=["eti", "hdi"], help="equal-tailed (the default) or highest-density; alone, 0.89")
    add("--refine", action="store_true", help="use fresh draws, which reach a funnel's neck; with --model only")
    add("--marginal-likelihood", action="store_true", help="estimate its logarithm, from --model or a column")
    add("--log-density", metavar="NAME", help="the column that holds the log density with every constant, as lp__ may")
    add("-m", "--method", choices=list(ESTIMATORS), default="auto", help="default: auto")
    add("--effort", choices=["low", "medium", "high"], help="how hard auto searches")
    add("--order", type=_positive, metavar="N", help="the polynomial's order, for zvcv and secf")
    add("--statistic", choices=["mean", "variance", "sd"], default="mean", help="default: mean")
    add("--threads", type=_positive, metavar="N", help="default: all cores")
    add("--memory", type=_bytes, metavar="SIZE", help="a budget such as 8GB; default: half of what is free")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="also write a .csv, .json, .txt, .md or .tex file")
    add("-f", "--format", choices=list(_FORMAT_OF.values()), help="of --output, or else of standard output")
    add("--plot", type=Path, metavar="FILE", help="write a .png, .svg or .pdf plot (needs matplotlib)")
    add("--plot-kind", choices=["intervals", "reduction", "running"], help="default: intervals")
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("zerovar")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _names(text: str) -> list[str]:
    """Split at the commas that are not inside brackets."""
    names = [name.strip() for name in re.split(r",(?![^\[]*\])", text)]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def _probs(text: str) -> list[float]:
    try:
        probs = [float(part) for part in text.split(",")]
    except ValueError:
        probs = []
    if not probs or not all(0 < prob < 1 for prob in probs):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of probabilities such as 0.025,0.975")
    return probs


def _prob(text: str) -> float:
    try:
        return share(float(text), "--ci-prob")
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.89") from None


def _positive(text: str) -> int:
    if not re.fullmatch("[1-9][0-9]{0,8}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _bytes(text: str) -> float:
    try:
        return budget_in_bytes(text.upper().removesuffix("B") + "B")
    except InputError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 8GB") from None
