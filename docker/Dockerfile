# Build from the project's root: docker build -f docker/Dockerfile -t paper-problems .
FROM debian:13.1-slim

# The README's list. DOLFINx compiles its forms at run time, so the compiler stays.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        make gcc python3-venv python3-dev libosmesa6 libgl1 libglu1-mesa libxcursor1 libxft2 \
        libxinerama1 libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 solver \
    && install -d -o solver -g solver /opt/paper-problems /results

USER solver
WORKDIR /opt/paper-problems
COPY --chown=solver:solver . .
# The versions are pinned in constraints.txt.
RUN PIP_NO_CACHE_DIR=1 make setup

# The caches lie in /tmp, so that any --user can write them.
ENV PATH=/opt/paper-problems/.venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
CMD ["mpirun", "-n", "8", "python", "-m", "paper_problems.langer2023", "--out", "/results"]
