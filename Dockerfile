# CuPy's wheels bring the CUDA libraries, so only the host's driver is needed: run with --gpus all.
# Without it, the same image computes on the CPU.
FROM python:3.12-slim

# cu12 needs driver 525; cu13 needs driver 580.
ARG CUDA=cu12
COPY pyproject.toml README.md /src/
COPY gpujl /src/gpujl
COPY kernels /src/kernels
RUN pip install --no-cache-dir "/src[$CUDA]"

# Any user may write here, so compiled kernels are cached under --user too.
ENV NUMBA_CACHE_DIR=/tmp/numba CUPY_CACHE_DIR=/tmp/cupy NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /data
ENTRYPOINT ["gpujl"]
CMD ["demo"]
