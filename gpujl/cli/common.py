"""Arguments and phrases that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import gpujl
from gpujl import backends, formats
from gpujl.formats.base import Format, Options
from gpujl.projections.base import METHODS


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--format", choices=formats.FORMATS, metavar="NAME",
        help=f"one of {', '.join(formats.FORMATS)} (default: by the name, else by the content)",
    )  # fmt: skip
    group.add_argument(
        "--key", action="append", default=[], metavar="NAME",
        help="the column or tensor to take, if there are several; "
        "FIRST:LAST for a run of CSV columns; may repeat",
    )  # fmt: skip
    group.add_argument(
        "--in-dim", type=positive, metavar="D",
        help="the width of the vectors, for svmlight, which does not store it",
    )  # fmt: skip
    group.add_argument(
        "--index-base", type=int, choices=[0, 1],
        help="of svmlight's indices (default: 0 if an index is 0, else 1)",
    )  # fmt: skip
    group.add_argument(
        "--encoding", metavar="NAME", help="of a text file that is not UTF-8 or UTF-16, as cp1252"
    )


def input_options(args: argparse.Namespace, dtype: str | None = None) -> Options:
    text_dtype = "float64" if dtype == "float64" else "float32"
    return Options(
        args.format, tuple(args.key), args.in_dim, args.encoding, text_dtype, args.index_base
    )


def add_method_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", choices=sorted(METHODS), help="default: fjlt, or sparse for sparse input"
    )


def choose_method(args: argparse.Namespace, source: Format) -> str:
    return args.method or ("sparse" if source.sparse else "fjlt")


def add_measuring_arguments(parser: argparse.ArgumentParser, rows: int) -> None:
    add = parser.add_argument
    add(
        "--rows",
        type=positive,
        default=rows,
        metavar="N",
        help=f"sampled at most (default: {rows})",
    )
    add("--neighbors", type=positive, default=10, metavar="N", help="for the recall (default: 10)")
    add("--seed", type=int, default=0, help="of everything that is drawn (default: 0)")
    add("--plot", type=Path, metavar="FILE.png", help="also draw the result")


def add_threads_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads", type=positive, metavar="N", help="on the CPU (default: all cores)"
    )


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", choices=["auto", *backends.EXTRAS], default="auto",
        help="where to compute (default: auto, a GPU if one is usable)",
    )  # fmt: skip
    add_threads_argument(parser)


def choose_backend(args: argparse.Namespace) -> str:
    name = backends.best() if args.backend == "auto" else args.backend
    backends.get(name)
    return name


def describe_backend(name: str) -> str:
    if name == "cpu":
        return f"cpu, {count(gpujl.get_num_threads(), 'thread')}"
    return f"{name}, {backends.get(name).device_name()}" if backends.on_gpu(name) else name


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def describe_errors(errors: Sequence[float] | np.ndarray) -> str:
    if len(errors) == 0:
        return "not measured: no two finite rows differ"
    median, high, worst = np.quantile(np.abs(errors), [0.5, 0.99, 1])
    return (
        f"median {median:.1%}, 99th percentile {high:.1%}, worst {worst:.1%} "
        f"(squared distances, {count(len(errors), 'sampled pair')})"
    )


def print_fields(fields: dict[str, str]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name:<{width}}  {value}")
