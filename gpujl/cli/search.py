"""Find the best matches for each vector of a file, among the codes of `gpujl quantize`.

It prints a table with tabs: the query's id, the rank, the match's id, its row and its score.
Rows count from 0, and stand in for ids that a file lacks.
"""

import argparse
import csv
import io
import json
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from gpujl import _storage
from gpujl.cli import common, convert
from gpujl.formats.base import Options
from gpujl.jobs import inputs, search, shards
from gpujl.jobs.project import check_target, sidecar
from gpujl.maps.codes import METRICS
from gpujl.quantizer import Quantizer

_DELIMITERS = {".tsv": "\t", ".txt": "\t", ".csv": ",", ".jsonl": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("codes", type=Path, metavar="CODES", help="the file or folder that `quantize` wrote")
    add("queries", type=Path, metavar="QUERIES", help="a file of vectors, or - for a pipe")
    add(
        "-k",
        "--k",
        type=common.positive,
        default=10,
        metavar="N",
        help="matches a query (default: 10)",
    )
    add("--metric", choices=METRICS, default="l2", help="default: l2, the squared distance")
    add("--quantizer", type=Path, metavar="FILE.json", help="default: the one beside the codes")
    add("--codes-key", metavar="NAME", help="the column that holds the codes, if there are several")
    common.add_id_argument(parser)
    add("--query-id", metavar="NAME", help="the same for the queries")
    add("-o", "--output", type=Path, metavar="FILE", help="write a .tsv, .csv or .jsonl file")
    add("--force", action="store_true", help="replace an existing output")
    common.add_compute_arguments(parser)
    common.add_input_arguments(parser)


def _write(file: BinaryIO, delimiter: str | None, answers: Iterator[search.Answer]) -> None:
    """The header waits for the first answer, so that bad input prints nothing."""
    lines = io.StringIO()
    table = csv.writer(lines, delimiter=delimiter or ",", lineterminator="\n")

    def flush() -> None:
        file.write(lines.getvalue().encode("utf-8", "surrogateescape"))
        lines.seek(0)
        lines.truncate()

    if delimiter:
        table.writerow(search.Answer._fields)
    for answer in answers:
        if delimiter:
            table.writerow(answer)
        else:
            lines.write(json.dumps(answer._asdict(), default=str) + "\n")
        flush()
    flush()
    file.flush()


def run(args: argparse.Namespace) -> None:
    args.codes.stat()
    record = args.quantizer or (
        args.codes / shards.RECORD if args.codes.is_dir() else sidecar(args.codes)
    )
    if not args.quantizer and not record.is_file():
        raise ValueError(f"there is no {record}: name the codes' quantizer with --quantizer")
    q = convert.load_saved(argparse.Namespace(), record, Quantizer)
    target = None if args.output == inputs.PIPE else args.output
    if (suffix := target.suffix.lower() if target else ".tsv") not in _DELIMITERS:
        raise ValueError(f"cannot write {target}: end its name in .tsv, .csv or .jsonl")
    for path in args.codes, args.queries, record:
        if target and path.exists():
            check_target(path, target, args.force)
    backend = "cpu" if args.backend == "auto" else common.choose_backend(args, q.projection)
    options = Options(keys=(args.codes_key,) * bool(args.codes_key), in_dim=q.code_size)
    job = search.Search(q, args.codes, options, args.id, args.k, args.metric, backend)
    with (
        inputs.opened(
            args.queries, replace(common.input_options(args), in_dim=q.projection.in_dim)
        ) as source,
        _storage.whole_file(target) if target else nullcontext(sys.stdout.buffer) as file,
    ):
        _write(file, _DELIMITERS[suffix], search.answers(job, source, args.query_id))
