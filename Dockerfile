# One image for every process of a fleet. It holds no model and no key.
# Any base with Python 3.11 or newer, its venv module, libstdc++ and a shell will do.
ARG BASE_IMAGE=python:3.12-slim

# The list of dependencies alone, so that a change to the code does not install them again.
# A name in [brackets] is a pattern, and so may be absent if another name is not.
FROM ${BASE_IMAGE} AS needs
WORKDIR /needs
COPY pyproject.toml requirements.tx[t] ./
RUN python3 -c "import tomllib; print('', *sorted(tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']), sep='\n')" >> requirements.txt \
 && grep -vE '^\s*(#|$)' requirements.txt > all.txt

# If there is a folder wheels/, everything comes from it and the build needs no network.
# The libraries' own tests and SCS's optional MKL backend would be a third of the image.
# numpy 2.2 imports from numpy/_core/tests, so that folder stays.
FROM ${BASE_IMAGE} AS dependencies
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
COPY .dockerignore wheel[s] /wheels/
COPY --from=needs /needs/all.txt /needs.txt
RUN if ls /wheels/*.whl > /dev/null 2>&1; then printf '[global]\nno-index = true\nfind-links = /wheels\n' > /etc/pip.conf; fi \
 && python3 -m venv /tools \
 && python3 -m venv --without-pip /opt/safemesh \
 && /tools/bin/pip --python /opt/safemesh/bin/python install --quiet --no-compile -r /needs.txt \
 && cd /opt/safemesh/lib/*/site-packages \
 && find numpy scipy matplotlib mpl_toolkits networkx -name tests -prune ! -path numpy/_core/tests -exec rm -r {} + \
 && rm -f scs/_scs_mkl.* \
 && /opt/safemesh/bin/python -B -c "import numpy.testing, scipy.linalg" \
 && { python3 -m compileall -q -j 0 . || true; }

FROM dependencies AS code
WORKDIR /source
COPY pyproject.toml README.m[d] LICENS[E] ./
COPY safemesh safemesh
COPY protocol protocol
COPY agent agent
COPY coordinator coordinator
COPY launch launch
COPY .dockerignore module[s] /code/app/
RUN rm /code/app/.dockerignore \
 && /tools/bin/pip --python /opt/safemesh/bin/python install --quiet --no-warn-script-location --no-deps --root /code . \
 && chmod -R a+rX /code

FROM ${BASE_IMAGE}
RUN install -d -o 10001 -g 10001 /state /files /results
WORKDIR /app
USER 10001:10001
ENV PATH=/opt/safemesh/bin:$PATH HOME=/tmp SAFEMESH_FILES=/files \
    PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s \
  CMD ["python", "-I", "-S", "-c", "import os, sys, time; sys.exit(time.time() - os.stat('/state/health').st_mtime > 30)"]
# Folders on the host belong to the group of the host's user, who may then change what we write.
ENTRYPOINT ["sh", "-c", "umask 002 && exec \"$@\"", "sh"]
CMD ["safemesh", "--help"]
COPY --from=dependencies /opt/safemesh /opt/safemesh
COPY --from=code /code /
