"""What a frozen program needs that no import statement shows."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

datas = collect_data_files("gpujl", includes=["kernels/*"])
hiddenimports = [
    *(f"gpujl.{name}" for name in ("sentence_transformers", "sketch", "sklearn", "torch")),
    *collect_submodules("ijson.backends"),
    *collect_submodules("backports.zstd"),
]
