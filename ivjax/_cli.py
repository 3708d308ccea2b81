"""The `ivjax` command."""

import argparse
import contextlib
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from . import __version__
from ._check import command as check_command
from ._check.api import request
from ._data.forms.covariance import KINDS
from ._engines.options import checked
from ._inference.fitting import fit
from ._inference.presentation.table import table
from ._inference.simulated.sample import Sample
from ._model.cells import MAX_K
from ._model.design import Design
from ._numerics import checks
from ._numerics.errors import ConvergenceError
from ._power import envelopes
from ._power.plan import Plan
from ._procedures.families import har
from ._procedures.registry import NAMED, listed
from ._report import files
from ._report.curves import Curves
from ._runtime import devices, program_cache
from ._runtime.warning import warn

_TABLE_FORMATS = {".tex": "latex", ".md": "markdown"}
_TABLE_FLAGS = "estimator digits label first_stage reduced_form outcome_mean stars row hide_controls"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # By default, -1e-3 is taken for a flag.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'")


def _cluster_sizes(word: str) -> list[int]:
    if not (match := re.fullmatch(r"(?:(\d{1,7})x)?(\d+)", word)):
        raise argparse.ArgumentTypeError(
            f"{word!r} is no cluster's size; write 20, or 50x20 for 50 clusters of 20 rows"
        )
    return [int(match[2])] * int(match[1] or 1)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ivjax", description="Power envelopes and optimal tests for weak instruments.")
    parser.add_argument("--version", action="version", version=f"ivjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Compute an envelope and power curves. The defaults give Figure 4 of Andrews, Moreira and Stock (2008)."
    envelope = commands.add_parser("envelope", help="an envelope and power curves: table, CSV, plot", description=about)
    envelope.set_defaults(run=_envelope)
    add = envelope.add_argument
    add("--k", type=float, default=5, help="number of instruments (default 5)")
    kinds = [kind for kind in envelopes.KINDS if kind != "subvector"]  # The command's designs have one regressor.
    add("--kind", default="similar", help=f"one of {', '.join(kinds)} (default similar)")
    add("--tests", nargs="*", default=["CLR", "LM", "AR"], metavar="TEST", help="to draw beside it (default CLR LM AR)")
    add("--r2", type=float, nargs="+", help="strengths (default sqrt(k) times 1, 4, 8 and 32)")
    add("--theta", type=float, nargs="+", help="angles in radians (default 34 from 0 to pi/2)")
    add("--alpha", type=float, default=0.05, help="level (default 0.05)")
    add("--method", default="auto", help="auto, quadrature, qmc or simulation (default auto)")
    add("--draws", type=float, metavar="N", help="draws per cell when simulating, such as 1e6 (default 1e5)")
    add("--tolerance", type=float, help="draw until every error is below this; --draws is then the limit")
    add("--seed", type=int, default=0, help="seed of the draws (default 0)")
    add("--dtype", help="float32 or float64, for the draws")
    add("--devices", type=int, metavar="N", help="how many devices to use (default all)")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    add = envelope.add_argument_group(
        "whole data sets", "also run the tests with the covariance estimated"
    ).add_argument
    add("--n", type=float, help="rows in a data set; --draws then counts data sets (default 5000)")
    add("--clusters", type=_cluster_sizes, nargs="+", metavar="SIZE", help="each cluster's rows; 50x20 is 50 of 20")
    add("--shared", type=float, help="share of each variance that is common to a cluster (default 0.5)")
    add("--persistence", type=float, help="AR(1) coefficient of every column")
    add("--controls", type=float, help="how many controls to fit (default 0)")
    add("--tails", type=float, help="degrees of freedom of Student's t errors (default normal)")
    add("--cov", help="the covariance to estimate (default cluster, HAC or homoskedastic, to suit the data)")
    add("--lags", type=int, help="for HAC")
    add = envelope.add_argument
    add("--out", default="results", metavar="DIR", help="folder for envelope.csv, .png and .json (default results)")

    data = commands.add_parser("fit", help="p-values and confidence sets from a data file")
    data.set_defaults(run=_fit)
    add = data.add_argument
    add("file", metavar="FILE", help="CSV, TSV, Stata, Excel or Parquet, compressed or not; or a Parquet folder")
    add("formula", metavar="FORMULA", help='such as "lwage ~ exper + [educ ~ nearc4]"; it is evaluated as code')
    add("--cov", default="homoskedastic", help=f"one of {', '.join(KINDS)}; the first is the default, robust is HC1")
    add("--clusters", nargs="+", metavar="COLUMN", help="for --cov cluster: one column, or two")
    add("--time", metavar="COLUMN", help='the period, such as date or "year + month", for lag(), driscoll-kraay or HAC')
    add("--unit", metavar="COLUMN", help='for lag(), lead() and diff() in a panel, such as firm or "state + sector"')
    add("--lags", type=int, help="for --cov HAC or driscoll-kraay")
    add("--weights", metavar="COLUMN", help="weights of the rows")
    add("--weight-type", default="analytic", help="analytic (default) or frequency")
    add("--absorb", nargs="+", metavar="COLUMN", help='fixed effects, such as firm, "state^year" or "firm[year]"')
    add("--singletons", default="drop", help="drop (default) or keep the rows that are alone in a fixed effect's group")
    add("--beta0", type=float, nargs="+", default=0.0, help="null value, one for each regressor (default 0)")
    about = "default AR LM CLR; a robust fit adds CQLR and, if needed, AR-wild; many instruments add AR-jackknife"
    add("--tests", nargs="+", metavar="TEST", help=about)
    add("--level", type=float, default=0.95, help="confidence level (default 0.95)")
    add("--small-sample", action="store_true", help="refer AR to the F distribution")
    add("--seed", type=int, default=0, help="seed of simulated p-values (default 0)")
    add("--draws", type=float, metavar="N", help="for simulated p-values (default 16384, or 1024 for the wild tests)")
    add("--plot", metavar="FILE", help="also draw p-values against beta0")
    add("--power", metavar="FILE", help="also write power in this design: a figure, a .csv table or .json curves")
    about = "for --power: beta0 moves the null about the estimate, as a confidence set does; beta (default) the truth"
    add("--vary", choices=("beta", "beta0"), help=about)
    add("--scale", type=float, nargs="+", help="for --power: multiples of the sample size (default 1)")
    add("--sample", action="store_true", help="for --power: simulate whole data sets from the file's own rows")
    add("--table", metavar="FILE", help="also write a table for a paper: .tex or .md")
    add("--estimator", nargs="+", metavar="NAME", help="that table's columns: 2SLS, LIML, Fuller, UJIVE or OLS")
    add("--digits", type=int, metavar="N", help="that table's decimals (default four significant digits)")
    add("--label", nargs=2, action="append", metavar=("NAME", "LABEL"), help="what that table calls a variable; repeat")
    add("--first-stage", action="store_true", help="add the instruments' coefficients to that table")
    add("--reduced-form", action="store_true", help="add the instruments' coefficients for the outcome to that table")
    add("--outcome-mean", action="store_true", help="add the outcome's mean to that table")
    add("--stars", action="store_true", help="mark that table's endogenous regressors by a robust test of zero")
    about = "add a row of your own to that table, with a value for each column; repeat"
    add("--row", nargs="+", action="append", metavar=("LABEL VALUE", "VALUE"), help=about)
    add("--hide-controls", action="store_true", help="leave the controls' coefficients out of that table")
    add("--json", action="store_true", help="print JSON instead of text")

    about = "Run every engine on this machine's devices, check the answers, and time them. A wrong one exits with 1."
    check = commands.add_parser("check", help="whether a device gives right answers, and how fast", description=about)
    check.set_defaults(run=_check)
    add = check.add_argument
    add("--full", action="store_true", help="sizes for a large GPU, and then workloads that reach every program")
    add("--minutes", type=float, default=9, help="stop after this long, and name what is left (default 9)")
    add("--only", nargs="+", metavar="NAME", help="only the workloads with these names, or parts of names")
    add("--out", metavar="FILE", help="also write the rows as CSV, each as it arrives")
    add("--dtype", help="float32 or float64, for the draws")
    add("--devices", type=int, metavar="N", help="how many devices to use (default all)")
    return parser


def _clusters_last(argv: Sequence[str]) -> list[str]:
    """Move --clusters and its columns to the end, so that it never takes a FILE or FORMULA that follows it."""
    words = list(argv)
    if "--clusters" not in words or "--" in words or words[0] != "fit":
        return words
    start = words.index("--clusters")
    end = next((place for place in range(start + 1, len(words)) if words[place].startswith("-")), len(words))
    for count in range(end - start - 1, 0, -1):
        rest = words[:start] + words[start + 1 + count :]
        with contextlib.suppress(ValueError):
            _parser().parse_args(rest)
            return rest + words[start : start + 1 + count]
    return words


def _write(curves: Curves, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        files.write_atomically(path, curves.to_frame().to_csv(index=False).encode())
    elif path.suffix.lower() == ".json":
        curves.save(path)
    else:
        curves.plot(path)


def _sample(args: argparse.Namespace) -> Sample | None:
    options = _options(args, "n clusters shared persistence controls tails cov lags")
    if args.clusters:
        options["clusters"] = [size for sizes in args.clusters for size in sizes]
    given = {name: value for name, value in options.items() if value is not None}
    return Sample(**given) if given else None


def _has_rule(name: str) -> bool:
    """Tests that exist only on data, such as the bootstrap, have no curve under a known covariance."""
    prefixed = har.PREFIXED.fullmatch(name)
    return (prefixed[1] if prefixed else name).lower() in map(str.lower, NAMED)


def _envelope(args: argparse.Namespace) -> None:
    from ._report.figures import MAX_PANELS

    k = checks.whole_number("k", args.k, 1, MAX_K)
    theta = np.linspace(0, np.pi / 2, 34) if args.theta is None else args.theta
    design = Design.polar(k, np.sqrt(k) * np.array([1, 4, 8, 32]) if args.r2 is None else args.r2, theta)
    options = checked(
        args.alpha, args.method, args.draws, args.seed, args.dtype, args.devices, args.tolerance, args.checkpoint
    )
    sample = _sample(args)
    if sample is None:
        plan = Plan(design, options, [args.kind], args.tests)
    else:  # The draws, the tolerance and the checkpoint are the data sets'.
        plan = sample._plan(design, options, listed(args.tests))
        in_the_limit = Plan(
            sample.limit(design),
            checked(args.alpha, chosen=args.devices),
            [args.kind],
            list(filter(_has_rule, args.tests)),
        )
    if len(args.r2 or ()) > MAX_PANELS and len(theta) > 1:
        raise ValueError(f"--r2 has {len(args.r2)} values; the figure holds at most {MAX_PANELS}")
    out = files.as_path("--out", args.out)
    csv, figure, saved = (out / f"envelope.{suffix}" for suffix in ("csv", "png", "json"))
    for path in (csv, figure, saved):
        files.require_writable_file("--out", path)
    curves = plan.run(True, args.checkpoint)
    if sample is not None:
        curves = in_the_limit.run(True, None) + curves
    for path in (csv, saved, figure):
        _write(curves, path)
    if devices.is_first_process():
        print(f"{curves}\nWrote {csv}, {figure} and {saved}")
        if args.tests:
            print(_worst_shortfalls(curves))


def _worst_shortfalls(curves: Curves) -> str:
    tests = curves.shortfall()
    tests = tests.drop([each["curve"] for each in curves.settings if each["envelope"]], errors="ignore")
    width = max(map(len, tests.index))
    lines = (
        f"  {name:<{width}}  {row['worst']:9.6f} at {row['where']} (error {row['error']:.1e})"
        for name, row in tests.iterrows()
    )
    return "\n".join(["Worst shortfall from the envelope:", *lines])


def _output(flag: str, value: str | None, other_suffixes: tuple[str, ...] = ()) -> Path | None:
    """A figure's path, checked before the work starts."""
    if not value:
        return None
    if (path := files.as_path(flag, value)).suffix.lower() not in other_suffixes:
        from ._report.figures import image_format

        image_format(path)
    files.require_writable_file(flag, path)
    return path


def _table_file(args: argparse.Namespace) -> Path | None:
    if not args.table:
        for name, value in _options(args, _TABLE_FLAGS).items():
            if value is not None and value is not False:  # --digits may be 0.
                raise ValueError(f"--{name.replace('_', '-')} would be ignored without --table; pass --table FILE too")
        return None
    if (path := files.as_path("--table", args.table)).suffix.lower() not in _TABLE_FORMATS:
        raise ValueError(f"--table {args.table!r} has no known format; end its name in .tex or .md")
    files.require_writable_file("--table", path)
    return path


def _table_layout(args: argparse.Namespace) -> dict[str, Any]:
    """The user's rows are checked before the work starts. Their values stay text, so 0.50 is shown as typed."""
    rows: dict[str, list[str]] = {}
    columns = len(args.estimator) if args.estimator else 1
    for label, *values in args.row or ():
        if label in rows:
            raise ValueError(f"--row {label!r} is given twice; give each row a label of its own")
        if len(values) != columns:
            raise ValueError(
                f"--row {label!r} needs one value for each of the table's columns, which is {columns}, and has "
                f'{len(values)}; quote text that holds spaces, and write "" for an empty cell'
            )
        rows[label] = values
    layout = _options(args, "estimator digits first_stage reduced_form outcome_mean stars")
    return layout | {"labels": dict(args.label or ()), "rows": rows, "controls": not args.hide_controls}


def _options(args: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}


def _fit(args: argparse.Namespace) -> None:
    plot_file = _output("--plot", args.plot)
    power_file = _output("--power", args.power, (".csv", ".json"))
    if power_file and power_file.resolve() == Path(args.file).resolve():
        raise ValueError(f"--power {args.power!r} is the data file; name another")
    if not power_file and (args.vary or args.scale):
        raise ValueError("--vary and --scale apply only to --power; add --power FILE")
    if not power_file and args.sample:
        raise ValueError("--sample applies only to --power; add --power FILE")
    table_file = _table_file(args)
    layout = _table_layout(args)
    model = _options(args, "cov clusters lags weights absorb time unit weight_type singletons")
    result = fit(args.formula, args.file, **model)
    request = _options(args, "tests level small_sample seed draws")
    report = (result.to_dict if args.json else result.summary)(beta0=args.beta0, **request)
    if power_file:
        tests = [name for name in args.tests or () if args.sample or _has_rule(name)]
        unheeded = [f"the test {name}" for name in args.tests or () if name not in tests]
        if unheeded := unheeded + ["--small-sample"] * args.small_sample + ["--draws"] * (args.draws is not None):
            warn(f"--power does not take {' or '.join(unheeded)}; the rest does")
        vary = args.vary or "beta"
        scale = args.scale or 1.0
        null = args.beta0 if vary == "beta" else None
        curves = result.power(tests or None, null, vary=vary, scale=scale, **_options(args, "level seed sample"))
        _write(curves, power_file)
    if table_file:
        text = table(result, _TABLE_FORMATS[table_file.suffix.lower()], **request, **layout)
        files.write_atomically(table_file, f"{text}\n".encode())
    print(json.dumps(report, indent=2) if args.json else report)
    if plot_file:
        result.plot(plot_file, **request)


def _check(args: argparse.Namespace) -> int:
    minutes = checks.between("--minutes", args.minutes, 1e-3, 1e5)
    out = None if args.out is None else files.as_path("--out", args.out)
    if out:
        files.require_writable_file("--out", out)
    return check_command.run(*request(args.devices, args.full, args.dtype, args.only), minutes, out)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not program_cache.heal(str(message)):
        print(f"ivjax: warning: {message}", file=sys.stderr)


def _escape_what_cannot_be_shown() -> None:
    """A character that the console's code page lacks is printed as an escape, such as \\u03b2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    _escape_what_cannot_be_shown()
    try:
        args = _parser().parse_args(_clusters_last(sys.argv[1:] if argv is None else argv))
        os.environ.setdefault("MPLBACKEND", "agg")
        if args.command != "check":  # It times the compiler.
            program_cache.enable()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", program_cache.UNREADABLE)
            return args.run(args) or 0
    except (ValueError, TypeError, ConvergenceError) as error:
        print(f"ivjax: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1 if isinstance(error, ConvergenceError) else 2
    except KeyboardInterrupt:
        print("ivjax: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has what it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"ivjax: error: {error}", file=sys.stderr)
        return 1
    return 0
