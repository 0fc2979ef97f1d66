FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

ENV OMP_NUM_THREADS=1 SCOTCH_PTHREAD_NUMBER=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The image already has Firedrake, PETSc and SLEPc, so pip builds only goed_fd.
COPY . /opt/goed_fd
RUN python3 -m pip install --no-cache-dir /opt/goed_fd

# The demo writes its figure here. Mount a folder to keep it.
WORKDIR /results
CMD ["python3", "/opt/goed_fd/demos/tracer.py"]
