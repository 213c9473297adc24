# Each target installs what it needs into .venv, so any one of them works in a fresh clone.
PYTHON ?= python3

# CUDA 13 needs driver 580 and compute capability 7.5; CUDA 12 needs driver 525. Empty with no GPU.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null \
	| awk -F, 'NR == 1 { print ($$1 + 0 >= 580 && $$2 + 0 >= 7.5) ? "cu13" : ($$1 + 0 >= 525) ? "cu12" : "" }')

# The tests need CuPy for CUDA 13, which cannot share a folder with CuPy for CUDA 12.
VENV := .venv$(if $(filter test bench%,$(MAKECMDGOALS)),,$(if $(filter cu12,$(CUDA)),-cu12))
BIN := $(VENV)/bin

COMMA := ,
EXTRAS_demo := $(CUDA)
EXTRAS_test := checks,dask,formats,plot,sklearn,torch$(if $(filter cu13,$(CUDA)),$(COMMA)cu13)
EXTRAS_bench := $(EXTRAS_test),peers

# pip is told not to compile all of torch, so Python must be free to cache what is imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bench bench-avx2 bench-kernels

demo: $(VENV)/.for-demo
	$(BIN)/gpujl demo

test: $(VENV)/.for-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --dist worksteal

bench: $(VENV)/.for-bench
	$(BIN)/pytest -q bench --benchmark-quiet

# The headline rows again, with gpujl and OpenBLAS both held to AVX2.
bench-avx2: $(VENV)/.for-bench
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+f16c OPENBLAS_CORETYPE=Haswell \
		$(BIN)/pytest -q bench/test_projections.py -k "fjlt or dense_rows" --benchmark-quiet

bench-kernels: $(VENV)/.for-test
	$(BIN)/python bench/kernels.py

# A current pip resolves these extras in half the time.
$(BIN)/pip:
	$(PYTHON) -m venv --upgrade-deps $(VENV) >/dev/null

$(VENV)/.for-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e '.$(if $(EXTRAS_$*),[$(EXTRAS_$*)])'
	touch $@
