"""Converting a folder of shards with one transform, resumably, here or on a Dask cluster."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gpujl import _checks, _storage, backends, formats
from gpujl._threads import get_num_threads, limit_threads
from gpujl.formats import columnar, compression
from gpujl.jobs import inputs
from gpujl.jobs.project import Job, Summary, check_target, project_file
from gpujl.quantizer import load

# Readers of Parquet folders pass over names that start with an underscore.
RECORD = "_projection.gpujl.json"
_SETTINGS = "_settings.gpujl.json"


def targets(shards: list[Path], folder: Path, out: Path, suffix: str | None) -> dict[Path, Path]:
    if out.resolve().is_relative_to(folder.resolve()) or folder.resolve().is_relative_to(
        out.resolve()
    ):
        raise ValueError(f"{out} and {folder} must lie apart, neither inside the other")
    sources: dict[Path, Path] = {}
    for shard in shards:
        target = out / shard.relative_to(folder)
        if suffix:
            name = compression.plain_name(target)
            stem = name.stem if formats.by_suffix(name.suffix.lower()) else name
            target = target.with_name(f"{stem}.{suffix}")
        if sources.setdefault(target, shard) != shard:
            raise ValueError(f"{sources[target]} and {shard} would both become {target}")
        check_target(shard, target, force=True)
    return {shard: target for target, shard in sources.items()}


def claim(out: Path, job: Job, outputs: list[Path]) -> None:
    """Record the job in ``out``, or refuse if that holds the results of another."""
    options = job.options
    settings = _storage.encode(
        "settings",
        {"dtype": job.dtype, "keys": sorted(options.keys), "index_base": options.index_base},
    )
    if not (out / RECORD).exists():
        for path in [*filter(Path.exists, outputs), *out.rglob("*.gpujl.json")]:
            if path.name != _SETTINGS:
                raise ValueError(
                    f"{out} holds {path.name} from another run: choose an empty folder"
                )
        out.mkdir(parents=True, exist_ok=True)
        with _storage.whole_file(out / _SETTINGS) as file:
            file.write(settings)
        job.transform.save(out / RECORD)
    elif (saved := load(out / RECORD)) != job.transform:
        raise ValueError(f"{out} holds results of {saved}, which must not mix with {job.transform}")
    elif (out / _SETTINGS).exists() and (out / _SETTINGS).read_bytes() != settings:
        raise ValueError(
            f"{out} was written with another --dtype, --key or --index-base: see its {_SETTINGS}"
        )


def describe_dataset(folder: inputs.Folder, out: Path, job: Job) -> None:
    """Let the datasets library open ``out`` as it opens the folder that it saved."""
    if not isinstance(first := folder.first, columnar.Columnar):
        return
    for path in (path for name in inputs.DATASET_FILES for path in folder.path.rglob(name)):
        if inputs.is_dataset(path.parent):
            try:
                about = json.loads(path.read_bytes())
                if about.get("features"):
                    columnar.forget_features(about, first.changed())
            except (ValueError, AttributeError) as error:
                raise ValueError(f"{path} is damaged ({error})") from None
            if (
                "_fingerprint" in about
            ):  # The library would take the input's cache for the output's.
                about["_fingerprint"] = hashlib.sha256(path.read_bytes() + job.saved()).hexdigest()[
                    :16
                ]
            (target := out / path.relative_to(folder.path)).parent.mkdir(
                parents=True, exist_ok=True
            )
            with _storage.whole_file(target) as file:
                file.write(json.dumps(about, indent=2).encode())


def finished(shard: Path, target: Path) -> bool:
    """Outputs appear whole, so one that is no older than its input is done."""
    return target.exists() and target.stat().st_mtime_ns >= shard.stat().st_mtime_ns


def _project(job: Job, shard: Path, target: Path) -> Summary:
    target.parent.mkdir(parents=True, exist_ok=True)
    source = formats.open_file(shard, job.options)
    if job.backend == "auto":
        backend = backends.for_host_data(job.transform._map, source.sparse, get_num_threads())
        job = replace(job, backend=backend)
    return project_file(job, source, target)


def _on_worker(job: Job, shard: Path, target: Path) -> Summary:
    with limit_threads(1):  # Dask runs a task on every core already.
        return _project(job, shard, target)


def run(job: Job, work: dict[Path, Path], scheduler: str | None) -> Iterator[Summary]:
    """A summary for each shard, as it is finished. Workers must see the same paths."""
    if scheduler is None:
        yield from (_project(job, shard, target) for shard, target in work.items())
        return
    distributed = _checks.require("distributed", "dask")
    with distributed.Client(scheduler, set_as_default=False) as client:
        futures = [
            client.submit(_on_worker, job, shard.absolute(), target.absolute(), pure=False)
            for shard, target in work.items()
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker as error:
                raise RuntimeError(f"workers keep dying ({error}); run again to resume") from None
