"""Arguments and phrases that several commands share."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

import gpujl
from gpujl import _storage, backends, formats
from gpujl.formats.base import Format, Options
from gpujl.projections.base import METHODS, Projection


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _character(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text.isalnum() or text in '"\r\n.-+':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character that can part numbers")
    return text


def add_id_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--id", metavar="NAME", help="the field with the ids (default: one so named, or the first)"
    )


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--format",
        choices=formats.FORMATS,
        metavar="NAME",
        help=f"one of {', '.join(formats.FORMATS)} (default: by the name, else by the content)",
    )
    group.add_argument(
        "--key",
        action="append",
        default=[],
        metavar="NAME",
        help="the column or tensor to take, if there are several; "
        "a.b for a nested one; FIRST:LAST for a run of columns; may repeat",
    )
    group.add_argument(
        "--in-dim",
        type=positive,
        metavar="D",
        help="the width of the vectors, for svmlight, which does not store it",
    )
    group.add_argument(
        "--index-base",
        type=int,
        choices=[0, 1],
        help="of svmlight's indices (default: 0 if an index is 0, else 1)",
    )
    group.add_argument(
        "--encoding", metavar="NAME", help="of a text file that is not UTF-8 or UTF-16, as cp1252"
    )
    group.add_argument(
        "--delimiter",
        type=_character,
        metavar="C",
        help="between the cells of a text table, as , or tab (default: by the content)",
    )
    group.add_argument(
        "--orient",
        choices=["columns", "index"],
        help="whether the keys of a JSON document are its dimensions or its ids",
    )


def input_options(args: argparse.Namespace, dtype: str | None = None) -> Options:
    text_dtype = "float64" if dtype == "float64" else "float32"
    return Options(
        format=args.format,
        keys=tuple(args.key),
        in_dim=args.in_dim,
        encoding=args.encoding,
        text_dtype=text_dtype,
        index_base=args.index_base,
        delimiter=args.delimiter,
        orient=args.orient,
    )


def add_method_argument(parser: argparse.ArgumentParser, usual: str = "fjlt") -> None:
    parser.add_argument(
        "--method", choices=sorted(METHODS), help=f"default: {usual}, or sparse for sparse input"
    )


def choose_method(args: argparse.Namespace, source: Format, usual: str = "fjlt") -> str:
    return args.method or ("sparse" if source.sparse else usual)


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


def add_json_argument(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--json", type=Path, metavar="FILE", help=f"also write {what} to this file")


@contextmanager
def json_report(path: Path | None) -> Iterator[dict[str, Any]]:
    """A dict to fill, which is then saved. A path that cannot be written fails before the work."""
    report: dict[str, Any] = {}
    with _storage.whole_file(path) if path else nullcontext() as file:
        yield report
        if file:
            file.write(json.dumps(report, indent=2).encode() + b"\n")


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=["auto", *backends.NAMES],
        default="auto",
        help="where to compute (default: auto, a GPU only for large dense methods)",
    )
    add_threads_argument(parser)


def choose_backend(args: argparse.Namespace, projection: Projection, sparse: bool = False) -> str:
    if args.backend == "auto":
        return backends.for_host_data(projection._map, sparse, gpujl.get_num_threads())
    if problem := backends.problem(args.backend):
        raise RuntimeError(problem)
    return args.backend


def describe_backend(name: str) -> str:
    if name == "cpu":
        return f"cpu, {count(gpujl.get_num_threads(), 'thread')}"
    return f"{name}, {backends.gpu(name).device_name()}" if backends.on_gpu(name) else name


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


def bar(total: int, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, unit=f" {unit}", unit_scale=unit != "shards", disable=None, leave=False
    )


@contextmanager
def progress(source: Format) -> Iterator[Callable[[int], object]]:
    """What to call with each count of rows. It shows bytes where the rows are not known."""
    with bar(source.rows or source.size(), "rows" if source.rows else "bytes") as shown:
        yield shown.update if source.rows else lambda rows: shown.update(source.position - shown.n)


def print_fields(fields: dict[str, str]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name:<{width}}  {value}")
