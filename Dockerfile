# Any Debian-like base with Python 3.11+ will do. deploy/build_image.py makes one without a registry.
ARG BASE=python:3.11-slim

FROM ${BASE} AS dependencies
ARG EXTRAS=hdf5
ENV PATH=/opt/thinwire/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
COPY pyproject.toml constraints.txt deploy/requirements.py /src/
RUN python3 -m venv /opt/thinwire \
    && python3 /src/requirements.py /src/pyproject.toml ${EXTRAS} > /src/requirements.txt \
    && pip install --quiet --constraint /src/constraints.txt --requirement /src/requirements.txt \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin thinwire \
    && install --directory --owner thinwire --group thinwire /state

# The compiler stays in this stage. Where none can be had, the wheel lacks only the native code.
FROM dependencies AS wheel
RUN command -v cc \
    || (apt-get update -qq && apt-get install -y -qq --no-install-recommends gcc libc6-dev) \
    || true
COPY . /src/
RUN pip wheel --quiet --no-deps --wheel-dir /wheel /src

FROM dependencies
COPY --from=wheel /wheel /wheel
RUN pip install --quiet --no-deps /wheel/*.whl \
    && thinwire demo --write /demo \
    && chmod -R a+rX /demo
# Numeric, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["thinwire"]
