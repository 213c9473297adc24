"""Keep each vector of a file or a folder in a few bits a coordinate, for `gpujl search`.

Codes are rows of bytes. The output keeps the input's format, ids and row order, unless its name
ends in .npy, .u8bin or .parquet. Where it has no room for ids, they go to OUT.gpujl.ids. It appears
whole or not at all. The quantizer is saved beside it, as OUT.gpujl.json.
"""

import argparse
from functools import partial
from pathlib import Path

import gpujl
from gpujl.cli import common, convert
from gpujl.formats.base import Format
from gpujl.jobs import inputs, sample, shards
from gpujl.maps.codes import STEPS
from gpujl.quantizer import Quantizer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    convert.add_paths(parser)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--bits", type=int, choices=list(STEPS), help="for each coordinate")
    which.add_argument(
        "--quantizer", type=Path, metavar="FILE.json", help="a saved one, to add to earlier codes"
    )
    add = parser.add_argument
    add("--dim", type=common.positive, metavar="K", help="coordinates to keep (default: all)")
    common.add_method_argument(parser, "rotation")
    convert.add_matrix_arguments(parser)
    add(
        "--center",
        choices=["mean", "none"],
        help="what to subtract first (default: the mean, from a pass of its own; none if sparse)",
    )
    common.add_id_argument(parser)
    convert.add_run_arguments(parser)
    parser.set_defaults(encodes=True, dtype=None)


def _new(args: argparse.Namespace, source: Format) -> Quantizer:
    if source.sparse and (not args.dim or args.center == "mean"):
        raise ValueError(f"{args.input} is sparse, so it needs --dim, and takes no centre")
    p = convert.new_projection(args, source, common.choose_method(args, source, "rotation"))
    if source.sparse or args.center == "none":
        return Quantizer(p, args.bits)
    if (record := args.output / shards.RECORD).is_file():  # More shards must not move the centre.
        earlier = gpujl.load(record)
        if (center := getattr(earlier, "center", None)) is not None and len(center) == p.in_dim:
            return Quantizer(p, args.bits, center=center)
    with common.progress(source) as advance:
        return Quantizer(p, args.bits, center=sample.mean(source, advance))


def run(args: argparse.Namespace) -> None:
    if args.quantizer and args.center:
        raise ValueError(f"{args.quantizer} has its own centre: leave --center out")
    if args.output == inputs.PIPE and not args.quantizer:
        raise ValueError("codes are of no use without their quantizer: name an output file")
    convert.run(args, convert.load_saved(args, args.quantizer, Quantizer), partial(_new, args))
